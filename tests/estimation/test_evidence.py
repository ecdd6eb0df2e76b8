import numpy as np
import pytest
from common import simulate

import cosim
from cosim.estimation.base import Setup
from cosim.estimation.evidence.circuit import Circuit
from cosim.estimation.evidence.sensors import Sensors, phasor_columns
from cosim.estimation.settings import Estimator
from cosim.pmu.channels import pmu_channels
from cosim.pmu.frames import Frame
from cosim.pmu.noise import NoiseSpecification


def setup_of(case, buses=None):
    channels = pmu_channels(case, buses or tuple(np.unique(case.generator_bus).tolist()))
    return Setup(
        case, channels, NoiseSpecification(channels, {}), 50.0, Estimator(), np.random.default_rng(0)
    )


@pytest.mark.parametrize(("size", "correlation"), [(0.1, 0.0), (1, 0.0), (5, 0.0), (1, 0.905), (3, 0.607)])
def test_noise_of_a_known_size_and_colour_is_learnt_beneath_a_swing(size, correlation):
    setup, random = setup_of(cosim.load_case("ieee39")), np.random.default_rng(1)
    sensors, noise = Sensors(setup, phasor_columns(setup)), random.standard_normal(len(setup.channels))
    for time in np.arange(400) / 50:
        noise = correlation * noise + np.sqrt(1 - correlation**2) * random.standard_normal(len(noise))
        values = (
            1 + 0.05 * np.sin(5 * time) + 0.3 * (time > 3) * setup.channels.is_angle + 0.002 * size * noise
        )
        phasors = sensors.look(Frame(time, values, setup.channels))
    assert np.median(phasors.std) == pytest.approx(0.002 * size, rel=0.2 if correlation < 0.9 else 0.35)
    assert np.median(phasors.correlation) == pytest.approx(correlation, abs=0.15)


@pytest.mark.parametrize(
    ("line", "buses"), [("15-16", None), ("1-39", None), ("4-14", tuple(range(0, 39, 2)))]
)
def test_the_parity_is_zero_until_a_line_opens_and_then_is_what_was_foreseen(line, buses):
    """The phasors are the plant's, which solves the switched network whole."""
    case = cosim.load_case("ieee39")
    buses = buses and tuple(sorted({*buses, *case.generator_bus.tolist()}))
    setup = setup_of(case, buses)
    columns, pmu = phasor_columns(setup), {"buses": case.buses[list(buses)].tolist()} if buses else {}
    clean = simulate("ieee39", events=[cosim.LineTrip(line=line, at=0.5)], estimators=[], pmu=pmu).data.clean
    size, angle = clean.sel(channel=list(setup.channels.names)).values[:, columns].transpose(2, 0, 1)
    before, after = (size * np.exp(1j * angle))[[10, 40]]
    circuit = Circuit(
        case,
        setup.channels.subset(columns[:, 0]),
        case.network,
        case.network.closed,
        case.initial.load_admittance,
    )
    branch = case.network.branch_index(line)
    foreseen = (circuit.voltages @ after)[circuit.branches.ends[branch]] @ circuit.branches.switching[branch]
    assert np.abs(circuit.parity @ before).max() < 1e-5
    assert np.linalg.norm(circuit.parity @ after - foreseen) < 0.02 * np.linalg.norm(foreseen)
