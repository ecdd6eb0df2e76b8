"""What a first run says while it compiles. Python prints a logger's warnings on stderr, unless told otherwise."""

from __future__ import annotations

import logging

from cosim.common.paths import cache_folder

# By the start of a module's name. The kernels of other modules take only a moment.
_PARTS = {
    "_cosim_": "the device models",
    "cosim.devices.": "the device models",
    "cosim.plant.andes.": "ANDES's models",
    "cosim.plant.": "the fast engine",
    "cosim.estimation.robust.": "the robust estimator",
    "cosim.estimation.": "the estimators' shared parts",
    "cosim.analysis.calibration.": "the calibration",
}
_log = logging.getLogger("cosim.compiling")
_said: set[str] = set()


def _say_once(subject: str, line: str) -> None:
    if subject not in _said:
        _said.add(subject)
        _log.warning(line)


def compiling(module: str) -> None:
    if part := next((part for start, part in _PARTS.items() if module.startswith(start)), None):
        _say_once(part, f"Compiling {part} for first use...")


def not_kept(error: OSError) -> None:
    _say_once(
        "not kept",
        f"Compiled code cannot be kept in {cache_folder()} ({error.strerror or error}), so the next start will be "
        "slow too. Set COSIM_CACHE to a folder that can be written.",
    )
