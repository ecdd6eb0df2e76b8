"""Calibrating one unit from its events."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from cosim.analysis.calibration import fitting, verdicts
from cosim.analysis.calibration.driven import Driven
from cosim.analysis.calibration.events import Event, playable
from cosim.analysis.calibration.fitting import Fit, Search
from cosim.analysis.calibration.playback import Playback
from cosim.analysis.calibration.screening import screened
from cosim.analysis.calibration.unknowns import Unknowns
from cosim.analysis.calibration.verdicts import Comparison
from cosim.common.types import Array
from cosim.errors import InputError, at, listing
from cosim.grid.equipment.case import Case

_VALIDATED = ("valid", "rough", "invalid")
_CALIBRATED = ("calibrated", "rough", "failed")
_FOLLOWS = ("follows P and Q closely", "follows P and Q only roughly", "does not follow P and Q")


@dataclass(frozen=True)
class Choices:
    fit: Sequence[str]
    fix: Sequence[str]
    validate: bool
    parameter_std: float | None


@dataclass(frozen=True, eq=False)
class Outcome:
    generator: str
    status: str
    verdict: str
    unknowns: Unknowns
    fit: Fit
    comparisons: list[Comparison]
    notes: list[str]


def _prepared(case: Case, unit: int, events: Sequence[Event], notes: list[str]) -> list[Driven]:
    driven, quiet = [], []
    for given in events:
        with at(given.name):
            event = screened(playable(given), float(case.machines["xd1"][unit]))
            verdicts.check_start(case, unit, event)
            if event.is_disturbed:
                driven.append(Driven(case, unit, event))
                notes += [f"{event.name}: {note}" for note in (*event.notes, *driven[-1].notes)]
                notes += [
                    f"{event.name}: it does not start at rest, as playback must. Begin a second before the event."
                ] * (event.unrest > 0.02)
            else:
                quiet.append(f"{event.name}: {verdicts.nothing_happens(event)}.")
    if events and not driven:
        raise InputError(quiet[0])
    notes += quiet
    return driven


def _compared(search: Search, is_held_out: bool) -> list[Comparison]:
    pairs = zip(search.playbacks, search.linears, strict=True)
    return [
        Comparison.of(p, p.course(linear, search.theta), search.theta, is_held_out) for p, linear in pairs
    ]


def _tried(driven: Sequence[Driven], unknowns: Unknowns, theta: Array, is_held_out: bool) -> list[Comparison]:
    """With no parameter free."""
    if not driven:
        return []
    search = Search([Playback(each, unknowns) for each in driven], unknowns, theta)
    search.settle(np.zeros(0, int))
    return _compared(search, is_held_out)


def _fitted(
    driven: Sequence[Driven], held: Sequence[Driven], unknowns: Unknowns
) -> tuple[Fit, list[Comparison]]:
    """With several events and none held out, the last is first tried on a fit to the others."""
    checks, start = [], None
    if len(driven) > 1 and not held:
        start = fitting.fit([Playback(each, unknowns) for each in driven[:-1]], unknowns)[0].theta
        checks = _tried(driven[-1:], unknowns, start, True)
    fit, search = fitting.fit([Playback(each, unknowns) for each in driven], unknowns, start)
    if not fit.fitted.any():
        raise InputError(
            f"{listing(each.event.name for each in driven)}: nothing can be learnt from it. The disturbance is too "
            "small, beside the noise, to halve the doubt in any parameter."
        )
    return fit, [*_compared(search, False), *checks, *_tried(held, unknowns, fit.theta, True)]


def _verdict(worst: Comparison, cause: str | None, choices: Choices, has_others: bool) -> str:
    grade, is_validation = worst.grade, choices.validate
    where = f" in {worst.event.name}" * has_others + ", which was held out" * worst.is_held_out
    sentences = [
        f"the {'given' if is_validation else 'fitted'} model {_FOLLOWS[grade]}: beyond the noise, "
        f"{worst.unexplained:.1%} of their swing is unexplained{where}."
    ]
    if cause and grade < 2:
        sentences = ["the inertia and the reactances all moved by one factor."]
    if cause or grade == 2:
        other = "wrong parameters, " * is_validation + verdicts.OTHER_CAUSES
        sentences = ["the fit failed, and its values must not be used."] * (not is_validation) + sentences
        sentences.append(f"likely cause: {cause or other}.")
    elif grade == 1 and not is_validation:
        sentences.append("take the values as those that imitate the unit best, not as its own.")
    sentences += verdicts.hints(worst, not (is_validation or choices.fit)) if grade and not cause else []
    return " ".join([sentences[0], *(text[0].upper() + text[1:] for text in sentences[1:])])


def calibrate_unit(
    case: Case, unit: int, events: Sequence[Event], held_out: Sequence[Event], choices: Choices
) -> Outcome:
    notes: list[str] = []
    driven, held = (_prepared(case, unit, each, notes) for each in (events, held_out))
    moved = {name: factor for each in (*held, *driven) for name, factor in each.moved.items()}
    unknowns = Unknowns(case, unit, choices.fit, choices.fix, choices.parameter_std, moved)
    nothing = np.zeros(len(unknowns.free), bool)
    fit = Fit(0.0 * nothing, unknowns.doubt, nothing, nothing)
    if choices.validate:
        comparisons = _tried([*driven, *held], unknowns, fit.theta, False)
    elif not unknowns.free.any():
        raise InputError("no parameter is left to fit. To check the model as it is, give --validate.")
    else:
        fit, comparisons = _fitted(driven, held, unknowns)
    worst = max(comparisons, key=lambda each: each.unexplained)
    grade, cause = worst.grade, verdicts.common_shift(fit, unknowns)
    if grade == 2:
        given = next(each for each in (*events, *held_out) if each.name == worst.event.name)
        cause = verdicts.cause_of_misfit(case, unit, playable(given), unknowns) or cause
    verdict, grade = _verdict(worst, cause, choices, len(comparisons) > 1), 2 if cause else grade
    notes += verdicts.remarks(fit, unknowns, float(case.rating[unit])) if not cause else []
    for each in (each for each in comparisons if each.is_bad.any()):
        frames = "1 frame was" if each.is_bad.sum() == 1 else f"{each.is_bad.sum()} frames were"
        notes.append(f"{each.event.name}: {frames} far from the model, and hardly counted.")
    status = (_VALIDATED if choices.validate else _CALIBRATED)[grade]
    return Outcome(
        case.generators[unit], status, verdict, unknowns, fit, comparisons, list(dict.fromkeys(notes))
    )
