"""The whole grid's equations: they rest at the start, and their derivatives are those of central differences."""

import numpy as np
import pytest
from common import scenario

import cosim
from cosim.grid.equations import PARAMETER, Equations

GRIDS = {
    "ieee39-detailed": {"loads": {"current": 0.3, "power": 0.2}},
    "ieee39-inverters": {"loads": {"motor": 0.2, "frequency": 1}},
    "radial": {"devices": [{"model": "CSVGN1", "bus": 3}]},
}


def varied(model):
    return ("power_p",) if model is None else {"H", "xd1", "K", "KA", "XM"} & set(model.parameters)


@pytest.mark.parametrize("name", GRIDS)
def test_they_rest_and_have_exact_derivatives(name):
    case = cosim.Simulation(scenario(name, estimators=[], **GRIDS[name])).case
    equations, admittance = (
        Equations(case, varied=varied),
        case.network.sparse_admittance(None, case.initial.netted),
    )
    assert {"H", "xd1"} <= {v.name for v in equations.variables if v.kind == PARAMETER}

    def residuals(point):
        outputs, buses = equations.evaluate(point, False).outputs, len(case.buses)
        balance = -(admittance @ (point[:buses] + 1j * point[buses : 2 * buses]))
        real, imaginary = (outputs[equations.wire_rows(part)] for part in ("i_real", "i_imag"))
        np.add.at(balance, equations.unit_bus, real + 1j * imaginary)
        return np.concatenate([outputs[: equations.states], balance.real, balance.imag])

    assert np.abs(residuals(equations.rest)).max() < 1e-7
    random = np.random.default_rng(0)
    point, direction = (
        equations.rest + 1e-3 * random.normal(size=(2, len(equations.rest))) - [[0], [1]] * equations.rest
    )
    exact = np.concatenate([matrix @ direction for matrix in equations.linearised(point, admittance)[:2]])
    differences = (residuals(point + 1e-4 * direction) - residuals(point - 1e-4 * direction)) / 2e-4
    np.testing.assert_allclose(exact, differences, rtol=1e-5, atol=1e-7)
