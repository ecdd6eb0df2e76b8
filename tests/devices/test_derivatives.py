"""The exact derivatives of every model in the library, and the sensitivities of playback."""

import numpy as np
import pytest
from bench import bench, unit_with

from cosim.common.compile import compiled
from cosim.devices import playback
from cosim.devices.library import library
from cosim.devices.programs import Program
from cosim.devices.roles import TAP_CHANGER, wire
from cosim.devices.signals import LIMITERS, jacobian, leaves, ordered
from cosim.devices.wiring import at_rest, wired
from cosim.grid.equipment.wired_units import banks_of


def started(name):
    """The models of a unit that has this one, and its values at rest."""
    case = bench(unit_with(name))
    start = case.initial
    banks = [*banks_of(case, start.voltage, [*start.fleets, *start.tap_fleets]), *start.injectors]
    bank = [bank for bank in banks if library()[name] in bank.models][-1]
    return bank.models, {key: np.array(values[-1:], float) for key, values in bank.values.items()}


def branches(roots):
    """The conditions that say which side of each limit, gate and switch the signals are on."""
    for node in ordered(roots):
        if node.op in ("less", "equal"):
            yield node
        elif node.op in (*LIMITERS, "minimum", "maximum"):
            if node.op == "deadband":
                yield node.args[1] < 0
            for bound in node.args[1:]:
                yield from (node.args[0] < bound, node.args[0] > bound, node.args[0] < -bound)


@pytest.mark.parametrize("name", library())
def test_the_derivatives_by_state_voltage_and_parameter_are_the_central_differences(name):
    (models, values), role, random = started(name), library()[name].role, np.random.default_rng(0)
    unit = wired(*models) if role == TAP_CHANGER else wired(*models).driven_by_voltage()
    roots = [*unit.rates.values(), *unit.values.values(), *unit.wires.values()]
    by = leaves(roots, "state", "input", "parameter")
    for node in (node for node in by if node.op != "parameter"):
        values[node.name] = values[node.name] + 0.003 * random.normal()
    point, program, sides = (
        np.concatenate([values[node.name] for node in by]),
        Program(roots),
        Program(branches(roots)),
    )
    seeds = {node.name: np.eye(1, len(by), k) for k, node in enumerate(by)}
    result, *slopes = program.differentiated(values, seeds, np.zeros(1, int), len(by))[0]
    entries, symbolic = jacobian(roots, by), np.zeros((len(roots), len(by)))
    symbolic[tuple(np.transpose(list(entries)))] = Program(entries.values())(values, 1)[:, 0]
    rounding = 1e-14 * (1 + np.abs(result) + np.nan_to_num(np.abs(point), posinf=0) @ np.abs(slopes))

    checked = set()
    for node, value, compiled_slope, symbolic_slope in zip(by, point, slopes, symbolic.T, strict=True):
        step = 1e-5 * max(abs(value), 1e-2)
        tried = values | {node.name: value + step * np.array([-2, -1, 1, 2])}
        if np.isfinite(value) and not np.ptp(sides(tried, 4), axis=1).any():  # away from limits
            checked.add(node)
            difference = program(tried, 4) @ [1, -8, 8, -1] / (12 * step)
            for slope in (compiled_slope, symbolic_slope):
                assert (np.abs(slope - difference) <= 1e-6 * np.abs(difference) + rounding / step).all(), (
                    node.name
                )
    for kind in ("state", "input", "parameter"):
        own = [
            node
            for node in by
            if node.op == kind and ("/" not in node.name or node.name.startswith(f"{role}/"))
        ]
        assert 2 * len(checked.intersection(own)) >= len(own), f"too few of its {kind}s are away from limits"
    assert np.abs(slopes).max() > 0


@compiled
def play(tables, constants, points, has_slopes):
    work = np.empty((tables.height, len(points)))
    playback.set_constants(tables, 0, constants[0], work, has_slopes)
    playback.seed_constants(tables, 0, constants[1:], work)
    playback.load(tables, 0, points, work, has_slopes)
    playback.play(tables, 0, work, has_slopes, 50)
    playback.work_out(tables, 0, work, has_slopes, playback.EVERYTHING)
    return work[tables.units[0].i_real].copy(), work[tables.units[0].i_imag].copy()


@pytest.mark.parametrize(
    ("name", "parameter"),
    [("IEEEST", "machine/H"), ("OEL", "exciter/K"), ("GFMDROOP", "inverter/:size"), ("CIM5BL", "load/H")],
)
def test_playback_of_any_role_rests_and_gives_its_sensitivities(name, parameter):
    models, values = started(name)
    voltage = complex(values[wire("v_real").name][0], values[wire("v_imag").name][0])
    machine = f"{min(models, key=lambda model: model.role not in ('machine', 'inverter', 'load')).role}/"
    current = np.conj(
        complex(*(values[machine + wire(f"{n}_power").name][0] for n in ("electrical", "reactive"))) / voltage
    )
    given = {
        "magnitude": abs(voltage),
        "angle": np.angle(voltage),
        "i_real": current.real,
        "i_imag": current.imag,
    }
    values |= {
        wire(key).name: np.array([value]) for key, value in (given | {"speed": 1.0, "duration": 0.1}).items()
    }
    kinds, variables, rest = (
        {models: np.zeros(1, int)},
        playback.equations(models, True).variables,
        at_rest(*models),
    )
    known = [rest.get(node, node) if node.name in values else node * 0 for node in variables]
    point = Program(known)(values, 1)[:, 0]

    def currents(points, factor=1.0, columns=0):
        varied, seeds = (
            values | {parameter: values[parameter] * factor},
            {parameter: values[parameter][:, None]},
        )
        constants = playback.constants_of(kinds, True, varied, seeds, columns)
        tables = playback.tables_of(kinds, True, constants[:, 0].copy())
        return np.dot([1, 1j], play(tables, constants[0], np.ascontiguousarray(points), bool(columns)))

    assert currents(point[None])[0] == pytest.approx(current, abs=1e-7)
    point[playback.CHANGE : playback.CHANGE + 2], point[playback.BEND] = (-0.02, 0.03), 0.01
    n, step = len(point), 1e-6
    value, *slopes = currents(np.vstack([point, np.eye(n), np.zeros(n)]), columns=1)
    above, below = (
        np.append(currents(point + sign * step * np.eye(n)), currents(point[None], 1 + sign * step))
        for sign in (1, -1)
    )
    assert abs(value - current) > 1e-3 and abs(slopes[-1]) > 1e-6
    is_smooth = np.abs(above + below - 2 * value) < 1e-10  # a limiter rests against its bounds
    assert is_smooth[-1] and is_smooth.sum() >= n - 1
    np.testing.assert_allclose(
        np.array(slopes)[is_smooth], ((above - below) / (2 * step))[is_smooth], 1e-5, 1e-8
    )
