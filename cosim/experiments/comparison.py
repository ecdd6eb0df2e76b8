"""A finished comparison, and its files."""

from __future__ import annotations

import json
import math
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from cosim.common.files import write_csv
from cosim.errors import InputError, listing, suggest
from cosim.experiments import statistics
from cosim.experiments.own_code import with_code
from cosim.experiments.sampling import as_text
from cosim.experiments.spec import Spec
from cosim.experiments.trials import Trials
from cosim.figures import score_tables
from cosim.loop import Loop
from cosim.results.layout import versions
from cosim.results.metrics import BOUND
from cosim.scenario import Scenario

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

FILES = (
    "results.csv",
    "summary.csv",
    "differences.csv",
    "table.md",
    "table.tex",
    "report.html",
)  # and figures


class Comparison:
    """The result of `compare`. Each error is in its state's own unit."""

    results: pd.DataFrame
    """A row for each run: its variables and outcome, and its errors in columns like `ukf.delta`."""
    scores: pd.DataFrame
    """A row for each run, estimator and state, with its `error`."""
    summary: pd.DataFrame
    """For each estimator and state, the `median` error over the runs, with its interval from `low` to `high`."""
    differences: pd.DataFrame
    """For each pair of estimators, the median `difference` and `ratio` of their errors within a run."""
    notes: list[str]
    """Sentences on the runs and estimators that failed, and on what was assumed."""
    told: list[str]
    """What the estimators were told about the grid, its events and the noise."""

    def __init__(
        self,
        title: str,
        work: Trials,
        rows: Sequence[dict[str, Any]],
        trials: dict[str, Loop],
        notes: Sequence[str],
    ) -> None:
        self._work, spec = work, work.sampler.spec
        self._title = title + (f", version {spec.version}" if spec.version else "")
        self._by = list(spec.by)
        rows = [row | {name: as_text(row.get(name)) for name in self._by} for row in rows]
        entered = {kind: [estimator.name for estimator in loop.estimators] for kind, loop in trials.items()}
        entered = {kind: names + [BOUND] * bool(spec.bound) for kind, names in entered.items()}
        self.scores = statistics.scores_of(rows, entered)
        # A bound that could not be computed is unknown. It has not failed, as an estimator would have.
        unknown = (self.scores["estimator"] == BOUND) & (self.scores["error"] == math.inf) & bool(spec.bound)
        self.scores.loc[unknown, "error"] = math.nan
        self.results = statistics.by_run(rows, self.scores)
        self.summary = statistics.summarise(self.scores[~unknown], self._by)
        self.differences = statistics.differences(self.scores[~unknown], self._by)
        self.notes = [
            *notes,
            *self._warnings(),
            *work.cautions,
            *dict.fromkeys(n for loop in trials.values() for n in loop.notes),
        ]
        self.told = _told(rows, self._by)

    def _warnings(self) -> list[str]:
        results, notes = self.results, []
        if (failed := results["outcome"] == "failed").any():
            notes.append(
                f"{failed.sum()} runs could not be simulated, and count as failures of every estimator. "
                f"The first: {results['reason'][failed].iloc[0]}"
            )
        if lost := (results["outcome"] == "lost_synchronism").sum():
            notes.append(f"{lost} runs lost synchronism, and are scored up to then.")
        if collapsed := (results["outcome"] == "voltage_collapse").sum():
            notes.append(f"In {collapsed} runs the voltage collapsed. They are scored as far as they went.")
        troubled = self.scores[~self.scores["status"].isin(["ok", "the run failed"])].drop_duplicates(
            ["run", "estimator"]
        )
        for name, own in troubled.groupby("estimator", sort=False):
            what = "The bound is unknown, and left out," if own["error"].isna().any() else f"{name} failed"
            notes.append(
                f"{what} in {len(own)} of the runs. In run {own['run'].iloc[0]}: {own['status'].iloc[0]}"
            )
        if partial := score_tables.partial(self.summary):
            notes.append(
                f"{partial} Where there was an earlier estimate, it stood in. See availability in summary.csv."
            )
        return notes

    def _states(self, state: str | None) -> list[str]:
        """By default δ and ω, and the voltages if an estimator has no others."""
        present = list(self.summary["state"].unique())
        if state is not None and state not in present:
            raise InputError(f"no estimator gave '{state}'. {suggest(state, present)}")
        firsts = set(self.summary.drop_duplicates("estimator")["state"])
        usual = {"delta", "omega", *firsts, *(["va"] if "vm" in firsts else [])}
        return [state] if state else [name for name in present if name in usual]

    def table(self, format: str = "markdown", state: str | None = None) -> str:
        """Return the median errors and their intervals as text, in the `format` `"markdown"` or `"latex"`.

        `state` chooses one state, such as `"omega"`. By default there is a table for each of the main ones.
        """
        if format not in score_tables.FORMATS:
            raise InputError(f"there is no format '{format}'. {suggest(format, score_tables.FORMATS)}")
        tables = (score_tables.medians(self.summary, self._by, each) for each in self._states(state))
        return "\n\n".join(map(score_tables.FORMATS[format], tables)) + "\n"

    def plot(self, state: str | None = None) -> Figure:
        """Draw the median errors of one `state` with their intervals, at the width of a journal's column."""
        from cosim.figures.score_plots import interval_figure

        return interval_figure(self.summary, self._by, self._states(state)[0])

    def scenario(self, run: int) -> Scenario:
        """Return the scenario of one run, numbered from 0, so that you can repeat it alone."""
        if not 0 <= run < len(self.results):
            raise InputError(f"there are runs 0 to {len(self.results) - 1}, and no run {run}.")
        return Scenario(**with_code(self._work.sampler.sample(int(run)).keys, self._work.code))

    def __repr__(self) -> str:
        return f"<Comparison of {listing(self.summary['estimator'].unique())} over {len(self.results)} runs>"

    def _repr_markdown_(self) -> str:
        return self.table()


