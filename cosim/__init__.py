"""Co-simulation of power-system dynamics, PMUs, state estimators and controllers.

The public interface is listed in __init__.pyi. Each name is imported on first use, so that importing
`cosim` loads no numerical library.
"""

from __future__ import annotations

import sys as _sys
from importlib import import_module as _import_module

import lazy_loader as _lazy_loader

__version__ = "0.3.0"

__getattr__, _, _NAMES = _lazy_loader.attach_stub(__name__, __file__)
__all__ = [name for name in _NAMES if name != "GridEnv"]  # it needs an extra, so `import *` leaves it out


def __dir__() -> list[str]:
    return [*_NAMES, "__version__"]


if "gymnasium" in _sys.modules:
    _import_module("cosim.common.registering").register()
