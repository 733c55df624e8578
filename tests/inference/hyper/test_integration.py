"""The search and the integration, on densities whose marginals are known."""

from dataclasses import dataclass
from types import SimpleNamespace

import numpy as np
import pytest
from scipy import stats
from scipy.special import softmax

from spdegmrf.errors import ConvergenceError
from spdegmrf.inference.hyper import ccd, integration
from spdegmrf.inference.hyper.integration import integrate
from spdegmrf.inference.hyper.mode import optimise, refine
from spdegmrf.inference.hyper.objective import Evaluator
from spdegmrf.inference.latent.conditional import Conditional, Sites
from spdegmrf.inference.marginals.empirical import Sampled
from spdegmrf.inference.parallel.workers import Workers
from spdegmrf.model.hyper import POSITIVE, REAL, Hyper
from spdegmrf.model.latent import LatentModel
from spdegmrf.model.priors import LogNormal, Normal
from tests.inference.exact import summary

P = [0.025, 0.5, 0.975]


@dataclass
class Known:
    """Stands in for the objective. The gradient is by the complex step."""

    logpdf: object
    m: int
    positive: bool = False
    adjustments = ()

    @property
    def system(self):
        prior, domain = (LogNormal(1, 1), POSITIVE) if self.positive else (Normal(0, 1000), REAL)
        hypers = tuple(Hyper(f"h{j}", prior, 1.0, domain) for j in range(self.m))
        model = LatentModel({}, [], hypers)
        cost = SimpleNamespace(covariance=8.0)
        return SimpleNamespace(model=model, work=0, cost=cost, side_by_side=lambda count: True)

    def where(self, theta):
        return ""

    def __call__(self, theta, start=None, threads=1):
        gradient = np.array([self.logpdf(theta + h).imag for h in 1e-20j * np.eye(self.m)]) / 1e-20
        none = np.ones(1)
        sites = Sites(none, none, none, none)
        return Conditional(theta, self.logpdf(theta), gradient, none, none, sites, none, 1)


@pytest.fixture(autouse=True)
def every_point_is_kept(monkeypatch):
    """These densities have no latent field by which to merge points."""
    monkeypatch.setattr(
        integration, "reduce_mixture", lambda _, points, z, w: (range(len(points)), w)
    )


def explore(objective, strategy="auto"):
    evaluator = Evaluator(objective, Workers(1))
    mode = optimise(evaluator, evaluator.one(np.ones(objective.m), None), 0.25)
    return integrate(evaluator, refine(evaluator, mode, 0.6, 0.7), strategy)


def assert_agrees(found, draws):
    marginals, sd = Sampled(found.sample.theta, found.sample.weights), draws.std(axis=0)
    assert np.abs((marginals.mean - draws.mean(axis=0)) / sd).max() < 0.06
    assert np.abs(marginals.sd / sd - 1).max() < 0.06
    assert np.abs((marginals.quantiles(P) - np.quantile(draws, P, axis=0)) / sd).max() < 0.15
    assert found.sample.log_normaliser == pytest.approx(0, abs=0.05)
    thetas = np.array([point.theta for point in found.points])
    assert np.abs((found.weights @ thetas - draws.mean(axis=0)) / sd).max() < 0.06
    assert np.abs(Sampled(thetas, found.weights).sd / sd - 1).max() < 0.06


@pytest.mark.parametrize("m", [1, 2, 3, 4, 6, 10])
def test_correlated_log_gammas(m):
    rng = np.random.default_rng(m)
    shapes = np.geomspace(1.5, 200, m)
    mix = (np.eye(m) + np.tril(rng.normal(size=(m, m)), -1) / np.sqrt(m)) * np.geomspace(1, 3, m)
    unmix, constant = np.linalg.inv(mix), stats.loggamma.logpdf(0, shapes).sum() + m

    def logpdf(theta):
        u = unmix @ theta + np.log(shapes)
        return shapes @ u - np.exp(u).sum() + constant - np.linalg.slogdet(mix)[1]

    draws = np.log(rng.gamma(shapes, size=(400_000, m)) / shapes) @ mix.T
    assert_agrees(explore(Known(logpdf, m)), draws)


