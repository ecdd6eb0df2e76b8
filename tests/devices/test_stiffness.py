"""The quick bound on how fast a device moves, against its eigenvalues."""

import numpy as np
import pytest

import cosim
from cosim.devices import stiffness


@pytest.mark.parametrize("case", ["ieee68", "ieee39-detailed", "kundur"])
def test_the_bound_is_safe_and_close_enough_to_be_of_use(case):
    for fleet in cosim.load_case(case).initial.fleets:
        fastest = np.abs(stiffness.eigenvalues(fleet)).max()
        assert not stiffness.is_slower_than(fleet, fastest)
        assert stiffness.is_slower_than(fleet, 3 * fastest)
