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
    from cosim.grid.equipment.case import Case
    from cosim.results.run import Run


class Simulation:
    """A run that you advance yourself, one frame at a time.

    Iterate over it to get a `Step` for each frame, and call `apply` between steps to act on the grid. It takes the
    same arguments as `cosim.run`.

    >>> short = cosim.Scenario(case="ieee9", engine="fast", duration=0.2)
    >>> speeds = [step.estimates["robust"]["gen2", "omega"] for step in cosim.Simulation(short)]
    """

    scenario: Scenario
    """The scenario that is being run."""
    case: Case
    """The grid that is being simulated."""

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
        """The time of the last frame, in seconds, or 0 before the first."""
        return self._loop.time

    def __iter__(self) -> Iterator[Step]:
        return self

    def __next__(self) -> Step:
        if (step := self._loop.step()) is None:
            raise StopIteration
        return step

    def apply(self, event: Event) -> None:
        """Make an event happen now, which is when the last frame arrived, or at its own `at` if that is later."""
        self._loop.apply(event)

    def fork(self) -> Simulation:
        """Return an independent copy from this instant. Left alone, it gives exactly the same results."""
        return face_of(self._loop.fork())

    def __copy__(self) -> Simulation:
        return self.fork()

    def run(self) -> Run:
        """Go on to the end of the scenario, and return the whole run."""
        with keeping(self.result):
            self._loop.finish()
            return self.result()

    def result(self) -> Run:
        """Return the frames so far as a `Run`. The simulation can still go on."""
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
    """Simulate a scenario to its end, and return all that was recorded.

    :param scenario: A `Scenario`, the path of a scenario file, or the name of a bundled one.
    :param engine: `"fast"` or `"andes"`, in place of the scenario's own.
    :param seed: A seed in place of the scenario's own.
    :param models: Python files that define device models of your own.

    >>> cosim.run("ieee9-fault", engine="fast").status
    'completed'
    """
    return Simulation(scenario, engine=engine, seed=seed, models=models).run()
