"""What a calibration found, as tables and as files."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from cosim.analysis.calibration import writing
from cosim.analysis.calibration.unit import Outcome
from cosim.common.files import check_destination, write_csv
from cosim.common.staging import staged
from cosim.devices.roles import MACHINE
from cosim.errors import InputError
from cosim.grid.equipment.case import Case
from cosim.grid.equipment.overrides import flattened, with_overrides
from cosim.grid.network.branches import BASE_MVA

if TYPE_CHECKING:
    from matplotlib.figure import Figure

FILES = ("parameters.csv", "residuals.csv", "playback.csv", "report.html", "overrides.toml", "calibrated.dyr")
_FROM_WORST = ("failed", "invalid", "rough", "valid", "calibrated")
_BAND = 1.96
_LITTLE_LEARNT = 0.8  # of the deviation beforehand


def check_folder(folder: Path, inputs: Sequence[str | Path], force: bool) -> None:
    for path in map(Path, inputs):
        if any(path.exists() and (folder / name).exists() and path.samefile(folder / name) for name in FILES):
            raise InputError(
                f"{path} is an input, and the result would replace it. Choose another output folder."
            )
    check_destination(folder, FILES, force)


def _parameter_rows(outcome: Outcome, rating: float) -> Iterator[dict[str, Any]]:
    fit, is_validation = outcome.fit, not outcome.fit.fitted.any()
    for quantity in outcome.unknowns.quantities:
        k, device = quantity.place, quantity.device
        theta, std, is_fitted = (
            (fit.theta[k], fit.std[k], bool(fit.fitted[k])) if k >= 0 else (0.0, 0.0, False)
        )
        before, why = quantity.shown(), quantity.why
        if not (why or is_fitted or is_validation):
            why = "cannot be told from those fitted" if fit.felt[k] else "has too little effect"
            why = why if outcome.unknowns.free[k] else "not chosen"
        elif is_fitted and (leader := outcome.unknowns.leaders[k]) is not quantity:
            why = f"kept equal to {leader.key}"
        elif is_fitted and std > _LITTLE_LEARNT * outcome.unknowns.doubt[k]:
            why = "stands in for others too, so its own value is hardly better known"
        after = float(f"{quantity.shown(np.exp(theta)):.6g}") if is_fitted else before
        low, high = sorted(after * np.exp([-_BAND * std, _BAND * std]))
        parameter = quantity.parameter
        base = BASE_MVA if device.role == MACHINE else device.mva
        own = parameter.rebased(after, base, rating * BASE_MVA)
        yield {
            "generator": outcome.generator,
            "parameter": quantity.key,
            **{"before": before, "after": after, "std": abs(after) * std, "low": low, "high": high},
            "unit": parameter.unit + f" on {base:.6g} MVA" * bool(parameter.per_unit),
            **{
                "on_rating": own,
                "fitted": is_fitted,
                "note": why,
                "model": device.model,
                "meaning": parameter.meaning,
            },
        }


def _residual_rows(outcome: Outcome) -> Iterator[dict[str, Any]]:
    for each in outcome.comparisons:
        row = {"generator": outcome.generator, "recording": each.event.name, "held_out": each.is_held_out}
        errors = zip(each.rms(each.before), each.rms(each.after), strict=True)
        for (quantity, unit), (before, after) in zip((("p", "MW"), ("q", "Mvar")), errors, strict=True):
            yield row | {
                "quantity": quantity,
                "unit": unit,
                "before": before * BASE_MVA,
                "after": after * BASE_MVA,
            }


def _curves(outcome: Outcome) -> Iterator[pd.DataFrame]:
    for each in outcome.comparisons:
        event = each.event
        columns: dict[str, Any] = {
            "generator": outcome.generator,
            "recording": event.name,
            "held_out": each.is_held_out,
        }
        columns |= {"time": event.time, "vm": np.abs(event.voltage), "bad": each.is_bad}
        for suffix, power in (("", event.power), ("_before", each.before), ("_after", each.after)):
            columns |= {
                f"p{suffix}": power.real * BASE_MVA,
                f"q{suffix}": np.where(np.isnan(power), np.nan, power.imag) * BASE_MVA,
            }
        yield pd.DataFrame(columns)


class Calibration:
    """The result of `calibrate`: the fitted parameters, and how well the model then matches the recordings.

    >>> scenario = cosim.Scenario.load("ieee9-fault").replace(engine="fast", duration=3, estimators=[])
    >>> recording = cosim.run(scenario).data.measured.to_pandas()
    >>> fitted = cosim.calibrate(recording, "ieee9", generator="gen2", fit="H").parameters.query("fitted")
    """

    status: str
    """That of the worst generator: `"calibrated"`, `"valid"`, `"rough"`, `"invalid"` or `"failed"`."""
    verdicts: dict[str, str]
    """For each generator, a sentence that says how well its model fits."""
    parameters: pd.DataFrame
    """Each parameter's value `before` and `after`, its `std`, and its 95% interval from `low` to `high`."""
    residuals: pd.DataFrame
    """The RMS residuals of P and Q in each recording, `before` and `after` the fit, in MW and Mvar."""
    playback: pd.DataFrame
    """The recorded P and Q against time, and the model's before and after the fit, in MW and Mvar."""
    overrides: dict[str, Any]
    """The overrides that were given, with the values of each fit that did not fail. A `Scenario` takes them."""
    notes: list[str]
    """Sentences that say what was assumed, changed or left out."""

    def __init__(
        self,
        case: Case,
        outcomes: Sequence[Outcome],
        notes: list[str],
        given: dict[str, Any],
        inputs: list[str | Path],
    ) -> None:
        self._case, self._statuses = case, {outcome.generator: outcome.status for outcome in outcomes}
        self._inputs = [*inputs, *{device.origin[0] for device in case.devices if device.origin}]
        self._ratings = {
            name: rating * BASE_MVA for name, rating in zip(case.generators, case.rating, strict=True)
        }
        self.status = min(self._statuses.values(), key=_FROM_WORST.index)
        self.verdicts = {outcome.generator: outcome.verdict for outcome in outcomes}
        self.parameters = pd.DataFrame(
            row for o in outcomes for row in _parameter_rows(o, self._ratings[o.generator] / BASE_MVA)
        )
        self.residuals = pd.DataFrame(row for outcome in outcomes for row in _residual_rows(outcome))
        self.playback = pd.concat(
            [table for outcome in outcomes for table in _curves(outcome)], ignore_index=True
        )
        kept = self.parameters[
            self.parameters["fitted"] & (self.parameters["generator"].map(self._statuses) != "failed")
        ]
        self._new = {f"{row.generator}.{row.parameter}": float(row.after) for row in kept.itertuples()}
        self.overrides = {
            key: value for key, value in flattened(given).items() if key not in self._new
        } | self._new
        self.notes = [*notes, *(f"{o.generator}, {note}" for o in outcomes for note in o.notes)]
        if self._new and any(device.origin for device in case.devices):
            self.notes += writing.not_in_dyr(case, with_overrides(case, self._new))

    def __repr__(self) -> str:
        return "\n".join(f"{name}: {self._statuses[name]}: {text}" for name, text in self.verdicts.items())

    def plot(self, generator: str | None = None) -> dict[str, Figure]:
        """Return figures by name for one generator, by default the first.

        They are `"parameters"`, and the playback of each recording under its own name.
        """
        from cosim.figures import calibration

        name = (
            self._case.generators[self._case.unit_called(generator)]
            if generator
            else next(iter(self.verdicts))
        )
        if name not in self.verdicts:
            raise InputError(f"{name} was not calibrated.")
        return calibration.figures(
            *(table[table["generator"] == name] for table in (self.parameters, self.playback))
        )

    def save(self, folder: str | Path, *, force: bool = False, report: bool = True) -> Path:
        """Write the tables, the report and the new values to `folder`, and return its path.

        The new values are in overrides.toml and, unless the case is a folder of tables, in calibrated.dyr. An
        earlier result is replaced only with `force`. `report=False` leaves out the report.
        """
        check_folder(folder := Path(folder), self._inputs, force)
        with staged(folder, FILES) as scratch:
            for name in ("parameters", "residuals", "playback"):
                write_csv(getattr(self, name), scratch / f"{name}.csv")
            if self._new:
                (scratch / "overrides.toml").write_text(
                    writing.overrides_text(self.overrides), encoding="utf-8"
                )
                if text := writing.dyr_text(self._case, with_overrides(self._case, self._new)):
                    (scratch / "calibrated.dyr").write_text(text, encoding="utf-8")
            if report:
                from cosim.figures import calibration

                page = calibration.page(self, self._case.name, self._statuses, self._ratings)
                (scratch / "report.html").write_text(page, encoding="utf-8")
        return folder
