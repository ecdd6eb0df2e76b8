"""Imported grids, against stored solutions, ANDES's own runs, closed forms and PSS/E's trace."""

import json
from pathlib import Path

import andes
import numpy as np
import pytest
from common import fault, metric

import cosim
from cosim.errors import InputError

ANDES = Path(andes.__file__).parent / "cases"
SAMPLES = Path(__file__).parents[3] / "shared" / "samples" / "psse"
needs_samples = pytest.mark.skipif(not SAMPLES.is_dir(), reason="the PSS/E samples are absent")

MACHINES = "1 'GENCLS' 1 0 0 /\n2 'GENROU' 1 8 .03 .4 .05 5 0 1.8 1.7 .3 .55 .25 .2 0 0 /\n"
CLASSICAL = "1 'GENCLS' 1 0 0 /\n2 'GENCLS' 1 4 0 /\n"


def grid(folder, dyr=MACHINES, version=33, mva=100, hertz=60, extra="", transformer="", units=""):
    """A 200 MVA unit joined to an infinite bus by 0.2 pu on 100 MVA, and an open second circuit."""
    nreg, ratings = ("0," if version == 35 else ""), ("''," + "0," * 12 if version > 33 else "0,0,0,")
    sections = [
        *(["GENERAL, THRSHZ=0.0001"] if version > 33 else []),
        f"1,'A/1',230,3\n2,'B, 2',230,2\n{extra}",
        "2,'1',0,1,1,500,50",
        "",
        f"1,'1',0,0,99,-99,1,0,{nreg}100,0,0\n2,'1',80,0,99,-99,1,0,{nreg}200,0,.2,0,0,1,1\n"
        f"2,'9',70,0,99,-99,1,0,{nreg}200,0,.2,0,0,1,0\n{units}",
        "\n".join(f"1,2,'{k}',0,{0.2 * mva / 100},0,{ratings}0,0,0,0,{2 - k}" for k in (1, 2)),
        *([""] if version > 33 else []),
        transformer,
    ]
    path = folder / "grid.raw"
    path.write_text(f"0,{mva},{version},0,0,{hertz}\n\n\n" + "\n0 / end\n".join(sections) + "\n0\nQ\n")
    (folder / "grid.dyr").write_text(dyr)
    return path


def angles(case, bus=2, duration=1.0, **keys):
    events = [fault(bus, duration=0.03)]
    run = cosim.run(cosim.Scenario(case=case, duration=duration, events=events, estimators=[], **keys))
    return run.data.truth.sel(state="delta").values


@pytest.mark.parametrize("name", ["kundur/kundur", "npcc/npcc", "wecc/wecc", "wscc9/wscc9"])
def test_power_flow_gives_the_stored_voltages(name):
    case = cosim.load_case(ANDES / f"{name}.raw")
    assert np.abs(case.initial.voltage - case.schedule.voltage).max() < 1e-4
    assert not case.notes


@pytest.mark.parametrize(("version", "mva"), [(32, 100), (33, 1000), (34, 100), (35, 50)])
def test_versions_bases_and_devices_out_of_service(tmp_path, version, mva):
    case = cosim.load_case(grid(tmp_path, version=version, mva=mva))
    assert np.angle(case.initial.voltage[1]) == pytest.approx(np.arcsin(0.8 * 0.2))
    assert case.infinite.tolist() == [True, False]
    assert (case.machines["H"][1], case.machines["xd1"][1]) == pytest.approx((10, 0.15))
    assert "grid.dyr is used" in case.notes[0] and "differs from the voltages" in case.notes[-1]


def test_phase_shifter_and_both_winding_ratios(tmp_path):
    transformer = "1,3,0,'1',2,2,1\n0,.1,50\n241.5,0,30\n110,0"
    case = cosim.load_case(grid(tmp_path, extra="3,'C',100,1", transformer=transformer))
    assert case.initial.voltage[2] == pytest.approx(1.1 / 1.05 * np.exp(-1j * np.pi / 6))
    assert case.network.impedance[-1] == pytest.approx(0.2j * 1.1**2)


def test_three_windings_with_one_open(tmp_path):
    transformer = "1,2,3,'1',1,1,1,0,0,2,'',3\n0,.2,100,0,.3,100,0,.4,100\n1\n1\n1"
    case = cosim.load_case(grid(tmp_path, extra="3,'C',100,1", transformer=transformer))
    assert case.buses.tolist() == [1, 2, 4]
    assert np.angle(case.initial.voltage[1]) == pytest.approx(np.arcsin(0.8 * 0.1))
    assert len(cosim.load_case(ANDES / "wscc9/wscc9_3wxfr.raw").initial.voltage) == 10


def test_second_unit_and_one_with_no_model(tmp_path):
    units = "2,'G',20,0,99,-99,1,0,50,0,.2\n2,'W',30,0,99,-99,1"
    path = grid(tmp_path, MACHINES + "2 'GENCLS' 'G ' 3 0 /", units=units)
    case = cosim.load_case(path)
    assert case.initial.power.real[1:] == pytest.approx([0.8, 0.2])
    assert any("(1, 30 MW) are netted" in note for note in case.notes)
    assert np.ptp(angles(path)[:3], axis=0).max() < 1e-6


def test_swing_at_50_hz_has_the_textbook_frequency(tmp_path):
    path = grid(tmp_path, CLASSICAL, hertz=50)
    start, delta = cosim.load_case(path).initial.states[1], angles(path, duration=3.0)[6:, 1]
    rising = np.flatnonzero((delta[:-1] < start[0]) & (delta[1:] >= start[0]))
    times = (rising + (start[0] - delta[rising]) / np.diff(delta)[rising]) / cosim.Pmu().rate
    stiffness = start[2] * np.cos(start[0]) / 0.3
    assert np.diff(times).mean() == pytest.approx(2 * np.pi / np.sqrt(100 * np.pi * stiffness / 16), rel=0.01)


