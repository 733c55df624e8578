"""Does a steady field beside a space-time field converge, when either may be weak or absent?

Forty seeded Gaussian data sets are fitted on a small given mesh. The first five, one of each kind,
are checked against importance sampling over θ with dense algebra. Errors are the worst over the
hyperparameters, and over every η, in posterior sds. A range is judged by its log, as it may have no
variance. The aim is 0.06 in a mean, 6% in an sd and 0.15 in a quantile. The sampler's own noise,
under 0.01 in a mean and about 0.04 in a quantile, is not taken off.
"""

import argparse
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.linalg import cho_factor, cho_solve
from scipy.spatial import Delaunay
from scipy.spatial.distance import cdist
from scipy.special import logsumexp, ndtr, softmax
from scipy.stats import multivariate_t

import spdegmrf as sg
from spdegmrf import linalg
from spdegmrf.inference.hyper.mixture_proposal import MixtureProposal

#: The sds of the steady field and of the changing one. The noise has 0.5.
SIGMAS = [(1.0, 0.0), (0.0, 1.0), (1.0, 0.3), (0.3, 1.0), (0.0, 0.0)]
ROWS, YEARS, LEVELS = 160, 4, [0.025, 0.5, 0.975]
FREEDOM = 5
AXIS = np.linspace(-10, 110, 7)
VERTICES = np.array(np.meshgrid(AXIS, AXIS)).reshape(2, -1).T
MESH = sg.Mesh(VERTICES, Delaunay(VERTICES).simplices)


def simulate(seed):
    rng = np.random.default_rng(seed)
    steady, changing = SIGMAS[seed % len(SIGMAS)]
    places, year = rng.uniform(0, 100, (ROWS, 2)), rng.integers(YEARS, size=ROWS)
    in_space = sg.fem.matern_correlation(cdist(places, places), range=60)
    covariance = in_space * (steady**2 + changing**2 * 0.6 ** np.abs(year[:, None] - year))
    z = np.linalg.cholesky(covariance + 0.25 * np.eye(ROWS)) @ rng.normal(size=ROWS)
    return pd.DataFrame({"x": places[:, 0], "y": places[:, 1], "year": year, "z": z})


def fit(data, **options):
    field = sg.Matern(MESH, coords=["x", "y"])
    terms = {"steady": field, "changing": sg.SpaceTime(field, "year")}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return sg.fit("z ~ 1", data, family="gaussian", terms=terms, threads=1, **options)


