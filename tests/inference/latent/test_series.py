"""The series for tilted moments, against sums over a fine grid."""

import itertools
from types import SimpleNamespace

import numpy as np
import pytest
from scipy import stats
from scipy.special import eval_hermitenorm, expit, factorial

from spdegmrf.inference.latent.ep_series import expand_tilted, on_series_nodes

#: The errors that the module states.
BOUNDS = 3e-4, 1e-3, 3e-3, 1e-2


def run_of(function, smooth=True):
    return SimpleNamespace(
        block=SimpleNamespace(smooth=smooth), log_likelihood=lambda _, eta: function(eta)
    )


def on_grid(function, m, s, g, w):
    z = np.linspace(-7, 7, 1401)[:, None]
    mass = stats.norm.pdf(z) * 0.01 * np.exp(function(m + s * z) - g * s * z + w * (s * z) ** 2 / 2)
    total = mass.sum(axis=0)
    mean = (mass * z).sum(axis=0) / total
    variance, third = ((mass * (z - mean) ** k).sum(axis=0) / total for k in (2, 3))
    return np.log(total), mean, variance, third / variance**1.5


def assert_within_bounds(function, *given):
    found = expand_tilted(run_of(function), None, *given)
    for ours, exact, bound in zip(found, on_grid(function, *given), BOUNDS, strict=True):
        np.testing.assert_allclose(ours, exact, atol=bound, rtol=0)


def test_the_stated_error_holds_at_every_corner_of_the_limits():
    h = 0.999 * np.array(list(itertools.product([-1, 0, 1], repeat=4))) * [0.25, 0.15, 0.08, 0.015]

    def polynomial(z):
        return sum(h[:, j - 1] * eval_hermitenorm(j, z) / factorial(j) for j in range(1, 5))

    assert_within_bounds(polynomial, *np.outer([0.0, 1.0, 0.0, 0.0], np.ones(len(h))))


@pytest.mark.parametrize("family", ["binary", "counts"])
def test_the_series_gives_the_moments_of_real_likelihoods(family):
    rng = np.random.default_rng(0)
    m, s = rng.normal(0, 1.5, 300), rng.uniform(0.001, 0.25, 300)
    near = m + 0.5 * s * rng.normal(size=300)
    if family == "binary":
        y, p = rng.random(300) < expit(m), expit(near)
        assert_within_bounds(
            lambda eta: stats.bernoulli.logpmf(y, expit(eta)), m, s, y - p, p - p * p
        )
    else:
        exposure = rng.uniform(0.01, 0.25, 300) / s**2 * np.exp(-m)
        y, mean = rng.poisson(exposure * np.exp(m)), exposure * np.exp(near)
        g = y - mean - mean * (m - near)
        assert_within_bounds(
            lambda eta: stats.poisson.logpmf(y, exposure * np.exp(eta)), m, s, g, mean
        )


def test_expectations_on_the_series_nodes_agree_with_its_moments():
    run, given = run_of(lambda eta: 2 * eta - np.exp(eta)), np.array([[0.0], [0.3], [0.8], [1.1]])
    tilted = on_series_nodes(run, None, *given, expand_tilted(run, None, *given))
    mean = on_grid(lambda eta: 2 * eta - np.exp(eta), *given)[1]
    assert tilted.expect(tilted.eta) == pytest.approx(0.3 * mean, abs=1e-4)


@pytest.mark.parametrize(
    "run",
    [
        run_of(lambda eta: -np.exp(eta)),
        run_of(lambda eta: np.where(eta < 2, 0.0, -np.inf)),
        run_of(lambda eta: 0 * eta, smooth=False),
    ],
)
def test_one_row_that_says_much_is_left_to_quadrature(run):
    m, s, site = np.zeros(2), np.array([0.01, 1.0]), np.ones(2)
    with np.errstate(all="ignore"):
        assert expand_tilted(run, None, m, s, -site, site) is None
