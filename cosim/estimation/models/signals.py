"""Estimates of the signals that a run records, for units that are filtered one by one."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from cosim.common.types import Array
from cosim.devices import playback
from cosim.devices.playback import Kinds, Tables
from cosim.devices.programs import Program
from cosim.devices.roles import wire
from cosim.devices.signals import Signal, leaf
from cosim.estimation.base import Estimate, Source


def _expression(equations: playback.Equations, source: Source, known: Mapping[str, Array]) -> Signal | None:
    """None if the estimator's models have no such signal."""
    _, role, state, name, factor, parameter = source
    if parameter:
        return leaf("parameter", f"{role}/{parameter}") if f"{role}/{parameter}" in known else None
    variables = {node.name: equations.values.get(node, node) for node in equations.variables}
    found = (
        variables.get(f"{role}/.{state}")
        if state
        else equations.wires.get(name, variables.get(wire(name).name))
    )
    return None if found is None else found * factor


class Signals:
    """`indices` are the units of the case that `kinds` counts. `learnt` names the parameters that are estimated."""

    def __init__(
        self,
        sources: Sequence[Source],
        indices: Array,
        kinds: Kinds,
        by_voltage: bool,
        learnt: Mapping[str, Array] = {},
    ) -> None:
        self._count, self._parts = len(sources), []
        for models, rows in kinds.items():
            equations = playback.equations(models, by_voltage)
            for row in rows.tolist():
                own = ((k, source) for k, source in enumerate(sources) if source[0] == indices[row])
                found = {
                    k: e for k, source in own if (e := _expression(equations, source, learnt)) is not None
                }
                if found:
                    self._parts.append((row, equations.variables, list(found), Program(found.values())))

    @property
    def rows(self) -> list[int]:
        """Of the units that have any."""
        return [row for row, *_ in self._parts]

    def write(self, estimate: Estimate, *given: Any) -> None:
        """What `read` gives, beside the signals of other units."""
        for name, own in zip(("estimate_signal", "estimate_signal_std"), self.read(*given), strict=True):
            if self._parts:
                np.copyto(
                    estimate.extras.setdefault(name, ("signal_name", own))[1], own, where=np.isfinite(own)
                )

    def read(
        self,
        tables: Tables,
        values: Mapping[str, Array],
        mean: Array,
        covariance: Array,
        seeds: Mapping[str, Array] = {},
    ) -> tuple[Array, Array]:
        """Their values and standard deviations, or NaN.

        `mean` is (unit, slot). The covariance may have further columns, by which `seeds` has parameters' slopes.
        """
        found, std = np.full((2, self._count), np.nan)
        unit, size = np.zeros(1, int), covariance.shape[1]
        for row, nodes, places, program in self._parts:
            point = {name: values[name][row, None] for name in program.names if name in values}
            slopes = {name: seeds[name][row, None] for name in program.names if name in seeds}
            for node, variable in zip(nodes, tables.variables[row], strict=False):
                slot, point[node.name] = variable["slot"], np.array([variable["shift"]])
                if slot >= 0:
                    point[node.name] += mean[row, slot] / variable["scale"]
                    slopes[node.name] = np.eye(1, size, slot) / variable["scale"]
            (both,) = program.differentiated(point, slopes, unit, size)
            if np.isfinite(mean[row, 0]):
                found[places], gradient = both[0], np.nan_to_num(both[1:])
                std[places] = np.sqrt(np.abs(np.sum(covariance[row] @ gradient * gradient, axis=0)))
        return found, std
