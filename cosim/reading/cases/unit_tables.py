"""The generating units of a case: machines.csv, and the tables of their controls."""

from __future__ import annotations

import math

from cosim.devices.fleet import Device, declared_device
from cosim.devices.library import Model, find, library
from cosim.devices.roles import EXCITER, GOVERNOR, INVERTER, INVERTER_ROLES, LIMITER, MACHINE, STABILISER
from cosim.devices.standard import FIELDS, MODELS
from cosim.errors import listing, suggest
from cosim.grid.equipment.standard_units import infinite_bus, standard_device
from cosim.grid.network.branches import BASE_MVA
from cosim.reading.cases.catalogue import andes_defaults, own_name
from cosim.reading.table import Row

_LABELS = ("gen", "bus", "model", "mva_base", "rating_mva", "q_min_mvar", "q_max_mvar", "basis", "note")
_POINTS = ("E1", "SE1", "E2", "SE2")
COLUMNS = {
    MACHINE: (*_LABELS, *FIELDS[MACHINE], "xl", "xd2", "xq2", "Td20", "Tq20"),
    EXCITER: (*_LABELS, *FIELDS[EXCITER], *_POINTS),
    GOVERNOR: (*_LABELS, *FIELDS[GOVERNOR]),
    **dict.fromkeys((STABILISER, LIMITER, *INVERTER_ROLES), _LABELS),
}
_SATURATION_TOLERANCE = 2e-3  # relative; allows for both forms being rounded to four digits

Parameters = dict[str, float]


def _numeric_cells(row: Row) -> Parameters:
    """A cell that starts with a letter is a remark; any other must be a number."""
    return {
        column: row.number(column)
        for column, text in row.cells.items()
        if text and column not in _LABELS and (not text[0].isalpha() or text.lower() in ("nan", "inf"))
    }


def _two_axis(row: Row) -> Parameters:
    values = {name: row.positive(name) for name in ("xd1", "xd", "xq", "Td10")}
    # With salient poles X'q is Xq, and T'q0 has no effect. Data sheets leave both out, or give zero.
    is_salient = not row.number("Tq10", 0.0) and row.number("xq1", 0.0) in (0.0, values["xq"])
    values["xq1"] = values["xq"] if is_salient else row.positive("xq1")
    values["Tq10"] = 1.0 if is_salient else row.positive("Tq10")
    for name in ("xd", "xq"):
        if (transient := values[f"{name}1"]) > values[name]:
            raise row.error(
                f"{name}1", f"{transient:g} exceeds {name}, {values[name]:g}. Are the two swapped?"
            )
    return values | {"H": row.number("H"), "D": row.number("D"), "ra": row.non_negative("ra")}


def _dc1a(row: Row) -> Parameters:
    values = {name: row.positive(name) for name in ("KA", "TA", "TE", "TF")}
    values |= {name: row.non_negative(name) for name in ("TR", "TB", "TC", "KF")}
    if values["TC"] > 0 and values["TB"] == 0:
        raise row.error("TB", "a lead (TC above zero) needs a lag. Set TB above zero, or TC to 0.")
    values["KE"] = row.number("KE")  # negative in a self-excited machine
    values["VRMIN"], values["VRMAX"] = _limits(row, "VRMIN", "VRMAX")
    values["sat_A"], values["sat_B"] = _saturation(row)
    return values


def _tgov1(row: Row) -> Parameters:
    values = {name: row.positive(name) for name in ("R", "T1", "T3")} | {"T2": row.non_negative("T2")}
    values["VMIN"], values["VMAX"] = _limits(row, "VMIN", "VMAX")
    return values | {"Dt": row.number("Dt")}


