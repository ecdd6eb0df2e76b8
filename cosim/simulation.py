"""A simulation as users hold it: a thin face on the loop."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from cosim.common.interrupts import keeping
from cosim.grid.events.switching import Event
from cosim.loop import Loop, Step, start
from cosim.scenario import Scenario

if TYPE_CHECKING:
    from cosim.results.run import Run


class Simulation:
    """Iterate over it for one Step a frame, and call `apply` in between to act on the grid.

    `models` names Python files that define device models of your own.

    >>> short = cosim.Scenario(case="ieee9", engine="fast", duration=0.2)
    >>> speeds = [step.estimates["robust"]["gen2", "omega"] for step in cosim.Simulation(short)]
    """

    def __init__(
        self,
        scenario: Scenario | str | Path,
        *,
        engine: str | None = None,
        seed: int | None = None,
        models: Sequence[str | Path] = (),
    ) -> None:
        self._hold(start(scenario, engine, seed, models))

    def _hold(self, loop: Loop) -> None:
        self._loop, self.scenario, self.case = loop, loop.scenario, loop.case

    @property
    def time(self) -> float:
        """The time of the last frame, or 0 before the first."""
        return self._loop.time

    def __iter__(self) -> Iterator[Step]:
        return self

    def __next__(self) -> Step:
        if (step := self._loop.step()) is None:
            raise StopIteration
        return step

    def apply(self, event: Event) -> None:
        """Make an event happen when the last frame arrived, or at its own `at` if that is later."""
        self._loop.apply(event)

    def fork(self) -> Simulation:
        """An independent copy from this instant. Left alone, it gives exactly what this one will."""
        return face_of(self._loop.fork())

    def __copy__(self) -> Simulation:
        return self.fork()

    def run(self) -> Run:
        """Go on to the end, and return the result."""
        with keeping(self.result):
            self._loop.finish()
            return self.result()

    def result(self) -> Run:
        """The frames so far."""
        return self._loop.result()


def face_of(loop: Loop) -> Simulation:
    simulation = Simulation.__new__(Simulation)
    simulation._hold(loop)
    return simulation


def loop_of(simulation: Simulation) -> Loop:
    return simulation._loop


def run(
    scenario: Scenario | str | Path,
    *,
    engine: str | None = None,
    seed: int | None = None,
    models: Sequence[str | Path] = (),
) -> Run:
    """Run a Scenario, a scenario file or a bundled scenario to its end.

    >>> cosim.run("ieee9-fault", engine="fast").status
    'completed'
    """
    return Simulation(scenario, engine=engine, seed=seed, models=models).run()