def test_unsupported_models_are_counted_or_skipped(tmp_path):
    path = grid(tmp_path, MACHINES + "1 'URST5T' 1 0 /\n2 'URST5T' 1 0\n2 'PSS4B' 1 0 /")
    with pytest.raises(InputError, match="2 URST5T and 1 PSS4B.*skip_unsupported"):
        cosim.load_case(path)
    (tmp_path / "grid.dyr").rename(tmp_path / "other.dyr")
    (tmp_path / "s.toml").write_text(
        'case = "grid.raw"\ndynamics = "other.dyr"\nskip_unsupported = true\nduration = 0.1\nestimators = []'
    )
    assert any("2 URST5T and 1 PSS4B" in note for note in cosim.run(tmp_path / "s.toml").notes)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"version": 29}, "RAW version 29"),
        ({"extra": "3,'C',high"}, r"line 6 \(bus data\): field 3 \(BASKV\) is 'high'"),
        ({"dyr": "2 'GENCLS' 1 4,5 0 /"}, "takes 2 values and has 3"),
        ({"dyr": MACHINES + CLASSICAL}, "has both"),
        ({"dyr": "2 'GENCLS' 1 4"}, "cut short"),
    ],
)
def test_bad_files(tmp_path, keys, message):
    with pytest.raises(InputError, match=message):
        cosim.load_case(grid(tmp_path, **keys))


def test_matpower_serves_for_placement_only():
    path = ANDES / "matpower/case14.m"
    case = cosim.load_case(path)
    assert np.abs(case.initial.voltage - case.schedule.voltage).max() < 2e-3
    assert len(cosim.place(path, zero_injection=False).buses) == 4  # the published minimum
    with pytest.raises(InputError, match="no dynamic model"):
        cosim.run(cosim.Scenario(case=path))


def test_andes_files_agree_with_the_psse_pair():
    workbook = angles(ANDES / "kundur/kundur_full.xlsx", 8)
    assert np.abs(workbook - angles(ANDES / "kundur/kundur_full.json", 8)).max() < 1e-6
    as_andes = {"dynamics": ANDES / "kundur/kundur_full.dyr", "overrides": {"BYSPEED": 0}}
    pair = angles(ANDES / "kundur/kundur.raw", 8, **as_andes)
    assert np.abs(workbook - pair).max() < 1e-4
    assert "are ignored" in cosim.load_case(ANDES / "kundur/kundur_full.json").notes[0]


def test_json_that_is_no_case(tmp_path):
    (tmp_path / "x.json").write_text(json.dumps([1]))
    with pytest.raises(InputError, match="not an ANDES case"):
        cosim.load_case(tmp_path / "x.json")


@pytest.mark.parametrize(("name", "bus"), [("kundur", 8), ("npcc", 5), ("wecc", 7)])
def test_fault_with_pmus_and_an_estimator(name, bus):
    files = {"case": ANDES / name / f"{name}.raw", "dynamics": ANDES / name / f"{name}_full.dyr"}
    events, estimators = [fault(bus, 0.5, 0.05)], [{"method": "robust"}]
    run = cosim.run(cosim.Scenario(**files, duration=1.5, events=events, estimators=estimators))
    assert metric(run, "robust", "delta", "rmse") < 0.005
    reduction = cosim.load_case(**files).initial.states[:, 0]
    assert np.abs(run.data.truth.sel(state="delta").values[0] - reduction).max() < 1e-6
    assert run.data.flagged.mean() < 0.03
    assert not any("two-axis reduction" in note for note in run.notes)


@needs_samples
def test_three_bus_follows_psse():
    folder = SAMPLES / "three_bus"
    files = {"case": folder / "ThreeBusMulti.raw", "dynamics": folder / "ThreeBus_GENROU.dyr"}
    events = [cosim.LineTrip(line="101-102", at=1.0)]
    data = cosim.run(cosim.Scenario(**files, duration=10.0, events=events, estimators=[])).data
    ours = np.degrees(data.truth.sel(state="delta", generator="gen102").values)
    error = np.abs(
        ours - np.interp(data.time, *np.loadtxt(folder / "TEST_GENROU.csv", delimiter=",").T)
    ).max()
    print(f"largest difference from PSS/E: {error:.3f}°")
    assert error < 0.1


@needs_samples
def test_a_sample_runs_without_the_models_that_stop_it():
    folder = SAMPLES / "gridpack_ieee39"
    files = {"case": folder / "ieee39_v33.raw", "dynamics": folder / "ieee39_exdc1.dyr"}
    with pytest.raises(InputError, match=r": 10 EXDC1 and 10 WSIEG1\."):
        cosim.load_case(**files)
    run = cosim.run(cosim.Scenario(**files, skip_unsupported=True, duration=0.2, estimators=[]))
    assert np.ptp(run.data.truth.sel(state="delta").values, axis=0).max() < 1e-4


def test_dataset_from_a_psse_pair(command, tmp_path):
    grid(tmp_path)
    (tmp_path / "grid.dyr").rename(tmp_path / "other.dyr")
    (tmp_path / "spec.toml").write_text(
        'count = 2\n[scenario]\ncase = "grid.raw"\ndynamics = "other.dyr"\nengine = "andes"\nduration = 0.2\n'
        'events = [{ type = "fault", bus = 2, at = "$at", duration = 0.03 }]\n[draw]\nat = { uniform = [0.05, 0.1] }'
    )
    status, printed = command("dataset", "spec.toml", "--output", "made", "--workers", "1")
    assert status == 0, printed
