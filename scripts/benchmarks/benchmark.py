"""Each part of cosim beside its peer, in one run, warm, on one thread. Name parts to run only those."""

from __future__ import annotations

import copy
import json
import os
import sys
import time
import tracemalloc
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from _peers import OneMachine, WholeSystem, unscented
from _timing import best_seconds
from threadpoolctl import threadpool_limits

import cosim
from cosim.common.paths import cache_folder
from cosim.estimation.methods import METHODS
from cosim.estimation.models.priors import start_std
from cosim.grid.equipment.case import Case
from cosim.grid.network.powerflow import PV, SLACK, Schedule
from cosim.loop import Loop
from cosim.plant.fast import plant as fast
from cosim.scenario import case_of
from cosim.simulation import face_of, loop_of


def scenario(case: str, duration: float, bus: int = 16, **keys: Any) -> cosim.Scenario:
    fault = cosim.Fault(bus=bus, at=0.1, duration=0.06)
    return cosim.Scenario(
        **{"case": case, "duration": duration, "engine": "fast", "events": [fault], "estimators": [], **keys}
    )


def frame_seconds(chosen: cosim.Scenario, estimators: list[dict[str, Any]]) -> list[float]:
    """Each estimator's time a frame, as the least of three passes over the same frames."""
    frames = [step.frame for step in cosim.Simulation(chosen)]
    fresh = loop_of(cosim.Simulation(chosen.replace(estimators=estimators))).estimators

    def feed(running: Any) -> None:
        spare = copy.deepcopy(
            running, {id(running._setup): running._setup, id(running._setup.case): running._setup.case}
        )
        for frame in frames:
            spare.update(frame)
        assert spare.status == "ok"

    passes = [[best_seconds(partial(feed, running), 1) for running in fresh] for _ in range(4)]
    return list(np.min(passes[1:], axis=0) / len(frames))


def side_by_side(
    chosen: cosim.Scenario, settings: dict[str, Any], peer_frame: Callable[[], object]
) -> tuple[float, float]:
    """Our time a frame and the peer's, each at its best over alternating turns, as the machine's speed wanders."""
    turns = [(frame_seconds(chosen, [settings])[0], best_seconds(peer_frame, 8)) for _ in range(4)]
    ours, theirs = np.min(turns, axis=0)
    return ours, theirs


def fast_engine() -> None:
    import andes

    chosen = scenario("ieee39", 10.0)
    ours, coarse = best_seconds(partial(cosim.run, chosen), 30), cosim.run(chosen).data.truth
    usual, fast.LONGEST_STEP = fast.LONGEST_STEP, 5e-4
    error = float(abs(cosim.run(chosen).data.truth - coarse).sel(state="delta").max())
    fast.LONGEST_STEP = usual
    times = []
    for _ in range(4):  # in turns, as the machine's speed wanders
        ours = min(ours, best_seconds(partial(cosim.run, chosen), 100))
        options = {
            "default_config": True,
            "no_output": True,
            "pycode_path": str(cache_folder() / "plain-andes"),
        }
        system = andes.load(andes.get_case("ieee39/ieee39_full.xlsx"), setup=False, **options)
        system.add("Fault", {"bus": 16, "tf": 0.1, "tc": 0.16, "xf": 0.001})
        system.Toggle.u.v = [0] * system.Toggle.n
        system.setup()
        system.PFlow.run()
        config = system.TDS.config
        config.tf, config.tstep, config.tol, config.no_tqdm = 10.0, 0.01, 1e-6, 1
        system.TDS.init()
        times.append(best_seconds(system.TDS.run, 1))
        assert system.dae.t == 10.0
    print(
        f"fast: {1e3 * ours:.1f} ms, {min(times) / ours:.0f} times plain ANDES; {error:.1e} rad from a 0.5 ms step"
    )


def andes_engine() -> None:
    """From the clearing on, since ANDES alone cannot be trusted through it."""
    times: dict[str, list[float]] = {"lockstep": [], "batch": [], "batch, storing nothing": []}
    for way in [*times] * 5:
        simulation = cosim.Simulation(scenario("ieee39", 2.2, engine="andes"))
        while next(simulation).time < 0.2:
            pass
        routine = loop_of(simulation).plant._system.TDS  # type: ignore[attr-defined]
        routine.config.tf, routine.config.save_every, routine.config.check_conn = 2.2, int(way == "batch"), 0
        routine.system.dae.set_t(0.2)
        times[way].append(best_seconds(simulation.run if way == "lockstep" else routine.run, 1))
        assert abs(routine.system.dae.t - 2.2) < 1e-4
    print(
        "ANDES in lockstep:",
        "; ".join(
            f"{min(times['lockstep']) / min(times[way]):.2f} of the time of {way}" for way in [*times][1:]
        ),
    )


