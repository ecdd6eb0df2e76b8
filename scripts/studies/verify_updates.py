"""Take each estimator's update out, or put the plain one in its place, and see that a test of it fails."""

from __future__ import annotations

import os
import re
import subprocess
import sys
from dataclasses import replace
from pathlib import Path
from typing import Any

import pytest

from cosim.estimation import methods
from cosim.estimation.filtered import Filtered
from cosim.estimation.filters.inflating import Inflating
from cosim.estimation.filters.kalman import Kalman
from cosim.estimation.filters.linear import Linear
from cosim.estimation.filters.rules import Unscented
from cosim.estimation.models.machine import MachineModel
from cosim.estimation.scada.prefiltered import Prefiltered
from cosim.estimation.scada.wls import Wls

TESTS = Path(__file__).resolve().parents[2] / "tests" / "estimation"
PLAIN = ("ekf", "ukf", "ckf", "kf")  # these have no plainer form


def _spoil_filter(tracker: Any, how: str) -> None:
    own: Any = tracker.filter
    if how == "removed":
        own.update = lambda model, prior, observation: prior
    elif isinstance(own, Linear | Inflating):
        own.update = Linear().update  # type: ignore[method-assign]
    else:
        plain = Kalman(getattr(own, "rule", Unscented()))
        own.predict, own.update = plain.predict, plain.update
    if hasattr(tracker.model, "slope"):  # InNoVa reports these
        own.measurement_variance = 1.0
    own.flagged = None


def spoil(name: str, variant: str, how: str) -> None:
    method = methods.METHODS[name]

    def build(setup: Any, model: str) -> Any:
        tracker: Any = method.build(setup, model)
        if name == "robust":  # its update cannot be parted from its prediction, so the UKF stands in
            tracker = Filtered(setup, MachineModel(setup), Kalman(Unscented()))
        if name == "wls" and how == "removed":
            fit = tracker._meters.fit
            tracker._meters.fit = lambda start, *rest: replace(fit(start, *rest), state=tracker._meters.start)
        elif name != "wls" and setup.settings.variant == variant:
            _spoil_filter(tracker._network if name == "two_stage" else tracker, how)
        return tracker

    methods.METHODS[name] = replace(method, build=build)
    if how == "plain" and name == "wls":
        judge = Wls._judge
        Wls._judge = lambda *given: (None, *judge(*given)[1:])  # type: ignore[method-assign]
    if how == "plain" and name == "pca_ekf":
        Prefiltered._screen = lambda *_: False  # type: ignore[assignment, method-assign, return-value]


def main() -> int:
    entries = [(name, "repaired") for name in methods.METHODS if name != "open_loop"]
    missed = 0
    for name, variant in (*entries, ("gm_ukf", "printed"), ("arckf", "printed")):
        for how in ("removed",) if name in PLAIN else ("removed", "plain"):
            printed = subprocess.run(
                [sys.executable, __file__, name, variant, how],
                capture_output=True,
                text=True,
                env=os.environ | {"COLUMNS": "300"},
            ).stdout
            found = re.search(r"^FAILED \S+::(\S+) - (assert|Assertion)", printed, re.MULTILINE)
            missed += not found
            print(
                f"{name}{' printed' * (variant == 'printed')}, {how}: {found[1] if found else 'NOT CAUGHT'}",
                flush=True,
            )
    return int(missed > 0)


if __name__ == "__main__":
    if not sys.argv[1:]:
        sys.exit(main())
    spoil(*sys.argv[1:])
    file = "test_printed_filters.py" if sys.argv[2] == "printed" else "test_contract.py"
    pytest.main(
        ["-xq", "-vv", "--tb=no", str(TESTS / file), "-k", f"[{sys.argv[1]} and (update or equations)"]
    )
