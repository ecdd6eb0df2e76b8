"""The network as the machines see it."""

from __future__ import annotations

from functools import cached_property, lru_cache

import numpy as np
from scipy.linalg.lapack import zgesv

from cosim.common.types import Array
from cosim.devices.roles import BUS_ROLES
from cosim.errors import ComputationError
from cosim.grid.equipment.case import Case
from cosim.grid.events.condition import Condition
from cosim.grid.network.branches import Network
from cosim.grid.network.loads import by_parts


@lru_cache(maxsize=2)
def _admittance(network: Network, closed: bytes) -> Array:
    return np.asfortranarray(network.admittance(np.frombuffer(closed, bool)))


class Reduction:
    """Each machine is a source E behind its `impedance`, Ra + jXd. The d part of E also carries (Xq - Xd)·Iq."""

    def __init__(self, case: Case, condition: Condition, impedance: Array) -> None:
        self._bus = case.generator_bus
        self._stator = condition.online / impedance
        self._load = condition.load_admittance(case)
        # A shunt or a load that has a model is taken for the admittance that it is at rest.
        for bank in (bank for bank in case.initial.injectors if bank.models[0].role in BUS_ROLES):
            buses, scales = (
                case.unit_bus[bank.units],
                condition.scales(case, 0.0)[bank.units - len(case.rating)],
            )
            np.add.at(
                self._load,
                buses,
                by_parts(-bank.power.conj() / np.abs(case.initial.voltage[buses]) ** 2, scales),
            )
        self._injection = np.zeros((len(case.buses), len(impedance)), complex, "F")
        self._injection[self._bus, np.arange(len(impedance))] = self._stator
        # A dark island has no source, so any shunt leaves it at zero volts and keeps the matrix regular.
        dark = ~condition.live_buses(case)
        grounded = condition.fault + self._injection.sum(axis=1) + dark
        self._network = _admittance(condition.network(case), condition.closed.tobytes())
        self._diagonal = self._network.diagonal() + grounded

    def _admittance(self, drift: Array | float) -> Array:
        loaded = self._network.copy(order="F")
        loaded.T.reshape(-1)[:: len(loaded) + 1] = self._diagonal + self._load * drift
        return loaded

    def _solved(self, drift: Array | float, injection: Array) -> Array:
        *_, voltages, failed = zgesv(
            self._admittance(drift), injection, overwrite_a=True
        )  # NumPy's checks cost as much
        if failed:
            raise ComputationError("the network is at resonance, and has no solution.")
        return voltages

    def maps(self, drift: Array | float = 1.0) -> tuple[Array, Array]:
        """The matrices that give the machines' currents, and the bus voltages, from E."""
        voltages = self._solved(drift, self._injection)
        return np.diag(self._stator) - self._stator[:, None] * voltages[self._bus], voltages

    @cached_property
    def steady_maps(self) -> tuple[Array, Array]:
        return self.maps()

    def maps_at(self, drifts: Array) -> Array:
        """(drift, machine and then bus, source): both `maps` for each row of `drifts`.

        By the compensation theorem, a change Δ of the loads draws the currents (1 + ΔZ)⁻¹ΔV from their buses.
        """
        loaded, sources = np.flatnonzero(self._load), len(self._bus)
        both = self._solved(1.0, np.hstack([self._injection, np.eye(len(self._load))[:, loaded]]))
        both = np.vstack([-self._stator[:, None] * both[self._bus], both])
        steady, impedance, at_loads = both[:, :sources], both[:, sources:], both[sources + loaded]
        steady[:sources] += np.diag(self._stator)
        changed = (self._load * (drifts - 1))[:, loaded, None] * at_loads
        drawn = np.linalg.solve(np.eye(len(loaded)) + changed[..., sources:], changed[..., :sources])
        return np.ascontiguousarray(steady - impedance @ drawn)

    def load_response(self, source: Array, share: float) -> tuple[Array, Array]:
        """Bus voltages and machine currents for these E: as they are, then with each load raised by `share`."""
        impedance = np.linalg.inv(self._admittance(1.0))
        voltage = impedance @ (self._injection @ source)
        changes = -(impedance * (share * self._load * voltage)).T[self._load != 0]
        voltages = np.vstack([voltage, voltage + changes])
        return voltages, self._stator * (source - voltages[:, self._bus])
