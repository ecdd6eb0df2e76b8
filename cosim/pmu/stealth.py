"""The attack that agrees with the network: each channel moves by h(V') - h(V), for forged voltages V'."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from cosim.common.types import Array
from cosim.errors import at, listing
from cosim.grid.equipment.case import Case
from cosim.grid.events.condition import Condition
from cosim.pmu.channels import Channels, wrap
from cosim.pmu.corruptions import Stealth
from cosim.pmu.quantities import Phasors

_UNMOVED = 1e-10  # a channel that moves by less has only been rounded
_MOST_LISTED = 60


@dataclass(frozen=True, eq=False)
class Scene:
    """The phasors behind some frames, by bus and by measured current, and the transformers that they pass."""

    voltage: Array
    current: Array
    gains: tuple[Array, Array]
    condition: Condition


class Forger:
    """One `stealth` at work."""

    def __init__(self, attack: Stealth, case: Case, channels: Channels) -> None:
        self._attack, self._case, self._channels = attack, case, channels
        self._phasors = Phasors.of(case, channels)
        with at("buses"):
            self._buses = [case.network.bus_index(bus) for bus in attack.buses]
        with at("channels"):
            self._reached = np.isin(np.arange(len(channels)), channels.match(attack.channels))
        self._needed, self._has_acted = np.zeros(len(channels), bool), False
        self._shift: Array | None = None

    def _gains(self, times: Array) -> Array:
        """V'/V, by frame and bus."""
        attack, gains = self._attack, np.ones((len(times), len(self._case.buses)), complex)
        share = attack._is_on(times) * 1.0
        if attack.rise:
            share *= np.minimum((times - attack.start) / attack.rise, 1.0)
        gains[:, self._buses] = ((1 + share * (attack.factor - 1)) * np.exp(1j * share * attack.angle))[
            :, None
        ]
        return gains

    def forge(self, times: Array, scene: Scene) -> Scene:
        """Work out these frames' shifts. Returns the scene as it is made to look, for a further attack to build on.

        A load's current follows its voltage, and a bus's generators make up the rest of its balance.
        """
        self._shift = None
        if not self._attack._is_on(times).any():
            return scene
        case, phasors, condition, gains = self._case, self._phasors, scene.condition, self._gains(times)
        network, change = condition.network(case), (gains - 1) * scene.voltage
        admittance = network.sparse_admittance(condition.closed)
        balance = (admittance @ change.T).T - (gains - 1) * (admittance @ scene.voltage.T).T
        rating = np.where(np.isfinite(case.rating) & (case.rating > 0), case.rating, 1.0) * condition.online
        share = rating / np.maximum(np.bincount(case.generator_bus, rating)[case.generator_bus], 1e-30)
        moved = phasors.currents(change, balance[:, case.generator_bus] * share, condition.closed, network)
        own = phasors.generated
        moved[:, own] += (gains[:, phasors.current_bus[own]] - 1) * scene.current[:, own]
        forged = Scene(scene.voltage + change, scene.current + moved, scene.gains, condition)
        before, after = (
            phasors.values(each.voltage * each.gains[0], each.current * each.gains[1])
            for each in (scene, forged)
        )
        self._shift = np.nan_to_num(np.where(self._channels.is_angle, wrap(after - before), after - before))
        self._has_acted = True
        self._needed |= (np.abs(self._shift) > _UNMOVED).any(axis=0)
        return forged

    def change(self, columns: Array, measured: Array, due: Array, corrupted: Array) -> None:
        """Add the shifts to these columns, in place."""
        if self._shift is not None:
            columns = columns[self._reached[columns]]
            chosen = (np.abs(self._shift[:, columns]) > _UNMOVED) & due[:, columns]
            measured[:, columns] += np.where(chosen, self._shift[:, columns], 0.0)
            corrupted[:, columns] |= chosen

    @property
    def needed(self) -> list[str]:
        return [self._channels.names[column] for column in np.flatnonzero(self._needed)]

    @property
    def notes(self) -> Sequence[str]:
        if not self._has_acted:
            return []
        buses, needed = self._attack.buses, self.needed
        title = f"The stealth attack on bus{'es' * (len(buses) > 1)} {listing(buses)}"
        if not needed:
            return [f"{title} moves no channel that is measured, so it has no effect."]
        notes = [f"{title} needed {len(needed)} channels: {listing(needed, most=_MOST_LISTED)}."]
        if beyond := [self._channels.names[c] for c in np.flatnonzero(self._needed & ~self._reached)]:
            notes.append(
                f"{title} disagrees with the network, since its `channels` leave out {listing(beyond, most=6)}."
            )
        return notes
