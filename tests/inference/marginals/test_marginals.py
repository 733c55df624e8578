"""Mixtures against SciPy, and each path to a marginal against dense algebra."""

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from scipy import stats

import spdegmrf as sg
from spdegmrf.inference import inla
from spdegmrf.inference.inla import approximate
from spdegmrf.inference.marginals import skewness as skewness_module
from spdegmrf.inference.marginals.lognormal_mixture import Mixture
from spdegmrf.inference.parallel.workers import Workers
from spdegmrf.inference.system import direct
from spdegmrf.inference.system.direct import DirectSystem
from spdegmrf.model.latent import Projection
from tests.inference.models import MODELS, table


def mixtures(seed, count=200):
    rng = np.random.default_rng(seed)
    means = rng.normal(size=(count, 5)) * rng.choice([0.1, 1, 6], size=(count, 1))
    skewness = rng.uniform(-1.8, 1.8, count) * (rng.random(count) < 0.8)
    return Mixture(means, rng.lognormal(0, 0.7, (count, 5)), skewness, rng.dirichlet(np.ones(5)))


@pytest.mark.parametrize("seed", range(3))
def test_quantiles_invert_the_cdf(seed):
    mixture, p = mixtures(seed), [1e-4, 0.025, 0.3, 0.5, 0.975]
    for wanted, x in zip(p, mixture.quantiles(p), strict=True):
        np.testing.assert_allclose(mixture.cdf(x), wanted, rtol=5e-3, atol=1e-5)


@pytest.mark.parametrize("sign", [1, -1])
def test_a_component_is_a_shifted_lognormal(sign):
    oracle, x = stats.lognorm(0.3), np.linspace(0.2, 3, 9)
    mean, variance, skewness = oracle.stats("mvs")
    ones = np.ones((9, 1))
    one = Mixture(sign * mean * ones, variance**0.5 * ones, sign * skewness * ones[:, 0], ones[0])
    np.testing.assert_allclose(one.pdf(sign * x), oracle.pdf(x))
    np.testing.assert_allclose(one.cdf(sign * x), oracle.cdf(x) if sign > 0 else oracle.sf(x))


@pytest.mark.parametrize("shape", [1e-5, 0.05, 0.5])
@pytest.mark.parametrize("sign", [1, -1])
def test_far_quantiles_of_a_mixture_of_equal_components(shape, sign):
    oracle, p = stats.lognorm(shape), np.array([1e-12, 1e-6, 0.025, 0.5, 1 - 1e-6])
    mean, variance, skewness = oracle.stats("mvs")
    ones = np.ones((1, 11))
    mixture = Mixture(
        sign * mean * ones, variance**0.5 * ones, np.array([sign * skewness]), ones[0] / 11
    )
    exact = oracle.ppf(p) if sign > 0 else -oracle.isf(p)
    np.testing.assert_allclose(mixture.quantiles(p)[:, 0], exact, atol=1e-5 * variance**0.5)


def test_moments_of_exp_equal_the_closed_form():
    means, sds, weights = np.array([[0.0, 1.0]]), np.array([[0.3, 2.0]]), np.array([0.7, 0.3])
    first, second = (np.exp(k * means + (k * sds) ** 2 / 2) @ weights for k in (1, 2))
    found = Mixture(means, sds, np.zeros(1), weights).moments(np.exp)
    np.testing.assert_allclose(found, [first, np.sqrt(second - first**2)], rtol=1e-4)


def dense_moments(posterior, A):
    sds = []
    for point in posterior.integration.points:
        with posterior.factorised(point) as (gaussian, _, data):
            covariance = gaussian.solve(np.eye(posterior.model.size))
        sds.append(np.sqrt(np.diag(A @ covariance @ A.T)))
        if len(sds) == 1:
            sites = posterior.system.rows.matrix(data).toarray()
            rho = A @ covariance @ sites.T / np.sqrt(np.diag(sites @ covariance @ sites.T))
            terms = (rho / sds[0][:, None]) ** 3 * point.sites.skewness
    shared = terms.sum(axis=1) ** 2 - (terms**2).sum(axis=1)
    return np.transpose(sds * np.exp(shared / 4)), terms.sum(axis=1)


