"""A finished run, and its folder."""

from __future__ import annotations

import json
from collections.abc import Sequence
from functools import cached_property
from html import escape
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd
import xarray as xr

from cosim.common.files import check_destination, write_csv
from cosim.common.netcdf import opened, read_netcdf
from cosim.common.staging import SWAPPING, staged
from cosim.errors import InputError
from cosim.results.layout import check_format
from cosim.results.metrics import score
from cosim.results.netcdf import write_netcdf

if TYPE_CHECKING:
    from matplotlib.figure import Figure

FILES = ("run.nc", "metrics.csv", "measurements.csv", "report.html")


class Run:
    """The result of one run: the true states, the measurements, the estimates and their errors.

    >>> short = cosim.Scenario(case="ieee9", engine="fast", duration=0.2)
    >>> cosim.run(short).data.truth.sel(generator="gen2", state="omega").size
    11
    """

    data: xr.Dataset
    """All that was recorded against time, such as `truth`, `measured` and `estimate`. It is saved as run.nc."""

    def __init__(self, data: xr.Dataset) -> None:
        self.data = data

    @property
    def status(self) -> str:
        """`"completed"`, or a phrase that says what ended the run and when."""
        return self.data.attrs["status"]

    @property
    def notes(self) -> list[str]:
        """Sentences that say what was assumed, changed or left out."""
        return json.loads(self.data.attrs["notes"])

    @property
    def told(self) -> str:
        """One line that says what the estimators were told about the grid, its events and the noise."""
        return self.data.attrs.get("told", "")

    @property
    def events(self) -> list[dict[str, Any]]:
        """What happened, in order. Each dict has the event's own keys, its `source` and a `label` in words."""
        return json.loads(self.data.attrs["events"])

    @property
    def inferred(self) -> list[dict[str, Any]]:
        """The switchings that estimators found for themselves.

        Each is like one of `events`, with the `estimator` that found it and the time when it did, `named_at`.
        """
        return json.loads(self.data.attrs.get("inferred", "[]"))

    @cached_property
    def metrics(self) -> pd.DataFrame:
        """The table of errors, with a row for each estimator and state.

        `rmse` and `max_error` are over the whole run, in the row's `unit`. `rmse_settled` leaves out the first 0.5
        s, and `coverage` is the share of the errors after then that lie inside the estimator's 95% band.
        """
        return score(self.data)

    def plot(
        self,
        generator: str | None = None,
        *,
        states: str | Sequence[str] | None = None,
        size: tuple[float, float] | None = None,
    ) -> dict[str, Figure]:
        """Return Matplotlib figures by name, such as `"angles"`, `"speeds"`, `"voltages"`, `"estimates"` and
        `"errors"`.

        :param generator: The generator whose estimates are drawn, such as `"gen34"`.
        :param states: The states to draw, such as `["delta", "omega"]`.
        :param size: The width and height of each figure, in inches.
        """
        from cosim.figures.plots import figures

        return figures(self.data, generator, states, size)

    def save(self, folder: str | Path, *, force: bool = False, report: bool = True) -> Path:
        """Write run.nc, metrics.csv, measurements.csv and report.html to `folder`, and return its path.

        An earlier result there is replaced only with `force`. `report=False` leaves out the report.
        """
        folder = Path(folder)
        check_destination(folder, FILES, force)
        with staged(folder, FILES) as scratch:
            write_netcdf(self.data, scratch / "run.nc")
            write_csv(self.metrics, scratch / "metrics.csv")
            self.data["measured"].to_pandas().to_csv(scratch / "measurements.csv")
            if report:
                write_report(self, scratch)
        return folder

    def _repr_html_(self) -> str:
        """The summary that a notebook shows."""
        from cosim.figures.trust import choice, judge, with_verdicts

        happened, judged = [f"{event['at']:g} s: {event['label']}" for event in self.events], judge(self.data)
        answer = choice(judged, "truth" in self.data) if judged else ""
        lines = "".join(
            f"<li>{escape(line)}</li>" for line in (*happened[:20], answer, *self.notes, self.told) if line
        )
        scores = with_verdicts(self.metrics, judged).drop(columns="availability").dropna(axis=1, how="all")
        table = scores.to_html(index=False, na_rep="", float_format="{:.3g}".format) if len(scores) else ""
        return f"<p><b>{escape(repr(self)[1:-1])}</b></p><ul>{lines}</ul>{table}"

    def __repr__(self) -> str:
        data = self.data
        return f"<Run of {data.attrs['case']}: {data.sizes['time']} frames, {self.status}>"


def write_report(run: Run, folder: Path) -> None:
    from cosim.figures.report import render

    (folder / "report.html").write_text(render(run.data, run.metrics), encoding="utf-8")


def outcome_in(folder: Path) -> str | None:
    """That of the run which is saved there, if any is."""
    try:
        with opened(folder / "run.nc") as stored:
            return getattr(stored, "outcome", "completed")
    except OSError:
        return None


def load(folder: str | Path) -> Run:
    """Open a run that was saved, given its folder or its run.nc.

    >>> short = cosim.Scenario(case="ieee9", engine="fast", duration=0.2)
    >>> cosim.load(cosim.run(short).save("out", report=False)).status
    'completed'
    """
    try:
        with SWAPPING:
            path = Path(folder) if Path(folder).is_file() else Path(folder, "run.nc")
            if not path.is_file():
                raise InputError(f"{folder} holds no run.nc. Give the folder that a run was saved to.")
            with opened(path) as file:
                check_format(getattr(file, "format_version", None), path)
                if "measured" not in file.variables or "run" in file.dimensions:
                    raise InputError(f"{path} is not a single run. A dataset opens with cosim.open_dataset.")
            return Run(read_netcdf(path))
    except (OSError, RuntimeError) as error:
        raise InputError(f"{path} is not a NetCDF file, or is damaged ({error}).") from None
