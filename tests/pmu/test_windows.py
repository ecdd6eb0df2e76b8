"""The measurement windows, against the tests of IEEE C37.118.1, and their place in the loop."""

import numpy as np
import pytest
import xarray as xr
from common import fault, scenario, simulate

import cosim
from cosim.grid.events.condition import Condition
from cosim.plant.base import Snapshots
from cosim.pmu.meter import Meter
from cosim.pmu.settings import measured_channels, true_noise
from cosim.pmu.window import weights

MODELS = pytest.mark.parametrize("model", ["independent", "field"])
WINDOWS = pytest.mark.parametrize("window", ["p_class", "m_class"])


def vector_error(phasor, window, model="field", rate=60, seconds=3.0):
    """The largest total vector error of a PMU whose voltage is this function of time."""
    case, pmu = (
        cosim.load_case("smib"),
        cosim.Pmu(model=model, window=window, rate=rate, noise=0, accuracy_class=0),
    )
    channels = measured_channels(case, pmu, [1], None)
    meter = Meter(case, pmu, None, channels, true_noise(channels, pmu, None), (), 0)
    time = np.arange(round(seconds * rate * meter.samples)) / (rate * meter.samples)
    voltage, units = np.repeat(phasor(time)[:, None], 3, axis=1), np.zeros((len(time), 2))
    turning = np.angle(phasor(time + 1e-6) / phasor(time - 1e-6)) / (4e-6 * np.pi)
    frequency = 60 + np.repeat(turning[:, None], 3, axis=1)
    truth = Snapshots(time, np.zeros((len(time), 2, 4)), units + 0j, voltage, frequency, units)
    values = meter.measure(truth, Condition.initial(case)).measured
    stamps, found = np.arange(len(values)) / rate, values[:, 0] * np.exp(1j * values[:, 1])
    return np.abs(found / phasor(stamps) - 1)[stamps > 2 * meter.latency].max()


@MODELS
@pytest.mark.parametrize(
    ("window", "rate", "most"),
    [("p_class", 60, 2), ("m_class", 60, 5), ("m_class", 50, 5), ("m_class", 30, 5), ("m_class", 10, 2)],
)
def test_off_nominal_frequency(window, rate, most, model):
    worst = max(
        vector_error(lambda t, hz=hz: np.exp(2j * np.pi * hz * t), window, model, rate)
        for hz in np.linspace(-most, most, 21)
    )
    print(f"{window} at {rate}: {worst:.3%} off nominal")
    assert worst < 0.01


@MODELS
@pytest.mark.parametrize(("window", "most"), [("p_class", 2), ("m_class", 5)])
def test_modulation(window, most, model):
    """Of 10% in magnitude, of 0.1 rad in angle, and of both."""

    def modulated(hz, size, angle):
        return lambda t: (
            (1 + size * np.cos(2 * np.pi * hz * t)) * np.exp(1j * angle * np.cos(2 * np.pi * hz * t - np.pi))
        )

    depths = (0.1, 0), (0, 0.1), (0.1, 0.1)
    worst = max(
        vector_error(modulated(hz, *depth), window, model)
        for hz in np.linspace(0.5, most, 10)
        for depth in depths
    )
    print(f"{window}: {worst:.3%} under modulation")
    assert worst < 0.03


def test_m_class_rejects_what_would_alias_and_p_class_does_not():
    """The standard's out-of-band test: 10% of interference, from half the frame rate away, may cost 1.3%."""

    def leak(window):
        shape = weights(window, 60, 60, 1 / 240)
        return max(
            0.1 * abs(shape @ np.exp(2j * np.pi * hz * np.arange(len(shape)) / 240)) for hz in range(30, 61)
        )

    assert leak("m_class") < 0.013 < leak("p_class")


@WINDOWS
def test_a_step_is_half_done_at_its_own_instant(window):
    sharp, smeared = (
        simulate(
            events=[fault(7, 0.5 + 1e-4, 0.3)],
            duration=0.6,
            pmu={"rate": 240, "window": each, "buses": [7]},
            estimators=[],
        )
        .data.clean.sel(channel="bus7.vm")
        .to_pandas()
        for each in ("none", window)
    )
    assert sharp[0.5] > 1 and sharp.index.equals(smeared.index)
    assert (smeared.iloc[120] + smeared.iloc[121]) / 2 == pytest.approx(0.52, abs=0.02)


