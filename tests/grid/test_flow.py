"""The power flow's tables, the nose curve, and outages."""

import json
import math
import os
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from common import DATA, SHARED, edited_case, fault, simulate

import cosim

TWO_BUSES = """function mpc = two
mpc.baseMVA = 100;
mpc.bus = [
1 3 0 0 0 0 1 1.05 0 230 1 1.1 0.9;
2 1 {p} {q} 0 0 1 1 0 230 1 1.1 0.9;
];
mpc.gen = [
1 0 0 999 -999 1.05 100 1 999 0;
];
mpc.branch = [
1 2 0.02 0.2 0 80 0 0 0 0 1 -360 360;
];
"""


def two_buses(folder, p=100, q=30):
    (path := folder / "two.m").write_text(TWO_BUSES.format(p=p, q=q))
    return path


def closed_form(p, q):
    """E² / (2·(|Z|·|S| + R·P + X·Q))"""
    return 1.05**2 / (2 * (math.hypot(0.02, 0.2) * math.hypot(p, q) + 0.02 * p + 0.2 * q) / 100)


def with_limits(most):
    case = cosim.load_case("ieee9")
    limits = np.array([[-9, 9], [-1, most], [-1, most]])
    by_bus = np.zeros((9, 2))
    by_bus[case.generator_bus] = limits
    return replace(case, reactive_range=limits, schedule=replace(case.schedule, reactive_range=by_bus))


@pytest.mark.parametrize("case", ["ieee9", "ieee39", "ieee68"])
def test_the_tables_are_the_published_ones_to_their_printed_digits(case):
    if not (path := (SHARED / "casedata" if case == "ieee68" else DATA) / case / "powerflow.csv").exists():
        pytest.skip("this solution is another project's sample")
    printed, found = pd.read_csv(path, dtype=str), cosim.power_flow(case).buses
    for theirs, ours in {
        "v_pu": "vm",
        "angle_deg": "va",
        "p_gen_mw": "p_gen_mw",
        "q_gen_mvar": "q_gen_mvar",
    }.items():
        digits = printed[theirs].str.partition(".")[2].str.len().max()
        expected = printed[theirs].astype(float)
        np.testing.assert_allclose(
            found.loc[printed.bus.astype(int), ours], expected, rtol=0, atol=0.5001 * 10.0**-digits
        )


@pytest.mark.parametrize("case", ["ieee9", "kundur", "ieee39-inverters"])
def test_every_bus_balances(case):
    flow = cosim.power_flow(case, outages=["8-9"])
    for name in ("p_{}_mw", "q_{}_mvar"):
        ends = (flow.branches.groupby(f"{end}_bus")[name.format(end)].sum() for end in ("from", "to"))
        net = (
            flow.buses[name.format("gen")]
            - flow.buses[name.format("load")]
            - flow.buses[name.format("shunt")]
        )
        np.testing.assert_allclose(pd.concat(ends).groupby(level=0).sum()[net.index], net, atol=1e-6)
    assert flow.generators.p_mw.sum() - flow.buses.p_load_mw.sum() == pytest.approx(flow.losses)
    assert not flow.branches.loc["8-9", ["closed", "p_from_mw"]].any()


@pytest.mark.parametrize(("p", "q"), [(100, 30), (100, -30), (0.5, 0), (0, 20), (400, 100)])
def test_the_nose_of_two_buses_is_the_closed_form(tmp_path, p, q):
    curve = cosim.pv_curve(two_buses(tmp_path, p, q))
    assert curve.nose == pytest.approx(closed_form(p, q), rel=1e-8) and curve.weakest == 2
    assert curve.table.bus2.iloc[-1] < 0.8 * curve.table.bus2[curve.table.factor.argmax()]
    assert any("past the nose" in note for note in curve.notes) == (curve.nose < 1)


