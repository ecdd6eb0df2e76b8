"""`robust` under errors that it has no model of, and what it says of them."""

import numpy as np
import pytest
import study_robust
import study_unforeseen
import unforeseen
from common import fault, metric, simulate

import cosim
from cosim.estimation.models.slots import DELTA, ED1, EQ1, I_D, I_Q
from cosim.estimation.robust.hypothesis import SLOTS
from cosim.pmu.channels import wrap
from cosim.simulation import loop_of

FAULT = {"events": [fault(16, 0.507, 0.07)], "duration": 3.0, "announce_events": False, "ambient": 0.01}
LOOSE_UKF = {"method": "ukf", "process_noise": {"eq1": 0.01, "efd": 0.3, "ed1": 3e-4}}


def says(run, text):
    return [note for note in run.notes if text in note]


def recording(case="ieee39", **keys):
    data = simulate(case, estimators=[], **(FAULT | keys)).data
    return data.measured.to_pandas(), data


def angle_error(found, truth):
    return float(np.sqrt(((found.data.estimate[0] - truth.truth.values)[25:, :, 0] ** 2).mean()))


@pytest.mark.parametrize("name", unforeseen.NAMED)
def test_it_is_near_a_loose_ukf(name):
    """One run, so looser than the medians of the study."""
    trial = unforeseen.named("ieee39", name, 2)
    own, ukf = trial.scores({}), trial.scores(LOOSE_UKF)
    assert own["delta"] < 1.4 * ukf["delta"] and own["omega"] < 2 * ukf["omega"]
    assert own["held unwarned"] > 0.6
    # Saturation passes for another δ. No band of a useful width holds that, so it takes a verdict.
    assert own["warned"] if name == "unknown saturation" else own["held"] > 0.6


def test_a_draw_has_several_errors_and_repeats():
    first, second = (unforeseen.drawn("ieee9", 3) for _ in range(2))
    assert len(first.names) >= 2 and first.names == second.names
    np.testing.assert_array_equal(first.recording[0][-1].values, second.recording[0][-1].values)


@pytest.mark.parametrize("count", [5, 10])
def test_the_network_does_no_harm_when_more_is_bad_than_it_can_name(count):
    for row in study_unforeseen.several("ieee39", count, 0):
        assert row["delta over alone"] < 1.2 and row["omega over alone"] < 1.2


def test_a_voltage_that_drifts_is_no_wrong_line_and_what_was_followed_of_it_is_undone():
    rows = [study_robust.corrupted("ieee9", "exact", seed, kinds=["voltage: ramp"])[0] for seed in range(8)]
    delta, omega = np.array([(row["delta ratio"], row["omega ratio"]) for row in rows]).T
    assert np.median(omega) < 1.5 and delta.max() < 2.5


def test_a_faster_exciter_in_a_fault_is_not_taken_for_a_change_of_speed():
    def spoil(trial):
        unforeseen.static_exciters(trial)
        unforeseen.m_class(trial)

    trials = [unforeseen.until_whole("ieee9", seed, spoil) for seed in range(6)]
    assert np.median([own.scores({})["omega"] / own.scores(LOOSE_UKF)["omega"] for own in trials]) < 2.5


def test_the_band_holds_where_dampers_pass_for_an_unknown_torque():
    trial = unforeseen.drawn("ieee9", 7066)
    assert "unknown_dampers" in trial.names and trial.scores({})["held unwarned"] > 0.7


def test_an_open_line_is_named_and_no_sensor_is_blamed():
    opened = {"line15-16.x_pu": 1000.0, "line15-16.b_total_pu": 0.0}
    told = {"overrides": {"line15-16.x_pu": 0.0094, "line15-16.b_total_pu": 0.171}}
    run = simulate("ieee39", overrides=opened, assumed=told, **(FAULT | {"events": [fault(4, 0.507, 0.07)]}))
    assert says(run, "near line 15-16") and not says(run, "flagged")


