"""Estimators do their linear algebra on one thread, and leave the user's setting as it was."""

import pytest
from common import scenario
from threadpoolctl import threadpool_info, threadpool_limits

import cosim


def blas_threads():
    """The most, since ANDES's solver brings a library that is built for one."""
    return max(pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas")


@pytest.mark.parametrize(("chosen", "expected"), [("", 1), ("2", 2)])
def test_one_thread_unless_the_user_has_chosen(monkeypatch, chosen, expected):
    for name in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
        monkeypatch.setenv(name, chosen)
    seen = set()

    class Watcher:
        def __init__(self, setup):
            self.case = setup.case

        def update(self, frame):
            seen.add(blas_threads())
            return cosim.Estimate(self.case)

    chosen = scenario(duration=0.04, estimators=[{"method": Watcher}])
    cosim.run(chosen.replace(estimators=[]))  # so that every library has been loaded
    with threadpool_limits(2):
        next(cosim.Simulation(chosen))
        cosim.estimate(cosim.run(chosen).data.measured.to_pandas(), "ieee9", estimators=chosen.estimators)
        assert seen == {expected} and blas_threads() == 2
