import numpy as np
import pytest
from common import fault, simulate

import cosim


def test_flows_match_the_published_power_flow():
    first = simulate(pmu={"buses": "all"}, estimators=[]).data.clean[0].to_series()
    # Sauer and Pai, table 7.1, and the loads at buses 5 and 8.
    assert (first["gen1.p"], first["gen1.q"]) == pytest.approx((0.716, 0.270), abs=1e-3)
    assert first["line5-4.p"] + first["line5-7.p"] == pytest.approx(-1.25)
    assert first["line8-7.q"] + first["line8-9.q"] == pytest.approx(-0.35)
    assert first["gen2.im"] == pytest.approx(first["line2-7.im"])
    assert (first["bus4.freq"], first["bus4.rocof"]) == pytest.approx((60, 0), abs=1e-5)


def test_frequency_and_rocof_are_derivatives_of_the_angle():
    data = simulate(
        duration=6, pmu={"rate": 240}, events=[cosim.GeneratorTrip(bus=3, at=0)], estimators=[]
    ).data
    va, freq, rocof = (data.clean.sel(channel=f"bus1.{q}").values for q in ("va", "freq", "rocof"))
    assert np.ptp(np.unwrap(va)) > 10 and abs(va).max() <= np.pi
    np.testing.assert_allclose(
        freq[20:-1], 60 + np.gradient(np.unwrap(va), 1 / 240)[20:-1] / (2 * np.pi), atol=1e-4
    )
    np.testing.assert_allclose(rocof[1:], np.diff(freq) * 240)


def test_noise_is_relative_on_magnitudes_and_in_radians_on_angles():
    data = simulate("ieee39", duration=40, pmu={"noise": 0.01}, estimators=[]).data
    error = (data.measured - data.clean).std("time").to_series()
    assert error["gen39.im"] == pytest.approx(0.01 * float(data.clean.sel(channel="gen39.im")[0]), rel=0.06)
    assert error["gen39.ia"] == pytest.approx(0.01, rel=0.06)


def test_rectangular_form_holds_the_same_phasors():
    polar, parts = (
        simulate(pmu={"form": form}, events=[fault(7)]).data.clean.to_pandas()
        for form in ("polar", "rectangular")
    )
    np.testing.assert_allclose(
        parts["gen2.ir"] + 1j * parts["gen2.ii"], polar["gen2.im"] * np.exp(1j * polar["gen2.ia"])
    )


def test_parallel_circuits_have_their_own_names():
    names = simulate("ieee68", duration=0.02, pmu={"buses": [9]}, estimators=[]).data.channel.values
    assert {"line9-30.im", "line9-30_2.im"} <= set(names)
