"""Posteriors of θ with several modes, against dense Gaussian algebra on a grid."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import spdegmrf as sg
from spdegmrf.inference.hyper import secondary_modes
from tests.fits import quietly
from tests.inference.exact import error, gaussian_process, log_pc_sigma, summary

NOISE = sg.families.Gaussian(sigma=0.3)
pytestmark = pytest.mark.filterwarnings("ignore::spdegmrf.errors.SpdegmrfWarning")
RHO = np.tanh(np.linspace(-4, 4, 161))


def grid(*axes):
    return (axis.ravel() for axis in np.meshgrid(*axes))


def assert_predicts(fit, row, mean, sd):
    found = fit.predict(pd.DataFrame([row])).iloc[0]
    assert abs(found["mean"] - mean) < 0.03 * sd and abs(found["sd"] - sd) < 0.03 * sd


def even_steps():
    """All the times but the last are even, so only that one speaks of the correlation's sign."""
    t = np.append(np.arange(0, 48, 2), 53)
    y = 1.2 * np.sin(t / 7) + np.random.default_rng(0).normal(0, 0.3, len(t))
    return pd.DataFrame({"t": t, "y": np.append(y[:-1], 0.2)})


def ar1(**options):
    return quietly("y ~ 0 + ar1(t, sigma=PCSigma(2, 0.05))", even_steps(), family=NOISE, **options)


def test_an_ar1_whose_sign_is_open():
    (t, y), fit = even_steps().to_numpy().T, ar1()
    sigma, rho = grid(np.geomspace(0.2, 5, 40), RHO)
    K = sigma[:, None, None] ** 2 * rho[:, None, None] ** abs(t[:, None] - t) + 0.09 * np.eye(
        len(t)
    )
    prior = log_pc_sigma(sigma, 2, 0.05) + np.log1p(-(rho**2))
    c = sigma[:, None] ** 2 * rho[:, None] ** abs(t - 11)
    weights, mean, sd = gaussian_process(y, K, prior, c, sigma**2)
    assert 0.2 < weights @ (rho < 0) < 0.8
    assert error(fit.hyper.loc["ar1(t).correlation"], summary(rho, weights)) < 0.05
    assert_predicts(fit, {"t": 11}, mean, sd)
    draws = np.ravel(fit.sample(4000, seed=0).predict(pd.DataFrame({"t": [11]})))
    assert draws.std() == pytest.approx(sd, rel=0.05)
    assert fit.diagnostics.accuracy == "moderate" and "2 modes" in fit.diagnostics.verdict


def test_a_fit_at_one_mode_says_that_it_leaves_out_the_other():
    found = ar1(method="laplace").diagnostics
    assert found.accuracy == "low" and "leave out 1" in found.verdict


def test_chains_visit_both_signs():
    exact = ar1().hyper.loc["ar1(t).correlation"]
    found = ar1(method="mcmc", mcmc=sg.MCMC(chains=2, draws=500), seed=0)
    assert found.hyper.loc["ar1(t).correlation", "sd"] == pytest.approx(exact["sd"], rel=0.15)


def test_an_ar3_seen_at_even_steps_is_symmetric_in_its_odd_lags():
    """Its odd partial autocorrelations must change sign together."""
    shocks, x = np.random.default_rng(0).normal(size=400), [0.0, 0.0, 0.0]
    for shock in shocks:
        x.append(0.9 * x[-1] - 0.7 * x[-2] + 0.7 * x[-3] + shock)
    data = pd.DataFrame({"t": np.arange(400), "y": x[3:]})
    data.loc[1::2, "y"] = np.nan
    fit = quietly("y ~ 0 + ar(t, order=3, sigma=2.0)", data, family=NOISE)
    odd = fit.hyper.loc[["ar(t).partial1", "ar(t).partial3"]]
    assert (odd["mean"].abs() < 0.05 * odd["sd"]).all()


def test_a_space_time_correlation_whose_sign_is_open():
    rng, years = np.random.default_rng(1), np.array([0, 2, 4, 6, 8, 17])
    g, t = grid(np.arange(6), years)
    y = rng.normal(size=6)[g] * (t < 17) + rng.normal(0, 0.5, len(t))
    data = pd.DataFrame({"g": g, "t": t, "y": y})
    fit = quietly("y ~ 0 + spacetime(iid(g, sigma=1.0), t)", data, family=NOISE)
    K = (g[:, None] == g) * RHO[:, None, None] ** abs(t[:, None] - t) + 0.09 * np.eye(len(t))
    c = (g == 0) * RHO[:, None] ** abs(t - 17)
    weights, mean, sd = gaussian_process(y, K, np.log1p(-(RHO**2)), c, 1.0)
    assert 0.1 < weights @ (RHO < 0) < 0.9
    assert error(fit.hyper.iloc[0], summary(RHO, weights)) < 0.05
    assert_predicts(fit, {"g": 0, "t": 17}, mean, sd)


