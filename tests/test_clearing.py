import json

import numpy as np
import pytest
from common import checked, fault, simulate

import cosim


@pytest.mark.parametrize(
    ("case", "name", "bus", "keys"),
    [
        ("ieee9", "bus 7 fault then 5-7 opened", 7, {"trip": "5-7"}),
        (
            "ieee9",
            "bus 7 fault then 5-7 opened; no governors",
            7,
            {"trip": "5-7", "overrides": {"governors": False}},
        ),
        ("ieee9", "bus 7 fault; no line opened", 7, {}),
        ("ieee39", "bus 16 fault", 16, {}),
        ("ieee39", "bus 16 fault; no governors", 16, {"overrides": {"governors": False}}),
        ("ieee68", "bus 29 fault", 29, {}),
    ],
)
def test_clearing_times_match_an_independent_model(case, name, bus, keys):
    assert cosim.cct(case, bus, **keys).seconds == pytest.approx(checked(case, name, "critical"), abs=0.003)


def test_the_classical_9_bus_limit_is_the_familiar_one():
    found = cosim.cct("ieee9", 7, trip="5-7", reactance=1e-6, window=2, overrides={"classical": True})
    assert found.seconds == pytest.approx(0.162, abs=0.003)


@pytest.mark.parametrize(("trip", "after"), [(None, 0.7), ("2-3_2", 0.95)])
def test_one_machine_matches_the_equal_area_formula(trip, after):
    terminal = 1.05 * np.exp(1j * np.arcsin(0.9 * 0.4 / 1.05))
    source = terminal + 0.3 * (terminal - 1) / 0.4
    start, peak = np.angle(source), abs(source) / after
    last = np.pi - np.arcsin(0.9 / peak)
    critical = np.arccos(0.9 / peak * (last - start) + np.cos(last))
    formula = np.sqrt(4 * 5 * (critical - start) / (2 * np.pi * 60 * 0.9))
    assert cosim.cct("smib", 2, trip=trip, reactance=1e-6).seconds == pytest.approx(formula, abs=0.001)


def test_faults_that_are_always_or_never_survived(command):
    assert cosim.cct("smib", 2, reactance=5).verdict == "always survived"
    status, printed = command(
        "cct", "smib", "--bus", 2, "--trip", "2-3", "--set", "line2-3_2.x_pu=1.5", "--json"
    )
    assert (status, json.loads(printed)) == (0, {"bus": 2, "seconds": None, "verdict": "never survived"})
    assert "no line 1-3" in command("cct", "smib", "--bus", 2, "--trip", "1-3")[1]


def test_the_ranking_is_sorted_and_halving_inertia_shortens_it():
    ranked = cosim.rank_faults("ieee9")
    assert ranked["seconds"].dropna().is_monotonic_increasing and sorted(ranked["bus"]) == list(range(1, 10))
    full, half = (
        cosim.cct("smib", 2, reactance=1e-6, overrides={"H": {"factor": f}}).seconds for f in (1, 0.5)
    )
    assert half == pytest.approx(full / np.sqrt(2), abs=0.0015)


@pytest.mark.parametrize(
    "overrides", [{"classical": True}, {"exciters": False, "gen2.R": 0.1, "line5-7.x_pu": 0.2}]
)
def test_overrides_act_alike_on_both_engines(overrides):
    keys = {"events": [fault(7)], "estimators": []}
    fast, andes = (
        simulate(engine=engine, overrides=overrides, **keys).data.truth for engine in ("fast", "andes")
    )
    np.testing.assert_allclose(andes, fast, atol=0.002)
    assert np.isnan(fast.sel(state="vr")).all() and float(fast.sel(state="efd").std("time").max()) < 1e-12


def test_an_override_equals_editing_the_table(tmp_path):
    from common import edited_case

    edited = simulate(edited_case(tmp_path, governors={"R": 0.02}, exciters={"KA": 50}), events=[fault(7)])
    np.testing.assert_allclose(
        simulate(overrides={"R": 0.02, "KA": 50}, events=[fault(7)]).data.truth, edited.data.truth
    )
    with pytest.raises(cosim.InputError, match="overrides.gen4.H: nothing is called 'gen4'"):
        simulate(overrides={"gen4": {"H": 1}})


def test_a_notebook_summary_keeps_names_as_text():
    page = simulate(events=[fault(7)], estimators=[{"name": "<script>"}])._repr_html_()
    assert "fault at bus 7" in page and "&lt;script&gt;" in page and "<script>" not in page
