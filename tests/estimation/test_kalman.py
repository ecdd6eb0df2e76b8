import numpy as np
import pytest
from filterpy.kalman import KalmanFilter, MerweScaledSigmaPoints, unscented_transform
from linear_problem import Linear

from cosim.estimation.filters.base import Gaussian, Observation
from cosim.estimation.filters.kalman import Kalman
from cosim.estimation.filters.rules import Cubature, Taylor, Unscented


@pytest.mark.parametrize(
    "filter", [Kalman(Taylor()), Kalman(Unscented()), Kalman(Cubature()), Kalman(Taylor(), 5)]
)
def test_equals_filterpy_on_a_linear_problem(filter):
    model = Linear()
    peer = KalmanFilter(5, 3)
    peer.F, peer.H, peer.Q, peer.R, peer.x = model.F, model.H, model.Q, np.diag(model.R), np.zeros(5)
    belief = Gaussian(np.zeros((1, 5)), np.eye(5)[None])
    for z in model.measurements(50):
        peer.predict()
        peer.update(z)
        belief = filter.update(model, filter.predict(model, belief), Observation(z[None], model.R[None]))
        np.testing.assert_allclose(belief.mean[0], peer.x, atol=1e-8, rtol=0)
        np.testing.assert_allclose(belief.covariance[0], peer.P, atol=1e-8, rtol=0)


def test_a_missing_sample_is_as_if_the_row_were_not_there():
    model, filter = Linear(), Kalman(Unscented())
    peer = KalmanFilter(5, 2)
    peer.H, peer.R, peer.x = model.H[[0, 2]], np.diag(model.R[[0, 2]]), np.zeros(5)
    peer.update(np.array([1.0, 2.0]))
    observation = Observation(np.array([[1.0, np.nan, 2.0]]), model.R[None])
    belief = filter.update(model, Gaussian(np.zeros((1, 5)), np.eye(5)[None]), observation)
    np.testing.assert_allclose(belief.mean[0], peer.x, atol=1e-12)


@pytest.mark.parametrize(("rule", "alpha", "beta"), [(Unscented(), np.sqrt(3 / 5), 2), (Cubature(), 1, 0)])
def test_sigma_points_equal_filterpys_on_a_curved_function(rule, alpha, beta):
    mean, covariance = np.arange(5) / 5, Linear().Q
    points = MerweScaledSigmaPoints(5, alpha, beta, 0)
    expected = unscented_transform(np.sin(points.sigma_points(mean, covariance)), points.Wm, points.Wc)
    ours = rule.linearise(np.sin, mean[None], np.linalg.cholesky(covariance)[None])
    np.testing.assert_allclose(ours.value[0], expected[0], atol=1e-12)
    np.testing.assert_allclose(ours.covariance[0], expected[1], atol=1e-12)


def test_an_indefinite_covariance_does_not_end_a_run():
    spoilt = np.ones((5, 5)) - 1e-13 * np.eye(5)
    model = Linear()
    prior = Kalman(Unscented()).predict(model, Gaussian(np.zeros((1, 5)), spoilt[None]))
    np.testing.assert_allclose(prior.covariance[0], model.F @ spoilt @ model.F.T + model.Q, atol=1e-9)
