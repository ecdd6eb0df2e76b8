"""Runs that are stepped together."""

import andes
import numpy as np
import pytest
from bench import bench, shaking, unit_with

import cosim
from cosim.common.vectors import LANES
from cosim.devices.kernels import N_WIRES, RATES, kernel_of
from cosim.devices.library import library
from cosim.devices.roles import BUS_ROLES, INVERTER_ROLES, ROLES
from cosim.experiments import batches
from cosim.loop import Loop, start

EVENTS = [
    [],
    [cosim.Fault(bus=7, at=0.113, duration=0.07), cosim.LineTrip(line="5-7", at=0.183)],
    [cosim.Fault(bus=7, at=0.3, duration=0.3)],  # it loses synchronism
    [cosim.GeneratorTrip(bus=3, at=1.5), cosim.VoltageSetpoint(bus=2, at=0.2, value=0.05)],
    [cosim.Fault(bus=5, at=0.2, duration=0.1)],
    [cosim.LoadRamp(at=2.0, duration=0.5, factor=1.1)],
]
SWINGS = [cosim.Oscillation(device="exciter", bus=2, at=0.31, amplitude=0.02, frequency=1.1)]
FAULTS = [[cosim.Fault(bus=bus, at=0.01 * bus, duration=0.05)] for bus in (3, 16, 27)]
GRIDS = {
    "steady": [
        {"events": events, "overrides": {"gen2.H": 6 + k}} for k, events in enumerate([*EVENTS, SWINGS] * 2)
    ],
    "drifting": [
        {"events": events, "ambient": 0.02, "seed": k, "duration": 3 + 2 * k, "pmu": {"rate": 25}}
        for k, events in enumerate([*EVENTS, SWINGS])
    ],
    "fast controls": [{"events": events, "overrides": {"TA": 0.001}, "duration": 2} for events in EVENTS[:5]],
    "round rotors and stabilisers": [
        {"case": "ieee39-detailed", "events": own, "duration": 2} for own in FAULTS
    ],
    "windows": [{"events": events, "pmu": {"window": "m_class"}, "duration": 2} for events in EVENTS[:3]],
    "loads that are not impedances": [
        {"events": events, "loads": {"current": 0.3, "power": 0.3}, "duration": 3, "ambient": 0.01, "seed": k}
        for k, events in enumerate([*EVENTS, SWINGS])
    ],
    "inverters and motors": [
        {"case": "ieee39-inverters", "events": own, "loads": {"motor": 0.2}, "duration": 2}
        for own in [*FAULTS, [cosim.GeneratorTrip(bus=32, at=0.1)], [cosim.LineTrip(line="15-16", at=0.1)]]
    ],
    "round rotors and drift": [
        {"case": "ieee39-detailed", "events": own, "duration": 2, "ambient": 0.01} for own in FAULTS
    ],
    "tap changers": [
        {
            "case": "ieee39",
            "events": own,
            "devices": [{"model": "OLTC", "line": "12-11", "bus": 12, "DELAY": 2, "NEXT": 1}],
        }
        for own in ([cosim.LoadStep(bus=12, at=0.1, factor=factor)] for factor in (3, 4))
    ],
}


def together(scenarios, order):
    return {
        k: loop.result().data for k, loop, _ in batches.finish_all((k, start(scenarios[k])) for k in order)
    }


@pytest.fixture
def taken(monkeypatch):
    """For each batch, whether it made each leg's frames."""
    made, take = [], batches.take_together

    def noted(leg):
        return leg._replace(done=lambda *given: made[-1].append(given[0] is not None) or leg.done(*given))

    monkeypatch.setattr(batches, "take_together", lambda legs: made.append([]) or take([*map(noted, legs)]))
    return made


