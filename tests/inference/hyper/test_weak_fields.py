"""Posteriors with funnels and ridges, as a field that may be absent makes."""

import numpy as np
import pandas as pd
import pytest
from scipy.spatial import Delaunay
from scipy.spatial.distance import cdist
from scipy.special import softmax

import spdegmrf as sg
from spdegmrf.inference.hyper import adaptive_design
from spdegmrf.inference.hyper.mixture_proposal import MixtureProposal
from spdegmrf.inference.marginals.empirical import Sampled
from tests.inference.exact import summary

pytestmark = pytest.mark.filterwarnings("ignore::spdegmrf.errors.SpdegmrfWarning")
#: Means, sds and 95% limits by dense importance sampling, from seed 2 of benchmarks/two_fields.py.
#: The ranges are in logs.
DENSE = np.array(
    [
        [3.4384, 0.7915, 3.2248, 0.8881, 0.6898, 0.5744],
        [1.1442, 0.4393, 0.8249, 0.446, 0.3118, 0.0455],
        [1.097, 0.0461, 1.4929, 0.1828, -0.1826, 0.4907],
        [5.5123, 1.7602, 4.6925, 1.9769, 0.9771, 0.6693],
    ]
)


def two_fields():
    """A strong steady field and a weak changing one, either of which could explain the data."""
    rng, axis = np.random.default_rng(2), np.linspace(-10, 110, 7)
    places, year = rng.uniform(0, 100, (160, 2)), rng.integers(4, size=160)
    covariance = sg.fem.matern_correlation(cdist(places, places), range=60)
    covariance *= 1 + 0.3**2 * 0.6 ** np.abs(year[:, None] - year)
    z = np.linalg.cholesky(covariance + 0.25 * np.eye(160)) @ rng.normal(size=160)
    data = pd.DataFrame({"x": places[:, 0], "y": places[:, 1], "year": year, "z": z})
    vertices = np.array(np.meshgrid(axis, axis)).reshape(2, -1).T
    field = sg.Matern(sg.Mesh(vertices, Delaunay(vertices).simplices), coords=["x", "y"])
    terms = {"steady": field, "changing": sg.SpaceTime(field, "year")}
    return sg.fit("z ~ 1", data, family="gaussian", terms=terms, threads=1)


def test_two_fields_that_can_stand_in_for_each_other_agree_with_dense_algebra():
    fit = two_fields()
    assert fit.diagnostics.converged
    assert fit.diagnostics.factorisations < 400
    posterior = fit.state.posterior
    sample = posterior.integration.sample
    values = posterior.model.values(sample.theta)
    values[:, [0, 2]] = sample.theta[:, [0, 2]]
    mean = sample.weights @ values
    sd = np.sqrt(sample.weights @ (values - mean) ** 2)
    assert np.abs(([mean, sd] - DENSE[:2]) / DENSE[1]).max() < 0.06
    limits = Sampled(values, sample.weights).quantiles([0.025, 0.975])
    assert np.abs((limits - DENSE[2:]) / DENSE[1]).max() < 0.15


@pytest.mark.parametrize("between", [0.0, 0.15, 0.3])
def test_a_sigma_near_zero_takes_few_points_and_agrees_with_quadrature(between):
    rng, group = np.random.default_rng(1), np.repeat(np.arange(40), 5)
    y = between * rng.normal(size=40)[group] + rng.normal(size=200)
    prior = sg.priors.PCSigma(1, 0.05)
    fit = sg.fit(
        "y ~ 0",
        pd.DataFrame({"y": y, "group": group}),
        family=sg.families.Gaussian(sigma=prior),
        terms={"group": sg.IID("group", sigma=prior)},
    )
    axes = np.linspace(0.0005, 1.2, 1200), np.linspace(0.6, 1.4, 400)
    sigma, noise = np.meshgrid(*axes, indexing="ij")
    means, total = y.reshape(40, 5).mean(axis=1), noise**2 + 5 * sigma**2
    within = ((y - means[group]) ** 2).sum()
    logs = -160 * np.log(noise) - within / (2 * noise**2) + np.log(0.05) * (sigma + noise)
    mass = softmax(logs - 20 * np.log(total) - 5 * means @ means / (2 * total))
    exact = np.array([summary(axes[0], mass.sum(axis=1)), summary(axes[1], mass.sum(axis=0))])
    assert np.abs((fit.hyper.to_numpy() - exact) / exact[:, 1:2]).max() < 0.04
    assert fit.diagnostics.factorisations < 50


def test_an_integration_that_is_cut_short_names_a_parameter_and_the_cure(monkeypatch, tmp_path):
    monkeypatch.setattr(adaptive_design, "_MAX_ROUNDS", 1)
    fit = two_fields()
    [problem] = fit.diagnostics.problems
    assert sum(f"the summaries of {name} " in problem for name in fit.hyper.index) == 1
    assert "tighter prior" in problem
    fit.save(tmp_path / "fit")
    assert sg.load(tmp_path / "fit").diagnostics.problems == (problem,)


def test_the_proposal_integrates_a_funnel():
    """Neal's: the first coordinate is standard normal, and is the log variance of the others."""

    def log_density(theta):
        v, rest = theta[:, 0], (theta[:, 1:] ** 2).sum(axis=1)
        return -0.5 * (v**2 + rest * np.exp(-v) + 2 * v + 3 * np.log(2 * np.pi))

    theta, weights = np.random.default_rng(0).normal(size=(5000, 3)), np.ones(5000)
    for _ in range(3):
        theta, log_proposal = MixtureProposal.fitted(theta, weights).points(16384)
        logs = log_density(theta) - log_proposal
        weights = softmax(logs)
    assert np.exp(logs).mean() == pytest.approx(1, abs=0.02)
    assert weights @ theta[:, 0] == pytest.approx(0, abs=0.03)
    assert weights @ theta[:, 0] ** 2 == pytest.approx(1, abs=0.05)


def test_a_sigma_whose_posterior_is_improper_is_given_up_early_and_named():
    rng, group = np.random.default_rng(0), np.arange(200) % 20
    data = pd.DataFrame({"y": rng.normal(size=200) + 0.25 * rng.normal(size=20)[group], "g": group})
    terms = {"g": sg.IID("g", sigma=sg.priors.GammaPrecision(0, 0))}
    found = sg.fit("y ~ 1", data, family="gaussian", terms=terms).diagnostics
    assert not found.converged and found.factorisations < 80
    assert "g.sigma" in found.problems[0] and "tighter prior" in found.problems[0]
