"""Phasors in rectangular form and by phase give what the positive sequence in polar form gives."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from common import SHARED

import cosim
from cosim.reading.recordings.recording import read_recording

DATA = Path(__file__).parents[1] / "data/recordings"
UNIT = DATA / "unit.toml"  # 20 kV
CASE = cosim.load_case(UNIT)
VOLTS, AMPERES = 20e3 / 3**0.5, 100e6 / 20e3 / 3**0.5  # of one phase, in 1 pu
EVENT = read_recording(DATA / "comma-in-station.cfg", CASE)
V, I = (EVENT.values[:, k] * np.exp(1j * EVENT.values[:, k + 1]) for k in (0, 2))  # noqa: E741
A = np.exp(2j * np.pi / 3)


def table(columns):
    return pd.DataFrame(columns, pd.Index(EVENT.time, name="time"))


def phases(positive, negative=0.03j, zero=-0.02):
    """Fortescue's synthesis."""
    return [zero + positive * A**-k + negative * A**k for k in range(3)]


def by_phase(names="{x}{p} Mag ({u}),{x}{p} Angle (deg)", voltages=None, currents=None):
    columns = {}
    for x, place, u, base, three in (
        ("V", "bus1", "V", VOLTS, voltages or phases(V)),
        ("I", "gen1", "A", AMPERES, currents or phases(I)),
    ):
        for n, (p, phasor) in enumerate(zip("ABC", three, strict=False), 1):
            word = {"V": "Voltage", "I": "Current"}[x]
            pair = names.format(x=x, p=p, u=u, n=n, place=place, word=word).split(",")
            polar = base * np.abs(phasor), np.degrees(np.angle(phasor))
            parts = (base * phasor.real, base * phasor.imag) if "Real" in names else polar
            columns |= dict(zip(pair, parts, strict=True))
    return table(columns)


def rectangular():
    parts = {"Real": np.real, "Imag.": np.imag}
    return table(
        {f"{name} Voltage (V phase)": part(V) * VOLTS for name, part in parts.items()}
        | {f"{name} Current (A)": part(I) * AMPERES for name, part in parts.items()}
    )


def check(frame, note="", **mapping):
    recording = read_recording(frame, CASE, mapping)
    got = dict(zip(recording.names, recording.values.T, strict=True))
    assert len(got) == 4 and note in " ".join(recording.notes)
    for x, due in (("bus1.v", V), ("gen1.i", I)):
        phasor = (
            got[f"{x}m"] * np.exp(1j * got[f"{x}a"]) if f"{x}m" in got else got[f"{x}r"] + 1j * got[f"{x}i"]
        )
        np.testing.assert_allclose(phasor, due, atol=1e-9)


@pytest.mark.parametrize(
    "names",
    [
        "{x}{p} Mag ({u}),{x}{p} Angle (deg)",
        "{x}{p} ({u}),{x}{p} (deg)",
        "{x}{p} ({u}),{x}{p}_ang_deg",
        "{x}{p}_M ({u}),{x}{p}_A (deg)",
        "{word} {p} ({u}),{word} Angle {p} (deg)",
        "Phase {p} {word} Magnitude ({u}),Phase {p} {word} Angle (deg)",
        "{x}_L{n}_mag_{u},{x}_L{n}_ang_deg",
        "{place}.{x}m.{p} ({u}),{place}.{x}a.{p} (deg)",
        "{place}.{x}m_{p} ({u}),{place}.{x}a_{p} (deg)",
        "{x}{p} Real ({u}),{x}{p} Imag ({u})",
    ],
)
def test_names_by_phase(names):
    check(by_phase(names), "from three phases")


def test_a_mapping_gives_phases_units_and_signs():
    frame = by_phase("{x}-{n}-1,{x}-{n}-2", currents=phases(-I))
    columns = {
        f"{x}-{n}-{k}": {"channel": f"{place}{part}.{phase}", "sign": -1 if x + part == "Ia" else 1}
        for x, place in (("V", "bus1.v"), ("I", "i"))
        for n, phase in enumerate("abc", 1)
        for k, part in enumerate("ma", 1)
    }
    check(frame, columns=columns, units={"vm": "V", "im": "A", "va": "deg", "ia": "deg"})


def test_a_header_with_a_row_for_the_phase_and_one_for_the_unit():
    frame = by_phase("{word}|{p}|Magnitude|{u},{word}|{p}|Angle|deg")
    check(frame.set_axis(pd.MultiIndex.from_tuples([name.split("|") for name in frame]), axis=1))


def test_a_unit_in_brackets_is_no_phase():
    frame = rectangular()
    check(frame.set_axis(pd.MultiIndex.from_product([frame.columns, ["-"]]), axis=1).rename_axis("time (s)"))


