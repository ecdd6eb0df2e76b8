"""The attack that agrees with the network."""

import json

import numpy as np
import pytest
from common import fault, simulate

import cosim

EXACT = {"buses": "all", "noise": 0.0}
ATTACK = {"type": "stealth", "buses": [16], "angle": 0.05, "start": 0.3}


def phasor(data, place, letter):
    size, angle = (data.measured.sel(channel=f"{place}.{letter}{part}").values for part in "ma")
    return size * np.exp(1j * angle)


def forged_voltages(data, attacks):
    voltage = (data.vm * np.exp(1j * data.va)).to_pandas()
    for attack in attacks:
        gain = attack.get("factor", 1.0) * np.exp(1j * attack.get("angle", 0.0))
        voltage.loc[attack["start"] - 1e-9 :, attack["buses"]] *= gain
    return voltage


@pytest.mark.parametrize(
    "attacks",
    [
        [ATTACK],
        [ATTACK | {"buses": [2, 30, 39], "factor": 1.03}],
        [ATTACK, ATTACK | {"buses": [16, 17], "factor": 0.9, "start": 0.7}],
    ],
)
def test_every_channel_is_what_the_forged_voltages_would_give(attacks):
    """The branches' currents are worked out here from the case's table, as pi sections."""
    keys = {"pmu": EXACT, "scada": {"noise": 0.0, "period": 0.02}, "estimators": []}
    data = simulate("ieee39", corruptions=attacks, events=[fault(4, 0.41, 0.05)], **keys).data
    voltage, network = forged_voltages(data, attacks), cosim.load_case("ieee39").network
    leaving = dict.fromkeys(voltage.columns, 0)
    for start, end, z, shunt, tap in zip(
        *(network.buses[own] for own in (network.start, network.end)),
        *(network.impedance, network.start_shunt, network.tap),
        strict=True,
    ):
        near, far = voltage[start].values / tap, voltage[end].values
        currents = ((near - far) / z + shunt * near) / np.conj(tap), (far - near) / z + shunt * far
        for (here, there), current in zip(((start, end), (end, start)), currents, strict=True):
            power, place = voltage[here].values * current.conj(), f"line{here}-{there}"
            leaving[here] += current
            np.testing.assert_allclose(phasor(data, place, "i"), current, rtol=0, atol=1e-9)
            for name in (place, f"scada.{place}"):
                np.testing.assert_allclose(data.measured.sel(channel=f"{name}.p"), power.real, atol=1e-9)
                np.testing.assert_allclose(data.measured.sel(channel=f"{name}.q"), power.imag, atol=1e-9)
    for bus, own in voltage.items():
        np.testing.assert_allclose(phasor(data, f"bus{bus}", "v"), own, atol=1e-9)
        injected = data.measured.sel(channel=f"scada.bus{bus}.p")
        np.testing.assert_allclose(injected, (own * leaving[bus].conj()).values.real, atol=1e-9)
    np.testing.assert_allclose(phasor(data, "gen30", "i"), leaving[30], atol=1e-6)
    load = (phasor(data, "gen39", "i") - leaving[39]) / voltage[39].values
    np.testing.assert_allclose(load, load[0], atol=1e-6)


def test_it_moves_wls_by_its_angle_with_no_flag():
    keys = {"pmu": EXACT, "estimators": [{"method": "wls"}], "duration": 0.4}
    data = simulate("ieee39", corruptions=[ATTACK], **keys).data.isel(estimator=0, time=-1)
    np.testing.assert_allclose(data.estimate_va - data.va, 0.05 * (data.bus == 16), atol=1e-6)
    assert not data.flagged.any()
    crude = {"type": "offset", "channels": "bus16.va", "value": 0.05, "start": 0.3}
    assert simulate("ieee39", corruptions=[crude], **keys).data.flagged.any()


def test_the_run_names_and_labels_the_channels_that_it_needed():
    run = simulate(pmu={"buses": [4, 7]}, estimators=[], corruptions=[ATTACK | {"buses": [4]}])
    honest = simulate(pmu={"buses": [4, 7]}, estimators=[]).data
    (needed,) = json.loads(run.data.attrs["stealth_channels"])
    assert "bus4.va" in needed and "line4-5.p" in needed and not {"bus4.vm", "bus7.va"} & set(needed)
    assert all(name in run.notes[-1] for name in needed)
    np.testing.assert_array_equal(run.data.corrupted, np.abs(run.data.measured - honest.measured) > 1e-11)
    assert run.data.channel[run.data.corrupted.any("time")].values.tolist() == needed


def test_it_rises_and_ends():
    attack = ATTACK | {"buses": [4], "rise": 0.4, "end": 0.9}
    data = simulate(pmu=EXACT, estimators=[], corruptions=[attack]).data
    turn = (data.measured - data.clean).sel(channel="bus4.va").sel(time=[0.3, 0.5, 0.8, 0.9])
    np.testing.assert_allclose(turn, [0, 0.025, 0.05, 0], atol=1e-12)


def test_a_field_pmu_works_its_power_out_from_the_forged_phasors():
    pmu, attack = {"model": "field", "buses": "all"}, ATTACK | {"buses": [4]}
    data = simulate(pmu=pmu, estimators=[], corruptions=[attack]).data
    power = phasor(data, "bus4", "v") * phasor(data, "line4-5", "i").conj()
    np.testing.assert_allclose(data.measured.sel(channel="line4-5.p"), power.real, atol=1e-12)
    assert power.real[-1] - power.real[0] > 0.4 and data.corrupted.sel(channel="line4-5.p")[-1]


@pytest.mark.parametrize(
    ("keys", "said"),
    [({"buses": [5]}, "has no effect"), ({"buses": [1], "channels": "bus*"}, "leave out gen1.im")],
)
def test_an_attack_that_cannot_work_gets_a_note(keys, said):
    assert said in simulate(estimators=[], corruptions=[ATTACK | keys]).notes[-1]


@pytest.mark.parametrize(
    ("attack", "message"),
    [(ATTACK, r"corruptions\[0\].buses: .*16"), ({"type": "stealth", "buses": [4]}, "angle or a factor")],
)
def test_mistakes(attack, message):
    with pytest.raises(cosim.InputError, match=message):
        simulate(corruptions=[attack])
