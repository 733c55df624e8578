import numpy as np
import pytest

from spdegmrf.inference.latent.ep import propagate
from spdegmrf.inference.latent.ep_moments import runs
from spdegmrf.inference.latent.laplace import laplace
from spdegmrf.inference.system.direct import DirectSystem
from tests.inference.models import MODELS, dense_laplace, table

SWEPT = [name for name in MODELS if name != "pooled"]


def case(name, seed):
    model = MODELS[name](table(seed))
    theta = model.initial() + 0.4 * np.random.default_rng(seed).normal(size=len(model.free))
    return DirectSystem(model), theta


def differences(function, theta, step=1e-4):
    return [
        (function(theta + h) - function(theta - h)) / (2 * step) for h in step * np.eye(len(theta))
    ]


def on_pattern(system, dense):
    entries = system.pattern.matrix().tocoo()
    return dense[entries.row, entries.col]


@pytest.mark.parametrize("seed", [0, 1])
@pytest.mark.parametrize("name", MODELS)
def test_laplace_equals_dense_algebra(name, seed):
    system, theta = case(name, seed)
    value, mode, covariance = dense_laplace(system.model, theta)
    with system.workspace() as workspace:
        found = laplace(workspace, theta, tolerance=1e-16)
        T = workspace.colour(np.eye(workspace.noise_size))
        solved = workspace.solve(np.eye(system.model.size))
    assert found.value == pytest.approx(value, abs=1e-6)
    np.testing.assert_allclose(found.linearised_at, mode, atol=1e-7)
    np.testing.assert_allclose(found.covariance.values, on_pattern(system, covariance), atol=1e-7)
    np.testing.assert_allclose(solved, covariance, atol=1e-7)
    np.testing.assert_allclose(T @ T.T, covariance, atol=1e-7)


@pytest.mark.parametrize("seed", [0, 1])
@pytest.mark.parametrize("name", MODELS)
def test_laplace_gradient_equals_finite_differences(name, seed):
    system, theta = case(name, seed)
    with system.workspace() as workspace:
        found = laplace(workspace, theta, tolerance=1e-16)
        expected = differences(
            lambda t: laplace(workspace, t, found.linearised_at, 1e-16).value, theta
        )
    np.testing.assert_allclose(found.gradient, expected, rtol=1e-5, atol=1e-5)


@pytest.mark.parametrize("name", SWEPT)
def test_propagation_gradient_equals_finite_differences(name):
    system, theta = case(name, 2)
    blocks = runs(system.likelihood)
    with system.workspace() as workspace:
        sites = laplace(workspace, theta).sites
        found = propagate(workspace, blocks, theta, sites, 1e-9)
        expected = differences(
            lambda t: propagate(workspace, blocks, t, found.sites, 1e-9).value, theta
        )
    np.testing.assert_allclose(found.gradient, expected, rtol=1e-3, atol=1e-3)


def test_propagation_is_exact_for_gaussian_data():
    system, theta = case("gaussian", 0)
    with system.workspace() as workspace:
        exact = laplace(workspace, theta)
        found = propagate(
            workspace, runs(system.likelihood), theta, laplace(workspace, theta + 1).sites
        )
    assert found.iterations == 1
    assert found.value == pytest.approx(exact.value, abs=1e-8)
    np.testing.assert_allclose(found.mean, exact.mean, atol=1e-9)


@pytest.mark.parametrize("name", ["iid", "joint", "pooled"])
def test_corrected_mean_and_evidence_agree_with_importance_sampling(name):
    system, theta = case(name, 0)
    model, likelihood, values = system.model, system.likelihood, system.model.values(theta)
    with system.workspace() as workspace:
        first = laplace(workspace, theta)
        z = np.random.default_rng(0).normal(size=(workspace.noise_size, 3000))
        delta = workspace.colour(np.hstack([z, -z])).T
        best = (
            first
            if name == "pooled"
            else propagate(workspace, runs(likelihood), theta, first.sites)
        )
    Q, (data, _) = (
        model.precision(values),
        likelihood.linearise(likelihood.entries(values), first.linearised_at),
    )

    def log_ratio(d):
        x = first.linearised_at + d
        fit = likelihood.total(values, likelihood.linearise(data, x)[1])
        spread = first.sites.weight @ system.rows.times(data, d) ** 2
        return fit + 0.5 * (d @ system.prior_times(Q, d) + spread - x @ system.prior_times(Q, x))

    ratios = np.exp([log_ratio(d) for d in delta] - np.float64(log_ratio(0 * delta[0])))
    mean, sd = first.linearised_at + ratios @ delta / ratios.sum(), delta.std(axis=0)
    assert np.abs((best.mean - mean) / sd).max() < 0.06
    assert np.abs((first.linearised_at - mean) / sd).max() > 0.1
    assert best.value == pytest.approx(
        first.value + np.log(ratios.mean()), abs=0.1 if name == "pooled" else 0.02
    )
