"""The two-area case, forced oscillations, and the new events in datasets and at random."""

import numpy as np
import pytest
from common import exhaustive, simulate
from verify_random import compare

import cosim
from cosim.experiments.spec import load_spec
from cosim.grid.linear import linearise


def test_the_two_area_case_has_its_published_power_flow_and_modes():
    start = cosim.load_case("kundur").initial
    np.testing.assert_allclose(100 * start.power, [700 + 185j, 700 + 235j, 719 + 176j, 700 + 202j], atol=0.5)
    np.testing.assert_allclose(
        np.angle(start.voltage[:4], deg=True) - 6.8, [20.2, 10.5, -6.8, -17.0], atol=0.1
    )

    def swings(**overrides):
        table = cosim.modes(
            "kundur", loads={"current": 1, "q": {}}, overrides=overrides | {"governors": False}
        ).table
        return (
            table.query("swing_share > 0.3")
            .sort_values("frequency")[["frequency", "damping_ratio"]]
            .to_numpy()
        )

    np.testing.assert_allclose(
        swings(exciters=False), [[0.545, 0.032], [1.087, 0.072], [1.117, 0.072]], atol=0.015
    )
    assert swings(stabilisers=False)[0, 1] < 0 < 0.1 < swings()[0, 1]


@pytest.mark.parametrize(
    ("device", "shape", "frequency", "engine"),
    [
        ("governor", "sine", 0.63, "fast"),
        ("governor", "square", 0.5, "fast"),
        ("exciter", "sine", 1.25, "fast"),
        ("exciter", "square", 0.63, "fast"),
        ("exciter", "sine", 10, "fast"),
        ("exciter", "sine", 1.25, "andes"),
    ],
)
def test_the_amplitude_and_phase_are_the_linear_models(device, shape, frequency, engine):
    linear, amplitude = linearise(cosim.load_case("kundur")), {"governor": 0.1, "exciter": 0.002}[device]
    push = linear.b[:, 1] if device == "exciter" else (np.array(linear.names) == "gen2.valve") / 0.5
    response = np.linalg.solve(2j * np.pi * frequency * np.eye(len(push)) - linear.a, push)
    wanted = response[linear.names.index("gen2.omega")] * amplitude * (4 / np.pi if shape == "square" else 1)
    event = cosim.Oscillation(
        device=device, bus=2, at=0.0, frequency=frequency, amplitude=amplitude, shape=shape
    )
    duration = 30.0 if engine == "fast" else 6.0
    run = simulate("kundur", events=[event], engine=engine, duration=duration, estimators=[])
    speed = run.data.truth.sel(generator="gen2", state="omega", time=slice(duration / 2, None))
    turn, time = 2 * np.pi * frequency * speed.time.values, speed.time.values
    waves = [part(k * turn) for k in (1, 3, 5)[: 3 if frequency < 2 else 1] for part in (np.sin, np.cos)]
    found = np.linalg.lstsq(np.column_stack([*waves, np.vander(time, 3)]), speed.values)[0][:2] @ [1, 1j]
    print(f"{abs(found / wanted - 1):.2%}")
    assert found == pytest.approx(wanted, rel=0.02, abs=0)
    assert run.events[0]["label"].endswith(f"gen2.{device}")


def test_estimators_are_not_told_of_a_forcing():
    event = cosim.Oscillation(device="exciter", bus=2, at=0.1, frequency=1, amplitude=0.02, shape="square")
    steps = cosim.Simulation(
        cosim.Scenario(case="kundur", engine="fast", duration=1, events=[event], estimators=[])
    )
    assert not any(step.frame.changes for step in steps)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"device": "load", "bus": 5}, "no load at bus 5"),
        ({"device": "exciter", "bus": 2, "amplitude": 0.5}, "up to 0.2"),
        ({"device": "governor", "bus": 2, "amplitude": 50}, "on 100 MVA"),
        ({"device": "governor", "bus": 2, "frequency": 60}, "frequency: should be less"),
    ],
)
def test_what_is_refused(keys, message):
    with pytest.raises(cosim.InputError, match=message):
        simulate("kundur", events=[{"type": "oscillation", "at": 0, "frequency": 1, "amplitude": 0.1} | keys])


def small(name, count, folder, **scenario):
    spec = load_spec(name).model_dump(exclude_unset=True)
    return cosim.make_dataset(
        spec | {"count": count, "scenario": spec["scenario"] | scenario}, folder, workers=1
    )


def test_the_datasets_label_their_sources_and_lines(tmp_path):
    index = small("ieee39-oscillations", 10, tmp_path / "a", duration=4.0)
    assert index["oscillation_source"].tolist()[::3][:3] == ["gen30.governor", "gen30.exciter", "bus3.load"]
    assert index["oscillation_source"].isna().tolist() == [False] * 9 + [True] and index["stable"].all()
    with cosim.open_dataset(tmp_path / "a") as data:
        names = data["event"].attrs["flag_meanings"].split()
        assert [names[code] for code in data["event"].values[0, [0, -1]]] == ["none", "oscillation"]
    index = small("ieee39-line-faults", 33, tmp_path / "b")
    assert index["line"].nunique() == 33 and (index["outcome"] != "failed").all()


def test_a_dataset_labels_a_collapse(tmp_path):
    step = {"type": "load_step", "bus": 9, "part": "q", "at": 0.1, "factor": "$factor"}
    base = {"case": "kundur", "duration": 2.0, "loads": {"power": 1}, "events": [step]}
    index = cosim.make_dataset(
        {"count": 2, "scenario": base, "draw": {"factor": {"grid": [1.5, 15]}}}, tmp_path, workers=1
    )
    assert index["outcome"].tolist() == ["completed", "voltage_collapse"] and index["stable"].tolist() == [
        True,
        False,
    ]
    assert index["collapsed_at"].tolist() == pytest.approx([np.nan, 0.1], nan_ok=True)


@pytest.mark.parametrize("seed", [0, 7, 21, *map(exhaustive, (14, 28, 35, 42))])
def test_the_engines_agree_on_a_random_scenario(seed):
    row = compare(seed)
    assert row["fast"] == row["andes"] and not row["fast"].startswith("failed")
    assert row.get("angle", 0) < 0.005 and row.get("voltage", 0) < 0.005
