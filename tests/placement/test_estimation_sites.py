"""Placement by the error that the whole-grid estimator is left with."""

import itertools
import json
import shutil

import numpy as np
import pytest
from common import DATA, simulate
from large_grids import chain

import cosim


def total(buses, case="ieee9"):
    return float((cosim.expected_error(case, buses) ** 2).mean() ** 0.5)


@pytest.mark.parametrize(("buses", "least"), [([6, 8], 0.5), ([2], 0.3)])
def test_the_expected_error_is_that_of_the_estimators_first_frame(buses, least):
    """Over many wrong models. It doubts the voltage set-points too, so it overstates an unseen machine's."""
    keys = {
        "duration": 0.02,
        "pmu": {"buses": buses, "model": "field"},
        "assumed": {"parameter_error": 0.1, "exact": ["xq"], "dispatch_error": 0.05},
        "estimators": [{"model": "grid"}],
    }
    runs = (simulate(**keys, seed=seed).data.sel(state="delta") for seed in range(20))
    errors = np.array([(data.estimate[0, 0] - data.truth[0]).values for data in runs])
    assert (
        (np.sqrt(np.mean(errors**2, axis=0)) / cosim.expected_error("ieee9", buses)).between(least, 1.5).all()
    )


@pytest.mark.parametrize(("count", "existing", "forbidden"), [(1, [], []), (3, [], []), (3, [1], [7, 8])])
def test_the_search_finds_the_best_of_every_set(count, existing, forbidden):
    case = cosim.load_case("ieee9")
    sets = itertools.combinations(sorted(set(range(1, 10)) - set(forbidden)), count)
    best = min(total(buses, case) for buses in sets if set(existing) <= set(buses))
    placed = cosim.place(case, "estimation", count=count, existing=existing, forbidden=forbidden)
    assert set(existing) <= set(placed.buses) and not set(forbidden) & set(placed.buses)
    assert len(placed.buses) == count and total(placed.buses, case) == pytest.approx(best, rel=0.02)


def test_a_pmu_more_helps_every_machine_and_most_the_one_it_is_at():
    few, more, every = (cosim.expected_error("ieee39", buses) for buses in ([6, 16], [6, 16, 38], "all"))
    assert (every < more).all() and (more < few).all() and (few / more).idxmax() == "gen38"
    assert cosim.expected_error("ieee39", "generators").equals(cosim.expected_error("ieee39", range(30, 40)))


def test_only_units_with_an_angle_are_listed():
    case = cosim.load_case("ieee39-inverters")
    following = np.array(case.generators)[case.following]
    assert following.size and set(cosim.expected_error(case, [16]).index) == {*case.generators} - {*following}


def test_the_command_a_scenario_and_the_plot_agree(command):
    placed = cosim.place("ieee9", "estimation", count=2)
    options = ("place", "ieee9", "--method", "estimation", "--count", "2")
    printed = json.loads(command(*options, "--json")[1])
    assert tuple(printed["buses"]) == placed.buses
    assert printed["expected"] == pytest.approx(placed.expected.to_dict())
    assert f"Expected RMS error of delta: {total(placed.buses):.4f} rad" in command(*options)[1]
    data = simulate(pmu={"buses": {"method": "estimation", "count": 2}}, duration=0.1).data
    assert [name for name in data.channel.values if name.endswith(".vm")] == [
        f"bus{b}.vm" for b in placed.buses
    ]
    assert np.isfinite(data.estimate.sel(state="delta")).all()
    assert [bar.get_height() for bar in placed.plot().axes[1].patches] == placed.expected.tolist()


def test_a_case_with_no_dynamics_is_refused_and_still_drawn(tmp_path):
    raw = shutil.copy(DATA / "devices" / "esdc2a-note.raw", tmp_path)
    for call in (lambda: cosim.place(raw, "estimation", count=1), lambda: cosim.expected_error(raw, "all")):
        with pytest.raises(cosim.InputError, match="dynamic"):
            call()
    assert len(cosim.place(raw).plot().axes) == 1


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: cosim.place("ieee9", "estimation"), "estimation needs a count"),
        (lambda: cosim.place("ieee9", "estimation", count=10), "10 is not between"),
        (lambda: cosim.place(chain("ieee39", 8), "estimation", count=3), "up to 300 buses"),
        (lambda: cosim.expected_error("ieee9", [12]), "buses: ieee9 has no bus 12"),
        (lambda: cosim.expected_error("ieee9", []), "list the number of each bus"),
        (lambda: cosim.expected_error("ieee9", 4), "a list of bus numbers"),
    ],
)
def test_bad_input_is_explained(call, message):
    with pytest.raises(cosim.InputError, match=message):
        call()
