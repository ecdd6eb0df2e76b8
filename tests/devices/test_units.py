"""Units made of library models, as users meet them: tables, overrides, recorded signals and bad data."""

import numpy as np
import pytest
from bench import FIRST_UNIT, bench, run, shaking, signals, typical, unit_with
from common import edited_case, fault, simulate

import cosim
from cosim.devices.library import library


def test_the_manuals_table_is_current():
    from model_table import PAGE, page

    assert PAGE.read_text(encoding="utf-8") == page(), "run python scripts/model_table.py"


@pytest.mark.parametrize("engine", ["fast", "andes"])
@pytest.mark.parametrize(
    ("name", "changes", "message"),
    [
        ("SEXS", {"K": 0}, r"gen11 \(bus 11\), SEXS: K = 0: it must be above zero"),
        ("SEXS", {"TE": -0.1}, r"gen11 \(bus 11\), SEXS: TE = -0.1: a time constant cannot be negative"),
        ("SEXS", {"EMIN": 5, "EMAX": -4}, "SEXS: .*EM(IN|AX) = .*the limits are crossed"),
        ("EXST1", {"TF": 0}, r"gen11 \(bus 11\), EXST1: .*TF = 0.*needs a time constant"),
        ("GENROU", {"Td10": 0}, r"gen11 \(bus 11\), GENROU: Td10 = 0"),
        ("ESST4B", {"KP": 0, "KI": 0}, r"gen11 \(bus 11\), ESST4B cannot start: .*KP = 0"),
        ("IEEEST", {"MODE": 9}, r"IEEEST: MODE = 9: it must be 0, 1,"),
        ("IEEEST", {"BUSR": 77}, r"gen11 \(bus 11\), IEEEST, BUSR: .*no bus 77"),
    ],
)
def test_a_unit_that_cannot_run_is_named_by_bus_model_and_parameter(name, changes, message, engine):
    with pytest.raises(cosim.InputError, match=message):
        run(bench(unit_with(name, **changes)), engine=engine)


@pytest.mark.parametrize(
    ("name", "changes", "note"),
    [
        ("SEXS", {"EMAX": 1}, "gen11 starts outside EMAX of its SEXS, so the limit was widened from 1 to"),
        ("EXST1", {"TB": 0}, "has no lag, so that block is bypassed"),
        ("IEEET1", {"SE2": 0}, "one of the two points of saturation is zero"),
        ("IEEET1", {"KE": 0}, "KE is worked out from the other data"),
        ("IEEET1", {"SE1": 0.9, "SE2": 0.1}, "no rising curve"),
        ("IEEET1", {"Switch": 1}, "Switch = 1: the diagram has no such switch"),
        ("REGCA1", {"Lvpnt0": 0.8, "Lvpnt1": 0.4}, "Lvpnt0 = 0.8: these are crossed"),
        ("REGCA1", {"Zerox": 0.9, "Brkpt": 0.4}, "Zerox = 0.9: these are crossed"),
        ("REECA1", {"PFLAG": 1}, "PFLAG = 1: there is no drive train"),
        ("REECA1", {"Vq3": 0.5, "Iq3": 0.9}, "its curve of reactive current ends at the last point"),
        ("REECA1", {"Vup": 1.0, "Thld": 0.2, "Thld2": 0.5}, "its regulators start frozen"),
        ("REECA1", {"Vup": 1.02, "Thld": 0.2, "Thld2": 0.005}, "its regulators start frozen"),
        ("REPCA1", {"dbd1": 0.001}, "the edges of this dead band are crossed"),
    ],
)
def test_odd_data_gets_a_note_and_rests(name, changes, note):
    result = run(bench(unit_with(name, **changes)))
    assert any(note in text for text in result.notes), result.notes
    assert np.ptp(result.data.signal.values, axis=0).max() < 1e-8


@pytest.mark.parametrize(
    ("unit", "command", "message"),
    [
        (unit_with("GGOV1", R=0), cosim.PowerSetpoint, "its GGOV1 has no droop"),
        (unit_with("GENROU"), cosim.PowerSetpoint, "gen11 has no governor"),
        (unit_with("TGOV1"), cosim.VoltageSetpoint, "gen11 has no exciter"),
    ],
)
def test_a_command_that_cannot_be_obeyed_is_refused(unit, command, message):
    with pytest.raises(cosim.InputError, match=rf"events\[0\].*{message}"):
        run(bench(unit), [command(bus=FIRST_UNIT, at=0.1, value=0.01)])


