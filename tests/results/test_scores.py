import numpy as np
import pytest
from common import fault, simulate

from cosim.devices.roles import INFINITE_INERTIA
from cosim.results.metrics import score


def test_an_infinite_bus_is_left_out_of_the_errors():
    data = simulate(events=[fault(7)], estimators=[{"method": "ukf"}]).data.copy(deep=True)
    data["inertia"].values[0] = INFINITE_INERTIA
    error = (data.estimate[0] - data.truth).sel(state="delta").values
    data["estimate"].values[0, :, 0] += 1
    found = score(data).set_index("state").loc["delta", "rmse"]
    assert found == pytest.approx(np.sqrt(np.mean(error[:, 1:] ** 2)))
