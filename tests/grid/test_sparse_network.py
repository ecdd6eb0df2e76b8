import shutil
import tracemalloc
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from common import scenario
from large_grids import chain
from scipy.sparse import csr_array
from scipy.sparse.csgraph import shortest_path

import cosim
from cosim.figures.positions import automatic_positions
from cosim.figures.report import render
from cosim.grid.network import powerflow
from cosim.loop import Loop

TEXAS = Path(__file__).parents[3] / "shared" / "samples" / "psse" / "texas2000" / "ACTIVSg2000.RAW"


def flat(schedule):
    return replace(schedule, voltage=np.where(schedule.kind == powerflow.PQ, 1, abs(schedule.voltage)) + 0j)


def test_the_sparse_admittance_is_the_dense_one_with_a_fixed_pattern():
    network, random = cosim.load_case("ieee68").network, np.random.default_rng(0)
    network = replace(network, tap=network.tap * np.exp(0.1j * random.random(len(network.tap))))
    closed, shunt = random.random(len(network.start)) < 0.5, 1j * random.random(68)
    network.sparse_admittance(closed).eliminate_zeros()
    matrix = network.sparse_admittance(closed, shunt)
    np.testing.assert_allclose(matrix.toarray(), network.admittance(closed) + np.diag(shunt), atol=1e-11)
    np.testing.assert_array_equal(matrix.indices, network.sparse_admittance().indices)


@pytest.mark.parametrize("name", ["ieee9", "ieee39", "ieee68"])
def test_the_sparse_power_flow_balances_the_dense_equations(name, monkeypatch):
    case = cosim.load_case(name)
    dense = case.initial.voltage
    monkeypatch.setattr(powerflow, "_MOST_DENSE_BUSES", 0)
    monkeypatch.setattr(powerflow, "_ITERATIONS", 7)  # only the true Jacobian converges so soon
    voltage, generation = powerflow.solve(case.network, case.schedule)
    np.testing.assert_allclose(voltage, dense, rtol=0, atol=1e-10)
    sent = voltage * (case.network.admittance() @ voltage).conj()
    np.testing.assert_allclose(sent, generation - case.schedule.load, rtol=0, atol=1e-9)


def test_20000_buses_solve_from_a_flat_start_in_little_memory():
    case = chain("ieee68", 294)
    tracemalloc.start()
    voltage = powerflow.solve(case.network, flat(case.schedule))[0]
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    np.testing.assert_allclose(voltage, case.schedule.voltage, atol=1e-5)
    assert peak < 100e6


def test_a_large_grid_with_no_solution_says_so():
    case = chain("ieee39", 10)
    with pytest.raises(cosim.InputError, match="does not converge"):
        powerflow.solve(case.network, replace(case.schedule, load=3 * case.schedule.load))


@pytest.mark.skipif(not TEXAS.exists(), reason="needs the shared samples")
def test_texas_reaches_its_stored_voltages_from_a_flat_start(tmp_path):
    case = cosim.load_case(shutil.copy(TEXAS, tmp_path))
    voltage, stored = powerflow.solve(case.network, flat(case.schedule))[0], case.schedule.voltage
    turn = np.exp(1j * np.angle(stored[case.schedule.kind == powerflow.SLACK]))
    assert abs(voltage * turn - stored).max() < 2e-3


def test_a_large_layout_follows_the_distances_in_the_grid():
    network = chain("ieee39", 10).network
    points = automatic_positions(392, network.start, network.end)  # two buses have no branch
    links = csr_array((np.ones(len(network.start)), (network.start, network.end)), shape=(390, 390))
    apart = np.linalg.norm(points[:390, None] - points[:390], axis=2)
    assert np.isfinite(points).all() and len(np.unique(points.round(6), axis=0)) == 392
    assert np.corrcoef(apart.ravel(), shortest_path(links, directed=False).ravel())[0, 1] > 0.75


def test_the_report_of_a_huge_grid_says_what_it_leaves_out():
    run = cosim.run(scenario(duration=0.1, estimators=[]))
    data = run.data.isel(bus=np.arange(3001) % 9).assign_coords(bus=np.arange(1, 3002))
    data["vm"][-1, 2999] = 0.5
    page = render(data, run.metrics)
    assert "diagram is left out" in page and 'id="diagram"' not in page
    assert "the 300 of 3001 that move most" in page and '"bus3000"' in page


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"method": "wls"}, "up to 3000 buses"),
        ({"method": "pca_ekf"}, "up to 3000 buses"),
        ({"method": "kf"}, "up to 500 buses"),
        ({"method": "two_stage"}, "up to 500 buses"),
        ({"method": "ekf", "prefilter": {}}, "up to 6000 channels"),
    ],
)
def test_dense_estimators_refuse_a_huge_grid(keys, message):
    with pytest.raises(cosim.InputError, match=message):
        Loop(scenario(scada={}, estimators=[keys]), chain("ieee39", 77))