def _told(rows: Sequence[dict[str, Any]], by: Sequence[str]) -> list[str]:
    """Each distinct line, after the groups that it holds for if there are several."""
    groups: dict[str, dict[str, None]] = {}
    for row in (row for row in rows if "told" in row):
        name = " and ".join(
            f"{key} = " * (key != "class") + score_tables.label(row[key]) for key in by or ["class"]
        )
        groups.setdefault(row["told"], {})[name] = None
    return (
        list(groups)
        if len(groups) < 2
        else [f"{'; '.join(list(own)[:20])}: {line}" for line, own in groups.items()]
    )


def tables_of(found: Comparison) -> list[score_tables.Table]:
    """For a terminal, which has no room for the intervals of many estimators."""
    few = not found._by or found.summary["estimator"].nunique() <= 4
    tables = (
        score_tables.medians(found.summary, found._by, state, few, "A star") for state in found._states(None)
    )
    return [table._replace(rows=score_tables.marked(table, table.rows, "* {}".format)) for table in tables]


def write_files(found: Comparison, spec: Spec, folder: Path) -> None:
    from cosim.figures.score_report import render

    for name in ("results", "summary", "differences"):
        write_csv(getattr(found, name), folder / f"{name}.csv")
    for name, format in (("table.md", "markdown"), ("table.tex", "latex")):
        (folder / name).write_text(found.table(format), encoding="utf-8")
    figures = {state: found.plot(state) for state in found._states(None)}
    for state, figure in figures.items():
        figure.savefig(folder / f"{state}.pdf")
        figure.savefig(folder / f"{state}.png", dpi=200)
    facts = {"title": found._title, "runs": len(found.results), "told": found.told, "notes": found.notes}
    facts |= {
        "versions": versions(),
        "spec": json.dumps(spec.model_dump(exclude_defaults=True), indent=1, ensure_ascii=False),
    }
    pictures = {state: (folder / f"{state}.png").read_bytes() for state in figures}
    page = render(facts, found.summary, found.differences, found._by, pictures)
    (folder / "report.html").write_text(page, encoding="utf-8")
