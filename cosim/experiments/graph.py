"""A dataset's network, as arrays for a graph model."""

from __future__ import annotations

import json
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cosim.common.types import Booleans, Integers
from cosim.errors import InputError
from cosim.experiments.folder import Stored
from cosim.experiments.reading import sampler_of
from cosim.experiments.sampling import Sampler
from cosim.experiments.spec import references
from cosim.grid.equipment.overrides import flattened, with_overrides

GRAPH = "graph.json"
_OF_BRANCHES = ("r_pu", "x_pu", "b_total_pu", "tap")
ATTRIBUTES = ("r", "x", "b", "tap", "shift", "is_transformer")


@dataclass(frozen=True, eq=False)
class Graph:
    """The result of `load_graph`. A node is a position in `buses`, and an edge is a position in `branches`."""

    edge_index: Integers
    """The two nodes of each branch, of shape (2, branch). Each branch is listed in one direction only."""
    edge_attr: NDArray[np.float32]
    """Each branch's `attributes`, in pu and rad, of shape (branch, attribute)."""
    closed: Booleans
    """Whether each branch is in service at the start of each run, of shape (run, branch)."""
    buses: Integers
    """The bus number of each node."""
    branches: list[str]
    """The name of each branch."""
    generators: list[str]
    """The name of each generator."""
    generator_node: Integers
    """The node of each generator."""
    online: Booleans
    """Whether each generator is in service at the start of each run, of shape (run, generator)."""
    attributes: tuple[str, ...] = ATTRIBUTES
    """The names of the columns of `edge_attr`."""

    def __repr__(self) -> str:
        return f"<Graph of {len(self.buses)} buses and {len(self.branches)} branches, in {len(self.closed):,} runs>"


def _described(sampler: Sampler) -> dict[str, Any]:
    """With those overrides of branches that are not drawn."""
    overrides = flattened(sampler.spec.scenario.get("overrides", {}))
    fixed = {
        key: own
        for key, own in overrides.items()
        if key.lower().endswith(_OF_BRANCHES) and not references([key, own])
    }
    case = with_overrides(sampler.case, fixed) if fixed else sampler.case
    network = case.network
    impedance, charging, tap = network.impedance, 2 * network.half_charging.imag, network.tap
    columns = impedance.real, impedance.imag, charging, np.abs(tap), np.angle(tap), network.is_transformer
    return {
        "buses": case.buses.tolist(),
        "branches": [names[0] for names in network.branch_names],
        "edge_index": [network.start.tolist(), network.end.tolist()],
        "edge_attr": np.column_stack(columns).tolist(),
        "closed": network.closed.tolist(),
        "generators": list(case.generators),
        "generator_node": case.generator_bus.tolist(),
    }


def write_graph(sampler: Sampler, folder: Path) -> None:
    (folder / GRAPH).write_text(json.dumps(_described(sampler)), encoding="utf-8")


def load_graph(folder: str | Path) -> Graph:
    """Return a dataset's network in the shapes that PyTorch Geometric takes, with the outages of each run.

    >>> spec = {"count": 2, "scenario": {"case": "ieee9", "duration": 0.2}}
    >>> index = cosim.make_dataset(spec, "runs")
    >>> cosim.load_graph("runs").edge_index.shape
    (2, 9)
    """
    stored = Stored(folder)
    try:
        grid = json.loads((stored.folder / GRAPH).read_text(encoding="utf-8"))
    except FileNotFoundError:  # an earlier release wrote none
        grid = _described(sampler_of(stored, 0, ())[0])
    except (OSError, ValueError):
        raise InputError(
            f"{stored.folder / GRAPH} is damaged. Run the same `cosim dataset` command again."
        ) from None
    column, names = stored.spec._column("outages"), [*grid["branches"], *grid["generators"]]
    index, position = stored.index([column]), {name: k for k, name in enumerate(names)}
    present = np.tile([*grid["closed"], *[True] * len(grid["generators"])], (len(index), 1))
    for run, outages in index[column].dropna().items() if column in index else ():
        present[run, [position[name] for name in outages.split(",") if name in position]] = False
    closed, online = np.hsplit(present, [len(grid["branches"])])
    return Graph(
        edge_index=np.array(grid["edge_index"], np.int64),
        edge_attr=np.array(grid["edge_attr"], np.float32),
        closed=closed.copy(),
        buses=np.array(grid["buses"], np.int64),
        branches=grid["branches"],
        generators=grid["generators"],
        generator_node=np.array(grid["generator_node"], np.int64),
        online=online.copy(),
    )
