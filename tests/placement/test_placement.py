import itertools
import json
from pathlib import Path

import numpy as np
import pytest
from common import simulate
from study_placement import share_beaten

import cosim
from cosim.analysis.placement.covering import reach
from cosim.analysis.placement.critical import usual_meters
from cosim.pmu.channels import Channels, catalogue, pmu_channels
from cosim.pmu.equations import NetworkEquations
from cosim.pmu.settings import scada_meters
from cosim.reading.cases.load import load_case


def jacobian(case, channels):
    return NetworkEquations(case, channels).evaluate(case.initial.voltage, case.network.closed)[1]


def critical_by_rank(rows):
    rank = np.linalg.matrix_rank(rows, tol=1e-7)
    return [k for k in range(len(rows)) if np.linalg.matrix_rank(np.delete(rows, k, axis=0), tol=1e-7) < rank]


def with_pmus(case, meters, buses):
    channels = Channels(
        [*meters, *pmu_channels(case, tuple(map(case.network.bus_index, buses)), "rectangular")]
    )
    return jacobian(
        case, channels.subset(np.flatnonzero(channels.is_scada | ~np.isin(channels.quantity, ["p", "q"])))
    )


def test_the_jacobian_matches_finite_differences():
    case = load_case("ieee39")
    equations, closed = NetworkEquations(case, catalogue(case)), case.network.closed
    state = np.concatenate([np.angle(case.initial.voltage), np.abs(case.initial.voltage)])
    state += np.random.default_rng(0).normal(0, 0.02, 78)

    def at(x):
        return equations.evaluate(x[39:] * np.exp(1j * x[:39]), closed)

    numeric = np.array([(at(state + step)[0] - at(state - step)[0]) / 2e-7 for step in 1e-7 * np.eye(78)]).T
    np.testing.assert_allclose(
        at(state)[1][equations.usable], numeric[equations.usable], atol=1e-4, rtol=1e-5
    )


@pytest.mark.parametrize(("name", "least"), [("ieee9", 3), ("ieee39", 13), ("ieee68", 23)])
def test_observability_gives_the_known_minimum(name, least):
    case, buses = load_case(name), cosim.place(name).buses
    assert len(buses) == least
    assert np.linalg.matrix_rank(with_pmus(case, [], buses)) == 2 * len(case.buses)


@pytest.mark.parametrize("redundant", [False, True])
@pytest.mark.parametrize("zero_injection", [False, True])
def test_options_match_a_search_of_every_set(zero_injection, redundant):
    case = load_case("ieee9")
    kirchhoff = case.network.admittance()[[3, 6, 8] if zero_injection else []]

    def observes(buses):
        known = np.eye(9)[reach(case.network)[np.array(buses, int) - 1].any(axis=0)]
        return np.linalg.matrix_rank(np.vstack([known, kirchhoff])) == 9

    def enough(buses):
        return all(map(observes, itertools.combinations(buses, len(buses) - redundant)))

    sets = (
        buses for size in range(2, 10) for buses in itertools.combinations(range(1, 10), size) if 1 in buses
    )
    placed = cosim.place(case, zero_injection=zero_injection, redundant=redundant, existing=[1]).buses
    assert 1 in placed and enough(placed) and len(placed) == len(next(filter(enough, sets)))


@pytest.mark.parametrize(
    ("name", "meters"),
    [
        ("ieee9", None),
        ("ieee39", None),
        ("ieee9", ["bus1.vm", "line1-4.*", "line4-*", "line5-7.*", "bus[2368].[pq]"]),
    ],
)
def test_critical_meters_agree_with_a_rank_test_and_the_fewest_pmus_leave_none(name, meters):
    case, placed = load_case(name), cosim.place(name, "critical", meters=meters)
    channels = scada_meters(case, meters) if meters else usual_meters(case)
    assert (
        placed.critical == tuple(channels.names[k] for k in critical_by_rank(jacobian(case, channels))) != ()
    )

    def cured(buses):
        return min(critical_by_rank(with_pmus(case, channels, buses)), default=np.inf) >= len(channels)

    assert cured(placed.buses)
    if name == "ieee9":
        assert not any(map(cured, itertools.combinations(range(1, 10), len(placed.buses) - 1)))


def test_pca_sites_beat_random_ones_on_new_disturbances():
    assert share_beaten("ieee39", 3, with_currents=False, sets=100) >= 0.95


def test_pca_places_pmus_among_inverters():
    assert len(cosim.place("ieee39-inverters", "pca", count=6).buses) == 6


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["--forbidden", "1,4"], "no placement observes bus 1"),
        (["--existing", "12"], "existing: ieee9 has no bus 12"),
        (["--method", "pca"], "pca needs a count"),
        (["--method", "pca", "--count", "10"], "10 is not between"),
        (
            ["--method", "critical", "--meters", "bus1.vm,line1-4.*,line4-*"],
            "bus 2, 3, 7, 8 and 9 unobservable",
        ),
    ],
)
def test_an_impossible_placement_is_explained(command, options, message):
    status, printed = command("place", "ieee9", *options)
    assert status == 2 and message in printed


def test_the_command_and_a_scenario_agree(command):
    buses = json.loads(command("place", "ieee9", "--json", "--plot", "sites.svg")[1])["buses"]
    channels = simulate(pmu={"buses": "observability"}, estimators=[]).data.channel.values
    assert [name for name in channels if name.endswith(".vm")] == [f"bus{bus}.vm" for bus in buses]
    assert "<svg" in Path("sites.svg").read_text()


def test_scada_scans_at_its_own_rate_and_can_be_corrupted():
    late = {"type": "scale", "channels": "scada.bus5.p", "factor": 2, "start": 0.4}
    data = simulate(scada={"period": 0.25, "channels": ["bus5.*"]}, corruptions=[late], estimators=[]).data
    scans = data.sel(channel="scada.bus5.p").dropna("time", subset=["measured"])
    assert scans.time.values.tolist() == [0, 0.26, 0.5, 0.76, 1.0] and int(data.corrupted.sum()) == 3
    assert scans.measured.values == pytest.approx([-1.25, -1.25, -2.5, -2.5, -2.5], rel=0.05)


def test_an_error_on_a_critical_meter_is_found_only_after_placement():
    placed, meters = cosim.place("ieee9", "critical"), usual_meters(load_case("ieee9")).names
    assert "scada.line2-7.p" in placed.critical

    def found(buses):
        gross = {"type": "offset", "channels": "scada.line2-7.p", "value": 0.5, "start": 0.5}
        keys = {
            "scada": {"period": 0.1, "channels": meters},
            "corruptions": [gross],
            "estimators": [{"method": "wls"}],
        }
        data = simulate(pmu={"buses": buses}, **keys).data
        return data.flagged[0].values[data.corrupted.values].mean()

    assert (found([]), found("critical")) == (0, 1)