def _declared(row: Row, model: Model, mva: float, notes: list[str]) -> Device:
    columns = {
        column: own_name(model, column)
        for column, text in row.cells.items()
        if text and column not in _LABELS
    }
    given = {
        name: row.number(column)
        for column, name in columns.items()
        if name and model.parameters[name].is_read
    }
    if unused := [column for column in _numeric_cells(row) if not columns[column]]:
        close = suggest(unused[0], model.parameters.keys() - given.keys())
        hint = close if close.endswith("?") else ""
        notes.append(
            f"{model.name} has no parameter {listing(unused, 'or')}; those values were not used. {hint}".strip()
        )
    if missing := [name for name, p in model.parameters.items() if name not in given and p.default is None]:
        defaults = andes_defaults(model)
        for name in (name for name in missing if name not in defaults):
            raise row.error(
                name, f"{model.name} needs it: the {model.parameters[name].meaning}. Enter a number."
            )
        given |= {name: defaults[name] for name in missing}
        taken = listing((f"{name} = {defaults[name]:g}" for name in missing), most=40)
        notes.append(
            f"{row.sheet.path.name} does not give all of {model.name}, so it takes ANDES's defaults: {taken}."
        )
    return declared_device(model, given, mva)


def read_device(
    row: Row, role: str, machine_base: float | None, models: dict[str, Model], notes: list[str]
) -> Device:
    """An exciter or a stabiliser is on its machine's base unless its row gives another."""
    mva = row.positive("mva_base", None if role in (MACHINE, GOVERNOR, INVERTER) else machine_base)
    if role == MACHINE and row.non_negative("H") == 0:
        return infinite_bus(
            -1, row.non_negative("ra", 0.0) * BASE_MVA / mva, row.positive("xd1") * BASE_MVA / mva
        )
    if not (name := row.text("model") or MODELS.get(role)):
        choices = listing((own for own, model in models.items() if model.role == role), "or")
        raise row.error("model", f"name the {role}'s model: {choices}.")
    if (
        model := find(name, models)
    ) is None:  # it may be a plain ANDES model, which only that engine can tell
        if role in INVERTER_ROLES:
            raise row.error(
                "model",
                f"there is no '{name:.40}'. {suggest(name, (n for n, m in models.items() if m.role == role))}",
            )
        values = _numeric_cells(row)
        if role == MACHINE:
            values |= {"xd1": row.positive("xd1"), "Sn": mva, "M": 2 * values.pop("H")}
        return Device(name, role, -1, values | ({"Tn": mva} if role == GOVERNOR else {}), mva)
    if model.role != role:
        raise row.error(
            "model",
            f"{model.name} is a model of the {model.role}, not of the {role}. Move the row to {model.role}s.csv.",
        )
    if model is library().get(MODELS.get(role, "")):
        return standard_device(
            role, -1, {MACHINE: _two_axis, EXCITER: _dc1a, GOVERNOR: _tgov1}[role](row), mva
        )
    return _declared(row, model, mva, notes)


def _limits(row: Row, lower: str, upper: str) -> tuple[float, float]:
    low, high = row.number(lower), row.number(upper)
    if low > high:
        raise row.error(lower, f"{low:g} exceeds {upper}, {high:g}. Are the two swapped?")
    return low, high


def _saturation(row: Row) -> tuple[float, float]:
    """A and B of SE = A·exp(B·Efd), given directly or by two points."""
    points = []
    if any(row.text(name) for name in _POINTS):
        e1, se1, e2, se2 = (row.non_negative(name) for name in _POINTS)
        points = [(e1, se1), (e2, se2)] if e1 or se1 or e2 or se2 else []
    if row.text("sat_A") or row.text("sat_B"):
        a, b = row.non_negative("sat_A"), row.non_negative("sat_B")
        for number, (e, se) in enumerate(points, 1):
            curve = a * math.exp(min(b * e, 500.0))
            if not math.isclose(curve, se, rel_tol=_SATURATION_TOLERANCE):
                raise row.error(
                    f"SE{number}",
                    f"the two forms of saturation disagree: sat_A and sat_B give {curve:.4g} at E{number}, "
                    f"not {se:.4g}. Empty either sat_A and sat_B, or E1, SE1, E2 and SE2.",
                )
        return a, b
    if not any(se for _, se in points):
        if "E1" not in row.sheet.header:
            row.sheet.require("sat_A", row.known)
        return 0.0, 0.0
    (e1, se1), (e2, se2) = sorted(points)
    if not (0 < se1 <= se2 and e1 < e2) or (b := math.log(se2 / se1) / (e2 - e1)) * e2 > 500:
        raise row.error(
            "SE1",
            "no curve A·exp(B·Efd) rises through the two points. They need distinct E, and SE above "
            "zero that grows with E. For no saturation, set SE1 and SE2 to 0.",
        )
    return se1 * math.exp(-b * e1), b