@pytest.mark.parametrize("long_row", [300, 0])
@pytest.mark.parametrize("name", ["intrinsic", "matern"])
def test_rows_off_the_pattern_equal_dense_algebra(name, long_row, monkeypatch):
    monkeypatch.setattr(direct, "_LONG_ROW", long_row)
    posterior = approximate(DirectSystem(MODELS[name](table(0))), Workers(1))
    A = sp.random_array((12, posterior.model.size), density=0.2, format="csr", rng=0)
    A.sort_indices()
    found = posterior.marginals(Projection(A, np.zeros(12)))
    sds, skewness = dense_moments(posterior, A.toarray())
    np.testing.assert_allclose(found.sds, sds, rtol=1e-8)
    np.testing.assert_allclose(found.skewness, skewness, atol=1e-8)


@pytest.mark.parametrize("name", ["iid", "bym2", "matern"])
def test_the_skewness_of_large_models_is_near_the_full_sum(name, monkeypatch):
    monkeypatch.setattr(skewness_module, "_DENSE_ROWS", 0)
    model = MODELS[name](table(0))
    posterior, rows = approximate(DirectSystem(model), Workers(1)), model.blocks[0].projection
    exact = dense_moments(posterior, rows.matrix.toarray())[1]
    np.testing.assert_allclose(posterior.marginals(rows).skewness, exact, atol=0.08)
    last = sp.csr_array(np.eye(model.size)[-2:])
    found = posterior.marginals(Projection(last, np.zeros(2))).skewness
    np.testing.assert_allclose(found, dense_moments(posterior, last.toarray())[1], atol=1e-8)


def test_the_skewness_of_many_rows_on_few_nodes_is_near_the_full_sum(monkeypatch):
    monkeypatch.setattr(inla, "find_groups", lambda system, point: None)
    rng = np.random.default_rng(0)
    rows = pd.DataFrame({"t": rng.integers(20, size=4000), "y": 1 * (rng.random(4000) < 0.004)})
    posterior = sg.fit("y ~ rw2(t, sigma=0.5)", rows, family="binomial").state.posterior
    some = posterior.model.blocks[0].projection.take(slice(0, 50))
    exact = dense_moments(posterior, some.matrix.toarray())[1]
    assert np.abs(exact).max() > 0.3
    np.testing.assert_allclose(posterior.marginals(some).skewness, exact, atol=0.03)


@pytest.mark.parametrize("count", [1, 6])
def test_few_cases_among_many_rows_have_the_right_spread(count):
    """One case makes the rows a group. Six do not, and need the widening."""
    data, flat = pd.DataFrame({"y": [count] + [0] * 19}), sg.priors.Normal(0, 1000)
    found = sg.fit("y ~ 1", data, family="poisson", fixed_prior=flat).fixed.iloc[0]
    assert found["sd"] == pytest.approx(stats.loggamma(count).std(), rel=0.015)


@pytest.mark.parametrize(("count", "rows"), [(1, 1), (3, 1), (30, 1), (3, 20), (30, 20)])
def test_a_poisson_rate_has_its_gamma_posterior(count, rows):
    data, flat = pd.DataFrame({"y": [count] + [0] * (rows - 1)}), sg.priors.Normal(0, 1000)
    found = sg.fit("y ~ 1", data, family="poisson", fixed_prior=flat).fixed.iloc[0]
    exact = stats.loggamma(count, loc=-np.log(rows))
    expected = [exact.mean(), exact.std(), *exact.ppf([0.025, 0.5, 0.975])]
    # One row is integrated exactly. Rows that share a predictor get the bounds of any fit.
    bounds = 0.05 if rows == 1 else np.array([0.06, 0.06, 0.15, 0.15, 0.15])
    assert (np.abs(found - expected) < bounds * exact.std()).all()