def _terminals(case: str) -> tuple[Case, cosim.Scenario, np.ndarray]:
    """A quiet run, in which every peer is sure to keep track, and its (frame, machine, 4) measurements."""
    grid, chosen = cosim.load_case(case), scenario(case, 1.0, events=[], ambient=0.01)
    names = [
        f"{place}.{q}"
        for g in grid.generators
        for place, q in ((f"bus{g[3:]}", "vm"), (f"bus{g[3:]}", "va"), (g, "im"), (g, "ia"))
    ]
    return (
        grid,
        chosen,
        cosim.run(chosen).data.measured.sel(channel=names).values.reshape(-1, len(grid.generators), 4),
    )


def _filter_frame(peer: Any, frames: Iterator[np.ndarray]) -> None:
    peer.predict()
    peer.update(next(frames))


def system_filter() -> None:
    case, chosen, measured = _terminals("ieee39")
    settings = {"method": "ukf", "model": "system", "channels": ["bus*.v?", "gen*.i?"]}
    simulation = cosim.Simulation(chosen.replace(estimators=[settings]))
    next(simulation), next(simulation)
    model, plain = loop_of(simulation).estimators[0].tracker.model, WholeSystem(case)  # type: ignore[attr-defined]
    start, std = case.initial.states.ravel(), start_std(case.machines)[:, :9].ravel() / 10
    compiled = (
        (lambda x, _: model.predict(x[None, None])[0, 0]),
        (lambda x: model.observe(x[None, None])[0, 0]),
    )
    np.testing.assert_allclose(plain.move(start + std, 0.02), compiled[0](start + std, 0.02), atol=1e-9)
    for name, functions in (
        ("the model in NumPy", (plain.move, plain.observe)),
        ("our compiled model", compiled),
    ):
        peer = unscented(start, std, np.full(40, 0.01), 0.02, *functions)
        frames = iter(measured.reshape(len(measured), -1))
        ours, theirs = side_by_side(chosen, settings, partial(_filter_frame, peer, frames))
        print(f"ukf on system: {1e3 * ours:.2f} ms, {theirs / ours:.0f} times FilterPy with {name}")


def robust_filters() -> None:
    bad = [{"type": "scale", "channels": "bus34.vm", "factor": 1.2, "start": 1.0, "end": 1.5}]
    chosen = scenario("ieee39", 2.0, pmu={"machine_signals": True}, corruptions=bad)
    for robust, plain, model in (("gm_ukf", "ukf", "system"), ("arckf", "ckf", "machine4")):
        first, second = frame_seconds(
            chosen, [{"method": method, "model": model} for method in (robust, plain)]
        )
        print(f"{robust} on {model}: {1e3 * first:.2f} ms, {first / second:.2f} of the time of {plain}")


def robust() -> None:
    case, _, measured = _terminals("ieee68")
    models, std = [OneMachine(case, unit) for unit in range(16)], start_std(case.machines)[:, :9] / 10
    peers = [
        unscented(case.initial.states[u], std[u], np.full(2, 0.003), 0.02, m.move, m.observe)
        for u, m in enumerate(models)
    ]
    frames = iter(measured)

    def frame() -> None:
        for model, peer, values in zip(models, peers, next(frames), strict=True):
            model.current = values[2] * np.exp(1j * values[3])
            peer.predict()
            peer.update(values[:2])

    ours, theirs = side_by_side(scenario("ieee68", 4.0, ambient=0.01), {"method": "robust"}, frame)
    print(f"robust, 16 machines: {1e3 * ours:.2f} ms, {theirs / ours:.0f} times 16 FilterPy UKFs")


def deadlines() -> None:
    """On the 39-bus case through a fault, with a PMU at every bus for the methods that need one."""
    for name, method in METHODS.items():
        everywhere = method.models[0] in ("network", "pseudo_dynamic")
        pmu = {"buses": "all" if everywhere else "generators", "machine_signals": True}
        timing = json.loads(
            cosim.run(scenario("ieee39", 5.0, pmu=pmu, estimators=[{"method": name}])).data.attrs["timing"]
        )
        print(
            f"{name} on {method.models[0]}: 99th percentile {timing[name]['p99'] / 20:.0%} of a 20 ms frame",
            flush=True,
        )