@pytest.mark.parametrize("grid", GRIDS)
def test_a_run_is_what_it_is_alone_and_does_not_depend_on_its_batch(taken, grid):
    usual = {"case": "ieee9", "engine": "fast", "duration": 7, "estimators": []}
    scenarios = [cosim.Scenario(**usual | keys) for keys in GRIDS[grid]]
    order = range(len(scenarios))
    forwards, backwards = together(scenarios, order), together(scenarios, order[::-1])
    assert max(map(sum, taken)) >= min(len(scenarios) // 2 + 1, LANES)
    for k, scenario in enumerate(scenarios):
        alone, only = cosim.run(scenario).data, together(scenarios, [k])[k]
        assert forwards[k].attrs["status"] == alone.attrs["status"]
        for name, tolerance in (("truth", 1e-9), ("measured", 1e-6)):
            np.testing.assert_array_equal(forwards[k][name], backwards[k][name])
            np.testing.assert_array_equal(forwards[k][name], only[name])
            np.testing.assert_allclose(forwards[k][name], alone[name], rtol=0, atol=tolerance)


def test_a_run_that_a_batch_cannot_solve_goes_on_alone_and_leaves_the_others_as_they_were(taken):
    collapse = cosim.Scenario.load("kundur-collapse").replace(engine="fast", estimators=[], duration=8.0)
    gentle = collapse.replace(events=[collapse.events[0].model_copy(update={"factor": 2.0})])
    both, alone = together([collapse, gentle], (0, 1)), cosim.run(collapse).data
    assert [False, True] in map(sorted, taken)
    assert both[0].attrs["status"] == alone.attrs["status"] != "completed"
    early = {"time": slice(0, 3.5)}  # the collapse magnifies rounding
    np.testing.assert_allclose(both[0].truth.sel(early), alone.truth.sel(early), rtol=0, atol=1e-9)
    np.testing.assert_array_equal(both[1].measured, together([gentle], [0])[0].measured)


def test_the_runs_of_a_large_grid_are_what_they_are_alone(taken):
    files = {"case": andes.get_case("wecc/wecc.raw"), "dynamics": andes.get_case("wecc/wecc_gencls.dyr")}
    scenarios = [
        cosim.Scenario(**files, engine="fast", duration=1, estimators=[], events=own) for own in FAULTS
    ]
    for scenario, loop, _ in batches.finish_all((scenario, start(scenario)) for scenario in scenarios):
        (alone := start(scenario)).finish()
        np.testing.assert_allclose(loop.result().data.truth, alone.result().data.truth, rtol=0, atol=1e-6)
    assert [True] * 3 in taken and batches.runs_at_once(alone) == LANES


@pytest.mark.parametrize("name", ["GENROE", "ESAC1A", "ESST4B", "GGOV1", "HYGOV", "PSS2A"])
def test_a_models_kernel_gives_the_same_in_lanes(name):
    kernel, random = kernel_of(library()[name]), np.random.default_rng(0)
    sizes = kernel.split.width, *[len(library()[name].diagram.states)] * 2, N_WIRES

    def run(function, arrays):
        pointers = [array.ctypes.data_as(function.ctypes.argtypes[2]) for array in arrays]
        rows = np.zeros(1, np.int64).ctypes.data_as(function.ctypes.argtypes[5])
        for phase in range(RATES + 1):
            function.ctypes(phase, 1, *pointers[:3], rows, pointers[3])
        return np.concatenate(arrays)

    for _ in range(20):
        given = [
            random.uniform(-1, 2, (size, LANES)) * (random.random((size, LANES)) > 0.1) for size in sizes
        ]
        alone = [run(kernel._function, [array[:, lane].copy() for array in given]) for lane in range(LANES)]
        in_lanes = run(kernel.in_lanes, given).T
        known = np.isfinite(alone) & np.isfinite(in_lanes)
        assert known.mean() > 0.7
        np.testing.assert_allclose(in_lanes[known], np.array(alone)[known], rtol=1e-9, atol=1e-12)


@pytest.mark.parametrize(
    "roles", [ROLES, INVERTER_ROLES, BUS_ROLES], ids=["machines", "inverters", "shunts and loads"]
)
def test_every_model_of_the_library_goes_in_a_batch(taken, roles):
    case = bench(*(unit_with(name) for name, model in library().items() if model.role in roles), mva=300)
    recorded = ["gen*", *(f"{name}.*" for name in case.unit_names[len(case.rating) :])]
    scenario = cosim.Scenario(
        case="bench", engine="fast", duration=2, events=shaking(case), estimators=[], record=recorded
    )
    ((_, batched, _),), alone = batches.finish_all([(0, Loop(scenario, case))]), Loop(scenario, case)
    alone.finish()
    assert taken[-1] == [True]
    np.testing.assert_allclose(batched.result().data.signal, alone.result().data.signal, rtol=0, atol=1e-6)
