"""The three reports, used in a real browser."""

import base64
import io
import re
import shutil
from xml.etree import ElementTree

import numpy as np
import pytest
from PIL import Image

import cosim

CHROMIUM = shutil.which("chromium")
pytestmark = pytest.mark.skipif(not CHROMIUM, reason="needs chromium on PATH")

LAPTOP, PHONE = {"width": 1280, "height": 800}, {"width": 390, "height": 800}
FAULT = {"type": "fault", "bus": 7, "at": 0.5, "duration": 0.06}
SHORT = {"case": "ieee9", "engine": "fast", "duration": 2.0}


class Astray:
    """It keeps running, and is sure of angles that are about 0.9 rad off."""

    def __init__(self, setup):
        self.case = setup.case

    def update(self, frame):
        estimate = cosim.Estimate(self.case)
        for name in self.case.generators:
            estimate[name, "delta"] = frame[f"bus{name[3:]}.va"] - 0.9
        estimate.std[:, 0] = 0.01
        return estimate


@pytest.fixture(scope="module")
def visit():
    """Opens a folder's report. No page may raise an error or fetch anything."""
    api = pytest.importorskip("playwright.sync_api", reason="needs Playwright")
    quiet = [
        "--disable-gpu",
        "--disable-background-networking",
        "--disable-component-update",
        "--no-first-run",
    ]
    problems = []
    with api.sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=CHROMIUM, args=quiet)

        def opened(folder, viewport=LAPTOP):
            page, address = browser.new_page(viewport=viewport), (folder / "report.html").as_uri()
            page.on("pageerror", lambda error: problems.append(str(error)))
            page.on(
                "request", lambda r: r.url == address or r.url.startswith("blob:") or problems.append(r.url)
            )
            page.goto(address)
            return page

        yield opened
    assert problems == []


@pytest.fixture(scope="module")
def attacked():
    forged = {"type": "scale", "channels": "gen3.im", "factor": 1.2, "start": 1.0}
    estimators = [{"method": Astray, "name": "<i>astray"}, {"method": "ukf"}, {"method": "robust"}]
    return cosim.run(cosim.Scenario(**SHORT, events=[FAULT], corruptions=[forged], estimators=estimators))


@pytest.fixture(scope="module")
def page(visit, attacked, tmp_path_factory):
    return visit(attacked.save(tmp_path_factory.mktemp("attacked")))


@pytest.fixture(scope="module")
def calibration(visit, tmp_path_factory):
    run = cosim.run(cosim.Scenario(**SHORT, events=[FAULT], estimators=[], pmu={"noise": 0.0002}))
    recording = run.data.measured.to_pandas()[["bus2.vm", "bus2.va", "gen2.im", "gen2.ia"]]
    keys = {"overrides": {"gen2.H": 5.0}, "fit": ["H", "xd1"], "fix": ["exciter", "governor"]}
    return visit(cosim.calibrate(recording, "ieee9", **keys).save(tmp_path_factory.mktemp("fit")), PHONE)


@pytest.fixture(scope="module")
def compared(tmp_path_factory):
    """With nothing random in the plant, the bound is zero. The runs with nine times the load cannot be made."""
    estimators = [
        {"method": Astray},
        {"method": "ukf"},
        {"method": "open_loop", "start_error": {"gen2.delta": 0.1}},
    ]
    events = [FAULT | {"at": 0.1}]
    scenario = {
        "case": "ieee9",
        "duration": 0.6,
        "estimators": estimators,
        "events": events,
        "pmu": {"noise": 0.0005},
        "overrides": {"load": {"factor": "$level"}},
    }
    spec = {"count": 12, "by": ["level"], "scenario": scenario, "draw": {"level": {"grid": [1, 9]}}}
    folder = tmp_path_factory.mktemp("compared")
    return cosim.compare(spec, folder, bound=True, workers=1), folder


@pytest.fixture(scope="module")
def comparison(visit, compared):
    return visit(compared[1])


def of_plot(page, section, expression):
    return page.locator(f"#{section} .plot").evaluate(f"plot => {expression}")