def test_an_open_line_beside_a_plant_does_not_pass_for_a_bad_voltage_there():
    opened = {"line26-29.x_pu": 1000.0, "line26-29.b_total_pu": 0.0}
    told = {"overrides": {"line26-29.x_pu": 0.0625, "line26-29.b_total_pu": 1.029}}
    run = simulate("ieee39", overrides=opened, assumed=told, estimators=[{}, {"method": "ukf"}], **FAULT)
    assert metric(run, "robust", "delta") < 1.25 * metric(run, "ukf", "delta")
    assert says(run, "do not fit the case's network") and not says(run, "flagged")


def test_a_suspect_voltage_is_no_reason_to_blame_its_pmus_currents_at_a_fault():
    """Heavy tails have made gen31's voltage suspect when the fault comes beside it."""
    assert unforeseen.drawn("ieee39", 8122).scores({})["delta"] < 0.003


def test_a_filter_that_is_led_to_the_mirror_image_of_the_state_starts_again():
    simulation = cosim.Simulation(cosim.Scenario(case="ieee9", engine="fast", duration=2.0))
    for step in simulation:
        if step.time == 1.0:
            mean = loop_of(simulation).estimators[0].tracker._filters.best(1).mean[SLOTS:]
            mean[DELTA] += np.pi
            mean[[EQ1, ED1, I_D, I_Q]] *= -1
    assert abs(wrap(step.estimates["robust"]["gen2", "delta"] - step.truth["gen2", "delta"])) < 0.01


def test_a_row_that_is_missing_while_the_noise_is_learnt_costs_nothing():
    table, truth = recording("ieee9", events=[fault(7, 1.0, 0.06)])
    whole, holed = (cosim.estimate(own, "ieee9") for own in (table, table.drop(table.index[20])))
    assert angle_error(holed, truth) < 1.1 * angle_error(whole, truth) and not says(holed, "does not fit")


def test_a_value_that_a_dead_band_holds_is_no_frozen_sensor_but_one_that_freezes_is():
    trial = unforeseen.named("ieee9", "held by a dead band", 0)
    running = trial.estimator({})
    assert np.mean([running.update(frame).flagged for frame in trial.recording[0]]) < 0.002
    run = simulate(
        "ieee9", duration=2.0, corruptions=[{"type": "frozen", "channels": "bus2.vm", "start": 1.0}]
    )
    assert run.data.flagged.sel(channel="bus2.vm", time=slice(1.1, None)).all()


def test_a_wrong_inertia_is_learnt_and_named():
    table, _ = recording(overrides={"gen34.H": {"factor": 1.15}}, duration=5.0)
    found = cosim.estimate(table, "ieee39", record=["gen34.H"])
    assert says(found, "gen34.H (+1") and says(found, "calibrate")
    assert found.data.estimate_signal[0, -1, 0] == pytest.approx(1.15 * 26, rel=0.03)
    assert not says(cosim.estimate(recording(duration=5.0)[0], "ieee39"), "Likely cause")


@pytest.mark.parametrize(("kind", "value"), [("voltage_setpoint", 0.05), ("power_setpoint", -1.5)])
def test_a_step_of_a_set_point_is_not_bad_data(kind, value):
    table, truth = recording(events=[{"type": kind, "bus": 34, "at": 1.0, "value": value}], duration=6.0)
    found = cosim.estimate(table, "ieee39")
    (note,) = says(found, "Likely cause")
    assert "gen34" in note and "set-point" in note
    assert found.data.flagged.mean() < 1e-3 and angle_error(found, truth) < 0.002


def test_a_unit_that_pumps_is_told_from_a_reversed_current():
    table, truth = recording(overrides={"bus30.p_gen_mw": -150, "bus39.p_gen_mw": 1400, "gen30.VMIN": -1})
    pumping = cosim.estimate(table, "ieee39")
    assert says(pumping, "a unit that pumps") and angle_error(pumping, truth) < 0.003
    table = recording()[0]
    table["gen30.ia"] += np.pi
    assert not says(cosim.estimate(table, "ieee39"), "a unit that pumps")


