"""The live page: in a real browser, and through the requests that it sends."""

import os
import re
import shutil
import signal
import socket
import subprocess
import sys
import tomllib
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pytest

import cosim
from cosim.common.paths import bundled_cases
from cosim.scenario import case_of

pytest.importorskip("dash", reason="needs the extra `explore`")

from cosim.explore import picture, server  # noqa: E402
from cosim.explore.starts import starts  # noqa: E402

CHROMIUM = shutil.which("chromium")
QUIET = ["--disable-gpu", "--disable-quic", "--no-first-run", "--disable-background-networking"]
QUIET += ["--disable-component-update", "--disable-sync"]
PATIENCE = 120_000  # ms; the first run may have to compile
NAME = "<b>mine</b>"
STUDY = f"""
case = "grid"
duration = 1.5
seed = 7
ambient = 0.01
estimators = [{{ method = "ekf", name = "{NAME}" }}]
events = [
    {{ type = "Fault", bus = 7, at = 0.2, duration = 0.0833, reactance = 0.01 }},
    {{ type = "line_trip", line = "5-7", at = 0.2833 }},
    {{ type = "load_step", bus = 8, at = 1.0, factor = 1.05 }},
]
pmu = {{ rate = 60 }}

[overrides]
"gen*.H" = {{ factor = 1.5 }}
gen2.H = 8
"""
IS_DRAWN = """(words) => document.querySelector("main:is(.good, .unstable)")
    && document.getElementById("shown").textContent.includes(words)
    && [...document.querySelectorAll(".graph")].every((g) => g.querySelector(".js-plotly-plot")?._fullLayout?.meta
        === tab.count)"""


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    folder = tmp_path_factory.mktemp("explore")
    shutil.copytree(bundled_cases()["ieee9"], folder / "grid")
    (folder / "study.toml").write_text(STUDY)
    return folder / "study.toml"


@pytest.fixture(scope="module")
def address(study):
    """One server for the module. Ctrl-C must end it without a word."""
    words = [sys.executable, "-m", "cosim", "explore", str(study), "--port", "0"]
    environment = os.environ | {"PYTHONPATH": str(Path(cosim.__file__).parents[1])}
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT}
    with subprocess.Popen(words, text=True, env=environment, **pipes) as process:
        try:
            line = next(line for line in process.stdout if not line.startswith("Compiling"))
            found = re.search(r"http://127\.0\.0\.1:\d+", line)
            assert found, line
            yield found[0]
            process.send_signal(signal.SIGINT)
            printed = re.sub(r"Compiling .* for first use\.\.\.\n", "", process.communicate(timeout=120)[0])
            assert (printed, process.returncode) == ("", 0)
        finally:
            process.kill()


@pytest.fixture(scope="module")
def browser():
    api = pytest.importorskip("playwright.sync_api", reason="needs Playwright")
    if not CHROMIUM:
        pytest.skip("needs chromium on PATH")
    with api.sync_playwright() as playwright:
        context = playwright.chromium.launch(executable_path=CHROMIUM, args=QUIET).new_context()
        context.set_default_timeout(PATIENCE)
        yield context


@contextmanager
def opened(browser, address):
    """A tab, which must raise no error and ask no other site for anything."""
    page, problems, requests = browser.new_page(), [], []
    page.on("console", lambda message: message.type == "error" and problems.append(message.text))
    page.on("pageerror", lambda error: problems.append(str(error)))
    page.on("request", lambda request: requests.append(request.url))
    page.goto(address)
    drawn(page, "bus 7 faulted for 0.0833 s")
    yield page
    page.close()
    assert [problem for problem in problems if "ERR_FAILED" not in problem] == []
    assert [url for url in requests if not url.removeprefix("blob:").startswith(f"{address}/")] == []


def drawn(page, words):
    page.wait_for_function(IS_DRAWN, arg=words, polling=50)


def traces(page, graph):
    script = "(plot) => plot.data.filter((t) => t.yaxis !== 'y2').map((t) => [t.name, t.y])"
    return dict(page.locator(f"#{graph} .js-plotly-plot").evaluate(script))


def click(page, place):
    """With the mouse, where the diagram shows it."""
    script = """(plot, place) => {
        const trace = plot.data.findLast((t) => t.customdata?.includes(place));
        const k = (trace.customdata.indexOf(place) + trace.customdata.lastIndexOf(place)) >> 1;
        const { xaxis, yaxis } = plot._fullLayout;
        return { x: xaxis._offset + xaxis.l2p(trace.x[k]), y: yaxis._offset + yaxis.l2p(trace.y[k]) };
    }"""
    plot = page.locator("#diagram .js-plotly-plot")
    position = plot.evaluate(script, place)
    plot.hover(position=position)
    # Plotly looks for the point under the mouse only every 50 ms, and a click goes to the last that it found.
    page.wait_for_function(
        "([plot, place]) => plot._hoverdata?.[0].customdata === place", arg=[plot.element_handle(), place]
    )
    plot.click(position=position)


