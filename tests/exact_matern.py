"""The exact Matérn model by dense algebra, which shares no code with the package.

Hyperparameters are integrated by importance sampling. Counts are met by expectation propagation.
"""

from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy import optimize, special, stats
from scipy.interpolate import CubicSpline
from scipy.linalg import block_diag, cho_factor, cho_solve
from scipy.spatial.distance import cdist


def correlation(distance, range, nu):
    x = np.maximum(np.sqrt(8 * nu) * distance / range, 1e-10)
    if nu == 0.5:
        return np.exp(-x)
    grid = np.geomspace(1e-10, 60, 3000)
    values = np.log(2 ** (1 - nu) / special.gamma(nu) * grid**nu * special.kve(nu, grid)) - grid
    return np.exp(CubicSpline(np.log(grid), values)(np.log(np.minimum(x, 60))))


def krige(K, cross, prior, y, noise):
    """The log density of y, and the means and variances at the new places."""
    factor = cho_factor(K + np.diag(noise * np.ones(len(y))), lower=True)
    weights = cho_solve(factor, y)
    density = -0.5 * y @ weights - np.log(np.diag(factor[0])).sum()
    if cross is None:
        return density, None, None
    return density, cross @ weights, prior - (cross * cho_solve(factor, cross.T).T).sum(axis=1)


def propagate(K, log_likelihood, start):
    """Gaussian pseudo-data and their variances, and what they leave out of log p(y)."""
    nodes, weights = special.roots_hermitenorm(32)
    precision, shift = start
    for _ in range(100):
        inverse = np.linalg.inv(K + np.diag(1 / precision))
        pseudo = shift / precision
        left_out = 1 / np.diag(inverse)
        mean, variance = pseudo - left_out * (inverse @ pseudo), left_out - 1 / precision
        # The nodes follow the marginal, which may be far narrower than the cavity.
        width = (1 / variance + precision) ** -0.5
        eta = (mean / variance + shift) * width**2 + width * nodes[:, None]
        logs = log_likelihood(eta) + stats.norm.logpdf(eta, mean, np.sqrt(variance))
        logs += (np.log(weights) + nodes**2 / 2)[:, None] + np.log(width)
        total = special.logsumexp(logs, axis=0)
        shares = np.exp(logs - total)
        first = (shares * eta).sum(axis=0)
        second = (shares * (eta - first) ** 2).sum(axis=0)
        new = np.maximum(1 / second - 1 / variance, 1e-6)
        new = new, first * (new + 1 / variance) - mean / variance
        moved = np.abs(new[1] - shift - first * (new[0] - precision)) * width
        if moved.max() < 1e-4 and np.abs((new[0] - precision) * width**2).max() < 1e-4:
            break
        precision, shift = (0.2 * a + 0.8 * b for a, b in zip((precision, shift), new, strict=True))
    rest = total - stats.norm.logpdf(pseudo, mean, np.sqrt(left_out))
    return pseudo, 1 / precision, rest.sum(), (precision, shift)


class PenalisedComplexity:
    """P(value > limit) = probability, or for a range in the plane, P(value < limit)."""

    def __init__(self, limit, probability=0.05, is_range=False):
        self.sign = -1 if is_range else 1
        self.rate = -np.log(probability) / limit**self.sign

    theta, value = np.log, np.exp

    def log_density(self, theta):
        return self.sign * theta - self.rate * np.exp(self.sign * theta)


@dataclass
class Uniform:
    low: float
    high: float

    def theta(self, value):
        return special.logit((value - self.low) / (self.high - self.low))

    def value(self, theta):
        return self.low + (self.high - self.low) * special.expit(theta)

    def log_density(self, theta):
        return stats.logistic.logpdf(theta)


def in_space(sites, new, nu=None):
    """Covariances at (range, σ) or, with no `nu`, at (range, σ, α): among sites, or from `new`."""
    distances = cdist(sites, sites), cdist(new, sites)

    def covariance(values, across):
        smoothness = values[2] - 1 if nu is None else nu
        return values[1] ** 2 * correlation(distances[across], values[0], smoothness)

    return covariance


def in_space_and_time(rows, new, nu):
    """The same at (range, σ, ρ) for an AR(1) in time, which is each table's last column."""
    sites, which = np.unique(rows[:, :2], axis=0, return_inverse=True)
    spatial, which = in_space(sites, new[:, :2], nu), which.ravel()

    @cache
    def lags(across):
        return np.abs((new if across else rows)[:, 2:] - rows[:, 2]).astype(int)

    def covariance(values, across):
        S = spatial(values, across)[:, which]
        return (S if across else S[which]) * (values[2] ** np.arange(1000))[lags(across)]

    return covariance