class Dense:
    """The same model by dense algebra. Only the priors and finite elements are the package's."""

    def __init__(self, data, model):
        root = sg.fem.mass(MESH, lumped=True).diagonal() ** -0.5
        stiffness = root[:, None] * sg.fem.stiffness(MESH).toarray() * root
        self.spectrum, vectors = np.linalg.eigh(stiffness)
        self.basis = MESH.project(data[["x", "y"]].to_numpy()) @ (root[:, None] * vectors)
        year, self.z = data["year"].to_numpy(), data["z"].to_numpy()
        self.lags, self.centred = np.abs(year[:, None] - year), self.z - self.z.mean()
        self.model, self.vague = model, 1 / model.precision(model.values(model.initial()))[-1]

    def field(self, range, sigma):
        squared = 8 / range**2
        sds = sigma * np.sqrt(4 * np.pi * squared) / (squared + np.abs(self.spectrum))
        half = self.basis * sds
        return half @ half.T

    def factor(self, values):
        covariance = self.field(*values[2:4]) * (values[4] ** np.arange(YEARS))[self.lags]
        covariance += self.field(*values[:2]) + self.vague
        covariance.flat[:: ROWS + 1] += values[5] ** 2
        return cho_factor(covariance, lower=True, check_finite=False)

    def log_likelihood(self, values):
        try:
            factor = self.factor(values)
        except np.linalg.LinAlgError:
            return -np.inf
        solved = cho_solve(factor, self.centred, check_finite=False)
        return -np.log(factor[0].diagonal()).sum() - self.centred @ solved / 2

    def eta(self, values):
        """Its means and sds given θ."""
        noise = values[5] ** 2
        share = noise * cho_solve(self.factor(values), np.eye(ROWS))
        return self.z - share @ self.centred, np.sqrt(noise * (1 - share.diagonal()))

    def sample(self, draws, rng):
        """Weighted θ. Each stage proposes from Student's t on the clusters of the one before, whose
        likelihood was tempered and whose tails were weighted up, so that it covers too much."""
        model, m = self.model, 6
        parts = [multivariate_t(model.initial(), np.diag([4.0] * (m - 1) + [0.1]), df=FREEDOM)]
        for count, power in [(3000, 0.1), (3000, 0.3), (6000, 0.6), (6000, 0.8), (draws, 1.0)]:
            theta = np.vstack([part.rvs(count // len(parts), rng) for part in parts])
            logs = -logsumexp([part.logpdf(theta) for part in parts], axis=0)
            with np.errstate(all="ignore"):
                logs += sum(h.log_prior(t) for h, t in zip(model.free_hypers, theta.T, strict=True))
                logs += power * np.array([self.log_likelihood(v) for v in model.values(theta)])
            weights = softmax(np.nan_to_num(logs, nan=-np.inf))
            squares = (theta - weights @ theta) ** 2
            chances = weights * np.sqrt(1 + (squares / (weights @ squares)).max(axis=1))
            chances = np.minimum(chances, np.sort(chances)[-100])
            clusters = MixtureProposal.fitted(theta, chances)
            pairs = zip(clusters.means, clusters.choleskys, strict=True)
            parts = [multivariate_t(mean, L @ L.T, df=FREEDOM) for mean, L in pairs]
        return theta, weights


def hyper_summary(model, theta, weights):
    values, weights = model.values(theta), weights / weights.sum()
    values[:, [0, 2]] = theta[:, [0, 2]]
    mean = weights @ values
    quantiles = np.quantile(values, LEVELS, axis=0, weights=weights, method="inverted_cdf")
    return np.vstack([mean, np.sqrt(weights @ (values - mean) ** 2), quantiles])


def eta_summary(dense, theta, weights, count=5000):
    picked = np.searchsorted(np.cumsum(weights), (np.arange(count) + 0.5) / count)
    means, sds = np.array([dense.eta(v) for v in dense.model.values(theta[picked])]).swapaxes(0, 1)
    mean, sd = means.mean(axis=0), np.sqrt(means.var(axis=0) + (sds**2).mean(axis=0))
    grid = mean + sd * np.linspace(-3, 3, 61)[:, None]
    below = np.array([ndtr((row - means) / sds).mean(axis=0) for row in grid])
    quantiles = [np.interp(LEVELS, *pair) for pair in zip(below.T, grid.T, strict=True)]
    return np.vstack([mean, sd, np.transpose(quantiles)])


def cells(found, truth):
    errors = np.abs(found - truth) / truth[1]
    return f"{errors[0].max():.3f} {errors[1].max():.3f} {errors[2:].max():.3f}"


def check(seed, data, fitted, draws, folder):
    posterior, path = fitted.state.posterior, folder / f"{seed}_{draws}.npz"
    model, ours = posterior.model, posterior.integration.sample
    if not path.exists():
        dense = Dense(data, model)
        theta, weights = dense.sample(draws, np.random.default_rng(seed))
        hyper, eta = hyper_summary(model, theta, weights), eta_summary(dense, theta, weights)
        np.savez(path, hyper=hyper, eta=eta, size=1 / (weights @ weights))
    truth = np.load(path)
    eta = fitted.predict(scale="link")[["mean", "sd", "q0.025", "q0.5", "q0.975"]].to_numpy().T
    hyper = cells(hyper_summary(model, ours.theta, ours.weights), truth["hyper"])
    return f"{hyper} | {cells(eta, truth['eta'])} | {truth['size']:,.0f}"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("seeds", nargs="*", type=int, default=range(40), help="only these")
    parser.add_argument("--checked", type=int, default=5, help="how many of them are checked")
    parser.add_argument("--draws", type=int, default=80_000, help="of the importance sampler")
    parser.add_argument("--keep", type=Path, help="a folder in which to keep the sampler's results")
    options = parser.parse_args()
    print("| Seed | Sds | Converged | Factorisations | CPU s | θ: mean, sd, quantile | η | ESS |")
    print("|--:|---|---|--:|--:|---|---|--:|")
    with tempfile.TemporaryDirectory() as scratch, linalg.blas_threads(1):
        folder = options.keep or Path(scratch)
        folder.mkdir(parents=True, exist_ok=True)
        for k, seed in enumerate(options.seeds):
            data, start = simulate(seed), time.process_time()
            fitted = fit(data)
            seconds, found = time.process_time() - start, fitted.diagnostics
            errors = "| |"
            if k < options.checked:
                errors = check(seed, data, fitted, options.draws, folder)
            print(
                f"| {seed} | {SIGMAS[seed % len(SIGMAS)]} | {'yes' if found.converged else 'no'} "
                f"| {found.factorisations} | {seconds:.1f} | {errors} |",
                flush=True,
            )


if __name__ == "__main__":
    main()
