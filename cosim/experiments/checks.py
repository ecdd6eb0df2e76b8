"""What is checked of a comparison's spec before any run."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress

from cosim.errors import InputError, at, listing, suggest
from cosim.experiments.own_code import with_code
from cosim.experiments.sampling import Sample, Sampler
from cosim.experiments.spec import Spec
from cosim.experiments.statistics import FEWEST_RUNS, FIGURES
from cosim.experiments.trials import Trials
from cosim.loop import Loop
from cosim.scenario import Scenario
from cosim.timeline import Timeline

MAX_RUNS = 100_000
_MOST_TRIED = 5000  # runs
_COLUMNS = (
    *(
        "estimator",
        "against",
        "state",
        "error",
        "status",
        "scores",
        "told",
        "runs",
        "failed",
        "median",
        "low",
        "high",
    ),
    *("difference", "ratio", "ratio_low", "ratio_high", "better", *FIGURES),
)


def check_names(spec: Spec) -> None:
    choices = ["class", *(name for name, variable in spec.draw.items() if not variable.each)]
    if spec.count > MAX_RUNS:
        raise InputError(f"count: a comparison takes up to {MAX_RUNS:,} runs.")
    for name in (name for name in spec.draw if name in _COLUMNS):
        raise InputError(f"draw.{name}: the results have a column of this name. Choose another.")
    for name in (name for name in spec.by if name not in choices or spec.by.count(name) > 1):
        cause = (
            "is named twice."
            if name in choices
            else f"is not a variable with one value a run. {suggest(name, choices)}"
        )
        raise InputError(f"by: '{name}' {cause}")


def _samples(sampler: Sampler, count: int) -> Iterator[Sample]:
    for run in range(count):
        with suppress(InputError):  # it will be reported as a failed run
            yield sampler.sample(run)


def check_listed_values(trials: Trials) -> None:
    """A mistyped bus or line in a list is a mistake in the spec, and not a failure of the estimators."""
    spec, tried = trials.sampler.spec, set[tuple[str, str, str]]()
    listed = [name for name, v in spec.draw.items() if isinstance(v.grid or v.choice, tuple)]
    for sample in _samples(trials.sampler, min(spec.count, _MOST_TRIED)):
        values = {(sample.kind, name, str(sample.values[name])) for name in listed if name in sample.values}
        if fresh := values - tried:
            tried |= fresh
            with at(f"with {listing(f'{name} = {value:.30}' for _, name, value in sorted(fresh))}"):
                scenario = Scenario(**with_code(sample.keys, trials.code))
                Timeline(trials.sampler.cases[sample.kind], scenario.events, False, scenario.duration)


def _group_sizes(sampler: Sampler, count: int) -> Counter[tuple[str, ...]]:
    by = sampler.spec.by
    return Counter(
        tuple(str(({"class": s.kind} | s.values).get(name)) for name in by) for s in _samples(sampler, count)
    )


def check_groups(sampler: Sampler) -> None:
    """Refuse a grouping that leaves too few runs for an interval."""
    spec, sizes = sampler.spec, _group_sizes(sampler, sampler.spec.count)
    if not sizes or min(sizes.values()) >= FEWEST_RUNS:
        return
    values = min(sizes, key=sizes.__getitem__)
    where = listing(f"{name} = {value}" for name, value in zip(spec.by, values, strict=True))
    drawn = [
        name for name in spec.by if name in spec.draw and not (spec.draw[name].grid or spec.draw[name].choice)
    ]
    advice = f"Draw {drawn[0]} from a grid." if drawn else "Raise count, or group by less."
    # Whole rounds of the classes and their grids keep the groups even.
    turns = math.lcm(*(size // math.gcd(size, kind.share) for kind, _, size in sampler.coverage()))
    if not drawn and (period := turns * sum(kind.share for kind in spec.classes)) <= _MOST_TRIED:
        tried = period * (spec.count // period + 1)
        rounds = math.ceil(FEWEST_RUNS * tried / period / min(_group_sizes(sampler, tried).values()))
        advice = f"Raise count to {max(rounds * period, tried)}, or group by less."
    raise InputError(
        f"count: {f'the group {where}' if spec.by else 'the comparison'} has {sizes[values]} of the {spec.count} "
        f"runs, and a 95% interval needs {FEWEST_RUNS}. {advice}"
    )


def notes_on(sampler: Sampler) -> list[str]:
    spec, several = sampler.spec, len(sampler.spec.classes) > 1
    notes = [
        f"The {runs} runs{f' of {kind.name}' * several} do not cover the {size} combinations of the grids evenly."
        for kind, runs, size in sampler.coverage()
        if runs % size
    ]
    seeded = "The scenario's seed is not used: each run has its own. For others, set `seed` at the top of the spec."
    return notes + [seeded] * ("seed" in spec.scenario)


def notes_on_training(spec: Spec, trials: list[Loop]) -> list[str]:
    """Of the spec as it was given."""
    notes = ["balance has no effect on a comparison, which scores every run that it draws."] * bool(
        spec.balance
    )
    own = {
        e.label: None for loop in trials for e in loop.scenario.estimators if not isinstance(e.method, str)
    }
    if own and not spec.training:
        notes.append(
            f"If {listing(own, 'or')} was trained on a dataset with seed = {spec.seed}, it has seen the noise and the "
            "draws of these runs, and its scores flatter it. Make that dataset with training = true."
        )
    return notes
