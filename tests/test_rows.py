import numpy as np
import pytest
from numba import TypingError

from cosim.common import rows
from cosim.common.compile import IS_TUNED, compiled
from cosim.common.vectors import matrix

# Shorter than a block, whole blocks, blocks that overlap, and more than the four that `times` holds at once.
LENGTHS = (1, 7, 8, 9, 16, 25, 32, 33, 39, 70)


@compiled
def _work(numbers, vector, out):
    """Each result goes in a row of its own, between rows that must stay as they are."""
    given = matrix(numbers, len(vector), out.shape[1])
    rows.copy(out[1], given[0])
    rows.add(out[3], 0.5, given[1])
    rows.times(vector, given, out[5])
    rows.add_outer(out[7:10], -2.0, vector, given[2])
    rows.combine(out, 11, 7.0, 2.0, 0, -3.0, 2)
    rows.take_runge_kutta(2, 0.3, given[0], given[1], out[13], out[15])
    return rows.dot(given[0], given[1])


@pytest.mark.parametrize("length", LENGTHS)
def test_rows_of_any_length_agree_with_numpy_and_touch_nothing_else(length):
    random = np.random.default_rng(length)
    given, out, vector = (
        random.normal(size=(3, length)),
        random.normal(size=(17, length)),
        np.array([2, 0, -1.0]),
    )
    expected = out.copy()
    expected[1], expected[5], expected[15] = given[0], vector @ given, given[0] + 0.3 * given[1]
    expected[3] += 0.5 * given[1]
    expected[7:10] -= 2 * np.outer(vector, given[2])
    expected[11] = [7.0, *(2 * out[0] - 3 * out[2])[1:]]
    expected[13] += 0.1 * given[1]
    assert _work(given.ravel(), vector, out) == pytest.approx(given[0] @ given[1], abs=1e-13)
    np.testing.assert_allclose(out, expected, rtol=0, atol=1e-14)


@pytest.mark.skipif(not IS_TUNED, reason="only tuned kernels read rows in blocks")
def test_a_row_with_gaps_does_not_compile():
    @compiled
    def copy_a_column(out, table):
        rows.copy(out, table[:, 0])

    with pytest.raises(TypingError):
        copy_a_column(np.zeros(9), np.ones((9, 2)))
