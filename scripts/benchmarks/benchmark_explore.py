"""`cosim explore` on the 39-bus case: the time from a slider to its new curves in Chromium, beside the run's own.

The aim is three times the run, plus 0.2 s. It needs Playwright, and chromium on PATH.
"""

from __future__ import annotations

import re
import shutil
import statistics
import subprocess
import sys
import time
import tomllib

from playwright.sync_api import Page, sync_playwright

import cosim

MOVES = 9
SLIDERS = ("Clearing time", "Factor on inertia", "Factor on the gain", "PMU noise")
IS_SETTLED = """(words) => document.querySelector("main.good") && tab.picture.description.includes(words)
    && document.querySelector("#estimates .js-plotly-plot")?._fullLayout?.meta === tab.count"""
# From the key's own time stamp until all three figures hold the next picture, and the browser has painted them.
STOPWATCH = """() => {
    const [next, plots] = [tab.count + 1, [...document.querySelectorAll(".js-plotly-plot")]];
    const drawn = plots.map((plot) => new Promise((done) => plot.on("plotly_afterplot", function heard() {
        if (plot._fullLayout.meta === next) done(plot.removeListener("plotly_afterplot", heard));
    })));
    const pressed = new Promise((done) => addEventListener("keydown", (key) => done(key.timeStamp), { once: true }));
    const painted = () => new Promise((done) => requestAnimationFrame(() => setTimeout(done)));
    window.elapsed = Promise.all(drawn).then(painted).then(async () => (performance.now() - (await pressed)) / 1000);
}"""


def choose(page: Page, menu: str, option: str, words: str) -> None:
    page.click(f"#{menu}")
    page.get_by_role("option", name=option, exact=True).click()
    page.wait_for_function(IS_SETTLED, arg=words)


def move(page: Page, slider: str) -> tuple[float, float]:
    """Seconds on the page, and those of the same scenario run here just after. Both are by the wall clock."""
    page.evaluate(STOPWATCH)
    page.get_by_role("slider", name=slider).press("ArrowRight")
    on_page = page.evaluate("window.elapsed")
    scenario = cosim.Scenario(**tomllib.loads(page.evaluate("tab.picture.file.content")))
    time.sleep(0.3)  # for the browser to fall idle
    started = time.perf_counter()
    cosim.run(scenario)
    return on_page, time.perf_counter() - started


def measure(page: Page, title: str) -> None:
    for slider in SLIDERS:
        move(page, slider)
        on_page, alone = map(statistics.median, zip(*(move(page, slider) for _ in range(MOVES)), strict=True))
        aim = 3 * alone + 0.2
        print(
            f"{title}, {slider}: the run takes {alone:.3f} s and the page {on_page:.3f} s, "
            f"which is {on_page / aim:.2f} of the aim, {aim:.3f} s",
            flush=True,
        )


if __name__ == "__main__":
    words = [sys.executable, "-m", "cosim", "explore", "--port", "0"]
    with (
        subprocess.Popen(words, stdout=subprocess.PIPE, text=True) as server,
        sync_playwright() as playwright,
    ):
        try:
            assert server.stdout
            browser = playwright.chromium.launch(
                executable_path=shutil.which("chromium"), args=["--disable-gpu"]
            )
            tab = browser.new_page(viewport={"width": 1280, "height": 800})
            tab.set_default_timeout(300_000)
            tab.goto(re.findall(r"http\S+", server.stdout.readline())[0])
            choose(tab, "case", "ieee39", "ieee39")
            measure(tab, "With the default estimator")
            choose(tab, "estimator", "None", "None")
            measure(tab, "With no estimator")
        finally:
            server.terminate()