def test_the_first_screen_says_what_happened_and_whom_to_believe(page):
    assert "fault at bus 7" in page.inner_text("#outcome") and "The grid held" in page.inner_text("#outcome")
    assert page.inner_text("#trust .answer") == "Believe robust."
    assert (
        page.locator("#trust").evaluate("part => part.getBoundingClientRect().bottom + scrollY")
        < LAPTOP["height"]
    )


def test_a_wrong_estimator_is_neither_green_nor_ok(page, attacked):
    assert [text.partition(":")[0] for text in page.locator(".good").all_inner_texts()] == ["robust"]
    assert re.match(
        r"<i>astray: do not believe it\. δ is [\d.]+ rad off", page.locator("#trust .bad").last.inner_text()
    )
    cells = page.locator("#errors tr", has_text="astray").locator("td").all_inner_texts()
    assert "wrong" in cells and "ok" not in cells
    assert "<td>wrong</td>" in attacked._repr_html_() and "<td>ok</td>" not in attacked._repr_html_()


@pytest.mark.parametrize(("menu", "choice"), [("machine", "gen1"), ("state", "Speed ω (pu)")])
def test_a_double_click_shows_the_whole_of_the_curve_that_was_chosen(page, menu, choice):
    def ranges():
        return np.array(
            of_plot(
                page,
                "machine-estimates",
                "['x', 'y', 'y2'].map(a => plot.layout[a[0] + 'axis' + a.slice(1)].range)",
            )
        )

    page.select_option(f"#machine-estimates select[name={menu}]", label=choice)
    whole, area = ranges(), page.locator("#machine-estimates .nsewdrag").first
    area.scroll_into_view_if_needed()
    x, y = area.bounding_box()["x"], area.bounding_box()["y"]
    page.mouse.move(x + 200, y + 60)
    page.mouse.down()
    page.mouse.move(x + 400, y + 160, steps=3)
    page.mouse.up()
    page.wait_for_function("document.querySelector('#machine-estimates .plot').layout.xaxis.range[0] > 0")
    # Two clicks count as one double-click however slow the machine is.
    of_plot(page, "machine-estimates", "{ plot._context.doubleClickDelay = 1e5; plot._mouseDownTime = 0; }")
    page.mouse.dblclick(x + 300, y + 100)
    page.wait_for_function("document.querySelector('#machine-estimates .plot').layout.xaxis.range[0] == 0")
    truth = of_plot(page, "machine-estimates", "plot.data.find(trace => trace.name == 'Truth').y")
    assert ranges() == pytest.approx(whole) and whole[1, 0] < min(truth) < max(truth) < whole[1, 1]


def test_the_misfit_names_each_machine_of_each_estimator(page):
    for name, is_high in (("ukf", [False, False, True]), ("robust", [False] * 3)):
        page.select_option("#misfit select", label=name)
        assert page.locator("#misfit .legendtext").all_text_contents() == ["gen1", "gen2", "gen3"]
        assert of_plot(page, "misfit", "plot.data.map(trace => trace.y.at(-1) > 5)") == is_high


def test_the_note_on_flags_has_the_channel_and_the_time_that_the_plot_shows(page):
    page.select_option("#flags select", label="robust")
    row = "plot.data[0].z[plot.data[0].y.indexOf('gen3.im')]"
    first = of_plot(page, "flags", f"plot.data[0].x[{row}.findIndex(cell => cell > 1)]")
    assert f"much data is flagged at gen3 (gen3.im) from {first:.2f} to" in page.inner_text("#notes")


def test_the_frequency_is_in_hertz_with_its_marks(page, attacked):
    speeds = attacked.data.truth.sel(state="omega")
    peak = 60 * float(speeds.weighted(attacked.data.inertia).mean("generator").max())
    legend = " ".join(page.locator("#frequency .legendtext").all_text_contents())
    assert f"Peak of {peak:.3f} Hz" in legend and "RoCoF of +" in legend


