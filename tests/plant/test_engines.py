import subprocess
import sys

import numpy as np
import pytest
from common import checked, edited_case, exhaustive, fault, long_cases, peak_spread, scenario, simulate

import cosim

ENGINES = ["fast", "andes"]


def both(case="ieee9", **keys):
    return [simulate(case, engine=engine, estimators=[], **keys).data for engine in ENGINES]


def assert_agree(fast, andes, angle=0.003):
    np.testing.assert_allclose(andes.truth.sel(state="delta"), fast.truth.sel(state="delta"), atol=angle)
    np.testing.assert_allclose(andes.truth, fast.truth, atol=0.03)
    np.testing.assert_allclose(andes.vm, fast.vm, atol=1e-3)


@pytest.mark.parametrize(("case", "engine"), long_cases(["ieee9", "ieee39", "ieee68"], ["ieee39"]))
def test_nothing_moves_without_an_event(case, engine):
    truth = simulate(case, engine=engine, duration=10, estimators=[]).data.truth
    assert float(abs(truth - truth[0]).max()) < 1e-6


@pytest.mark.parametrize(("bus", "reactance"), [exhaustive(25, 1e-3), (25, 1e-4), exhaustive(39, 1e-4)])
def test_engines_agree_and_no_bus_stays_at_zero_volts(bus, reactance):
    fast, andes = both("ieee39", duration=3, events=[fault(bus, reactance=reactance)])
    assert float(andes.vm.sel(time=0.14, bus=bus)) < 0.25
    assert float(andes.vm.sel(time=slice(0.18, None)).min()) > 0.5
    assert_agree(fast, andes)


def test_an_exciter_held_at_its_limit_acts_at_that_limit():
    fast, andes = both("ieee68", duration=0.3, events=[fault(29, reactance=1e-4)])
    assert float(andes.truth.sel(state="vr").max()) == 10
    np.testing.assert_allclose(andes.truth.sel(state="efd"), fast.truth.sel(state="efd"), atol=0.005)


SWINGS = [
    (
        "ieee9",
        "bus 7 fault for 5 cycles then 5-7 opened",
        [fault(7, 0.5, 5 / 60), cosim.LineTrip(line="5-7", at=0.5 + 5 / 60)],
    ),
    ("ieee39", "15-16 opened", [cosim.LineTrip(line="15-16", at=0.5)]),
    ("ieee39", "bus 16 fault for 0.1 s", [fault(16, 0.5, 0.1)]),
    ("ieee39", "bus 16 fault for 0.15 s", [fault(16, 0.5, 0.15)]),
    (
        "ieee39",
        "bus 16 fault from 0.5 s to 0.7 s; fault reactance 0.01 pu",
        [fault(16, 0.5, 0.2, reactance=0.01)],
    ),
    ("ieee68", "bus 29 fault for 0.05 s", [fault(29, 0.5, 0.05)]),
]


@pytest.mark.parametrize(
    ("case", "name", "events", "engine"), long_cases(SWINGS, ["ieee9", "bus 16 fault for 0.15 s", "ieee68"])
)
def test_peak_spread_matches_an_independent_model(case, name, events, engine):
    run = simulate(case, engine=engine, duration=2.5, events=events, estimators=[])
    assert peak_spread(run) == pytest.approx(checked(case, name, "peak"), abs=0.5)


@pytest.mark.parametrize("engine", ENGINES)
def test_loss_of_synchronism_is_a_result(engine):
    run = simulate("ieee39", engine=engine, duration=3, events=[fault(16, 0.5, 0.2)], estimators=[])
    expected = checked("ieee39", "bus 16 fault from 0.5 s to 0.7 s", "time at which")
    assert run.data.attrs["lost_synchronism_at"] == pytest.approx(expected, abs=0.01)
    assert run.status.startswith("lost synchronism at 1.5")


def test_every_kind_of_event_off_the_frame_grid_with_drifting_loads():
    events = [
        fault(8, 0.113, 0.047),
        cosim.LineTrip(line="6-4", at=0.305),
        cosim.LoadStep(bus=5, factor=0.7, at=0.5),
        cosim.LineClose(line="4-6", at=0.777),
        cosim.GeneratorTrip(bus=3, at=1.01),
    ]
    fast, andes = both(duration=2, events=events, ambient=0.02, pmu={"rate": 30, "buses": "all"})
    assert_agree(fast, andes, 0.001)
    assert np.isnan(fast.truth.sel(generator="gen3", time=slice(1.02, None))).all()
    assert float(fast.clean.sel(channel="line4-6.im", time=0.5)) == 0
    frequency = [name for name in fast.channel.values if name.endswith(".freq")]
    np.testing.assert_allclose(
        andes.clean.sel(channel=frequency), fast.clean.sel(channel=frequency), atol=0.005
    )


