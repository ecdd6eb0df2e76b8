import json
from dataclasses import replace

import numpy as np
import pytest
from large_grids import chain

import cosim
from cosim.analysis.placement import blind, covering, observability, sites
from cosim.grid.network.powerflow import PQ

OPTIONS = [(False, False), (False, True), (True, False), (True, True)]


@pytest.fixture(autouse=True)
def forget_placements():
    sites._search.cache_clear()
    yield
    sites._search.cache_clear()


def enough(case, buses, zero_injection, redundant):
    """By the rank of Kirchhoff's equations in the unseen voltages. Equal impedances could lower it by chance."""
    network, schedule = case.network, case.schedule
    unequal = network.impedance * np.random.default_rng(0).uniform(0.5, 2, len(network.start))
    admittance = replace(network, impedance=unequal).admittance()
    kirchhoff = admittance[(schedule.kind == PQ) & (schedule.load == 0) & zero_injection]
    sees = admittance[np.isin(case.buses, buses)] != 0
    views = sees.sum(axis=0)
    return all(
        not unseen.any() or (zero_injection and np.linalg.matrix_rank(kirchhoff[:, unseen]) == unseen.sum())
        for unseen in (views - sees == 0 if redundant else [views == 0])
    )


@pytest.mark.parametrize(("zero_injection", "redundant"), OPTIONS)
def test_the_steps_for_large_grids_find_the_same_minimum(zero_injection, redundant, monkeypatch):
    case = cosim.load_case("ieee68")
    keys = {"zero_injection": zero_injection, "redundant": redundant, "existing": [53], "forbidden": [16, 1]}
    least = len(cosim.place(case, **keys).buses)
    sites._search.cache_clear()
    for module in (blind, covering, observability):
        monkeypatch.setattr(module, "SMALL_GRID", 0)
    placed = cosim.place(case, **keys)
    assert len(placed.buses) == placed.at_least == least
    assert 53 in placed.buses and not {1, 16} & set(placed.buses)
    assert enough(case, placed.buses, zero_injection, redundant)


@pytest.mark.parametrize(("zero_injection", "redundant"), OPTIONS)
def test_with_no_time_the_placement_is_enough_and_not_called_least(zero_injection, redundant, monkeypatch):
    monkeypatch.setattr(sites, "TIME_LIMIT", 0.0)
    case = chain("ieee68", 3)
    with pytest.warns(UserWarning, match="not proved to be the fewest"):
        placed = cosim.place(
            case, zero_injection=zero_injection, redundant=redundant, existing=[53], forbidden=[116]
        )
    assert placed.at_least < len(placed.buses) and 53 in placed.buses and 116 not in placed.buses
    assert enough(case, placed.buses, zero_injection, redundant)


def test_districts_improve_a_placement_that_is_not_proved(monkeypatch):
    case = chain("ieee39", 4)
    everywhere = covering.Sites(np.zeros(156, bool), np.ones(156, bool))
    hasty = observability.observability(case, everywhere, True, False, 0.0)
    monkeypatch.setattr(observability, "_PROVING_SHARE", 0.0)
    monkeypatch.setattr(observability, "_DISTRICT", 40)
    ticks = iter(range(0, 10_000, 20))  # a clock that allows a few districts, whatever the machine
    monkeypatch.setattr(observability, "time", type("Clock", (), {"monotonic": lambda: next(ticks)}))
    better = observability.observability(case, everywhere, True, False, 2000.0)
    assert better.at_least < better.count < hasty.count
    assert enough(case, case.buses[better.chosen], True, False)


def test_the_command_says_when_a_count_is_not_proved(command, monkeypatch):
    assert "not proved" not in command("place", "ieee68")[1]
    sites._search.cache_clear()
    monkeypatch.setattr(sites, "TIME_LIMIT", 0.0)
    status, printed = command("place", "ieee68")
    assert status == 0 and printed.count("not proved to be the fewest") == 1
    found = json.loads(command("place", "ieee68", "--json")[1])
    assert found["at_least"] <= 23 <= len(found["buses"]) > found["at_least"]


@pytest.mark.parametrize("zero_injection", [False, True])
def test_an_impossible_placement_on_a_large_grid_is_explained(zero_injection):
    with pytest.raises(cosim.InputError, match="no placement observes bus 2"):
        cosim.place(chain("ieee39", 4), zero_injection=zero_injection, forbidden=range(201, 240))


@pytest.mark.parametrize(
    ("keys", "most"), [({"method": "critical"}, 3000), ({"method": "pca", "count": 3}, 500)]
)
def test_dense_methods_refuse_a_huge_grid(keys, most):
    with pytest.raises(cosim.InputError, match=f"up to {most} buses"):
        cosim.place(chain("ieee39", 77), **keys)