def test_the_sign_of_a_scale_that_two_responses_hardly_share():
    rng, scale = np.random.default_rng(0), np.linspace(-5, 5, 801)
    first = pd.DataFrame({"g": np.arange(11), "y": np.append(rng.normal(size=10), 0.1)})
    second = pd.DataFrame({"g": np.arange(10, 50), "y": np.append(0.3, rng.normal(0, 1.5, 39))})
    u = sg.IID("g", sigma=1.0)
    scaled = sg.Scaled(u, scale=sg.priors.Normal(0.5, 2), name="scale")
    blocks = {
        "first": sg.Observations("y ~ 0", first, family=NOISE, terms={"u": u}),
        "second": sg.Observations("y ~ 0", second, family=NOISE, terms={"u": scaled}),
    }
    g, y = pd.concat([first, second]).to_numpy().T
    loading = np.where(np.arange(len(g)) < 11, 1.0, scale[:, None])
    K = (g[:, None] == g) * loading[:, None] * loading[..., None] + 0.09 * np.eye(len(g))
    weights = gaussian_process(y, K, stats.norm.logpdf(scale, 0.5, 2), loading, 100.0)[0]
    assert 0.1 < weights @ (scale < 0) < 0.9
    assert error(quietly(blocks).hyper.iloc[0], summary(scale, weights)) < 0.05


@pytest.mark.parametrize(
    ("length", "ripple", "frequency", "formula", "rough"),
    [
        (300, 1.0, 0.5, "rw2(t)", True),
        (120, 0.9, 0.9, "rw2(t, sigma=PCSigma(200, 0.05))", False),
        (400, 0.5, 0.4, "matern(coords=['t'])", True),
    ],
)
def test_a_ripple_is_signal_or_noise_as_the_evidence_says(
    length, ripple, frequency, formula, rough, monkeypatch
):
    t = np.arange(length)
    y = 2 * np.sin(5 * t / length) + ripple * np.sin(frequency * t)
    data = pd.DataFrame({"t": t, "y": y + np.random.default_rng(3).normal(0, 0.3, length)})
    fit = quietly(f"y ~ {formula}", data, family="gaussian")
    assert (fit.hyper.loc["family.sigma", "mean"] < 0.4) == rough
    monkeypatch.setattr(secondary_modes, "_signal_for_noise", lambda system, point: ())
    nearest = quietly(f"y ~ {formula}", data, family="gaussian")
    assert fit.criteria.log_marginal_likelihood > nearest.criteria.log_marginal_likelihood + 5


@pytest.mark.parametrize("formula", ["y ~ rw2(t)", "y ~ rw2(t) + iid(t)"])
def test_a_ripple_in_counts_is_not_smoothed_away(formula):
    t = np.arange(600)
    ripple = 0.4 * np.sin(0.3 * t)
    y = np.random.default_rng(0).poisson(np.exp(3 + np.sin(t / 120) + ripple))
    fit = quietly(formula, pd.DataFrame({"t": t, "y": y}), family="poisson")
    missed = fit.effects["rw2(t)"]["mean"].to_numpy() - np.sin(t / 120) - ripple
    assert missed.std() < ripple.std() / 2


def test_a_gamma_prior_makes_a_mode_of_its_own():
    rng, g = np.random.default_rng(2), np.repeat(np.arange(12), 4)
    y = rng.normal(0, 0.22, 12)[g] + rng.normal(0, 0.3, 48)
    data = pd.DataFrame({"g": g, "y": y})
    fit = quietly("y ~ 0 + iid(g, sigma=GammaPrecision(1, 5e-5))", data, family=NOISE)
    sigma = np.geomspace(1e-3, 2, 1500)
    K = sigma[:, None, None] ** 2 * (g[:, None] == g) + 0.09 * np.eye(48)
    weights = gaussian_process(y, K, -2 * np.log(sigma) - 5e-5 / sigma**2, 0 * K[:, 0], 1.0)[0]
    assert 0.03 < weights @ (sigma < 0.05) < 0.97
    assert error(fit.hyper.iloc[0], summary(sigma, weights)) < 0.06
