"""No record of a DYR file is dropped or replaced without a word."""

import shutil

import pytest
from bench import typical
from common import DATA

import cosim

INFINITE = "1 'GENCLS' 1 0 0 /\n"
MACHINE = "2 'GENROU' 1 6 .05 .8 .06 4 0 1.8 1.7 .3 .55 {} .15 0 0 /\n"
ROUND = INFINITE + MACHINE.format(0.25)
EXCITER = "2 'SEXS' 1 .2 10 100 .1 -4 5 /"


@pytest.fixture
def load(tmp_path):
    """On a grid whose unit at bus 2 has a ZSORCE of 0.25."""

    def loaded(text, **keys):
        shutil.copy(DATA / "devices" / "esac6a-lead-lag.raw", tmp_path / "grid.raw")
        (tmp_path / "grid.dyr").write_text(text, encoding="utf-8")
        return cosim.load_case(tmp_path / "grid.raw", **keys)

    return loaded


def noted(case, text):
    return [note for note in case.notes if text in note]


def models(case):
    return [device.model for device in case.devices if device.generator == 1]


def test_a_source_reactance_that_is_not_the_machines_gets_one_note(load):
    assert not noted(load(ROUND), "ZSORCE") and not noted(load(INFINITE + MACHINE.format(0.251)), "ZSORCE")
    case = load(MACHINE.format(0.2) + MACHINE.format(0.22).replace("2", "1", 1))
    (note,) = noted(case, "ZSORCE")
    assert "bus 2 unit '1' (0.25 against 0.2)" in note and "bus 1 unit '1'" in note
    assert case.device(1, "machine").parameters["xd2"] == 0.2


def test_controls_with_no_machine_are_named(load):
    assert noted(load(INFINITE + EXCITER), "no machine or inverter model: SEXS of bus 2 unit '1'")


def test_a_record_after_a_slash_gets_a_note_and_a_comment_does_not(load):
    case = load(f"{ROUND.rstrip()} {EXCITER}\n")
    assert models(case) == ["GENROU"] and noted(case, "Line 2 of grid.dyr has a record after a slash")
    for comment in (f"\n/ {EXCITER}", " 2 NORTH 230 kV", " 2 units, see a/b"):
        assert not noted(load(ROUND.rstrip() + comment), "after a slash")


@pytest.mark.parametrize("name", ["'sexs'", '"SEXS"', "SEXS", "‘SEXS’"])
def test_a_missing_slash_hides_no_record(load, name):
    text = ROUND + "2 'PSS9Z' 1 1 2 3\n" + EXCITER.replace("'SEXS'", name)
    assert models(load(text, skip_unsupported=True)) == ["GENROU", "SEXS"]


def test_a_second_record_of_one_kind_is_refused(load):
    with pytest.raises(cosim.InputError, match=r"line 4: .*bus 2 has both SEXS and SEXS"):
        load(f"{ROUND}{EXCITER}\n{EXCITER}")


def test_a_user_model_is_named_with_or_without_a_unit(load):
    with pytest.raises(cosim.InputError, match=r"1 MYEXC \(user model\) and 1 MYPLANT \(user model\)"):
        load(ROUND + "2 'USRMDL' 1 'MYEXC' 4 0 0 1 0 0 5 /\n2 'USRBUS' 'MYPLANT' 504 0 0 1 0 0 5 /\n")


FLAGS = {
    "REGCA1": 1,
    "REECA1": 6,
    "REECB1": 5,
    "REPCA1": 7,
    "WTDTA1": 0,
    "WTARA1": 0,
    "WTPTA1": 0,
    "WTTQA1": 1,
}


def fields(name):
    return " ".join(map(str, typical(name).values()))


def as_user_model(name, spelling=None):
    counts = f"{FLAGS[name]} {len(typical(name)) - FLAGS[name]}"
    return f"2 'USRMDL' 1 '{spelling or name[:-1] + 'U1'}' 101 1 {counts} 3 4\n{fields(name)} /\n"


@pytest.mark.parametrize(("without", "plant"), [("REECA1", "REPCAU1"), ("REECB1", "repctau1")])
def test_the_user_model_spellings_are_the_librarys_models(load, without, plant):
    names = [name for name in FLAGS if name != without]
    case = load(
        INFINITE + "".join(as_user_model(name, plant if name == "REPCA1" else None) for name in names)
    )
    assert {d.model: d.parameters for d in case.devices if d.generator == 1} == {n: typical(n) for n in names}
    assert models(load(f"{INFINITE}2 'REGCAU1' 1 {fields('REGCA1')} /")) == ["REGCA1"]


def test_a_user_model_must_have_the_values_that_it_counts(load):
    with pytest.raises(cosim.InputError, match="line 2: REGCAU1 counts 15 flags and parameters, and has 14"):
        load(INFINITE + as_user_model("REGCA1").replace(" 0 /", " /"))


def test_pss2b_is_read_in_the_order_of_psse(load):
    tail = "0.11 0.12 0.13 0.14 0.15 0.16 0.08 -0.07 1.25 -1.2 0.1 -0.05"
    case = load(f"{ROUND}{EXCITER}\n2 'PSS2B' 1 1 0 3 0 5 1 10 10 0 10 0 10 0.9 1 0.5 0.1 20 {tail} /")
    names = ["T1", "T2", "T3", "T4", "T10", "T11", "VS1MAX", "VS1MIN", "VS2MAX", "VS2MIN", "VSTMAX", "VSTMIN"]
    assert [case.device(1, "stabiliser").parameters[name] for name in names] == list(map(float, tail.split()))