def saved(page, path):
    with page.expect_download() as download:
        page.get_by_role("button", name="Save scenario").click()
    download.value.save_as(path)
    return tomllib.loads(path.read_text(encoding="utf-8"))


def test_saved_file_gives_the_curves_on_screen_and_tabs_are_apart(browser, address, command, tmp_path):
    with opened(browser, address) as other, opened(browser, address) as page:
        first = traces(page, "swing")
        page.get_by_role("button", name="Pin curve").click()
        click(page, "line 8-9")
        drawn(page, "line 8-9 faulted")
        click(page, "bus 6")
        drawn(page, "bus 6 faulted")
        page.get_by_role("slider", name="Factor on inertia").press("ArrowLeft")
        page.get_by_role("textbox", name="Clearing time").fill("0.12")
        drawn(page, "0.12 s · H × 0.95")
        page.get_by_text("adds or removes a PMU").click()
        for count in (4, 3, 4):
            click(page, "bus 8")
            drawn(page, f"{count} PMUs")

        other.bring_to_front()
        assert traces(other, "swing") == first
        other.get_by_role("slider", name="PMU noise").press("ArrowRight")
        drawn(other, "bus 7 faulted for 0.0833 s · 3 PMUs with noise 0.0025")
        assert traces(other, "swing") == first

        page.bring_to_front()
        keys = saved(page, tmp_path / "saved.toml")
        swing, estimates = traces(page, "swing"), traces(page, "estimates")
        machine = page.inner_text("#machine")
        assert NAME in page.locator("#estimates .legendtext").all_text_contents()

    assert (keys["events"][0]["bus"], keys["events"][0]["duration"]) == (6, 0.12)
    assert keys["pmu"] == {"rate": 60, "buses": [1, 2, 3, 8]}
    assert swing["pinned"] == first[machine] != swing[machine]
    status, printed = command("run", "saved.toml", "-o", "out", "--no-report")
    assert status == 0, printed
    data = cosim.load("out").data
    assert data.inertia.values == pytest.approx(0.95 * np.array([1.5 * 23.64, 8, 1.5 * 3.01]))
    delta = data.truth.sel(state="delta")
    angles = np.degrees(delta - delta.weighted(data.inertia).mean("generator"))
    for name in data.generator.values:
        assert swing[name] == pytest.approx(angles.sel(generator=name).values, abs=1e-4)
    estimate = data.estimate.sel(estimator=NAME, generator=machine, state="delta").values
    assert estimates["&lt;b&gt;mine&lt;/b&gt;"] == pytest.approx(estimate, abs=1e-6)


def test_page_says_when_its_picture_is_not_that_of_the_controls(browser, address, tmp_path):
    def refused(words):
        page.locator("main.refused #message", has_text=words).wait_for()
        assert "still of study (scenario) · bus 7 faulted for 0.0833 s" in page.inner_text("#shown")
        assert traces(page, "swing") == first

    with opened(browser, address) as page:
        first, clearing = traces(page, "swing"), page.get_by_role("textbox", name="Clearing time")
        clearing.fill("9")
        refused("clearing: it should be from 0.01 to 0.5, not 9.")
        assert saved(page, tmp_path / "kept.toml")["events"][0]["duration"] == 0.0833
        page.route("**/run", lambda route: route.abort())
        clearing.fill("0.1")
        refused("does not answer")
        page.unroute("**/run")

        held = []
        page.route("**/run", lambda route: route.continue_() if held else held.append(route))
        clearing.fill("0.11")
        page.locator("main.running").wait_for()
        clearing.fill("0.5")
        page.locator("#clearing-slider [aria-valuenow='0.5']").wait_for()
        while not held:
            page.wait_for_timeout(20)
        held[0].continue_()
        drawn(page, "faulted for 0.5 s")
        assert "did not hold: lost synchronism" in page.inner_text("#message")

        page.get_by_role("button", name="Case").click()
        page.get_by_role("option", name="smib").click()
        drawn(page, "smib · bus 2 faulted for 0.08 s")
        assert (clearing.input_value(), page.inner_text("#machine")) == ("0.08", "gen1")


@pytest.fixture(scope="module")
def offered(study):
    return starts(str(study))


def asking(offered):
    client = server.application(offered, server.answer).test_client()

    def ask(case="scenario", **changes):
        values = offered.get(case, offered["scenario"]).values
        return client.post("/run", json=values | {"case": case} | changes).json

    return ask


def scenario_of(answer):
    return cosim.Scenario(**tomllib.loads(answer["picture"]["file"]["content"]))


