import base64
import json
import os
import re
import shutil
import subprocess

import numpy as np
import pytest
from synthetic_run import awkward_runs, dataset, metrics

from cosim.figures.report import render

CHROMIUM = shutil.which("chromium") or shutil.which("google-chrome")


def payload(page):
    return json.loads(re.search(r'<script id="run"[^>]*>(.*?)</script>', page).group(1))


def floats(packed):
    return packed[0] + np.frombuffer(base64.b64decode(packed[1]), "<f4").astype(float)


def test_page_holds_the_status_the_table_and_the_numbers():
    data = dataset().assign_attrs(
        outcome="lost_synchronism", status="lost synchronism at 1.540 s", notes='["bus 5 went dark"]'
    )
    data["estimator_status"][1] = "diverged at 1.2 s"
    page = render(data, metrics(data))
    for text in (
        "lost synchronism at 1.540 s",
        "bus 5 went dark",
        "It diverged at 1.2 s",
        "1.23e-03",
        "95.1%",
    ):
        assert text in page
    name, speed = payload(page)["sections"]["speeds"]["curves"][1]
    assert floats(speed["value"]) == pytest.approx(data["truth"].sel(generator=name, state="omega").values)


def test_users_text_stays_text():
    name = "</script><script>alert(1)</script>"
    data = dataset(estimators=(name,)).assign_attrs(name=name, notes=json.dumps([name]))
    page = render(data, metrics(data))
    assert "<script>alert" not in page
    assert payload(page)["sections"]["machine-estimates"]["estimators"] == [name]


def test_long_68_bus_run_is_under_10_mb_and_keeps_a_one_frame_spike():
    data = dataset(frames=6001, machines=16, buses=68, estimators=("a", "b", "c"))
    data["estimate"][0, 4321, 0, 0] += 1.5
    data["flagged"][:, ::7] = True
    page = render(data, metrics(data))
    assert len(page.encode()) < 10e6
    series = payload(page)["sections"]["machine-estimates"]["views"][0]["series"]
    error = floats(series["error"])
    assert error.size < 6001
    assert error.max() == pytest.approx(1.5, abs=0.01)
    assert floats(series["time"])[error.argmax()] == pytest.approx(4321 / 50)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", awkward_runs())
def test_awkward_runs_get_the_sections_they_have_data_for(name):
    data = awkward_runs()[name]
    estimates = {"no estimators": [], "buses only": ["bus-estimates"]}.get(name, ["machine-estimates"])
    assert list(payload(render(data, metrics(data)))["sections"]) == [
        *estimates,
        "angles",
        "speeds",
        "frequency",
        "voltages",
    ]


@pytest.mark.skipif(not CHROMIUM, reason="needs Chromium")
def test_a_browser_draws_every_plot_with_its_bad_data(tmp_path):
    data = dataset()
    data["corrupted"][30:50, 0] = data["flagged"][0, 35:55, 0] = True
    page = tmp_path / "report.html"
    page.write_text(render(data, metrics(data)), encoding="utf-8")
    options = ["--headless", "--disable-background-networking", "--dump-dom"]
    options += ["--no-sandbox"] * (
        hasattr(os, "geteuid") and os.geteuid() == 0
    )  # it cannot start as root otherwise
    command = [CHROMIUM, *options, f"--user-data-dir={tmp_path / 'profile'}", page.as_uri()]
    dom = subprocess.run(command, capture_output=True, encoding="utf-8", timeout=120, check=True).stdout
    assert dom.count('class="plot js-plotly-plot"') == 6
    for legend in (
        "Corrupted",
        f"Flagged by {data.estimator.values[0]}",
        "Corrupted only",
        "Flagged only",
        "Corrupted and flagged",
    ):
        assert f'data-unformatted="{legend}"' in dom