@WINDOWS
def test_frames_follow_the_truth_off_nominal_frequency(window):
    data = simulate(
        duration=6, events=[cosim.GeneratorTrip(bus=2, at=0.1)], pmu={"window": window}, estimators=[]
    ).data
    late = data.sel(time=slice(4, None))
    assert late.clean.sel(channel="bus1.freq").max() < 59.5 and data.time[-1] == 6
    assert (
        np.abs(np.exp(1j * late.clean.sel(channel="bus1.va")) - np.exp(1j * late.va.sel(bus=1))).max() < 1e-4
    )


@pytest.mark.parametrize(("window", "latency"), [("p_class", 1 / 60), ("m_class", 21 / 240)])
def test_apply_and_delay_count_from_a_frames_arrival(window, latency):
    def trip(time, estimate):
        return cosim.LineTrip(line="5-7") if time == 0.5 else None

    chosen = scenario(pmu={"window": window, "rate": 60}, controllers=[{"type": trip, "delay": 0.1}])
    simulation = cosim.Simulation(chosen)
    for step in simulation:
        if step.time in (0.2, 1.0):
            simulation.apply(cosim.LoadStep(bus=5, factor=1.1, at=step.time + 0.001 * (step.time < 1)))
    assert [event["at"] for event in simulation.result().events] == pytest.approx(
        [0.2 + latency, 0.6 + latency]
    )


def test_estimators_hear_of_an_event_at_its_own_frame_and_not_before():
    heard = []

    class Listener:
        def __init__(self, setup):
            self.case = setup.case

        def update(self, frame):
            heard.extend((frame.time, change.time) for change in frame.changes)
            return cosim.Estimate(self.case)

    run = simulate(
        events=[fault(7, 0.31, 0.05), cosim.VoltageSetpoint(bus=2, at=0.5, value=0.01)],
        pmu={"window": "m_class"},
        estimators=[{"method": Listener}],
    )
    assert heard == [(0.32, 0.31), (0.36, 0.36), (0.5, 0.5)]
    assert run.data.time[(run.data.voltage_setpoint > 0).any("generator")][0] == 0.5


@pytest.mark.parametrize("engine", ["fast", "andes"])
def test_a_run_that_loses_synchronism_ends_at_the_same_frame(engine):
    plain, windowed = (
        simulate(engine=engine, events=[fault(7, 0.02, 0.35)], pmu={"window": window}, estimators=[])
        for window in ("none", "m_class")
    )
    assert plain.status == windowed.status != "completed"
    np.testing.assert_allclose(windowed.data.truth, plain.data.truth, atol=0.02)


@MODELS
def test_blocks_and_single_frames_agree_with_slower_pmus(model):
    bad = [{"type": "delay", "channels": "bus2.v?", "delay": 0.1, "start": 0.5}]
    pmu = {"model": model, "window": "m_class", "rates": {"bus2": 25, "3": 10}}
    chosen = scenario(duration=6, events=[fault(7)], pmu=pmu, corruptions=bad, scada={}, estimators=[])
    simulation = cosim.Simulation(chosen)
    assert len(list(simulation)) == 301
    xr.testing.assert_equal(simulation.result().data, cosim.run(chosen).data)


@MODELS
def test_a_slower_pmu_reports_what_it_would_alone(model):
    keys = {"duration": 2, "events": [fault(7)], "estimators": []}
    pmu = {"model": model, "window": "m_class"}
    mixed = simulate(pmu=pmu | {"rate": 60, "rates": {2: 20}}, **keys).data
    alone = simulate(pmu=pmu | {"rate": 20, "buses": [2]}, **keys).data
    own = mixed.sel(channel=alone.channel)
    np.testing.assert_allclose(own.clean[::3], alone.clean, atol=1e-6)
    assert own.measured.notnull().sum("time").values.tolist() == [41] * alone.sizes["channel"]
    assert not own.corrupted.any() and mixed.measured.sel(channel="bus1.vm").notnull().all()


@pytest.mark.parametrize(
    ("pmu", "message"),
    [
        ({"rates": {2: 30}}, "30 at bus 2 does not divide rate, 50"),
        ({"rates": {2: 100}}, "does not divide"),
        ({"rates": {5: 25}}, "pmu.rates: there is no PMU at bus 5"),
        ({"model": "field", "accuracy_class": 0.3}, "must be 0, 0.1, 0.2, 0.5 or 1"),
        ({"accuracy_class": 0.2}, 'only model = "field"'),
        ({"model": "field", "noise": {"freq": 0.01}}, "works freq out from its phasors"),
    ],
)
def test_bad_settings(pmu, message):
    with pytest.raises(cosim.InputError, match=message):
        simulate(pmu=pmu)
