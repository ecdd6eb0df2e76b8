"""A comparison's figures as tables: a row a group, and a column an estimator."""

from __future__ import annotations

import math
import re
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from cosim.common.files import markdown_table
from cosim.devices.states import STATE_UNITS, STATES
from cosim.errors import listing
from cosim.figures.curves import SYMBOLS
from cosim.results.metrics import BOUND

_UNITS = dict(zip(STATES, STATE_UNITS, strict=True)) | {"vm": "pu", "va": "rad"}
_BOLD = "\ue000"  # a private-use character
_LATEX = {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "|": r"\textbar{}",
}
_LATEX |= {"<": r"\textless{}", ">": r"\textgreater{}", "[": "{[}", "]": "{]}", "*": "{*}"}
_LATEX |= {"δ": r"$\delta$", "ω": r"$\omega$", "θ": r"$\theta$", "∞": r"$\infty$", "–": "--", "é": r"\'e"}
_LATEX |= {mark: f"\\{mark}" for mark in "&%$#_{}"}


class Table(NamedTuple):
    caption: str
    header: list[str]
    rows: list[list[str]]
    labels: int  # how many columns name the group
    best: frozenset[tuple[int, int]] = frozenset()  # cells, by row and column


def error_title(state: str) -> str:
    return f"RMS error of {SYMBOLS.get(state, state)} ({_UNITS[state]})"


def label(value: Any) -> str:
    """Of a group. A variable that a class does not use has no value there."""
    return "–" if pd.isna(value) else f"{value:g}" if isinstance(value, float) else str(value)


def _notation(values: pd.DataFrame) -> Callable[[float], str]:
    """One for a whole table, so that its numbers can be compared at a glance."""
    sizes = np.abs(values.to_numpy(float))
    sizes = sizes[np.isfinite(sizes) & (sizes > 0)]
    form = ".2e" if ((sizes < 1e-3) | (sizes >= 999)).any() else "#.3g"
    return lambda value: _number(value, form) if value else "0"


def _number(value: float, form: str) -> str:
    if not math.isfinite(value):
        return "?" if math.isnan(value) else "-∞" if value < 0 else "∞"
    return re.sub(r"e\+?(-?)0?(?=\d)", r"e\1", format(value, form)).rstrip(".")


def _interval(values: Sequence[float], number: Callable[[float], str]) -> str:
    return "{} [{}, {}]".format(*map(number, values))


def _groups(summary: pd.DataFrame) -> list[str]:
    return [name for name in summary.columns[: list(summary).index("median")] if name != "estimator"]


def _is_partial(summary: pd.DataFrame) -> pd.Series:
    """By row: whether it did not fail, and yet gave less than another did."""
    given = summary["availability"].where((summary["failed"] == 0) & (summary["estimator"] != BOUND))
    most = given.groupby([summary[name] for name in _groups(summary)], dropna=False).transform("max")
    return most - given > 0.02


def partial(summary: pd.DataFrame) -> str:
    """A sentence on the estimators that did not fail, and yet gave less than others did; or nothing."""
    names = summary["estimator"][_is_partial(summary)].unique()
    return f"{listing(names)} left out frames or places that others estimated." if len(names) else ""


def is_best(summary: pd.DataFrame) -> pd.Series:
    """By row: whether it has the lowest median of several estimators in its group.

    The bound is no estimator, and one that left out frames or places was scored on an easier task.
    """
    groups, entered = [summary[name] for name in _groups(summary)], summary["estimator"] != BOUND
    median = summary["median"].where(entered & ~_is_partial(summary) & np.isfinite(summary["median"]))
    has_rivals = entered.groupby(groups, dropna=False).transform("sum") > 1
    return has_rivals & (median == median.groupby(groups, dropna=False).transform("min"))