def _engines_on(title: str, chosen: cosim.Scenario) -> None:
    """From the first frame to the last. Reading the files and setting an engine up are timed apart."""
    case, seconds, setup, angles = case_of(chosen), {}, {}, {}
    for engine, repeats in (("fast", 6), ("andes", 1)):
        on_engine, times = chosen.replace(engine=engine), []
        for _ in range(repeats):
            started = time.process_time()
            loop = Loop(on_engine, replace(case))
            setup[engine] = time.process_time() - started
            times.append(best_seconds(loop.finish, 1))
        seconds[engine], angles[engine] = min(times), loop.result().data.truth.sel(state="delta").values
    whole = (seconds["andes"] + setup["andes"]) / (seconds["fast"] + setup["fast"])
    print(
        f"{title}: fast takes {1e3 * seconds['fast']:.0f} ms, {seconds['andes'] / seconds['fast']:.0f} times the ANDES "
        f"engine ({whole:.0f} with setting up); they agree to {np.abs(angles['fast'] - angles['andes']).max():.1e} rad"
    )


def large_grids() -> None:
    """The 2,000-bus case runs if TEXAS2000 names a folder with ACTIVSg2000's RAW and DYR files."""
    import andes

    files = {"case": andes.get_case("wecc/wecc.raw"), "dynamics": andes.get_case("wecc/wecc_full.dyr")}
    _engines_on("179 buses, 10 s", scenario(duration=10.0, bus=7, **files))
    if folder := os.environ.get("TEXAS2000"):
        found = {path.suffix.lower(): str(path) for path in Path(folder).iterdir()}
        _engines_on("2,000 buses, 3 s", scenario(found[".raw"], 3.0, bus=5015, dynamics=found[".dyr"]))


def tied_copies(case: Case, copies: int) -> Case:
    """Each copy's first bus is tied to the next one's."""
    network, start, size = case.network, case.initial, len(case.buses)
    shifts, ties = size * np.arange(copies)[:, None], np.arange(copies - 1) * size

    def branches(name: str, tie: Any) -> np.ndarray:
        return np.concatenate([np.tile(getattr(network, name), copies), np.full(copies - 1, tie)])

    ends = {
        "start": np.append(network.start + shifts, ties),
        "end": np.append(network.end + shifts, ties + size),
    }
    ties_have = {"circuit": 1, "impedance": 0.01j, "start_shunt": 0, "end_shunt": 0, "tap": 1, "closed": True}
    by_bus = {name: np.tile(getattr(network, name), copies) for name in ("base_kv", "shunt")}
    parts: dict[str, Any] = ends | by_bus | {name: branches(name, tie) for name, tie in ties_have.items()}
    network = type(network)(
        name="copies", buses=(case.buses + 100 * np.arange(copies)[:, None]).ravel(), **parts
    )
    kind, generation = np.tile(case.schedule.kind, copies), np.zeros(size, complex)
    kind[size:][kind[size:] == SLACK] = PV
    generation[case.generator_bus] = start.power
    schedule = Schedule(
        kind, *(np.tile(values, copies) for values in (start.voltage, case.schedule.load, generation))
    )
    return replace(
        case,
        network=network,
        schedule=schedule,
        generator_bus=(case.generator_bus + shifts).ravel(),
        share=np.tile(case.share, copies),
        rating=np.tile(case.rating, copies),
        devices=tuple(
            replace(device, generator=device.generator + k * len(case.rating))
            for k in range(copies)
            for device in case.devices
        ),
    )


def growth() -> None:
    figures = []
    for copies in (1, 10):
        case, chosen = tied_copies(cosim.load_case("ieee68"), copies), scenario("ieee68", 2.0)
        frames = [step.frame for step in face_of(Loop(chosen, case))]
        row = [min(best_seconds(face_of(Loop(chosen, case)).run, 1) for _ in range(3))]
        tracemalloc.start()
        face_of(Loop(chosen, case)).run()
        row.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
        running = Loop(chosen.replace(estimators=[{}]), case).estimators[0]
        running.update(frames[0])
        started = time.process_time()
        for frame in frames[1:]:
            running.update(frame)
        row.append(time.process_time() - started)
        tracemalloc.start()
        type(running)(running._setup).update(frames[0])
        figures.append([*row, tracemalloc.get_traced_memory()[1]])
        tracemalloc.stop()
    ratios = np.divide(figures[1], figures[0])
    print(
        "Ten times the grid: fast takes {:.0f} times the time and {:.0f} the memory; robust {:.1f} and {:.1f}".format(
            *ratios
        )
    )


PARTS = {
    part.__name__: part
    for part in (
        fast_engine,
        andes_engine,
        system_filter,
        robust_filters,
        robust,
        deadlines,
        large_grids,
        growth,
    )
}

if __name__ == "__main__":
    with threadpool_limits(1):
        for chosen_part in sys.argv[1:] or PARTS:
            PARTS[chosen_part]()