def test_islands_go_dark_and_come_back_and_a_lone_machine_runs_on():
    opened = [cosim.LineTrip(line=line, at=0.1) for line in ("7-8", "6-9", "3-9")]
    fast, andes = both(
        duration=1.5, events=[*opened, cosim.LineClose(line="7-8", at=0.4)], pmu={"buses": "all"}
    )
    for data in (fast, andes):
        assert data.attrs["status"] == "completed"
        assert (data.vm.sel(time=0.2, bus=[8, 9]) == 0).all()
        assert np.isnan(data.measured.sel(time=0.2, channel="bus8.freq"))
        assert (data.vm.sel(time=0.6) > 0.8).all()
        assert float(data.truth.sel(time=1.0, generator="gen3", state="omega")) > 1.05
    assert_agree(fast, andes)


def test_a_grid_with_every_machine_tripped_is_dark():
    for data in both(duration=0.2, events=[cosim.GeneratorTrip(bus=bus, at=0.1) for bus in (1, 2, 3)]):
        assert (data.vm[-1] == 0).all()


def test_transducer_and_lead_lag(tmp_path):
    case = edited_case(tmp_path, exciters={"TR": 0.05, "TB": 1.0, "TC": 0.3})
    fast, andes = both(case, duration=1.5, events=[fault(7)])
    assert_agree(fast, andes, 0.001)
    assert float(abs(fast.truth - simulate(duration=1.5, events=[fault(7)]).data.truth).max()) > 0.5


@pytest.mark.parametrize("engine", ENGINES)
def test_a_limit_that_excludes_the_start_is_widened_and_reported(tmp_path, engine):
    run = simulate(edited_case(tmp_path, exciters={"VRMAX": 1.5}), engine=engine, duration=0.2, estimators=[])
    assert "gen2 starts outside VRMAX" in run.notes[0]
    assert float(abs(run.data.truth - run.data.truth[0]).max()) < 1e-8


MY_EXCITER = """
from andes.core import ConstService, NumParam, State
from andes.models.exciter.excbase import ExcBase, ExcBaseData

class Proportional(ExcBaseData, ExcBase):
    def __init__(self, system, config):
        ExcBaseData.__init__(self)
        self.KA = NumParam(default=1.0)
        ExcBase.__init__(self, system, config)
        self.vref0 = ConstService(v_str="vbus")
        self.e = State(v_str="vf0", e_str="20 * (vf0 + KA * (vref0 - v) - e)")
        self.vout.e_str = "e - vout"
"""


def test_a_users_own_model_runs_on_andes_and_is_refused_by_name_on_fast(tmp_path):
    (tmp_path / "mine.py").write_text(MY_EXCITER)
    own = scenario(edited_case(tmp_path, exciters={"model": "Proportional"}), events=[fault(7)], duration=0.2)
    with pytest.raises(cosim.InputError, match="3 Proportional"):
        cosim.run(own)
    with pytest.raises(cosim.InputError, match="no exciter model 'Proportional'.*--models"):
        cosim.run(own, engine="andes")
    truth = cosim.run(own, engine="andes", models=[tmp_path / "mine.py"]).data.truth.sel(generator="gen2")
    assert float(truth.sel(state="efd").max()) > 8
    assert np.isnan(truth.sel(state="vr")).all()


def test_a_false_root_at_zero_volts_is_a_failure_that_keeps_its_frames(monkeypatch):
    from cosim.plant.andes import plant as andes_plant

    cure = andes_plant.seed

    def stuck(system, admittance, *others):
        cure(system, admittance, *others)
        if abs(admittance).max() < 500:  # at the clearing
            system.dae.y[system.Bus.v.a[6]] = 0.0
            system.vars_to_models()

    monkeypatch.setattr(andes_plant, "seed", stuck)
    with pytest.raises(cosim.ComputationError) as failure:
        simulate(engine="andes", events=[fault(7)])
    assert failure.value.run.status.startswith("failed")
    assert failure.value.run.data.sizes["time"] == 9


def test_andes_is_loaded_only_when_needed_and_leaves_the_users_andes_alone(tmp_path):
    program = """
import sys, cosim
scenario = cosim.Scenario(case="ieee9", duration=0.1, estimators=[])
cosim.run(scenario, engine="fast")
assert "andes" not in sys.modules
cosim.run(scenario)
assert not {"pycode", "models", "cases"} & set(sys.modules)
"""
    import os

    from cosim.common.paths import cache_folder

    home = {
        **os.environ,
        "HOME": str(tmp_path),
        "USERPROFILE": str(tmp_path),
        "COSIM_CACHE": str(cache_folder()),
    }
    subprocess.run([sys.executable, "-c", program], check=True, env=home, cwd=tmp_path)
    assert not list(tmp_path.glob(".andes/**/*.py"))