def kalman(rows, new, nu, y, intercept_sd=10.0):
    """`krige` for that model with Gaussian noise, by Kalman's filter and its smoother.

    The state is the field at the stations, and then the intercept. Given the stations' values at
    its own time, a new place is independent of those at other times.
    """
    sites, which = np.unique(rows[:, :2], axis=0, return_inverse=True)
    spatial, which, m = in_space(sites, new[:, :2], nu), which.ravel(), len(sites)
    days = np.arange(rows[:, 2].min(), rows[:, 2].max() + 1)
    seen = [np.flatnonzero(rows[:, 2] == day) for day in days]

    def given(values, predict):
        K, step = spatial(values, False), np.append(np.full(m, values[2]), 1.0)
        mean, P, density = np.zeros(m + 1), block_diag(K, intercept_sd**2), 0.0
        shock, states = block_diag((1 - values[2] ** 2) * K, 0.0), []
        for own in seen:
            H = np.column_stack([np.eye(m)[which[own]], np.ones(len(own))])
            root = np.linalg.cholesky(H @ P @ H.T + values[-1] ** 2 * np.eye(len(own)))
            solved = np.linalg.solve(root, np.column_stack([H @ P, y[own] - H @ mean]))
            gain, error = solved[:, :-1], solved[:, -1]
            density -= 0.5 * error @ error + np.log(np.diag(root)).sum()
            now = mean + error @ gain, P - gain.T @ gain
            mean, P = step * now[0], np.outer(step, step) * now[1] + shock
            states.append((*now, mean, P))
        if not predict:
            return density, None, None
        cross = spatial(values, True)
        weights = np.linalg.solve(K, cross.T).T
        means, variances = np.zeros(len(new)), values[1] ** 2 - (weights * cross).sum(axis=1)
        weights = np.column_stack([weights, np.ones(len(new))])
        for day, (now, P_now, ahead, P_ahead) in zip(days[::-1], states[::-1], strict=True):
            back = np.linalg.solve(P_ahead, step[:, None] * P_now).T
            mean, P = now + back @ (mean - ahead), P_now + back @ (P - P_ahead) @ back.T
            own = new[:, 2] == day
            means[own] = weights[own] @ mean
            variances[own] += (weights[own] @ P * weights[own]).sum(axis=1)
        return density, means, variances

    return given


@dataclass
class Exact:
    """η at the new places, and the medians and sds of the hyperparameters' θ."""

    priors: list
    mean: np.ndarray
    sd: np.ndarray
    medians: np.ndarray
    spreads: np.ndarray

    def errors(self, fit, predicted):
        """RMS and worst error of the means, the 98th centile of the sds', and the medians'."""
        off = (predicted["mean"].to_numpy() - self.mean) / self.sd
        ratio = np.abs(predicted["sd"].to_numpy() / self.sd - 1)
        theta = [p.theta(v) for p, v in zip(self.priors, fit.hyper["q0.5"], strict=True)]
        hyper = np.abs(theta - self.medians) / self.spreads
        return np.sqrt(np.mean(off**2)), np.abs(off).max(), np.quantile(ratio, 0.98), hyper.max()


def posterior(covariance, priors, start, *, y=None, counts=None, intercept_sd=10.0, size=256):
    """That of a field and an intercept. σ is the second parameter, and Gaussian noise the last.

    `counts` is a log likelihood, and the natural parameters from which to propagate.
    """
    state = [None if counts is None else counts[1]]

    def given(values, predict):
        K = covariance(values, False) + intercept_sd**2
        if counts is None:
            data, noise, rest = y, values[-1] ** 2, 0.0
        else:
            data, noise, rest, state[0] = propagate(K, counts[0], state[0])
        cross = covariance(values, True) + intercept_sd**2 if predict else None
        density, mean, variance = krige(K, cross, values[1] ** 2 + intercept_sd**2, data, noise)
        return density + rest, mean, variance

    return integrated(given, priors, start, size)


def integrated(given, priors, start, size):
    """The same, for any `given(values, predict)` that returns what `krige` does."""

    def at(theta, predict=False):
        pairs = list(zip(priors, theta, strict=True))
        density, mean, variance = given([prior.value(t) for prior, t in pairs], predict)
        return density + sum(prior.log_density(t) for prior, t in pairs), mean, variance

    first = np.array([prior.theta(value) for prior, value in zip(priors, start, strict=True)])
    theta, weights = importance_sample(lambda t: at(t)[0], first, size)
    kept = np.searchsorted(np.cumsum(weights), (np.arange(64) + 0.5) / 64)
    kept, repeats = np.unique(kept, return_counts=True)
    means, variances = np.transpose([at(t, True)[1:] for t in theta[kept]], (1, 0, 2))
    mean = repeats @ means / 64
    sd = np.sqrt(repeats @ (variances + (means - mean) ** 2) / 64)
    return Exact(priors, mean, sd, *medians_and_spreads(theta, weights))


def importance_sample(log_density, start, size):
    """Quasi-random points from a logistic about the mode, and then about their own mean."""
    found = optimize.minimize(lambda t: -log_density(t), start, options={"eps": 1e-3, "gtol": 0.05})
    centre, steps = found.x, 0.1 * np.eye(len(start))
    hessian = [
        [log_density(centre + a - b) + log_density(centre - a + b) for b in steps] for a in steps
    ] - np.array(
        [[log_density(centre + a + b) + log_density(centre - a - b) for b in steps] for a in steps]
    )
    values, vectors = np.linalg.eigh(hessian / 0.04)
    covariance = vectors / np.maximum(values, 0.2) @ vectors.T
    for count in (size // 2, size):
        z = special.logit(stats.qmc.Sobol(len(start), seed=0).random(count))
        theta = centre + 0.65 * z @ np.linalg.cholesky(covariance).T
        logs = [log_density(t) for t in theta] - stats.logistic.logpdf(z).sum(axis=1)
        weights = special.softmax(logs)
        centre, covariance = weights @ theta, np.cov(theta.T, aweights=weights)
    order = np.argsort(theta[:, 0])
    return theta[order], weights[order]


def medians_and_spreads(theta, weights):
    order = np.argsort(theta, axis=0)
    levels = np.cumsum(weights[order], axis=0) - weights[order] / 2
    medians = [np.interp(0.5, levels[:, k], theta[order[:, k], k]) for k in range(theta.shape[1])]
    return np.array(medians), np.sqrt(np.diag(np.cov(theta.T, aweights=weights)))
