"""Where to draw each bus."""

from __future__ import annotations

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components, dijkstra

from cosim.common.types import Array
from cosim.grid.equipment.case import Case

_MOST_FOR_NETWORKX = 300  # buses; its layouts compare every pair
_PIVOTS = 60
_SWEEPS = 100


def positions(case: Case) -> Array:
    """(bus, 2): the case's own layout if it has one."""
    network = case.network
    if network.layout is not None:
        return network.layout
    return automatic_positions(len(case.buses), network.start, network.end)


def automatic_positions(buses: int, start: Array, end: Array) -> Array:
    """(bus, 2), from the bus indices at the ends of each branch."""
    if buses > _MOST_FOR_NETWORKX:
        return _sparse_stress(_joined(buses, start, end))
    import networkx as nx

    graph = nx.Graph()
    graph.add_nodes_from(range(buses))
    graph.add_edges_from(zip(start.tolist(), end.tolist(), strict=True))
    whole = nx.is_connected(graph)
    places = nx.kamada_kawai_layout(graph) if whole else nx.spring_layout(graph, seed=0, iterations=30)
    return np.array([places[bus] for bus in graph])


def _joined(buses: int, start: Array, end: Array) -> csr_array:
    """Which buses are neighbours, with a link from each island to the next so that all can be placed."""
    links = csr_array((np.ones(len(start), bool), (start, end)), shape=(buses, buses))
    firsts = np.unique(connected_components(links, directed=False)[1], return_index=True)[1]
    links = links + csr_array((np.ones(len(firsts) - 1, bool), (firsts[:-1], firsts[1:])), shape=links.shape)
    return csr_array(links + links.T)


def _pivots(links: csr_array) -> tuple[Array, Array]:
    """Buses spread over the grid, each the farthest from those before, and (bus, pivot): the branches between."""
    pivots, hops, nearest = [], [], np.full(links.shape[0], np.inf)
    for _ in range(_PIVOTS):
        pivots.append(int(nearest.argmax()))
        hops.append(dijkstra(links, indices=pivots[-1], unweighted=True))
        nearest = np.minimum(nearest, hops[-1])
    return np.array(pivots), np.column_stack(hops)


def _sparse_stress(links: csr_array) -> Array:
    """Distances on the page follow the number of branches between buses, in linear time.

    Each bus is held to its neighbours, and to a few pivots that stand for the buses around them.
    """
    pivots, hops = _pivots(links)
    # The start is the classical scaling of the distances to the pivots. Buses that it puts together are parted.
    centred = hops**2 - (hops**2).mean(axis=0)
    axes, strengths, _ = np.linalg.svd(centred - centred.mean(axis=1, keepdims=True), full_matrices=False)
    points = (axes[:, :2] * np.sqrt(strengths[:2])) @ [1, 1j]
    points *= hops.mean() / np.abs(points[:, None] - points[pivots]).mean()
    points += 0.3 * np.exp(1j * np.arange(len(points)))

    bus, neighbour = links.nonzero()
    crowd = np.bincount(hops.argmin(axis=1), minlength=_PIVOTS)
    weights = np.where(hops > 0, np.minimum(crowd, hops**2) / np.maximum(hops, 1) ** 2, 0.0)
    total = weights.sum(axis=1) + np.bincount(bus)
    for _ in range(_SWEEPS):  # each bus moves to the weighted mean of the places where the others want it
        away = points[:, None] - points[pivots]
        wanted = weights @ points[pivots] + (weights * hops / np.maximum(np.abs(away), 1e-9) * away).sum(
            axis=1
        )
        away = points[bus] - points[neighbour]
        np.add.at(wanted, bus, points[neighbour] + away / np.maximum(np.abs(away), 1e-9))
        points = wanted / total
    return np.column_stack([points.real, points.imag])
