import base64
import csv
import json
import re
import shutil
from pathlib import Path

import numpy as np
import pytest

import cosim
from cosim.figures.positions import positions
from cosim.figures.report import render
from cosim.grid.equipment.overrides import with_overrides
from cosim.reading.cases.tables import read_case

CASES = Path(__file__).parents[2] / "cases"
CHROMIUM = shutil.which("chromium")
QUIET = ["--disable-gpu", "--disable-quic", "--no-first-run", "--disable-background-networking"]
QUIET += ["--disable-component-update", "--disable-sync"]
NAMES = ["<script>", "=1+1"]
SCENARIO = """
case = "ieee9"
duration = 1.5
events = [
    { type = "fault", bus = 7, at = 0.5, duration = 0.08 },
    { type = "line_trip", line = "7-5", at = 0.58 },
    { type = "fault", line = "9-8", position = 0.2, at = 0.9, duration = 0.02 },
    { type = "generator_trip", bus = 3, at = 1.2 },
]
estimators = [{ method = "ukf", name = "<script>" }, { method = "ekf", name = "=1+1" }]
"""


def simulate(folder, text):
    (folder / "study.toml").write_text(text)
    return cosim.run(folder / "study.toml", engine="fast")


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    folder = tmp_path_factory.mktemp("diagram")
    run = simulate(folder, SCENARIO)
    run.data["flagged"].loc[{"estimator": "=1+1", "channel": "gen2.im"}] = run.data["time"] > 1
    return run.save(folder / "out")


def diagram(page):
    return json.loads(re.search(r'<script id="run"[^>]*>(.*?)</script>', page)[1])["sections"]["diagram"]


def voltages(content):
    offset, text = content["voltage"]
    return offset + np.frombuffer(base64.b64decode(text), "<f4").reshape(len(content["times"]), -1)


@pytest.mark.skipif(not CHROMIUM, reason="needs chromium on PATH")
def test_slider_shows_the_fault_offline_and_names_stay_text(saved):
    api = pytest.importorskip("playwright.sync_api", reason="needs Playwright")
    report, problems, requests = saved / "report.html", [], []
    stops = np.array(diagram(report.read_text(encoding="utf-8"))["stops"])
    with api.sync_playwright() as playwright:
        page = playwright.chromium.launch(executable_path=CHROMIUM, args=QUIET).new_page()
        page.on("console", lambda message: message.type == "error" and problems.append(message.text))
        page.on("pageerror", lambda error: problems.append(str(error)))
        page.on("request", lambda request: requests.append(request.url))
        page.goto(report.as_uri())

        def move(time):
            page.locator("#diagram input").fill(str(np.abs(stops - time).argmin()))
            legend = page.locator("#diagram .legendtext").all_text_contents()
            return set(legend) - {"PMU", "Generator", "Rotor angle"}, page.inner_text("#diagram output")

        def fill_of_bus_7():
            trace = page.locator("#diagram .scatterlayer .trace", has=page.locator(".textpoint"))
            return trace.locator(".point").nth(6).evaluate("point => point.style.fill")

        assert move(0.4) == (set(), "0.4 s")
        healthy = fill_of_bus_7()
        assert move(0.5) == ({"Fault"}, "0.5 s · fault at bus 7")
        assert healthy != fill_of_bus_7() == "rgb(140, 45, 4)"
        assert move(0.6) == ({"Open line"}, "0.6 s · open: 5-7")
        assert move(0.9) == ({"Fault", "Open line"}, "0.9 s · fault on line 9-8 · open: 5-7")
        assert move(1.3)[0] == {"Open line", "Tripped", "Flagged channel"}
        assert move(1.3)[1].endswith("tripped: gen3 · flagged: gen2.im")
        page.select_option("#diagram select", label="<script>")
        assert "Flagged channel" not in move(1.3)[0]

        assert page.locator("#diagram option").all_text_contents() == NAMES
        assert page.locator("#machine-estimates select[name=estimator] option").all_text_contents() == [
            "All",
            *NAMES,
        ]
        assert set(page.locator("#errors td:first-child").all_text_contents()) == set(NAMES)
    assert problems == []
    assert requests == [report.as_uri()]


def test_no_csv_cell_is_a_formula(saved):
    tables = {path.name: list(csv.reader(path.read_text().splitlines())) for path in saved.glob("*.csv")}
    assert {row[0] for row in tables["metrics.csv"][1:]} == {"<script>", "'=1+1"}
    assert not any(cell.startswith("=") for rows in tables.values() for row in rows for cell in row)


def test_long_68_bus_page_is_small_and_stops_at_a_fault_between_frames(tmp_path):
    events = 'events = [{ type = "fault", bus = 29, at = 17.023, duration = 0.004 }]'
    run = simulate(tmp_path, f'case = "ieee68"\nduration = 20.0\n{events}')
    page = render(run.data, run.metrics)
    content = diagram(page)
    assert len(page.encode()) < 10e6
    assert len(content["times"]) < run.data.sizes["time"]
    changes = {content["stops"][one["stop"]]: one["by"] for one in content["switchings"]}
    assert sorted(changes) == pytest.approx([17.023, 17.027])
    assert [changes[time] for time in sorted(changes)] == [1, -1]
    assert voltages(content) == pytest.approx(run.data["vm"].sel(time=content["times"]).values, abs=1e-6)


def test_recording_without_a_layout_shows_what_is_known(saved):
    run = cosim.load(saved)
    data = run.data.drop_vars(["truth", "vm", "va", "clean", "corrupted"])
    data["bus_x"][:] = data["estimate_vm"][:] = np.nan
    content = diagram(render(data, run.metrics))
    assert len(np.unique(content["points"], axis=0)) == 9
    assert voltages(content)[:, 1] == pytest.approx(data["measured"].sel(channel="bus2.vm").values, abs=1e-6)
    assert np.isnan(voltages(content)[:, 4]).all()
    data["estimate_vm"][1] = 0.9
    page = render(data, run.metrics)
    assert "Bus voltages, estimated by =1+1" in page
    assert voltages(diagram(page)) == pytest.approx(0.9)


@pytest.mark.parametrize("name", ["ieee9", "ieee39", "ieee68"])
def test_bundled_layouts_survive_overrides_and_keep_lines_off_buses(name):
    case = with_overrides(read_case(CASES / name), {"x_pu": {"factor": 1.01}})
    points = positions(case) @ [1, 1j]
    assert (np.abs(points[:, None] - points) + np.eye(len(points))).min() >= 1
    for ends in zip(case.network.start, case.network.end, strict=True):
        line = np.linspace(*points[list(ends)], 100)
        assert np.abs(np.delete(points, ends)[:, None] - line).min() > 0.3


def test_layout_that_lacks_a_bus_is_set_aside_and_a_bad_one_refused(tmp_path):
    layout = shutil.copytree(CASES / "ieee9", tmp_path / "mine") / "layout.csv"
    text = layout.read_text()
    layout.write_text(text.replace("9,5,3\n", ""))
    case = read_case(layout.parent)
    assert case.network.layout is None
    assert "no row for bus 9" in case.notes[0]
    layout.write_text(text.replace("9,5,3", "9,left,3"))
    with pytest.raises(cosim.InputError, match="layout.csv, line 10, column x"):
        read_case(layout.parent)
