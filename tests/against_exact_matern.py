"""Default fits beside the exact Matérn model's, with the same priors."""

import time
from dataclasses import dataclass

import numpy as np
import pandas as pd
import shapely
from scipy.spatial.distance import cdist

import spdegmrf as sg
from tests import exact_matern as exact

#: For the means' RMS and worst errors, that of 98% of the sds, and the hyperparameters' medians.
BOUNDS = np.array([0.05, 0.25, 0.08, 0.3])


@dataclass
class Comparison:
    fit: sg.Fit
    seconds: float
    errors: np.ndarray


def simulated(rng, count, reach, noise, alpha=2, spread=0):
    """Columns a, b and y in a square of 100. With a `spread` the sites form clusters."""
    sites = rng.uniform(0, 100, (count, 2))
    if spread:
        sites = sites[rng.integers(15, size=count)] + rng.normal(0, spread, (count, 2))
    K = exact.correlation(cdist(sites, sites), reach, alpha - 1) + noise**2 * np.eye(count)
    y = np.linalg.cholesky(K) @ rng.normal(size=count)
    return pd.DataFrame(sites, columns=["a", "b"]).assign(y=y)


def new_rows(table, count=400):
    """Places within the sites' hull, at any of the fitted times."""
    sites, rng = table[["a", "b"]].to_numpy(float), np.random.default_rng(0)
    points = rng.uniform(sites.min(axis=0), sites.max(axis=0), (20 * count, 2))
    points = points[shapely.contains_xy(shapely.multipoints(sites).convex_hull, *points.T)][:count]
    new = pd.DataFrame(points, columns=["a", "b"])
    return new.assign(t=rng.choice(table.t, len(new))) if "t" in table else new


def _counts(table, family):
    y, n = table.y.to_numpy(float), table.n.to_numpy(float)
    if family == "poisson":
        start = y + 0.5, (y + 0.5) * np.log((y + 0.5) / n)
        return lambda eta: y * (eta - np.log(y / n + 1e-9)) - n * np.exp(eta) + y, start
    p = (y + 0.5) / (n + 1)
    start = n * p * (1 - p), n * p * (1 - p) * np.log(p / (1 - p))
    return lambda eta: y * eta - n * np.logaddexp(0, eta), start


def compare(table, family="gaussian", alpha=2, size=256, **options):
    """Fit the columns a, b and y, and any n and t. `alpha` may be the ends of a uniform prior."""
    new, estimated = new_rows(table), isinstance(alpha, tuple)
    span = np.hypot(*np.ptp(table[["a", "b"]].to_numpy(float), axis=0))
    scale = 2 * table.y.std() if family == "gaussian" else 2.0
    priors = [exact.PenalisedComplexity(span / 50, is_range=True), exact.PenalisedComplexity(scale)]
    stated = sg.priors.Uniform(*alpha) if estimated else alpha
    term = sg.Matern(
        coords=("a", "b"), alpha=stated, sigma=sg.priors.PCSigma(scale, 0.05), **options
    )
    places = table[list(new)].to_numpy(float), new.to_numpy(float)
    if "t" in table:
        term, covariance = sg.SpaceTime(term, "t"), exact.in_space_and_time(*places, alpha - 1)
        priors.append(exact.Uniform(-1, 1))
    else:
        covariance = exact.in_space(*places, None if estimated else alpha - 1)
        priors += [exact.Uniform(*alpha)] if estimated else []
    if family == "gaussian":
        priors.append(exact.PenalisedComplexity(scale))
        given = {"family": sg.families.Gaussian(sg.priors.PCSigma(scale, 0.05))}
        data = {"y": table.y.to_numpy(float)}
    else:
        given = {"family": family, "exposure" if family == "poisson" else "trials": "n"}
        data = {"counts": _counts(table, family)}
    began = time.process_time()
    fit = sg.fit(
        "y ~ 1", table, terms={"u": term}, fixed_prior=sg.priors.Normal(0, 10), threads=1, **given
    )
    seconds = time.process_time() - began
    if "t" in table and family == "gaussian":
        given = exact.kalman(*places, alpha - 1, data["y"])
        truth = exact.integrated(given, priors, fit.hyper["q0.5"], size)
    else:
        truth = exact.posterior(covariance, priors, fit.hyper["q0.5"], size=size, **data)
    return Comparison(fit, seconds, np.array(truth.errors(fit, fit.predict(new, scale="link"))))
