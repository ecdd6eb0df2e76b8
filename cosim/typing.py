"""The types that cosim hands to your code, so that you can annotate it. You never build one yourself.

An estimator is built from a `Setup`, and is given a `Frame`. A filter is given a `Model` and an `Observation`.
A controller or a corruption that is a class is built from a `Case`. A controller returns `Event` objects.
A `Simulation` yields a `Step`, whose truth is a `GridState`. The other types are the results of functions.

>>> from cosim.typing import Frame
>>> def hide_the_sag(time: float, frame: Frame) -> dict[str, float] | None:
...     return {"bus16.vm": 1.03} if frame["bus16.vm"] < 0.9 else None
"""

from cosim.analysis.clearing import ClearingTime
from cosim.analysis.flow import PowerFlow, PvCurve
from cosim.analysis.linear_model import LinearModel
from cosim.analysis.modes import Modes
from cosim.analysis.placement.sites import Placed
from cosim.analysis.state_space import StateSpace
from cosim.estimation.base import GridState, Setup
from cosim.estimation.filters.base import Model, Observation
from cosim.experiments.comparison import Comparison
from cosim.experiments.graph import Graph
from cosim.grid.equipment.case import Case
from cosim.grid.events.switching import Event
from cosim.loop import Step
from cosim.pmu.frames import Frame

__all__ = [
    "Case",
    "ClearingTime",
    "Comparison",
    "Event",
    "Frame",
    "Graph",
    "GridState",
    "LinearModel",
    "Model",
    "Modes",
    "Observation",
    "Placed",
    "PowerFlow",
    "PvCurve",
    "Setup",
    "StateSpace",
    "Step",
]
