"""The runs on which `robust` is judged: the benchmark's events, on three grids, under each condition."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np

from cosim.common.random import stream
from cosim.common.types import Array
from cosim.experiments.sampling import Sampler
from cosim.experiments.spec import Variable, load_spec
from cosim.grid.equipment.case import Case
from cosim.loop import Loop
from cosim.pmu.channels import wrap
from cosim.reading.cases.load import load_case
from cosim.scenario import Scenario, merged

Keys = dict[str, Any]

CASES = ("ieee39", "ieee9", "ieee68")
_FAULT_BUSES = {"ieee9": (4, 5, 6, 7, 8, 9), "ieee68": (3, 4, 5, 6, 8, 14, 15, 16, 17, 18)}
START, END, DURATION = 2.0, 4.0, 5.0  # of bad data, and of a run that has any


def _noise(std: float, colour: float | None = None) -> Keys:
    noise = {"std": std} | ({"correlation_time": colour} if colour else {})
    return {"pmu": {"noise": noise}, "assumed": {"noise": 0.002}}


CONDITIONS: dict[str, Keys] = {
    "exact": {},
    "10% off but Xq": {"assumed": {"parameter_error": 0.1, "exact": ["xq"]}},
    "10% off": {"assumed": {"parameter_error": 0.1}},
    "round rotor": {"case": "ieee39-detailed", "assumed": {"case": "ieee39"}},
    "noise x0.1": _noise(0.0002),
    "noise x2": _noise(0.004),
    "noise x5": _noise(0.01),
    "coloured x0.1": _noise(0.0002, 0.2),
    "coloured x1": _noise(0.002, 0.2),
    "coloured x5": _noise(0.01, 0.2),
    "field PMUs": {"pmu": {"model": "field"}},
}


def _kinds(size: str, angle: str, scale: float) -> dict[str, Keys]:
    """For one phasor. `scale` is its usual magnitude."""
    both = [size, angle]
    return {
        "gain 20%": {"type": "scale", "channels": size, "factor": 1.2},
        "gain 3%": {"type": "scale", "channels": size, "factor": 0.97},
        "phase 0.1": {"type": "offset", "channels": angle, "value": 0.1},
        "phase 0.02": {"type": "offset", "channels": angle, "value": -0.02},
        "offset": {"type": "offset", "channels": size, "value": 0.1 * scale},
        "drawn offset": {"type": "offset", "channels": both, "distribution": {"mean": 0.05, "std": 0.05}},
        "set to zero": {"type": "set", "channels": both, "value": 0.0},
        "ramp": {"type": "ramp", "channels": size, "slope": 0.05 * scale},
        "angle ramp": {"type": "ramp", "channels": angle, "slope": 0.05},
        "spikes": {"type": "spikes", "channels": both, "value": 0.3},
        "dropout": {"type": "dropout", "channels": both},
        "packet loss": {"type": "packet_loss", "channels": both, "probability": 0.3},
        "frozen": {"type": "frozen", "channels": both},
        "delay": {"type": "delay", "channels": both, "delay": 0.1},
        "replay": {"type": "replay", "channels": both, "source": 0.0},
    }


def bad_data(case: str, seed: int) -> tuple[int, dict[str, Keys]]:
    """The generator that this seed corrupts, and every corruption of it."""
    grid = _case(case)
    unit = seed * 7 % len(grid.generators)
    generator, bus = grid.generators[unit], f"bus{grid.buses[grid.generator_bus[unit]]}"
    voltage = _kinds(f"{bus}.vm", f"{bus}.va", 1.0)
    current = _kinds(f"{generator}.im", f"{generator}.ia", float(abs(grid.initial.power[unit])))
    kinds = {
        f"clock: {drift} rad/s": {"type": "gps_loss", "channels": f"{bus}.va", "drift": drift}
        for drift in (0.05, 0.02)
    }
    kinds |= {f"voltage: {k}": v for k, v in voltage.items()} | {
        f"current: {k}": v for k, v in current.items()
    }
    return unit, {name: kind | {"start": START, "end": END} for name, kind in kinds.items()}


@cache
def _case(name: str) -> Case:
    return load_case(name)


@cache
def _sampler(case: str) -> Sampler:
    spec = load_spec("ieee39-benchmark", "comparisons")
    draw = spec.draw | ({"bus": Variable(choice=_FAULT_BUSES[case])} if case in _FAULT_BUSES else {})
    return Sampler(spec.replace(draw=draw, seed=1), _case(case))


@cache
def events(case: str, seed: int) -> Keys:
    """A run of the benchmark's first class, with a seed that it does not use. One that slips a pole is drawn again."""
    sampler, random = _sampler(case), stream(seed, "study")
    while True:
        keys = sampler.sample(len(sampler.spec.classes) * int(random.integers(10**6))).keys | {"case": case}
        loop = Loop(Scenario(**merged(keys, {"estimators": [], "duration": DURATION})), _case(case))
        loop.finish()
        if loop.watch.lost_at is None:
            return keys


@dataclass(frozen=True, eq=False)
class Outcome:
    """`error` and `std` are (estimator, time, generator, state), of δ and ω."""

    loop: Loop
    time: Array
    error: Array
    std: Array

    def rms(self, index: int, start: float, end: float = np.inf, units: Any = slice(None)) -> Array:
        """Of δ and ω. A frame without an estimate makes it infinite."""
        error = self.error[index, (self.time >= start - 1e-9) & (self.time < end - 1e-9)][:, units]
        return np.nan_to_num(np.sqrt(np.mean(error.reshape(-1, 2) ** 2, axis=0)), nan=np.inf)

    def flags(self, index: int) -> tuple[Array, Array]:
        """(time, channel), of the terminal phasors: the flags, with NaN for a missing sample, and the labels."""
        loop, array = self.loop, self.loop.recorder.array
        own = np.isin(loop.channels.quantity, ("vm", "va", "im", "ia"))
        own &= [channel.element in ("bus", "gen") for channel in loop.channels]
        flags = np.where(np.isfinite(array("measured")), array("flagged")[index], np.nan)
        return flags[:, own], array("corrupted")[:, own]


def run(case: str, seed: int, changes: Keys, estimators: Sequence[Keys]) -> Outcome:
    keys = events(case, seed)
    shared = {"start_error": keys["estimators"][0]["start_error"]}
    entered = [{"name": f"e{k}"} | shared | estimator for k, estimator in enumerate(estimators)]
    scenario = Scenario(**merged(keys, changes | {"estimators": entered}))
    loop = Loop(scenario, _case(str(scenario.case)))
    loop.finish()
    array = loop.recorder.array
    error = (array("estimate") - array("truth"))[..., :2]
    error[..., 0] = wrap(error[..., 0])
    return Outcome(loop, loop.recorder.time, error, array("estimate_std")[..., :2])
