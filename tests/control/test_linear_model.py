"""`linearise`, against the plant."""

import control
import numpy as np
import pytest
from common import simulate

import cosim

STEP = 1e-4
COMMANDS = {"voltage_setpoint": cosim.VoltageSetpoint, "power_setpoint": cosim.PowerSetpoint}


def true_response(data, name):
    place, _, quantity = name.partition(".")
    if name in data.channel:
        values = data.clean.sel(channel=name)
    else:
        values = (
            data.truth.sel(generator=place, state=quantity)
            if quantity in data.state
            else data.signal.sel(signal_name=name)
        )
    return (values - values[0]).values[1:]


def departure(case, name, outputs, **keys):
    """The largest, as a share of each output's peak."""
    place, _, kind = name.partition(".")
    bus = int(place[3:])
    step = (
        COMMANDS[kind](bus=bus, value=STEP, at=0.02)
        if kind in COMMANDS
        else cosim.LoadStep(bus=bus, factor=1 + STEP, at=0.02)
    )
    record = [own for own in outputs if own.endswith((".vt", ".pe"))]
    data = simulate(
        case, events=[step], duration=6, pmu={"buses": "all"}, estimators=[], record=record, **keys
    ).data
    model = cosim.linearise(case, inputs=name, outputs=outputs, **keys).to_control()
    linear = STEP * control.step_response(model, data.time.values[:-1], squeeze=False).outputs[:, 0]
    true = np.array([true_response(data, own) for own in outputs])
    return (np.abs(linear - true).max(axis=1) / np.abs(true).max(axis=1)).max()


OUTPUTS = [
    "gen31.omega",
    "gen31.efd",
    "gen31.vt",
    "gen31.pe",
    "bus16.vm",
    "bus16.va",
    "line16-17.p",
    "gen32.q",
]


@pytest.mark.parametrize("name", ["gen31.voltage_setpoint", "gen31.power_setpoint", "bus16.load"])
@pytest.mark.parametrize("case", ["ieee39-detailed", "ieee39-inverters"])
def test_a_small_step_follows_the_plant(case, name):
    assert departure(case, name, OUTPUTS) < 0.02


def test_it_has_the_units_of_a_run_and_takes_loads_and_outages():
    keys = {"loads": {"motor": 0.3, "power": 0.3}, "outages": ["4-6"]}
    assert departure("ieee9", "bus5.load", ["gen2.turbine", "gen1.im", "bus5.vm"], **keys) < 0.02


def test_an_inverters_set_point():
    model = cosim.linearise("ieee39-inverters", inputs="*.power_setpoint")
    case = cosim.load_case("ieee39-inverters")
    name = next(own for own in model.inputs if case.is_inverter[case.generators.index(own.partition(".")[0])])
    assert departure("ieee39-inverters", name, [name.replace("power_setpoint", "p"), "gen31.omega"]) < 0.02


def test_its_names_and_its_modes():
    model = cosim.linearise("ieee9")
    assert (
        model.inputs == [f"gen{k}.voltage_setpoint" for k in (1, 2, 3)] and model.outputs[1] == "gen2.omega"
    )
    assert (
        model.C[1, model.states.index("gen2.omega")] == 1
        and model.to_control().output_labels[1] == "gen2_omega"
    )
    np.testing.assert_allclose(
        np.sort(np.linalg.eigvals(model.A)), np.sort(cosim.modes("ieee9").eigenvalues), atol=1e-8
    )


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"inputs": ["gen2.voltage_set"]}, "inputs: .*Did you mean gen2.voltage_setpoint"),
        ({"inputs": ["gen2.power_setpoint"], "overrides": {"governors": False}}, "has no input"),
        ({"outputs": ["gen2.omgea"]}, "outputs: .*gen2.omega"),
        ({"outputs": 3}, "a list of names"),
    ],
)
def test_mistakes(keys, message):
    with pytest.raises(cosim.InputError, match=message):
        cosim.linearise("ieee9", **keys)