def test_tables_give_what_a_dyr_file_gives(tmp_path):
    names = ("GENSAL", "ESST1A", "HYGOV", "PSS2A")
    case = bench({name: typical(name) for name in names})
    (tmp_path / "buses.csv").write_text(
        "bus,type,base_kv,v_set_pu,p_load_mw,q_load_mvar,g_shunt_mw,b_shunt_mvar,p_gen_mw\n"
        "1,slack,230,1.02,0,0,0,0,0\n2,PQ,230,1,200,30,0,0,0\n11,PV,20,1.03,0,0,0,0,75\n"
    )
    (tmp_path / "branches.csv").write_text(
        "from_bus,to_bus,circuit,r_pu,x_pu,b_total_pu,tap\n1,2,1,0,.1,0,1\n2,11,1,0,.15,0,1\n"
    )
    import pandas as pd

    for name in names:
        role = library()[name].role
        rows = [{"gen": 2, "model": name, "mva_base": 100} | typical(name)]
        if role == "machine":
            grid = {"gen": 1, "bus": 1, "model": "GENCLS", "mva_base": 300, "H": 4, "D": 10, "xd1": 0.25}
            own = {"bus": 11, "ra": 0.003, "rating_mva": 100, "BYSPEED": 1}
            rows = [grid | {"rating_mva": 300, "BYSPEED": 0}, rows[0] | own]
        pd.DataFrame(rows).to_csv(tmp_path / f"{role}s.csv", index=False)
    from_dyr, from_tables = (signals(run(each, shaking(case))) for each in (case, cosim.load_case(tmp_path)))
    assert np.ptp(from_tables["vs"]) > 0.01
    np.testing.assert_allclose(from_tables, from_dyr, atol=1e-7)


def test_a_model_in_the_wrong_table_is_refused(tmp_path):
    with pytest.raises(
        cosim.InputError, match="exciters.csv.*HYGOV is a model of the governor.*governors.csv"
    ):
        cosim.load_case(edited_case(tmp_path, exciters={"model": "HYGOV"}))


def full_unit(mva=100):
    return bench({name: typical(name) for name in ("GENROU", "EXST1", "IEEEG1", "IEEEST")}, mva=mva)


def test_overrides_find_the_owner_of_a_name():
    def value(role, name, **overrides):
        return cosim.load_case(full_unit(400), overrides=overrides).device(1, role).parameters[name]

    assert value("stabiliser", "T1", **{"gen11.stabiliser.T1": 0.7}) == 0.7
    assert value("stabiliser", "T1", **{"ieeest.t1": 0.7}) == 0.7
    assert value("governor", "T1", T1=0.7) == 0.7 != value("stabiliser", "T1", T1=0.7)
    assert value("machine", "xd2", **{"gen11.xd2": 0.05}) == pytest.approx(0.2)  # given on 100 MVA
    with pytest.raises(cosim.InputError, match="both the governor and the stabiliser have T4"):
        value("governor", "T4", T4=1)
    with pytest.raises(cosim.InputError, match="overrides.*EXST1: KA = -1: it must be above zero"):
        value("exciter", "KA", KA=-1)


def test_stabilisers_can_be_switched_off():
    plain = bench({name: typical(name) for name in ("GENROU", "EXST1", "IEEEG1")})
    off = cosim.load_case(full_unit(), overrides={"stabilisers": False})
    np.testing.assert_array_equal(*(signals(run(case, shaking(case))) for case in (plain, off)))


@pytest.mark.parametrize("engine", ["fast", "andes"])
def test_recorded_signals_agree_with_the_pmus_and_are_saved(tmp_path, engine):
    events = [fault(7), cosim.GeneratorTrip(bus=3, at=0.4)]
    result = simulate(
        engine=engine, duration=0.5, events=events, record=["gen2.*", "GEN3.exciter.vr"], estimators=[]
    )
    data = cosim.load(result.save(tmp_path / "out")).data
    own = data.signal.to_pandas()
    assert [name for name in own if name.startswith("gen3")] == ["gen3.vr"] and own["gen3.vr"][
        0.4:
    ].isna().all()
    np.testing.assert_allclose(own["gen2.vt"], data.vm.sel(bus=2), atol=1e-5)
    np.testing.assert_allclose(own["gen2.pe"], data.clean.sel(channel="gen2.p"), atol=1e-5)
    np.testing.assert_array_equal(own["gen2.vr"], data.truth.sel(generator="gen2", state="vr"))
    assert "signal" not in simulate(duration=0.1, estimators=[]).data


def test_an_unknown_signal_is_refused_with_a_near_one():
    with pytest.raises(cosim.InputError, match=r"record\[1\]: no device has a signal 'gen2.edf'.*gen2.e"):
        simulate(record=["gen1.*", "gen2.edf"])


@pytest.mark.parametrize("words", [["modes"], ["modes", "--json"], ["cct", "--bus", 7]])
def test_modes_and_clearing_times_show_the_cases_notes(tmp_path, command, words):
    folder = edited_case(tmp_path)
    (folder / "exciters.csv").write_text(
        "gen,model,TA_TB,TB,K,TE,TEE,EMIN,EMAX\n2,SEXS,.2,10,100,.1,.1,-4,5\n"
    )
    status, printed = command(words[0], folder, *words[1:])
    assert status == 0 and "SEXS has no parameter TEE; those values were not used." in printed
