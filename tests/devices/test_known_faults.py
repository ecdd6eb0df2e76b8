"""Cases on which other implementations of these models go wrong. Each scenario's first line says what is right."""

from functools import cache

import numpy as np
import pytest
from common import DATA, fault, long_cases, simulate

import cosim

FOLDER = DATA / "devices"
on_both_engines = pytest.mark.parametrize("engine", ["fast", "andes"])


@cache
def result(name, engine):
    return cosim.run(cosim.Scenario.load(FOLDER / f"{name}.toml").replace(record=["gen*"]), engine=engine)


def signal(name, engine, which):
    return result(name, engine).data.signal.sel(signal_name=which).values


def lowest_frequency(name, engine):
    return 60 * signal(name, engine, "gen1.omega").min()


LOWEST = [
    *((f"ieesgo-{size}mva", 59.510) for size in (100, 900)),
    *((f"ieeeg1-{size}mva", 59.495) for size in (100, 900)),
    *((f"hygov-{size}mva", 58.859) for size in (100, 900)),
    ("hygov-tr2", 59.000),
    ("hygov-tr20", 58.731),
]


@pytest.mark.parametrize(("name", "hertz", "engine"), long_cases(LOWEST, ("ieeeg1-900mva", "hygov-900mva")))
def test_lowest_frequency_is_that_of_the_block_diagram(name, hertz, engine):
    assert lowest_frequency(name, engine) == pytest.approx(hertz, abs=0.001)


@pytest.mark.parametrize("name", ["esst3a-two-sizes", "esst4b-two-sizes"])
@on_both_engines
def test_twins_of_two_sizes_are_equal(name, engine):
    small, large = (signal(name, engine, f"gen{bus}.efd") for bus in (11, 12))
    assert np.ptp(small) > 1
    np.testing.assert_allclose(large, small, atol=1e-5)


@on_both_engines
def test_esst4b_starts_at_either_size(engine):
    small, large = (signal(f"esst4b-start-{size}mva", engine, "gen11.efd") for size in (100, 900))
    assert np.ptp(np.concatenate([small, large])) < 1e-6


@pytest.mark.parametrize("name", ["exac2-no-start", "exst1-vrmin-zero", "esdc2a-note"])
@on_both_engines
def test_it_starts_at_rest_with_no_limit_moved(name, engine):
    run, efd = result(name, engine), signal(name, engine, "gen11.efd")
    assert run.status == "completed" and np.ptp(efd[:5]) < 1e-7 and np.ptp(efd) > 0.1
    assert not [note for note in run.notes if "widened" in note]


@on_both_engines
def test_a_widened_limit_that_follows_the_voltage_stays_widened(engine):
    run = result("esdc2a-low-ceiling", engine)
    assert np.ptp(run.data.signal.values, axis=0).max() < 1e-6
    assert any("gen1 starts outside VRMAX of its ESDC2A" in note for note in run.notes)


@on_both_engines
def test_exst1_stays_under_its_ceiling(engine):
    efd, voltage = (signal("exst1-no-ceiling", engine, f"gen11.{which}") for which in ("efd", "vt"))
    assert (efd / voltage).max() == pytest.approx(5, abs=1e-5)
    assert signal("exst1-sexs-reference", engine, "gen11.efd").max() == pytest.approx(5, abs=1e-5)


@on_both_engines
def test_exst1_does_not_survive_a_fault_that_slips_a_pole(engine):
    assert result("exst1-false-stability", engine).data.attrs["lost_synchronism_at"] == pytest.approx(
        0.75, abs=0.05
    )


@on_both_engines
def test_a_stabiliser_on_accelerating_power_acts_without_a_governor(engine):
    plain, stabilised = (signal("ieeest-accelerating-power", engine, f"gen{bus}.efd") for bus in (11, 12))
    assert np.abs(plain - stabilised).max() > 1


@pytest.mark.parametrize(
    ("name", "engine"),
    long_cases(["setpoint-tgov1", "setpoint-ieeeg1", "setpoint-hygov"], ["setpoint-tgov1"]),
)
def test_a_power_set_point_is_delivered(name, engine):
    torque = result(name, engine).data.clean.sel(channel="gen11.tm").values
    assert (torque[0], torque[-1]) == pytest.approx((0.8, 0.9), abs=0.003)


@on_both_engines
def test_esac6a_feeds_its_limited_output_back(engine):
    signals = result("esac6a-lead-lag", engine).data.signal.to_pandas()
    assert signals.loc[1.0, "gen2.vt"] == pytest.approx(1.023, abs=0.001)
    assert signals.loc[0.2:, "gen2.efd"].min() == pytest.approx(0.12, abs=0.01)


@pytest.mark.parametrize(("name", "engine"), long_cases(["ggov1-derivative"], ()))
def test_ggov1_integrates_only_its_error(name, engine):
    assert lowest_frequency(name, engine) == pytest.approx(58.788, abs=0.001)


@pytest.mark.parametrize(("name", "engine"), long_cases(["ieeeg1-even-stages"], ()))
def test_ieeeg1_delivers_only_its_odd_stages(name, engine):
    assert 60 * signal(name, engine, "gen1.omega")[-1] == pytest.approx(59.763, abs=0.001)
    assert any("K6 = 0.28" in note and "second shaft" in note for note in result(name, engine).notes)


@on_both_engines
def test_a_remote_bus_does_not_reach_the_currents_of_reeca1(engine):
    signals = result("reeca1-remote-bus", engine).data.signal.to_pandas()
    assert signals.loc[1.4, "gen2.pe"] == pytest.approx(0.8, abs=0.001)
    assert signals.loc[1.62, "gen2.iqcmd"] == pytest.approx(1.25, abs=0.01)


@on_both_engines
def test_regca1_with_no_lag_runs_as_one_with_a_short_lag(engine):
    absent, short = (
        simulate(
            FOLDER / "regca1-no-lag.raw",
            engine=engine,
            events=[fault(2)],
            duration=0.4,
            estimators=[],
            record=["gen2.*"],
            overrides=changes,
        )
        for changes in ({}, {"Tg": 0.01})
    )
    assert np.ptp(absent.data.signal.sel(signal_name="gen2.ip").values) > 0.1
    np.testing.assert_allclose(absent.data.signal, short.data.signal, atol=1e-9)
    assert [sum("Tg = 0: " in note for note in run.notes) for run in (absent, short)] == [1, 0]