def _table(
    caption: str, part: pd.DataFrame, by: Sequence[str], cell: Callable[[dict[Any, Any]], str]
) -> Table:
    """Rows with a true `is_best` are marked."""
    names = sorted(part["estimator"].unique(), key=lambda name: name == BOUND)
    cells, best = dict[tuple[str, ...], dict[str, str]](), set()
    for row in part.to_dict("records"):
        key = tuple(label(row[name]) for name in by)
        cells.setdefault(key, {})[row["estimator"]] = cell(row)
        if row.get("is_best"):
            place = names.index(row["estimator"])
            best.add((list(cells).index(key), len(by) + place) if by else (place, 1))
    if not by:
        return Table(
            caption,
            ["estimator", "all runs"],
            [[name, cells[()][name]] for name in names],
            1,
            frozenset(best),
        )
    rows = [[*key, *(own.get(name, "") for name in names)] for key, own in cells.items()]
    return Table(caption, [*by, *names], rows, len(by), frozenset(best))


def medians(
    summary: pd.DataFrame, by: Sequence[str], state: str, intervals: bool = True, mark: str = "Bold"
) -> Table:
    """`mark` is what the caption calls the way in which the best are shown."""
    part = summary[summary["state"] == state]
    runs = " to ".join(map(str, sorted({part["runs"].min(), part["runs"].max()})))
    columns = ["median", "low", "high"] if intervals else ["median"]
    number, best = _notation(part[columns]), is_best(part)

    def cell(row: dict[Any, Any]) -> str:
        is_plain = not intervals or row["high"] == 0
        text = number(row["median"]) if is_plain else _interval([row[name] for name in columns], number)
        return text + f", {row['failed']} failed" * bool(row["failed"])

    sentences = [
        f"{error_title(state)}: median{' [95% interval]' * intervals} of {runs} runs.",
        f"{mark} marks the lowest median of an estimator." * bool(best.any()),
        f"'{BOUND}' is the Cramér-Rao bound." * bool((part["estimator"] == BOUND).any()),
        "A failed run counts as an infinite error." * bool(part["failed"].any()),
        partial(part),
    ]
    return _table(" ".join(filter(None, sentences)), part.assign(is_best=best), by, cell)


def ratios(differences: pd.DataFrame, by: Sequence[str], state: str) -> Table | None:
    """Against the estimator that is listed first."""
    part = differences[differences["state"] == state]
    if not len(part):
        return None
    first, columns = part["against"].iloc[0], ["ratio", "ratio_low", "ratio_high"]
    caption = f"Ratio to the error of {first} in the same run: median [95% interval]."
    part = part[part["against"] == first]
    number = _notation(part[columns])
    return _table(
        caption,
        part,
        by,
        lambda row: _interval([row[name] for name in columns], number) if row["ratio_high"] else "0",
    )


def shares(summary: pd.DataFrame, by: Sequence[str], state: str, column: str, caption: str) -> Table | None:
    part = summary[(summary["state"] == state) & summary[column].notna()]
    return _table(caption, part, by, lambda row: f"{row[column]:.1%}") if len(part) else None


def marked(table: Table, rows: list[list[str]], mark: Callable[[str], str]) -> list[list[str]]:
    """These rows, with `mark` applied where the table has its best."""
    return [
        [mark(text) if (i, j) in table.best else text for j, text in enumerate(row)]
        for i, row in enumerate(rows)
    ]


def _markdown(table: Table) -> str:
    """The stars go in once the user's own have been escaped."""
    rows = marked(table, table.rows, f"{_BOLD}{{}}{_BOLD}".format)
    return f"{table.caption}\n\n{markdown_table(table.header, rows).replace(_BOLD, '**')}"


def _latex(table: Table) -> str:
    """It needs the package booktabs."""

    def text(cell: str) -> str:
        return re.sub("|".join(map(re.escape, _LATEX)), lambda mark: _LATEX[mark[0]], " ".join(cell.split()))

    body = marked(table, [list(map(text, row)) for row in table.rows], r"\textbf{{{}}}".format)
    head, *rows = (" & ".join(row) + r" \\" for row in (map(text, table.header), *body))
    columns = "l" * table.labels + "r" * (len(table.header) - table.labels)
    opening = [
        r"\begin{table*}",
        r"\centering\small",
        rf"\caption{{{text(table.caption)}}}",
        rf"\begin{{tabular}}{{{columns}}}",
    ]
    return "\n".join(
        [*opening, r"\toprule", head, r"\midrule", *rows, r"\bottomrule", r"\end{tabular}", r"\end{table*}"]
    )


FORMATS = {"markdown": _markdown, "latex": _latex}