@pytest.mark.parametrize(("most", "limits"), [(9, False), (0.3, True), (1.0, True)])
def test_the_power_flow_solves_up_to_the_nose_and_no_further(most, limits):
    case = with_limits(most)
    curve = cosim.pv_curve(case, reactive_limits=limits)
    middle = curve.table.iloc[curve.table.factor.argmax() * 2 // 3]

    def flow(factor):
        return cosim.power_flow(case, overrides={"load": {"factor": factor}}, reactive_limits=limits)

    np.testing.assert_allclose(flow(middle.factor).buses.vm, middle.iloc[2:], atol=1e-6)
    assert (flow(0.999 * curve.nose).generators.limit == "at q_max").sum() == len(curve.limits) >= limits
    with pytest.raises(cosim.InputError, match="does not converge"):
        flow(1.001 * curve.nose)


def test_no_solution_says_where_and_how_far(tmp_path):
    with pytest.raises(cosim.InputError, match=f"unbalanced at bus 2.* up to {closed_form(400, 100):.1%}"):
        cosim.power_flow(two_buses(tmp_path, 400, 100))


def test_ratings_and_generators_without_models(tmp_path):
    flow = cosim.power_flow(two_buses(tmp_path))
    assert flow.branches.loading["1-2"] == pytest.approx(
        math.hypot(*flow.generators.loc["gen1", ["p_mw", "q_mvar"]]) / 80
    )


def test_the_commands(command, tmp_path):
    status, printed = command("flow", "ieee9", "--plot", "flow.png")
    assert status == 0 and "0.9956" in printed and "losses 4.64 MW" in printed
    status, printed = command("flow", "ieee9", "--outages", "5-7,gen3", "--json")
    assert [row["generator"] for row in json.loads(printed)["generators"]] == ["gen1", "gen2"]
    status, printed = command("pv", "ieee9", "--buses", "5", "--plot", "pv.png")
    assert status == 0 and f"{cosim.pv_curve('ieee9', [5]).nose:.4f} times" in printed
    for study in (["modes"], ["place", "--redundant"], ["cct", "--bus", "7"]):
        assert (
            command(study[0], "ieee9", *study[1:], "--outages", "4-6")[1]
            != command(study[0], "ieee9", *study[1:])[1]
        )


@pytest.mark.parametrize("engine", ["fast", "andes"])
def test_a_run_with_outages_starts_at_rest_on_their_power_flow(engine):
    outages, entered = ["16-15", "GEN34"], [{"method": "robust"}, {"method": "ekf", "model": "grid"}]
    data = simulate("ieee39", outages=outages, engine=engine, duration=0.3, estimators=entered).data
    flow = cosim.power_flow("ieee39", outages=outages)
    np.testing.assert_allclose(data.vm[-1], flow.buses.vm, atol=1e-6)
    assert "gen34" not in data.generator and flow.buses.p_gen_mw[31] > 1000 and flow.buses.q_gen_mvar[34] == 0
    assert np.abs(data.clean.sel(channel="line34-20.im")).max() < 1e-6
    assert np.abs(data.estimate - data.truth).sel(state="delta").isel(time=-1).max() < 0.01


def test_an_outage_is_the_case_without_that_row(tmp_path):
    folder = edited_case(tmp_path)
    branches = pd.read_csv(folder / "branches.csv")
    branches[
        (branches.from_bus + branches.to_bus != 12) | (abs(branches.from_bus - branches.to_bus) != 2)
    ].to_csv(folder / "branches.csv", index=False)
    ours, theirs = cosim.modes("ieee9", outages=["5-7"]), cosim.modes(folder)
    np.testing.assert_allclose(ours.table.frequency, theirs.table.frequency)


def test_a_unit_of_a_plant_leaves_the_others_their_names_and_outputs():
    case = cosim.load_case("ieee9")
    twin = [replace(device, generator=3) for device in case.devices if device.generator == 1]
    parts = {"generator_bus": np.array([0, 1, 2, 1]), "share": np.array([1, 0.25, 1, 0.75]) * (1 + 1j)}
    plant = replace(
        case, rating=case.rating[[0, 1, 2, 1]], devices=(*case.devices, *twin), reactive_range=None, **parts
    )
    smaller = cosim.load_case(plant, outages=["gen2"])
    flow = cosim.power_flow(smaller)
    assert flow.generators.p_mw["gen2_2"] == pytest.approx(0.75 * 163) and flow.buses.vm[2] == pytest.approx(
        1.025
    )
    assert smaller.generator_index(2, 2) == 2


def test_the_largest_plant_takes_over_from_the_slack():
    flow = cosim.power_flow("ieee9", outages="gen1")
    assert flow.buses.type[2] == "slack" and "bus 2, the largest plant" in flow.notes[-1]


def test_a_line_that_is_out_can_be_closed_and_the_assumed_case_shares_the_outage():
    keys = {"outages": ["15-16", "gen34"], "assumed": {"case": "ieee39-detailed"}, "duration": 0.2}
    data = simulate("ieee39", events=[cosim.LineClose(line="15-16", at=0.1)], **keys).data
    assert data.vm.sel(bus=15)[-1] > data.vm.sel(bus=15)[0] + 0.02


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"outages": ["4-5", "5-7"]}, "The island is bus 5, with 125 MW of load"),
        ({"outages": ["2-7"]}, 'island is bus 2, with gen2.*take out "gen2"'),
        ({"outages": ["4-9"]}, "outages: ieee9 has no line 4-9"),
        ({"outages": ["gen4"]}, "no 'gen4'. Did you mean"),
        ({"outages": ["gen1", "gen2", "gen3"]}, "no generator would be left"),
        ({"outages": ["gen3"], "events": [cosim.GeneratorTrip(bus=3, at=0.1)]}, "gen3 is out of service"),
        ({"outages": ["5-7"], "events": [fault(None, line="5-7")]}, "open"),
    ],
)
def test_mistakes(keys, message):
    with pytest.raises(cosim.InputError, match=message):
        simulate(**keys)


def test_a_file_is_read_once_and_again_when_it_changes(tmp_path):
    path = two_buses(tmp_path)
    first, stamp = cosim.load_case(path), path.stat()
    assert cosim.load_case(path).initial is first.initial
    os.utime(two_buses(tmp_path, p=150), ns=(stamp.st_atime_ns, stamp.st_mtime_ns))
    assert cosim.power_flow(path).buses.p_load_mw[2] == 150


def test_a_folder_is_read_once_and_again_when_a_table_or_its_name_changes(tmp_path):
    folder = edited_case(tmp_path)
    first = cosim.load_case(folder)
    assert cosim.load_case(folder) is first
    (folder / "case.toml").write_text("frequency = 50")
    assert cosim.load_case(folder).frequency == 50
    (folder / "governors.csv").rename(folder / "governor.csv")
    assert "governor.csv is not read" in " ".join(cosim.load_case(folder).notes)


def test_a_scenarios_own_case_is_started_once_and_again_when_it_changes():
    def case(**keys):
        return cosim.Simulation(cosim.Scenario(case="ieee9", engine="fast", estimators=[], **keys)).case

    first = case(overrides={"gen2.H": 5.0}, outages=["4-5"])
    assert case(overrides={"gen2.H": 5.0}, outages=["4-5"], seed=1) is first
    assert case(overrides={"gen2.H": 5.0}).network.closed.all()
    assert case(overrides={"gen2.H": 5.5}, outages=["4-5"]).machines["H"][1] == 5.5
