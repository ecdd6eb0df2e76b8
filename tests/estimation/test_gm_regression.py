import numpy as np
import pytest
from filterpy.kalman import MerweScaledSigmaPoints, UnscentedKalmanFilter
from scipy import integrate, optimize, special, stats

from cosim.estimation.filters.base import Observation
from cosim.estimation.filters.kalman import Innovation, posterior
from cosim.estimation.filters.projection import printed_weights, projection_statistics
from cosim.estimation.filters.regression import (
    covariance_factor,
    influence_covariance,
    irls,
    weighted,
    whitened,
)
from cosim.estimation.filters.rules import Unscented

RANDOM = np.random.default_rng(0)
H, MEAN, MIXING = RANDOM.normal(size=(7, 4)), RANDOM.normal(size=4), 0.3 * RANDOM.normal(size=(4, 4))
P, R, NOISE = MIXING @ MIXING.T + 0.05 * np.eye(4), RANDOM.uniform(0.1, 0.3, 7), RANDOM.normal(size=7)
L = np.linalg.cholesky(P)


def curved(x):
    return np.sin(x @ H.T) + 0.2 * (x @ H.T) ** 2


def rows_of(function, z):
    return Innovation.of(Unscented().linearise(function, MEAN[None], L[None]), Observation(z[None], R[None]))


@pytest.mark.parametrize("prepare", [whitened, lambda rows: rows])
def test_unit_weights_give_filterpys_ukf_update(prepare):
    z, points = curved(MEAN) + NOISE, MerweScaledSigmaPoints(4, np.sqrt(3 / 4), 2.0, 0.0)
    peer = UnscentedKalmanFilter(4, 7, 1.0, curved, None, points)
    peer.x, peer.P, peer.R, peer.sigmas_f = MEAN.copy(), P.copy(), np.diag(R), points.sigma_points(MEAN, P)
    peer.update(z)
    ours = posterior(MEAN[None], *weighted(prepare(rows_of(curved, z)), L[None], np.ones((1, 11))))
    np.testing.assert_allclose(ours.mean[0], peer.x, atol=1e-9, rtol=0)
    np.testing.assert_allclose(ours.covariance[0], peer.P, atol=1e-9, rtol=0)


def test_any_weights_give_the_stacked_least_squares_fit():
    z, q = H @ MEAN + NOISE, np.linspace(0.05, 1, 11)[::-1].copy()
    design = np.vstack([H / np.sqrt(R)[:, None], np.linalg.inv(L)]) * np.sqrt(q)[:, None]
    target = np.concatenate([z / np.sqrt(R), np.linalg.solve(L, MEAN)]) * np.sqrt(q)
    ours = posterior(MEAN[None], *weighted(rows_of(lambda x: x @ H.T, z), L[None], q[None]))
    np.testing.assert_allclose(ours.mean[0], np.linalg.lstsq(design, target)[0], atol=1e-9)
    np.testing.assert_allclose(ours.covariance[0], np.linalg.inv(design.T @ design), atol=1e-9)


def test_irls_finds_the_minimum_of_hubers_loss():
    z = H @ MEAN + 0.3 * NOISE + 20 * (np.arange(7) == 2)
    rows = rows_of(lambda x: x @ H.T, z)

    def loss(x):
        return special.huber(1.5, np.r_[(z - H @ x) / np.sqrt(R), np.linalg.solve(L, x - MEAN)]).sum()

    total, slope = rows.slope @ rows.slope.mT + rows.noise, np.ascontiguousarray(rows.slope)
    weights = irls(rows.value, slope, total, rows.noise, rows.present, np.ones((1, 11)), L[None], False)
    ours = posterior(MEAN[None], *weighted(rows, L[None], weights))
    assert (np.abs(ours.mean - optimize.minimize(loss, MEAN).x) < 0.1 * ours.std).all()


@pytest.mark.parametrize("threshold", [1.0, 1.5, 3.0])
def test_covariance_factor_is_its_integral(threshold):
    square = integrate.quad(
        lambda r: min(r, threshold) ** 2 * 2 * stats.norm.pdf(r), 0, 12, points=[threshold]
    )
    assert covariance_factor(threshold) == pytest.approx(square[0] / (2 * stats.norm.cdf(threshold) - 1) ** 2)


def test_covariance_factor_is_the_published_one():
    assert round(covariance_factor(1.5), 3) == 1.037


def test_influence_covariance_is_the_printed_sandwich():
    trust, slope = np.linspace(0.1, 1, 11), H / np.sqrt(R)[:, None]
    design = np.vstack([slope, np.linalg.inv(L)])
    bread = np.linalg.inv(design.T @ design)
    expected = 1.0369 * bread @ design.T @ np.diag(trust**2) @ design @ bread
    np.testing.assert_allclose(
        influence_covariance((slope @ L)[None], L[None], trust[None])[0], expected, 1e-3
    )


def test_projection_statistics_follow_their_definition():
    points = np.random.default_rng(1).normal(size=(30, 2)) @ [[1, 0.9], [0, 0.3]]
    along = points @ (points - np.median(points, axis=0)).T
    expected = np.abs(along - np.median(along, axis=0)) / stats.median_abs_deviation(along, scale="normal")
    np.testing.assert_allclose(
        projection_statistics(points, 0.0, 1.0, np.arange(30)), expected.max(axis=1), 1e-5
    )


def test_noise_free_rows_give_finite_weights():
    now = np.array([[0.0] * 9 + [1.0]])
    weights = printed_weights(0 * now, now, np.ones(now.shape, bool))[0]
    assert (weights[:9] == 1).all() and 0 <= weights[9] < 1e-6