@pytest.mark.parametrize("strategy", ["grid", "ccd"])
def test_a_curved_ridge_is_followed(strategy):
    def logpdf(t):
        return -0.5 * t[0] ** 2 - 2 * (t[1] - 0.3 * t[0] ** 2) ** 2 - np.log(np.pi)

    a, b = np.random.default_rng(0).normal(size=(2, 400_000))
    assert_agrees(explore(Known(logpdf, 2), strategy), np.column_stack([a, 0.3 * a * a + b / 2]))


def shoulder(t):
    """A variance that may be zero: its log has a low shelf beside the mode."""
    core = np.exp(5 * (t[0] - np.exp(t[0]) + 1))
    shelf = 0.03 * np.exp(0.5 * (t[0] + 3) - np.exp(t[0] + 3))
    return np.log(core + shelf + 1e-300) + 2 * (t[1] - np.exp(t[1]))


#: Log densities that a first design gets wrong by more than one sd.
AWKWARD = {
    "shoulder": shoulder,
    "skewed": lambda t: 0.5 * t[0] - np.exp(t[0]) + t[1] - np.exp(t[1]),
    "banana": lambda t: -0.5 * t[0] ** 2 - 2 * (t[1] - 0.6 * t[0] ** 2) ** 2,
    "thin ridge": lambda t: -0.5 * t[0] ** 2 - 8 * (t[1] - 0.3 * t[0] ** 2) ** 2,
    "cliff": lambda t: 0.7 * t[0] - np.exp(6 * t[0]) - 0.5 * (t[1] - t[0]) ** 2,
}


def awkward_errors(name):
    """The worst errors of the importance sample's summaries, and of the points against it."""
    axis = np.linspace(-25, 20, 901)
    mass = softmax(AWKWARD[name](np.meshgrid(axis, axis, indexing="ij")))
    exact = np.column_stack([summary(axis, mass.sum(axis=1)), summary(axis, mass.sum(axis=0))])
    found = explore(Known(AWKWARD[name], 2))
    sample = Sampled(found.sample.theta, found.sample.weights)
    points = Sampled(np.array([point.theta for point in found.points]), found.weights)
    summaries = np.vstack([sample.mean, sample.sd, sample.quantiles(P)])
    errors = summaries - exact, [points.mean, points.sd] - summaries[:2]
    return [np.abs(error / exact[1]).max() for error in errors]


@pytest.mark.parametrize("name", AWKWARD)
def test_the_adaptive_design_follows_awkward_shapes(name):
    """The shoulder needs the ends of the tails, and the cliff its softening."""
    assert awkward_errors(name)[0] < 0.1


def test_the_points_weights_give_the_posteriors_moments():
    """The masses nearest to each point would be off by 0.02."""
    assert awkward_errors("skewed")[1] < 0.01


def test_a_narrow_gaussian_needs_only_the_first_design():
    found = explore(Known(lambda t: -50 * t @ t - 1.5 * np.log(0.02 * np.pi), 3), "ccd")
    assert found.evaluated == 1 + 3 + 14
    assert_agrees(found, np.random.default_rng(0).normal(0, 0.1, (400_000, 3)))


def test_a_tail_without_end_is_given_up_early_and_named():
    def logpdf(t):
        return -0.5 * t[0] ** 2 + np.log(np.exp(-0.5 * t[1] ** 2) + 0.1 / (1 + np.exp(-t[1])))

    found = explore(Known(logpdf, 2))
    assert found.error > 0.1 and found.unsettled == 1
    assert found.evaluated < 100


def test_a_posterior_with_no_mode_names_the_parameter():
    with pytest.raises(ConvergenceError, match="h1 runs off"):
        explore(Known(lambda t: -(t[0] ** 2) - 3 * t[1], 2, positive=True))


@pytest.mark.parametrize("m", range(2, 13))
def test_factorial_columns_are_orthogonal_and_balanced(m):
    corners = ccd.fractional_factorial(m)
    np.testing.assert_array_equal(corners.T @ corners, len(corners) * np.eye(m))
    assert not np.einsum("ij,ik,il->jkl", corners, corners, corners).any()
