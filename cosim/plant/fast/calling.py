"""Calling the devices' kernels from compiled code."""

from __future__ import annotations

from typing import Any

from cosim.common.compile import inlined
from cosim.common.types import Array
from cosim.devices.kernels import call
from cosim.plant.fast.layout import Devices


@inlined
def run_group(devices: Devices, group: Any, phase: int, x: Array, dx: Array, board: Array) -> None:
    state = 8 * group.first_state
    constants, units = (
        devices.constants.ctypes.data + 8 * group.first_constant,
        devices.units.ctypes.data + 8 * group.first_device,
    )
    call(
        group.kernel,
        phase,
        group.count,
        constants,
        x.ctypes.data + state,
        dx.ctypes.data + state,
        units,
        board.ctypes.data,
    )


@inlined
def run_machines(devices: Devices, phase: int, x: Array, dx: Array, board: Array) -> None:
    for k in range(devices.machine_groups):
        run_group(devices, devices.groups[k], phase, x, dx, board)
