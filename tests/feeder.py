"""An infinite bus that feeds one load through a transformer. Its phasors have closed forms."""

import cosim

SOURCE, LEAKAGE = 0.02, 0.08  # pu: the reactance behind bus 1, and the transformer's


def feeder(folder, loads=((60, 30),), records=""):
    """The keys of a scenario. The loads are in MW and Mvar, at bus 2."""
    sections = [
        ["1,'GRID',230,3", "2,'LOAD',20,1"],
        [f"2,'{k}',1,1,1,{p},{q}" for k, (p, q) in enumerate(loads, 1)],
        [],
        [f"1,'1',0,0,1e5,-1e5,1.05,0,100,0,{SOURCE}"],
        [],
        [f"1,2,0,'1',1,1,1,0,0,2,'',1\n0,{LEAKAGE},100\n1,0,0\n1,0"],
    ]
    body = "".join("".join(f"{line}\n" for line in section) + "0\n" for section in sections)
    (folder / "feeder.raw").write_text(f"0,100,33,0,0,60\n\n\n{body}Q\n")
    (folder / "feeder.dyr").write_text(f"1 'GENCLS' 1 0 0 /\n{records}")
    return {"case": folder / "feeder.raw", "estimators": [], "pmu": {"buses": [2]}}


def on_feeder(folder, loads=((60, 30),), records="", **keys):
    return cosim.run(cosim.Scenario(**feeder(folder, loads, records) | {"engine": "fast"} | keys))


def signal(run, name):
    return run.data.signal.sel(signal_name=name).to_series()


def voltage(run, bus=2):
    return run.data.vm.sel(bus=bus).to_series()
