import numba
import numpy as np
import pytest

from cosim.common.angles import angles_of
from cosim.common.compile import IS_TUNED, compiled
from cosim.common.vectors import LANES, load, sin_cos, store, zeros


@compiled
def _sines(angles, sines, cosines):
    for first in range(0, len(angles), 4):
        sin, cos = sin_cos(load(angles, first, zeros((0.0, 0.0, 0.0, 0.0))))
        store(sines, first, sin)
        store(cosines, first, cos)


def test_sines_and_cosines_are_numpys():
    angles = np.concatenate([np.linspace(-7, 7, 4000), np.random.default_rng(0).uniform(-1e6, 1e6, 4000)])
    found = np.empty((2, len(angles)))
    _sines(angles, *found)
    np.testing.assert_allclose(found, [np.sin(angles), np.cos(angles)], rtol=0, atol=2e-15)


def test_angles_are_numpys():
    random = np.random.default_rng(0)
    phasors = np.exp(random.uniform(-30, 30, 9999) + 1j * random.uniform(-4, 4, 9999))
    phasors = np.append(phasors, [0, 1, -1, 1j, -1j, 1 + 1j, np.nan, complex(1, np.nan)])
    np.testing.assert_allclose(angles_of(phasors), np.angle(phasors), rtol=0, atol=1e-15)


@pytest.mark.skipif(not IS_TUNED, reason="only tuned kernels have registers")
def test_exponentials_are_numpys():
    from cosim.common.registers import exp

    @numba.njit
    def exponentials(powers):
        for first in range(0, len(powers), LANES):
            own = load(powers, first, zeros((0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0)))
            store(powers, first, exp(own, own))
        return powers

    powers = np.append(np.linspace(-700, 700, 8000), [0, 1e-9, 50, np.nan, 800, np.inf, -800, -np.inf])
    with np.errstate(over="ignore"):
        np.testing.assert_allclose(exponentials(powers.copy()), np.exp(powers), rtol=1e-15)
