"""One device alone, driven by recorded inputs."""

import numpy as np

from cosim.devices.fleet import Fleet, declared_device, terminal_wires
from cosim.devices.kinds.machine import OUTPUT
from cosim.devices.library import library
from cosim.devices.programs import Program
from cosim.devices.roles import wire
from cosim.devices.signals import jacobian

STEP = 0.002  # s


def started(name, parameters, wires):
    model = library()[name]
    device = declared_device(model, parameters, 100.0)
    return Fleet(
        model, [device], 60.0, {key: np.array([value]) for key, value in wires.items()}, ["gen1 (bus 1)"]
    )


def integrate(fleet, times, inputs, outputs, step=STEP):
    """Heun's method. `inputs` gives the wires from the time and the present values."""
    diagram, values = fleet.model.diagram, {name: array[0] for name, array in fleet.values.items()}
    names = [state.name for state in diagram.states]
    program = Program([*diagram.rates.values(), *diagram.values.values(), *outputs])

    def evaluate(time, x):
        values.update(zip(names, x, strict=True))
        values.update({wire(name).name: value for name, value in inputs(time, values).items()})
        return np.split(program(values, ()), [len(x), 2 * len(x)])

    now, results = times[0], []
    slope, x, shown = evaluate(now, fleet.states[0])
    for end in times:
        for later in np.linspace(now, end, int(np.ceil((end - now) / step)) + 1)[1:]:
            x = x + (later - now) * (slope + evaluate(later, x + (later - now) * slope)[0]) / 2
            (slope, x, shown), now = evaluate(later, x), later
        results.append(shown)
    return np.array(results).T


def play(name, parameters, times, wires, initial_output):
    times, wires = np.asarray(times), {key: np.asarray(values) for key, values in wires.items()}
    output = OUTPUT[library()[name].role]
    fleet = started(
        name, parameters, {key: values[0] for key, values in wires.items()} | {output: initial_output}
    )
    shortest = min(value for key, value in parameters.items() if key[0] == "T" and value > 0)

    def inputs(time, _):
        return {key: np.interp(time, times, values) for key, values in wires.items()}

    return integrate(fleet, times, inputs, [fleet.model.diagram.outputs[output]], min(STEP, shortest))[0]


def machine_wires(name, parameters, times, voltage, power, efd):
    """A round rotor's own currents and voltages. Its axes lie wherever its flux meets the recorded V + jX''·I."""
    times, voltage, power, efd = map(np.asarray, (times, voltage, power, efd))
    fleet = started(name, parameters, terminal_wires(voltage[0], power[0]))
    outputs, current = fleet.model.diagram.outputs, (power / voltage).conj()
    flux = Program([outputs["e_d"], outputs["e_q"]])

    def inputs(time, values):
        v, i = np.interp(time, times, voltage), np.interp(time, times, current)
        turned = i * np.exp(1j * np.angle(complex(*flux(values, ())) / (v + 1j * parameters["xd2"] * i)))
        return {"i_d": turned.real, "i_q": turned.imag, "field_voltage": np.interp(time, times, efd)}

    field_current = integrate(fleet, times, inputs, [outputs["field_current"]])[0]
    return {
        "field_current": field_current,
        "v_d": voltage,
        "v_q": 0 * voltage,
        "i_d": current.real,
        "i_q": current.imag,
    }


def frequency_response(case, name, source, s):
    """From one wire to the output of this model, on the case's last unit."""
    fleet = next(fleet for fleet in case.initial.fleets if fleet.model.name == name)
    diagram = fleet.model.diagram
    entries = jacobian([*diagram.rates.values(), *diagram.outputs.values()], [*diagram.states, wire(source)])
    whole = np.zeros((len(diagram.rates) + 1,) * 2)
    whole[tuple(np.array(list(entries)).T)] = Program(entries.values())(fleet.values, len(fleet))[:, -1]
    a, b, c, d = whole[:-1, :-1], whole[:-1, -1], whole[-1, :-1], whole[-1, -1]
    return np.array([c @ np.linalg.solve(point * np.eye(len(a)) - a, b) + d for point in s])
