"""A small grid on which to try device models. It is the same in per unit at any size."""

import tempfile
from pathlib import Path

import cosim
from cosim.devices.library import library
from cosim.devices.roles import WIND_ROLES
from cosim.loop import Loop
from cosim.simulation import face_of

LOAD_BUS, FIRST_UNIT, FEEDER = 2, 11, 100
ON_FEEDERS = ("shunt", "load", "tap_changer")
COMPANIONS = {
    "machine": (),
    "exciter": ("GENROU",),
    "governor": ("GENROU",),
    "stabiliser": ("GENROU", "SEXS"),
    "limiter": ("GENROU", "SEXS"),
    **dict.fromkeys(ON_FEEDERS, ("GENROU", "SEXS")),
    "inverter": (),
    "inverter_control": ("REGCA1",),
    "plant_control": ("REGCA1", "REECB1"),
    **dict.fromkeys(WIND_ROLES, ("REGCA1", "REECB1", "WTTQA1", "WTDTA1", "WTARA1", "WTPTA1")),
}


def typical(name, **changes):
    parameters = library()[name].parameters
    return {
        key: 1.0 if p.typical is None else p.typical for key, p in parameters.items() if p.in_record
    } | changes


def unit_with(name, **changes):
    """The models of a unit that has this one, each with its values."""
    return {other: typical(other) for other in COMPANIONS[library()[name].role]} | {
        name: typical(name, **changes)
    }


def place(name, unit=FIRST_UNIT):
    """What the names of its signals begin with."""
    model = library()[name]
    if model.role not in ON_FEEDERS:
        return f"gen{unit}"
    site = f"line{LOAD_BUS}-{FEEDER + unit}" if model.role == "tap_changer" else f"bus{FEEDER + unit}"
    return f"{site}.{getattr(model.declaration, 'label', '') or name.lower()}"


def _table(name, values, bus, mva):
    model = library()[name]
    sized = {key: value * mva / 100 for key, value in values.items() if model.parameters[key].unit == "Mvar"}
    site = {"line": f"{LOAD_BUS}-{bus}"} if model.role == "tap_changer" else {}
    return {"model": name, "bus": bus} | site | values | sized


def bench(*units, mva=100.0, models=()):
    """Each unit feeds a load through its transformer, beside a large damped machine that has no governor.

    A shunt, a load or a tap changer gets a feeder of its own from the load's bus.
    """
    total, buses = len(units) * mva, range(FIRST_UNIT, FIRST_UNIT + len(units))
    tables = [
        _table(name, values, FEEDER + bus, mva)
        for bus, unit in zip(buses, units, strict=True)
        for name, values in unit.items()
        if name in library() and library()[name].role in ON_FEEDERS
    ]
    feeders = dict.fromkeys(table["bus"] for table in tables)
    sections = [
        ["1,'GRID',230,3", "2,'LOAD',230,1", *(f"{bus},'UNIT',20,2" for bus in buses)]
        + [f"{bus},'FEEDER',20,1" for bus in feeders],
        [f"2,'1',1,1,1,{2.0 * total},{0.3 * total}"]
        + [f"{bus},'1',1,1,1,{0.2 * mva},{0.1 * mva}" for bus in feeders],
        [],
        [f"1,'1',0,0,1e5,-1e5,1.02,0,{3 * total},0,.25"]
        + [f"{bus},'1',{0.75 * mva},0,1e5,-1e5,1.03,0,{mva},.003,.3" for bus in buses],
        [f"1,2,'1',0,{10 / total},0", *(f"2,{bus},'1',0,{15 / mva},0" for bus in buses)],
        [f"2,{bus},0,'1',1,1,1,0,0,2,'',1\n0,{30 / mva},100\n1,0,0\n1,0" for bus in feeders],
    ]
    records = ["1 'GENCLS' 1 4 10 /"] + [
        f"{bus} '{name}' 1 {' '.join(map(str, values.values()))} /"
        for bus, unit in zip(buses, units, strict=True)
        for name, values in unit.items()
        if name not in {table["model"] for table in tables}
    ]
    with tempfile.TemporaryDirectory() as folder:
        raw = Path(folder, "bench.raw")
        raw.write_text(
            "0,100,33,0,0,60\n\n\n"
            + "".join("".join(f"{line}\n" for line in s) + "0\n" for s in sections)
            + "Q\n"
        )
        raw.with_suffix(".dyr").write_text("\n".join(records))
        return cosim.load_case(raw, models=models, devices=tables)


def shaking(case, depth=0.05):
    """A fault, and then a fall and a rise of the frequency. The fault's reactance is `depth` on the units' total."""
    return [
        cosim.Fault(bus=LOAD_BUS, at=0.1, duration=0.1, reactance=depth / case.rating[1:].sum()),
        cosim.LoadStep(bus=LOAD_BUS, at=0.6, factor=1.2),
        cosim.LoadStep(bus=LOAD_BUS, at=1.6, factor=0.6),
    ]


def run(case, events=(), engine="fast", duration=3.0, models=(), **keys):
    keys = {
        "estimators": [],
        "pmu": {"buses": [1]},
        "record": ["gen*", *(f"{name}.*" for name in case.unit_names[len(case.rating) :])],
    } | keys
    scenario = cosim.Scenario(case="bench", events=events, engine=engine, duration=duration, **keys)
    return face_of(Loop(scenario, case, models=models)).run()


def signals(result, unit=FIRST_UNIT):
    """One unit's, by their short names."""
    table, start = result.data.signal.to_pandas(), f"{unit}." if isinstance(unit, str) else f"gen{unit}."
    return table.loc[:, table.columns.str.startswith(start)].rename(columns=lambda n: n.removeprefix(start))
