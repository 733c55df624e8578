"""The samplers' parts, each against an independent oracle."""

import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, signal, stats
from scipy.linalg import null_space

import spdegmrf as sg
from spdegmrf.inference.mcmc import mixing
from spdegmrf.inference.mcmc.approximation import QuadraticExpansion, Target
from spdegmrf.inference.mcmc.blocks import three_point
from spdegmrf.inference.mcmc.guide import Guide
from spdegmrf.inference.mcmc.mixture import TMixture
from spdegmrf.inference.mcmc.proposals import Independent, log_factors
from spdegmrf.inference.mcmc.tuning import Metropolis, Tuning
from spdegmrf.inference.system.direct import DirectWorkspace
from spdegmrf.model.polya_gamma import polya_gamma


@pytest.fixture(scope="module")
def nested():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"t": np.arange(24) % 8, "g": np.arange(24) // 6})
    data["y"] = rng.poisson(np.exp(1 + np.sin(data["t"])))
    return sg.fit("y ~ rw2(t) + rw1(g)", data, family="poisson").state.posterior


def approximation_at(nested, theta):
    target = Target(nested.system)
    return target.approximate(
        DirectWorkspace(nested.system), target.hypers(theta), Guide.of(nested)(theta)
    )


def test_the_weight_is_the_posterior_over_the_approximation(nested):
    model, rng, gaps = nested.model, np.random.default_rng(1), []
    basis, A = null_space(model.constraints.toarray()), model.blocks[0].projection.matrix.toarray()
    for _ in range(4):
        q = approximation_at(nested, nested.integration.sample.mean + rng.normal(size=2))
        delta = q.workspace.colour(rng.standard_normal(q.workspace.noise_size))
        x, Q, prior = q.mean + delta, np.zeros((model.size,) * 2), q.hypers.log_prior
        for part in model.components.values():
            own = part.field.matrix(q.hypers.values[part.params]).toarray()
            Q[part.nodes, part.nodes] = own
        prior += 0.5 * (np.log(np.linalg.eigvalsh(basis.T @ Q @ basis)[1:]).sum() - x @ Q @ x)
        H = basis.T @ (Q + A.T * q.weight @ A) @ basis
        proposal = stats.multivariate_normal(cov=np.linalg.inv(H)).logpdf(basis.T @ delta)
        rate = np.exp(A @ x + model.blocks[0].projection.offset)
        total = stats.poisson.logpmf(model.blocks[0].response.y, rate).sum()
        u = q.rows(delta)
        gaps.append(q.log_weight(u, q.log_likelihood(u)) - (prior + total - proposal))
    assert np.ptp(gaps) < 1e-7


def test_the_force_is_the_weights_gradient_and_noise_undoes_colour(nested):
    q, rng = approximation_at(nested, nested.integration.sample.mean), np.random.default_rng(2)
    z = rng.standard_normal(q.workspace.noise_size)

    def weight(z):
        u = q.rows(q.workspace.colour(z))
        return q.log_weight(u, q.log_likelihood(u))

    slopes = [(weight(z + step) - weight(z - step)) / 2e-5 for step in 1e-5 * np.eye(len(z))]
    delta = q.workspace.colour(z)
    np.testing.assert_allclose(q.force(q.rows(delta)), slopes, atol=1e-6)
    again = q.noise(q.mean + delta, rng)
    np.testing.assert_allclose(q.workspace.colour(again), delta, atol=1e-9)


def test_the_guide_gives_the_means_of_the_nested_sites(nested):
    offset = nested.system.likelihood.offset
    for point in nested.integration.points[:8]:
        sites, sd = point.sites, np.sqrt(point.covariance.diagonal())
        with nested.factorised(point) as (workspace, _, data):
            pull = sites.gradient + sites.weight * (sites.centre - offset)
            mean = workspace.solve(nested.system.rows.transposed_times(data, pull))
        assert np.abs((approximation_at(nested, point.theta).mean - mean) / sd).max() < 0.05


def test_three_point_parabolas_pass_through_the_likelihood(nested):
    block, eta = nested.model.blocks[0], np.linspace(-1, 2, 24)
    empty = QuadraticExpansion(np.zeros(nested.model.size), np.zeros(24), np.zeros(24))
    _, g, w = three_point(Target(nested.system), np.ones(2), eta, empty, np.full(24, 0.12))
    for h in (-0.6, 0.6):
        rise = block.response.y * h - np.exp(eta + h) + np.exp(eta)
        np.testing.assert_allclose(g * h - 0.5 * w * h * h, rise, atol=1e-6)


