"""Errors that `robust` has no model of: in the plant's structure, in the network, and on the data's path.

`NAMED` has one at a time, and `drawn` several at once. Both leave out what another valid state explains as well,
such as a wrong Xq, or all clocks turned together.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from robust_runs import events
from trial import DURATION, Path, Trial

import cosim
from cosim.common.random import stream
from cosim.common.types import Array
from cosim.pmu.channels import Channels

_STEPS = {"vm": 0.001, "va": np.radians(0.1), "im": 0.01, "ia": np.radians(0.1)}  # of a usual historian
_STATIC = {"model": "ESST1A", "TR": 0.02, "TC": 1, "TB": 5, "KA": 200, "TA": 0.02, "VRMAX": 7, "VRMIN": -6}
_STABILISER = {"model": "IEEEST", "T1": 0.25, "T2": 0.04, "T3": 0.2, "T4": 0.04, "T5": 10, "T6": 10, "KS": 10}


# The plant's structure.


def static_exciters(t: Trial, share: float = 1.0) -> None:
    units = t.units(share)
    t.devices("plant", _STATIC, units)
    t.devices("plant", _STABILISER, units)


def unknown_stabilisers(t: Trial, share: float = 1.0) -> None:
    static_exciters(t, share)
    t.add("told", devices=[d for d in t.plant["devices"] if d["model"] == _STATIC["model"]])


def some_static_exciters(t: Trial) -> None:
    static_exciters(t, t.random.uniform(0, 1))


def some_unknown_stabilisers(t: Trial) -> None:
    unknown_stabilisers(t, t.random.uniform(0, 1))


def _round_rotors(t: Trial, side: str, units: Sequence[int], **saturation: float) -> None:
    for unit in units:
        own = t.grid.device(unit, "machine")
        table = {key: own.parameters[key] for key in ("H", "ra", "xd", "xq", "xd1", "xq1", "Td10", "Tq10")}
        table |= {"xq1": min(table["xq1"], 0.75 * table["xq"]), "Td20": 0.03, "Tq20": 0.05, "mva": own.mva}
        least = min(table["xd1"], table["xq1"])
        t.devices(
            side, {"model": "GENROU", "xd2": 0.8 * least, "xl": 0.5 * least} | table | saturation, [unit]
        )


def unknown_saturation(t: Trial) -> None:
    units = t.units()
    _round_rotors(t, "plant", units, S10=0.1, S12=0.4)
    _round_rotors(t, "told", units, S10=0.0, S12=0.0)


def unknown_dampers(t: Trial) -> None:
    _round_rotors(t, "plant", t.units(0.3), S10=0.0, S12=0.0)


def _step(t: Trial, kind: str, unit: int, value: float) -> None:
    at = t.random.uniform(1.5, 3.5)
    t.add("plant", events=[{"type": kind, "bus": t.bus(unit), "at": at, "value": value}])


def lost_excitation(t: Trial) -> None:
    """The regulator drives the field to its floor."""
    (unit,) = t.units(0)
    t.devices("plant", {"model": "SEXS", "K": 50, "TA_TB": 0.2, "TB": 1, "EMIN": 0, "EMAX": 6}, [unit])
    step = {"type": "voltage_setpoint", "bus": t.bus(unit), "at": 3.5, "value": -0.2}
    t.add("plant", events=[step])


def voltage_step(t: Trial) -> None:
    _step(t, "voltage_setpoint", t.units(0)[0], t.random.choice([-0.05, 0.05]))


def power_step(t: Trial) -> None:
    (unit,) = t.units(0)
    _step(t, "power_setpoint", unit, -0.25 * t.grid.initial.power[unit].real)


def forced_oscillation(t: Trial) -> None:
    (unit,), device = t.units(0), t.random.choice(["governor", "exciter"])
    size = 0.02 if device == "exciter" else 0.1 * t.grid.rating[unit]
    keys = {
        "device": str(device),
        "bus": t.bus(unit),
        "frequency": t.random.uniform(0.3, 2),
        "amplitude": size,
    }
    t.add("plant", events=[{"type": "oscillation", "at": t.random.uniform(0, 3), **keys}])


def other_governors(t: Trial) -> None:
    t.devices("plant", {"model": str(t.random.choice(["HYGOV", "GAST", "IEEEG1"]))}, t.units(0.5))


def one_parameter(t: Trial) -> None:
    name, factors = [("H", (0.7, 1.3)), ("Td10", (0.5, 2)), ("xd", (0.8, 1.3)), ("xd1", (0.75, 1.25))][
        t.random.integers(4)
    ]
    chosen = (t.grid.generators[unit] for unit in t.units(0.3))
    t.add("told", overrides={f"{own}.{name}": {"factor": t.random.choice(factors)} for own in chosen})


# The network.


def wrong_lines(t: Trial) -> None:
    t.add("told", assumed={"line_error": t.random.uniform(0.05, 0.1)})


def open_line(t: Trial) -> None:
    network, line = t.grid.network, events(t.case, t.seed)["events"][1]["line"]
    for branch in t.random.permutation(np.flatnonzero(~network.is_transformer)):
        closed, ends = network.closed.copy(), network.buses[[network.start[branch], network.end[branch]]]
        closed[branch] = False
        if not network.islands(closed).any() and set(map(str, ends)) != set(line.split("-")):
            name = f"line{ends[0]}-{ends[1]}"
            t.add("plant", overrides={f"{name}.x_pu": 1000.0, f"{name}.b_total_pu": 0.0})
            return


def wrong_dispatch(t: Trial) -> None:
    t.add("told", assumed={"dispatch_error": 0.1})


def other_loads(t: Trial) -> None:
    t.add("plant", loads=[{"current": 0.3, "power": 0.3}, {"motor": 0.2}][t.random.integers(2)])


# The data's path.


def _steps(channels: Channels) -> Array:
    return np.array([_STEPS.get(quantity, 1e-9) for quantity in channels.quantity])


def _store(t: Trial, path: Path | None = None, **pmu: Any) -> None:
    t.is_recording = True
    t.add("plant", pmu=pmu)
    t.paths += [path] if path else []


def rounded(t: Trial) -> None:
    _store(t, lambda values, channels: np.round(values / _steps(channels)) * _steps(channels), model="field")


def dead_band(t: Trial) -> None:
    def held(values: Array, channels: Channels) -> Array:
        steps = _steps(channels)
        for last, row in zip(values, values[1:], strict=False):
            row[:] = np.where(np.abs(row - last) <= steps, last, row)
        return values

    _store(t, held, model="field")


def m_class(t: Trial) -> None:
    _store(t, model="field", rate=30, window="m_class")


def missing_rows(t: Trial, count: int = 4, first: float | None = None) -> None:
    def without(values: Array, _: Channels) -> Array:
        rows = np.random.default_rng(t.seed).integers(1, len(values), count)
        values[rows if first is None else round(first / DURATION * len(values))] = np.nan
        return values

    _store(t, without)


def slow_frames(t: Trial) -> None:
    t.add("plant", pmu={"rate": 25})


def heavy_tails(t: Trial) -> None:
    t.add("plant", pmu={"noise": {"type": "student_t", "scale": 0.002, "dof": 3}})
    t.add("told", assumed={"noise": "unknown"})


def bad_pmus(t: Trial) -> None:
    """Any number of them, each bad in the same way for a while."""
    units, start = t.units(t.random.uniform(0, 1) ** 2), t.random.uniform(1.5, 3.5)
    phasor = t.random.integers(2)
    places = [(f"bus{t.bus(unit)}.v", f"{t.grid.generators[unit]}.i")[phasor] for unit in units]
    part, kind = [
        ("m", {"type": "scale", "factor": t.random.choice([0.8, 0.95, 1.1])}),
        ("a", {"type": "offset", "value": t.random.choice([-0.1, 0.05])}),
        ("[ma]", {"type": "spikes", "value": 0.3}),
        ("[ma]", {"type": "frozen"}),
        ("[ma]", {"type": "packet_loss", "probability": 0.3}),
    ][t.random.integers(5)]
    span = {"channels": [place + part for place in places], "start": start, "end": start + 1}
    t.add("plant", corruptions=[kind | span])


Error = Callable[[Trial], None]
NAMED: dict[str, Error] = {
    "static exciters taken for DC1A": static_exciters,
    "unknown stabilisers": unknown_stabilisers,
    "a machine loses its excitation": lost_excitation,
    "unknown saturation": unknown_saturation,
    "lines 5 to 10% off": wrong_lines,
    "an open line taken for closed": open_line,
    "rounded": rounded,
    "held by a dead band": dead_band,
    "an M class recording": m_class,
    "one row missing": lambda t: missing_rows(t, first=0.4),
}
_DRAWN: list[list[Error]] = [
    [
        *(some_static_exciters, some_unknown_stabilisers),
        *(lost_excitation, unknown_dampers, other_governors, one_parameter),
        *(voltage_step, power_step, forced_oscillation),
    ],
    [wrong_lines, open_line, wrong_dispatch, other_loads],
    [rounded, dead_band, m_class, missing_rows, slow_frames, heavy_tails, bad_pmus],
]


def until_whole(case: str, seed: int, spoil: Error) -> Trial:
    """A draw whose plant cannot start, or slips a pole, is made again with other events."""
    for attempt in range(100):
        spoil(trial := Trial(case, seed + 10**6 * attempt, stream(seed, "unforeseen", attempt)))
        if trial.is_whole:
            return trial
    raise cosim.ComputationError(f"no draw of seed {seed} keeps {case} in step.")


def named(case: str, name: str, seed: int) -> Trial:
    return until_whole(case, seed, NAMED[name])


def drawn(case: str, seed: int) -> Trial:
    """One or two errors of the plant, up to one of the network, and up to two of the data; at least two in all."""

    def spoil(trial: Trial) -> None:
        counts = trial.random.integers((1, 0, 0), (3, 2, 3))
        counts[2] += counts.sum() < 2
        for kinds, count in zip(_DRAWN, counts, strict=True):
            for k in trial.random.choice(len(kinds), count, replace=False):
                kinds[k](trial)
                trial.names.append(kinds[k].__name__)

    return until_whole(case, seed, spoil)