@pytest.mark.parametrize("method", ["robust", "ukf"])
def test_unknown_inputs_are_estimated(method):
    """The controls that it is told of are far from the plant's, and make no difference."""
    keys = FAULT | {
        "estimators": [{"method": method, "inputs": "unknown"}],
        "record": ["gen34.tm", "gen34.efd"],
    }
    right, wrong = (
        simulate("ieee39", assumed={"overrides": own}, **keys) for own in ({}, {"KA": 300, "R": 0.2})
    )
    np.testing.assert_allclose(wrong.data.estimate, right.data.estimate, atol=1e-9)
    assert metric(right, method, "delta") < 0.002
    assert metric(right, method, "gen34.tm") < 0.03 and metric(right, method, "gen34.efd", "coverage") > 0.85


def test_only_the_machine_model_takes_unknown_inputs():
    with pytest.raises(cosim.InputError, match="inputs: only the machine model"):
        simulate("ieee9", estimators=[{"method": "ukf", "model": "system", "inputs": "unknown"}])


@pytest.mark.parametrize("method", ["robust", "ukf"])
def test_every_recorded_signal_of_a_machine_is_estimated(method):
    data = simulate("ieee39-detailed", record=["gen34.*"], estimators=[{"method": method}], **FAULT).data
    error = (data.estimate_signal[0] - data.signal)[35:]
    assert np.isfinite(error).all()
    assert (np.sqrt((error**2).mean("time")) < 0.002 + 0.05 * np.ptp(data.signal.values, axis=0)).all()
    assert (abs(error) <= 1.96 * data.estimate_signal_std[0, 35:] + 1e-12).mean() > 0.85


def test_a_parameter_is_recorded_only_by_its_own_name():
    run = simulate("ieee9", duration=0.1, record=["gen2.*", "GEN*.h", "gen2.exciter.ka"])
    own = run.data.signal[-1].to_series()
    assert own.index[-4:].tolist() == ["gen1.H", "gen2.H", "gen3.H", "gen2.KA"] and "gen2.xd" not in own
    assert own.iloc[-4:].tolist() == [23.64, 6.4, 3.01, 20.0]


def test_a_pmu_at_an_inverter_gives_its_states():
    """At another dispatch than it is told of, and through a gap."""
    gap = {"type": "dropout", "channels": ["bus32.*", "gen32.*"], "start": 2.0, "end": 2.1}
    keys = {
        "record": ["gen32.*", "gen35.i?", "gen37.*"],
        "assumed": {"dispatch_error": 0.05},
        "corruptions": [gap],
    }
    run = simulate("ieee39-inverters", **keys, **FAULT)
    own = run.metrics[run.metrics.state.isin(run.data.signal_name.values)]
    assert len(own) == run.data.sizes["signal_name"]
    assert own.rmse_settled.max() < 0.04 and own.coverage.mean() > 0.85
    assert abs(run.data.estimate[0] - run.data.truth).sel(generator="gen37", state="delta")[35:].max() < 0.01


@pytest.mark.parametrize("name", ["ieee39-load-step", "ieee9-generator-trip", "ieee39-inverters-fault"])
def test_a_sound_grid_gets_no_blame(name):
    """A small step moves the currents alone, a dead transformer has only noise, and some loads are no impedances."""
    run = cosim.run(name, engine="fast", seed=1)
    assert not says(run, "Likely cause")


@pytest.mark.parametrize(("case", "duration"), [("ieee39", 8), ("ieee9", 500)])
def test_the_network_check_does_not_shrink_the_gains_to_shrink_the_noise(case, duration):
    keys = {"engine": "fast", "duration": duration, "ambient": 0.01, "pmu": {"rate": 20}}
    simulation = cosim.Simulation(cosim.Scenario(case=case, **keys))
    simulation.run()
    balance = simulation._loop.estimators[0].tracker._check.balance
    assert np.abs(balance._mean[len(balance.loads) :]).max() < 0.02