@pytest.mark.parametrize(
    ("section", "words"),
    [
        (
            "machine-estimates",
            ["Machine estimates", "Estimator: All", "Machine: gen", "at 0.5 s: fault at bus 7"],
        ),
        ("diagram", ["One-line diagram", "Flags of: robust", "0 s"]),
    ],
)
def test_a_saved_picture_says_what_it_shows(page, section, words):
    page.hover(f"#{section} .plot")
    with page.expect_download() as saving:
        page.click(f"#{section} [data-title='Save as SVG']")
    text = " ".join(ElementTree.parse(saving.value.path()).getroot().itertext())
    assert [word for word in ("ieee9", *words) if word not in text] == []
    assert saving.value.suggested_filename.startswith(f"ieee9-{section}")


def test_rounding_is_flat_and_with_no_estimator_the_grid_comes_first(visit, tmp_path):
    run = cosim.run(cosim.Scenario(**SHORT, estimators=[{"method": "open_loop"}, {"method": "ukf"}]))
    run.data["truth"] += 1e-14 * np.sin(20 * run.data["time"])
    quiet = visit(run.save(tmp_path / "quiet"))
    for section in ("speeds", "frequency"):
        heights = quiet.locator(f"#{section} .scatterlayer .js-line").evaluate_all(
            "all => all.map(l => l.getBBox().height)"
        )
        assert heights and max(heights) < 1
    alone = visit(cosim.Run(run.data.isel(estimator=slice(0))).save(tmp_path / "alone"))
    assert alone.locator("h2").all_inner_texts()[:4] == [
        "What happened",
        "Rotor angles",
        "Rotor speeds",
        "Frequency",
    ]


@pytest.mark.parametrize("name", ["page", "calibration", "comparison"])
def test_on_a_phone_every_cell_is_whole(request, name):
    page = request.getfixturevalue(name)
    before = page.viewport_size
    page.set_viewport_size(PHONE)
    page.evaluate("new Promise(done => requestAnimationFrame(() => requestAnimationFrame(done)))")
    page.locator(".unfold").evaluate_all("buttons => buttons.forEach(button => button.click())")
    edges = page.locator("td:not(:empty)").evaluate_all(
        "cells => cells.map(cell => cell.getBoundingClientRect().right)"
    )
    page.set_viewport_size(before)
    assert min(edges) > 0 and max(edges) <= PHONE["width"] - 10


def test_on_a_phone_the_labels_of_a_calibration_can_be_read(calibration):
    shown = calibration.locator("img").evaluate_all(
        "all => all.map(image => [image.currentSrc, image.width])"
    )
    assert len(shown) == 2
    for source, pixels in shown:
        picture = Image.open(io.BytesIO(base64.b64decode(source.partition(",")[2])))
        inches = picture.width / picture.info["dpi"][0]
        assert 9 / 72 * pixels / inches > 11  # the height in pixels of 9-point type


def test_a_calibration_says_what_to_change(calibration):
    (change,) = calibration.locator(".advice li").all_inner_texts()
    after = re.match(r"Raise H \(inertia constant\) from 5 to ([\d.]+) s", change)[1]
    assert float(after) == pytest.approx(6.4, rel=0.02) and "not show that xd1" in calibration.inner_text(
        ".advice"
    )


def test_a_comparison_has_one_notation_and_marks_the_best_estimator(comparison):
    table = comparison.locator("table").first
    assert table.locator("th").all_inner_texts() == ["level", "Astray", "ukf", "open_loop", "bound"]
    _, *cells, bound = table.locator("tbody tr").first.locator("td").all_inner_texts()
    assert all(
        re.fullmatch(r"\d\.\d\de-?\d", number) for cell in cells for number in re.split(r"[][, ]+", cell)[:3]
    )
    assert table.locator(".best").all_inner_texts() == [cells[1]] and bound == "0"
    assert (
        "that of ukf in 1 of 2 rows. Compared on the same runs, it leads"
        in comparison.locator(".status").first.inner_text()
    )


def test_the_bound_never_fails_and_at_zero_is_not_drawn_as_a_number(compared):
    found = compared[0]
    assert found.summary.groupby("estimator")["failed"].max()[["ukf", "bound"]].tolist() == [6, 0]
    figure = found.plot("delta")
    (marks,) = (line for line in figure.axes[0].lines if line.get_marker() == "|")
    assert np.isnan(marks.get_xdata()).all()
    assert " bound is zero" in [text.get_text() for text in figure.legends[0].get_texts()]