def test_scenario_keeps_its_other_keys(offered, study):
    ask, given = asking(offered), cosim.Scenario.load(study).replace(engine="fast")
    assert scenario_of(ask()).model_dump() == given.model_dump()
    moved = scenario_of(ask(fault="line 8-9", trip=True, clearing=0.05, machines="gen3", gain=2))
    fault = cosim.Fault(line="8-9", at=0.2, duration=0.05, reactance=0.01, trip=True)
    assert moved.events == (fault, cosim.LineTrip(line="5-7", at=0.25), given.events[2])
    before, after = (
        [device.parameters["KA"] for device in case_of(one).devices if device.role == "exciter"]
        for one in (given, moved)
    )
    assert np.divide(after, before).tolist() == [1, 1, 2]
    assert scenario_of(ask(fault="none")).events == given.events[1:]


def test_scenario_with_no_fault_gets_one_and_keeps_its_own_noise(tmp_path):
    noise = 'pmu.noise = { type = "laplace", scale = 0.01 }'
    (tmp_path / "quiet.toml").write_text(f'case = "smib"\nduration = 1\nestimators = []\n{noise}')
    ask = asking(starts(str(tmp_path / "quiet.toml")))
    scenario = scenario_of(ask(fault="line 2-3_2"))
    assert scenario.events == (cosim.Fault(line="2-3", circuit=2, at=0.25, duration=0.08),)
    assert scenario.pmu == cosim.Scenario.load(tmp_path / "quiet.toml").pmu
    assert "noise" in ask(noise=0.002)["error"]


def test_bad_values_are_refused(offered, study):
    ask = asking(offered)
    for changes, words in [
        ({"case": str(study.parent / "grid")[-60:]}, "case: .* is not on the menu"),
        ({"estimator": "mine.py"}, "estimator: .* is not on the menu"),
        ({"fault": "line 1-4"}, "fault: .* is not on the menu"),
        ({"machines": "*"}, "machines: .* is not on the menu"),
        ({"parameter": "exciter.TA"}, "parameter: .* is not on the menu"),
        ({"pmus": [1, 99]}, "pmus: '99' is not on the menu"),
        ({"pmus": []}, "nothing is measured"),
        ({"inertia": 1e-9}, "inertia: it should be from 0.2 to 3"),
        ({"gain": "much"}, "gain: should be a valid number"),
        ({"clearing": float("nan")}, "clearing: should be a finite number"),
        ({"noise": None}, "noise: give a number"),
        ({"duration": 1e4}, "unknown key 'duration'"),
    ]:
        assert re.search(words, ask(**changes)["error"])


@pytest.mark.parametrize(
    ("error", "words"), [(cosim.ComputationError("it diverged."), "it diverged."), (KeyError(), "KeyError")]
)
def test_failed_run_is_a_message(offered, monkeypatch, error, words):
    def fail(scenario):
        raise error

    monkeypatch.setattr(picture, "run", fail)
    assert asking(offered)()["error"].startswith(f"The run failed: {words}")


def test_only_this_computers_page_is_served(offered):
    client = server.application(offered, server.answer).test_client()
    for path in ("/", "/_dash-layout", "/assets/explore.css"):
        hosts = ("127.0.0.1:8050", "localhost:8050", "other.test:8050")
        assert [client.get(path, headers={"Host": host}).status_code for host in hosts] == [200, 200, 400]
    assert client.post("/run", json={}, headers={"Host": "other.test"}).status_code == 400
    assert client.post("/run", data="{}", content_type="text/plain").status_code == 415
    assert client.post("/run", json={"pmus": [1] * 20_000}).status_code == 413
    with server.listen(0) as listener:
        assert listener.getsockname()[0] == "127.0.0.1"


def test_command_says_why_it_cannot_start(command, monkeypatch):
    def refusal(*arguments):
        status, printed = command("explore", *arguments)
        assert status == 2
        return printed

    monkeypatch.setattr(server, "serve", lambda *_: pytest.fail("It started."))
    with socket.create_server(("127.0.0.1", 0)) as taken:
        port = taken.getsockname()[1]
        assert f"--port: {port} is taken" in refusal("--port", port)
    Path("long.toml").write_text('case = "ieee39"\nduration = 3600')
    assert "180,001 frames" in refusal("long.toml", "--port", 0)
    Path("wrong.toml").write_text(
        'case = "ieee9"\nevents = [{ type = "fault", bus = 99, at = 1, duration = 1 }]'
    )
    assert "wrong.toml, events[0].bus" in refusal("wrong.toml", "--port", 0)
    monkeypatch.setitem(sys.modules, "dash", None)
    assert 'pip install ".[explore]"' in refusal("--port", 0)
