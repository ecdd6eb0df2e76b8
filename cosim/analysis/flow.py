"""The power flow as tables, and the curve of the voltages against the load."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from cosim.common.types import Array
from cosim.errors import ComputationError, InputError, at, listing
from cosim.grid.equipment.case import Case
from cosim.grid.equipment.outages import netted_buses
from cosim.grid.events.switching import loaded_buses
from cosim.grid.network import powerflow
from cosim.grid.network.branches import BASE_MVA
from cosim.grid.network.continuation import Continuation, Point
from cosim.grid.network.powerflow import PQ, PV, SLACK, NoSolution, Schedule
from cosim.reading.cases.load import load_case, prepared

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_STARTS = (1.0, 0.7, 0.4, 0.1, 0.01, 0.0)  # the factors on the load from which a curve may start
_AT_LIMIT = 1e-4  # Mvar


@dataclass(frozen=True, eq=False)
class PowerFlow:
    """The result of `power_flow`. Powers are in MW and Mvar, voltages in pu, and angles in degrees."""

    buses: pd.DataFrame
    """A row for each bus: its voltage `vm` and `va`, its generation, its load and its shunt."""
    branches: pd.DataFrame
    """A row for each branch: the power that enters it at each end, its losses and its loading."""
    generators: pd.DataFrame
    """A row for each generator: its output, its limits, and any `limit` that it has reached."""
    notes: tuple[str, ...]
    """Sentences that say what was assumed, changed or left out."""
    _case: Case = field(repr=False)

    @property
    def losses(self) -> float:
        """The total active losses of the branches, in MW."""
        return float(self.branches["p_loss_mw"].sum())

    def plot(self) -> Figure:
        """Draw the one-line diagram, with each bus's voltage and each branch's flow in MW."""
        from cosim.figures.flow_plot import flow_figure

        return flow_figure(self._case, self.buses, self.branches, self.generators)

    def __repr__(self) -> str:
        size = self.buses["vm"]
        span = f"{size.min():.3f} to {size.max():.3f} pu"
        return f"<PowerFlow of {self._case.name}: {span}, {self.losses:.2f} MW of losses>"


@dataclass(frozen=True, eq=False)
class PvCurve:
    """The result of `pv_curve`: the bus voltages against the load."""

    nose: float
    """The largest factor on the chosen loads at which the power flow has a solution."""
    weakest: int
    """The bus whose voltage falls fastest at the nose."""
    table: pd.DataFrame
    """A row for each point: its `factor`, its `load_mw`, and the voltages in pu, in columns like `bus5`."""
    limits: pd.DataFrame
    """Each `bus` that reaches a reactive limit before the nose, and the `factor` at which it does."""
    notes: tuple[str, ...]
    """Sentences that say what was assumed, changed or left out."""
    _title: str = field(repr=False)

    def plot(self, buses: Sequence[int] | None = None) -> Figure:
        """Draw the voltages of these buses against the load. By default they are those that fall most."""
        from cosim.figures.flow_plot import nose_figure

        for bus in (bus for bus in buses or () if f"bus{bus}" not in self.table):
            raise InputError(f"buses: there is no bus {bus}.")
        return nose_figure(self.table, self.limits, self._title, buses, self.weakest)

    def __repr__(self) -> str:
        return f"<PvCurve: the nose is at {self.nose:.4f} times the load, and bus {self.weakest} is weakest>"


def _traced(case: Case, schedule: Schedule, load: Array, generation: Array) -> tuple[Array, list[Point]]:
    """The factors on this load and this generation, and their points. It starts at 1, or lower if it must."""
    for start in _STARTS:
        scaled = replace(
            schedule,
            load=schedule.load + (start - 1) * load,
            generation=schedule.generation + (start - 1) * generation,
        )
        try:
            voltage = powerflow.remembered[case.reactive_limits](case.network, scaled)[0]
        except NoSolution:
            continue
        method = Continuation(case.network, scaled, load - generation, case.reactive_limits)
        points = list(method.trace(voltage))
        return start + np.array([method.growth(point) for point in points]), points
    return np.zeros(0), []


def _how_far(case: Case) -> str:
    schedule = case.schedule
    factors, points = _traced(case, schedule, schedule.load, schedule.generation.real)
    if not points:
        return "It has none with less load either, so check the network and the set-points."
    if factors.max() > 1:
        return "With less load it has one, which goes on to this load only at a very low voltage."
    nose = points[int(factors.argmax())]
    weakest = case.buses[np.abs(nose.voltage).argmin()]
    return (
        f"With all loads and generation scaled together, the load can go up to {factors.max():.1%} of this, "
        f"where bus {weakest} is at {np.abs(nose.voltage).min():.2f} pu."
    )


def _case(
    case: Any, overrides: Any, outages: Any, reactive_limits: bool, models: Sequence[str | Path]
) -> Case:
    found = load_case(case, skip_unsupported=True, models=models)
    return prepared(
        found, (), found.loads, reactive_limits or found.reactive_limits, overrides, models, outages
    )


def _branches(case: Case, voltage: Array) -> pd.DataFrame:
    network = case.network
    (ss, se, es, ee), near, far = network.two_port, voltage[network.start], voltage[network.end]
    sent, received = (
        np.where(network.closed, BASE_MVA * own * (first * near + second * far).conj(), 0)
        for own, first, second in ((near, ss, se), (far, es, ee))
    )
    columns = {
        "from_bus": case.buses[network.start],
        "to_bus": case.buses[network.end],
        "closed": network.closed,
    }
    for name, power in (("from", sent), ("to", received), ("loss", sent + received)):
        columns |= {f"p_{name}_mw": power.real, f"q_{name}_mvar": power.imag}
    rating = np.full(len(sent), np.nan) if network.rating is None else network.rating * BASE_MVA
    columns |= {"rating_mva": rating, "loading": np.maximum(np.abs(sent), np.abs(received)) / rating}
    return pd.DataFrame(columns, pd.Index([names[0] for names in network.branch_names], name="branch"))


def _generators(case: Case) -> pd.DataFrame:
    """At the bus where the power flow has them. The generation of a bus with no model is one row."""
    start, others = case.initial, netted_buses(case)
    buses = np.append(case.plant_bus, others)
    power = BASE_MVA * np.append(start.scheduled_power, start.generation[others])
    limits = np.full((len(buses), 2), np.nan)
    if case.reactive_range is not None:
        limits[: len(case.rating)] = case.reactive_range
    if case.schedule.reactive_range is not None:
        limits[len(case.rating) :] = case.schedule.reactive_range[others]
    least, most = BASE_MVA * np.where(np.isfinite(limits), limits, np.nan).T
    rating = BASE_MVA * np.append(np.where(case.infinite, np.nan, case.rating), np.full(len(others), np.nan))
    reached = {
        "above q_max": power.imag > most + _AT_LIMIT,
        "below q_min": power.imag < least - _AT_LIMIT,
        "at q_max": power.imag > most - _AT_LIMIT,
        "at q_min": power.imag < least + _AT_LIMIT,
        "above rating": np.abs(power) > rating,
    }
    columns = {"bus": case.buses[buses], "p_mw": power.real, "q_mvar": power.imag, "q_min_mvar": least}
    columns |= {
        "q_max_mvar": most,
        "rating_mva": rating,
        "limit": np.select([*reached.values()], [*reached], ""),
    }
    names = [*case.generators, *(f"gen{bus}" for bus in case.buses[others])]
    return pd.DataFrame(columns, pd.Index(names, name="generator"))


def power_flow(
    case: str | Path | Case,
    *,
    overrides: dict[str, Any] | None = None,
    outages: Sequence[str] = (),
    reactive_limits: bool = False,
    models: Sequence[str | Path] = (),
) -> PowerFlow:
    """Solve the power flow, which is the steady state that a run of this case starts from.

    `overrides`, `outages` and `reactive_limits` change the case as those keys of a `Scenario` do. `case` and
    `models` are as in `load_case`.

    >>> round(cosim.power_flow("ieee9").losses, 2)
    4.64
    """
    grid = _case(case, overrides, outages, reactive_limits, models)
    try:
        start = grid.initial
    except NoSolution as error:
        raise InputError(f"{error} {_how_far(grid)}") from None
    voltage, schedule = start.voltage, grid.schedule
    names = {PQ: "PQ", PV: "PV", SLACK: "slack"}
    columns = {"type": [names[kind] for kind in schedule.kind], "base_kv": grid.network.base_kv}
    columns |= {"vm": np.abs(voltage), "va": np.degrees(np.angle(voltage))}
    shunt = np.abs(voltage) ** 2 * grid.network.shunt.conj() + start.schedule.load - schedule.load
    for name, power in (("gen", start.generation), ("load", schedule.load), ("shunt", shunt)):
        columns |= {
            f"p_{name}_mw": BASE_MVA * power.real + 0.0,
            f"q_{name}_mvar": BASE_MVA * power.imag + 0.0,
        }
    buses = pd.DataFrame(columns, pd.Index(grid.buses, name="bus"))
    return PowerFlow(
        buses, _branches(grid, voltage), _generators(grid), (*grid.notes, *start.limit_notes), grid
    )


def pv_curve(
    case: str | Path | Case,
    buses: Sequence[int] | int | None = None,
    *,
    reactive_limits: bool = False,
    overrides: dict[str, Any] | None = None,
    outages: Sequence[str] = (),
    models: Sequence[str | Path] = (),
) -> PvCurve:
    """Trace the PV curve, or nose curve: the bus voltages as the load grows to its limit.

    The loads at `buses`, or all loads, grow at a constant power factor, and the slack bus supplies the increase.

    `overrides`, `outages` and `reactive_limits` change the case as those keys of a `Scenario` do. `case` and
    `models` are as in `load_case`.

    >>> round(cosim.pv_curve("ieee9", buses=[5]).nose, 1)
    3.2
    """
    grid = _case(case, overrides, outages, reactive_limits, models)
    listed: Any = [None] if buses is None else np.atleast_1d(np.array(buses, object)).tolist()
    if not listed or not all(bus is None or isinstance(bus, int | np.integer) for bus in listed):
        raise InputError(f"buses: a list of bus numbers is needed, like [5, 6], not {buses!r:.60}.")
    chosen = np.isin(np.arange(len(grid.buses)), np.concatenate([loaded_buses(grid, bus) for bus in listed]))
    load, notes = grid.schedule.load * chosen, list(grid.notes)
    if not (load.real * (grid.schedule.kind != SLACK) + load.imag * (grid.schedule.kind == PQ)).any():
        raise InputError("buses: a generator at the same bus takes up all of that load, so no voltage falls.")
    try:
        schedule = grid.initial.schedule
    except NoSolution:
        schedule = grid.schedule
    with at(grid.name):
        factors, points = _traced(grid, schedule, load, 0 * load)
        if not points:
            raise InputError(f"the power flow has no solution even without that load. {_how_far(grid)}")
    top = int(factors.argmax())
    if points[top].tangent[-1] > 0 and top == len(points) - 1:
        raise ComputationError(f"the curve could not be followed beyond {factors[top]:.4f} times the load.")
    if factors[top] < 1:
        notes.append(f"The case's own load is past the nose, so the curve starts at {factors[0]:g} of it.")
    if grid.reactive_limits and grid.schedule.reactive_range is None:
        notes.append(f"{grid.name} gives no reactive limits, so none is enforced.")
    sizes = pd.DataFrame(
        [np.abs(point.voltage) for point in points], columns=[f"bus{bus}" for bus in grid.buses]
    )
    table = pd.concat(
        [pd.DataFrame({"factor": factors, "load_mw": factors * load.real.sum() * BASE_MVA}), sizes], axis=1
    )
    reached = [
        (int(grid.buses[point.switched]), factor)
        for factor, point in zip(factors[: top + 1].tolist(), points, strict=False)
        if point.switched >= 0 and point.side[point.switched]
    ]
    weakest = int(grid.buses[points[top].tangent[len(load) : -1].argmin()])
    where = "every load" if buses is None else f"the load at bus {listing(grid.buses[chosen], most=4)}"
    limits = pd.DataFrame(reached, columns=["bus", "factor"])
    return PvCurve(float(factors[top]), weakest, table, limits, tuple(notes), f"{grid.name}: {where}")
