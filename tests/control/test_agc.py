"""Automatic generation control, and controllers on the true state."""

import numpy as np
import pytest
from common import fault, simulate

import cosim

AREAS = {"west": [1, 2, 5, 6, 7], "east": [3, 4, 8, 9, 10, 11]}


def controlled(case, bus, table, **keys):
    keys = {"estimators": [], "pmu": {"rate": 10, "buses": "all"}, "duration": 181} | keys
    step = cosim.LoadStep(bus=bus, factor=1.08, at=1)
    return simulate(case, events=[step], controllers=[{"type": "agc", "estimator": "truth"} | table], **keys)


def left(values):
    error = np.abs(values - values[0])
    return float(error[-1] / error.max())


@pytest.mark.parametrize(("case", "bus"), [("ieee9", 5), ("ieee39-detailed", 8)])
def test_it_restores_the_frequency(case, bus):
    assert left(controlled(case, bus, {}).data.truth.sel(state="omega").mean("generator")) < 0.02


def test_the_area_of_the_step_makes_it_up_and_the_tie_returns():
    data = controlled("kundur", 9, {"areas": AREAS}).data
    tie = data.clean.sel(channel=["line7-8.p", "line7-8_2.p"]).sum("channel")
    assert left(tie) < 0.02 and left(data.truth.sel(state="omega", generator="gen1")) < 0.02
    west, east = data.power_setpoint[-1].values.reshape(2, 2).sum(axis=1)
    assert east > 0.5 and abs(west) < 0.3 * east


def test_it_works_on_estimates_and_finds_the_ties():
    table, grid = (
        {"areas": [[1], [2, 3]], "estimator": "ekf", "gain": 0.15},
        [{"method": "ekf", "model": "grid"}],
    )
    run = controlled("ieee9", 8, table, estimators=grid, duration=50)
    assert "The ties of agc are" in run.notes[-1] and left(run.data.clean.sel(channel="gen1.p")) < 0.1


@pytest.mark.parametrize(
    ("table", "keys", "message"),
    [
        ({"areas": [[1], [2, 3]], "estimator": None}, {"estimators": [{}]}, "gives no voltages"),
        ({"areas": [[1, 2], [2, 3]]}, {}, "bus 2 is in area 1 too"),
        ({"areas": {"town": [5], "rest": [4, 7]}}, {}, "town: no generator there"),
        ({"bias": {"north": 100}}, {}, "no area 'north'"),
        ({}, {"overrides": {"governors": False}}, "no generator there has a governor"),
    ],
)
def test_mistakes(table, keys, message):
    with pytest.raises(cosim.InputError, match=message):
        controlled("ieee9", 5, table, **keys)


@pytest.mark.parametrize("engine", ["fast", "andes"])
def test_truth_is_the_state_at_the_frames_stamp(engine):
    seen = []
    table = {"type": lambda time, estimate: seen.append(estimate.states), "estimator": "truth"}
    keys = {"pmu": {"window": "m_class"}, "duration": 0.3, "engine": engine}
    data = simulate(events=[fault(7)], estimators=[], controllers=[table], **keys).data
    np.testing.assert_array_equal(seen, data.truth)


@pytest.mark.parametrize("case", ["ieee9", "ieee39-detailed"])
def test_damping_on_the_truth_damps(case):
    def swing(*controllers):
        run = simulate(
            case,
            events=[fault(7, duration=0.05)],
            estimators=[],
            controllers=controllers,
            duration=6,
            record="gen*.vt",
        )
        return run.data.truth.sel(state="omega", time=slice(2, None)).var("generator").mean()

    assert swing({"type": "damping", "estimator": "truth"}) < 0.2 * swing()