def test_precision_factors_have_their_density():
    f, F = np.exp(log_factors(np.full(20_000, np.log(5)), np.random.default_rng(0))), 5

    def cdf(f):
        return (f - 1 / F + np.log(f * F)) / (F - 1 / F + 2 * np.log(F))

    assert stats.kstest(f, cdf).pvalue > 0.01


@pytest.mark.parametrize("eta", [0.0, 1.0, -3.2, 12.0, 900.0])
def test_polya_gamma_draws_have_their_laplace_transform(eta):
    omega = polya_gamma(np.full(60_000, eta), np.random.default_rng(0))
    for t in np.array([0.3, 1.0, 4.0]) * (4 + 2 * abs(eta)):
        values = np.exp(-t * omega)
        exact = np.cosh(eta / 2) / np.cosh(np.sqrt(eta**2 / 4 + t / 2))
        assert abs(values.mean() - exact) < 4 * values.std() / np.sqrt(len(omega))


@pytest.fixture(scope="module")
def curved():
    z = np.random.default_rng(0).standard_normal((4000, 3))
    z[:, 1] += z[:, 0] ** 2
    z[:, 2] *= np.exp(0.3 * z[:, 0])
    return TMixture.shaped_on(z, np.full(4000, 1 / 4000))


def test_the_mixture_is_a_density_with_uniform_levels(curved):
    theta = curved.draw(20_000, np.random.default_rng(1))
    parts = zip(curved.weights, curved.means, curved.roots, curved.df, strict=True)
    exact = sum(w * stats.multivariate_t(m, R @ R.T, df).pdf(theta[:50]) for w, m, R, df in parts)
    np.testing.assert_allclose(curved.logpdf(theta[:50]), np.log(exact))

    cells = (curved.levels(theta, 3) * 4).astype(int) @ [1, 4, 16]
    assert stats.chisquare(np.bincount(cells, minlength=64)).pvalue > 0.01
    grid = np.linspace(-60, 60, 120_001)
    along = np.exp(curved.logpdf(np.column_stack([np.tile(theta[0, :2], (len(grid), 1)), grid])))
    below = integrate.cumulative_trapezoid(along, initial=0)
    level = np.interp(theta[0, 2], grid, below / below[-1])
    assert curved.levels(theta[:1], 3)[0, 2] == pytest.approx(level, abs=1e-6)


def test_antithetic_proposals_keep_their_density(curved):
    metropolis = Metropolis(
        Tuning(curved, 1.0, np.eye(3), {}, np.empty(0)), np.random.default_rng(2)
    )
    propose, chain = Independent(metropolis, antithetic=True), [np.zeros(3)]
    for _ in range(6000):
        chain.append(propose(chain[-1])[1])
    for levels in curved.levels(np.array(chain), 3).T:
        assert stats.kstest(levels, "uniform").pvalue > 0.01
        assert np.corrcoef(levels[1:], levels[:-1])[0, 1] == pytest.approx(-0.375, abs=0.04)


def autoregressions():
    noise = np.random.default_rng(0).standard_normal((4, 4, 1001))
    draws = np.array(
        [signal.lfilter([1], [1, -a], e) for a, e in zip((0, 0.9, -0.4, 0.5), noise, strict=True)]
    )
    draws[3] = np.round(draws[3] * [[1], [1], [1], [2]])
    return draws


def test_effective_sizes_are_those_of_an_autoregression():
    exact = 4000 * np.array([1, 0.1 / 1.9, 1.4 / 0.6])
    np.testing.assert_allclose(mixing.bulk_size(autoregressions()[:3]), exact, rtol=0.25)
    assert list(mixing.r_hat(autoregressions()[[0, 3]]) > 1.01) == [False, True]


def test_diagnostics_agree_with_arviz():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FutureWarning)
        arviz = pytest.importorskip("arviz", reason="needs the arviz extra")
    draws = autoregressions()
    np.testing.assert_allclose(mixing.r_hat(draws), [arviz.rhat(d) for d in draws], rtol=1e-6)
    for ours, method in ((mixing.bulk_size, "bulk"), (mixing.tail_size, "tail")):
        theirs = [
            arviz.ess(d, method=method, prob=(0.05, 0.95) if method == "tail" else None)
            for d in draws
        ]
        np.testing.assert_allclose(ours(draws), theirs, rtol=1e-3)