def test_the_order_acb():
    (va, vb, vc), (ia, ib, ic) = phases(V), phases(I)
    check(by_phase(voltages=[va, vc, vb], currents=[ia, ic, ib]), "order ACB")
    with pytest.raises(cosim.InputError, match="current of gen1 has its phases in the order ACB"):
        check(by_phase(currents=[ib, ia, ic]))


@pytest.mark.parametrize("factor", [0, -1])
def test_a_dead_or_reversed_phase(factor):
    ia, ib, ic = phases(I)
    with pytest.raises(cosim.InputError, match="current of gen1: its phases are far from balanced"):
        check(by_phase(currents=[ia, factor * ib, ic]))


def test_an_unbalanced_fault_is_noted():
    check(by_phase(currents=phases(I, np.where(EVENT.time >= 1, I, 0))), "unbalanced in 151 rows")


def test_incomplete_phases():
    balanced = by_phase(voltages=phases(V, 0, 0), currents=phases(I, 0, 0))
    check(balanced, "only phase B, and", ignore=["?A *", "?C *"])
    check(balanced, "only phase A and C", ignore="IB*")
    with pytest.raises(cosim.InputError, match="phase B has the column VB Mag .V., but no va"):
        check(balanced, ignore="VB Angle")
    recording = read_recording(balanced.filter(regex="V. Mag"), CASE)
    np.testing.assert_allclose(recording.values[:, 0], np.abs(V))
    assert "mean magnitude" in recording.notes[-1]
    balanced.iloc[7, 2] = np.nan
    recording = read_recording(balanced, CASE)
    assert np.argwhere(np.isnan(recording.values)).tolist() == [[7, 0], [7, 1]]
    assert "lack one of its phases" in recording.notes[-1]


def test_the_files_own_positive_sequence_is_preferred():
    frame = by_phase(voltages=phases(1.01 * V))
    check(
        frame.assign(**{"Vm (pu)": np.abs(V), "bus1.va (rad)": np.angle(V)}), "voltage of bus1 were left out"
    )


@pytest.mark.parametrize("name", ["VAR", "Vab", "V_CA", "VAB Mag", "bus1.vb"])
def test_names_that_only_look_like_a_phase(name):
    with pytest.raises(cosim.InputError, match="has no channel"):
        read_recording(table({name: np.abs(V)}), CASE)


def test_rectangular_phasors_and_their_units():
    check(frame := rectangular())
    with pytest.raises(cosim.InputError, match="read as V, it is 0.59 pu"):
        check(frame.rename(columns=lambda name: name.replace("V phase", "V")))
    with pytest.raises(cosim.InputError, match="column vi: no unit is given"):
        check(table({"vr (kV)": 20.0, "vi": 0.5}))


def test_power_is_compared_with_the_phasors():
    megawatts = 100 * (V * I.conj()).real
    assert not read_recording(rectangular().assign(P_MW=megawatts), CASE).notes
    assert "signs" in read_recording(rectangular().assign(P_MW=-megawatts), CASE).notes[0]
    with pytest.raises(cosim.InputError, match='power of one phase.*"MW phase"'):
        read_recording(frame := rectangular().assign(P=megawatts / 3), CASE, {"units": {"p": "MW"}})
    np.testing.assert_allclose(
        read_recording(frame, CASE, {"units": {"p": "MW phase"}}).values[:, 4], megawatts / 100
    )


def test_estimates_and_playback_are_those_of_the_polar_file():
    sources = DATA / "comma-in-station.cfg", by_phase(), rectangular()
    polar, *others = (cosim.estimate(s, UNIT).data.estimate.sel(state="delta") for s in sources)
    np.testing.assert_allclose(others[0], polar, atol=1e-5)
    np.testing.assert_allclose(others[1], polar, atol=2e-3)  # its noise is told by other parts
    polar, *others = (
        cosim.calibrate(s, UNIT, validate=True).playback.select_dtypes("number") for s in sources
    )
    for other in others:
        np.testing.assert_allclose(other, polar, atol=1e-3)


@pytest.mark.skipif(not SHARED.exists(), reason="other people's samples")
def test_a_pmus_rectangular_export_gives_its_own_powers(tmp_path):
    (tmp_path / "line.toml").write_text('kind = "steam"\nmva = 200\nkv = 345\n')
    units = {"vr": "V phase", "vi": "V phase", "ir": "A", "ii": "A", "p": "W phase", "q": "var phase"}
    recording = read_recording(
        SHARED / "samples/recordings/oge/rectangular.csv",
        cosim.load_case(tmp_path / "line.toml"),
        {"units": units, "columns": {"Apparent Power": "q"}},
    )
    vr, vi, ir, ii, p, q, _ = recording.values.T
    np.testing.assert_allclose((vr + 1j * vi) * (ir - 1j * ii), p + 1j * q, atol=1e-7)
    assert np.hypot(vr, vi).mean() == pytest.approx(1.0116, abs=1e-4)
