"""A mixture of normals that is fitted to a weighted sample, to propose the next one from.

This is population Monte Carlo (Cappé, Douc, Guillin, Marin & Robert 2008), on quasi-random points.
"""

from dataclasses import dataclass
from functools import lru_cache
from typing import Self

import numpy as np
from scipy.special import softmax

from spdegmrf._types import Floats, Ints
from spdegmrf.inference.hyper.quasirandom import normal_points

#: The mixture has 2 to this power components, of equal weight.
_SPLITS = 4
#: It is fitted to this many equally likely points, by this many steps of EM.
_THINNED, _STEPS = 3000, 4
#: Each component borrows this many points' worth of the whole sample's covariance.
_BORROWED = 8.0
#: Each is drawn from with sds that exceed its own by these over √m, which keeps the variance of the
#: weights about the same in any dimension, for these shares of its points. The wide ones cover the
#: exponential tails of log σ and log range.
_WIDER, _SHARES = np.array([0.2, 1.5, 4.0]), np.array([11, 4, 1]) / 16
#: Exponentials of less than this count for nothing, and are slow where they underflow.
_LEAST_EXPONENT = -200.0


@lru_cache(maxsize=8)
def _offsets(count: int) -> Floats:
    return np.random.default_rng(0).random(count)


def resampled(weights: Floats, count: int) -> Ints:
    """About so many positions, each as often as its weight deserves.

    Each one's copies are rounded alone, so a slight change in the weights changes few of them.
    """
    copies = weights * (count / weights.sum()) + _offsets(len(weights))
    return np.repeat(np.arange(len(weights)), copies.astype(np.int64))


@dataclass(frozen=True)
class MixtureProposal:
    """The components' means, and the Cholesky factors of their covariances."""

    means: Floats
    choleskys: Floats

    @classmethod
    def standard(cls, m: int) -> Self:
        return cls(np.zeros((1, m)), np.eye(m)[None])

    @classmethod
    def fitted(cls, theta: Floats, weights: Floats) -> Self:
        """EM, from groups that are made by halving the sample along its widest directions."""
        theta = theta[resampled(weights, _THINNED)]
        whole = np.atleast_2d(np.cov(theta.T))
        whole += np.diag(1e-3 * np.diag(whole) + 1e-12)
        groups = [np.arange(len(theta))]
        for _ in range(_SPLITS):
            groups = [half for group in groups for half in _halves(theta, group)]
        shares = np.zeros((len(groups), len(theta)))
        for own, group in zip(shares, groups, strict=True):
            own[group] = 1.0
        for _ in range(_STEPS):
            sizes = shares.sum(axis=1) + np.finfo(float).eps
            means = shares @ theta / sizes[:, None]
            apart = theta - means[:, None]
            scatter = (apart * shares[..., None]).transpose(0, 2, 1) @ apart + _BORROWED * whole
            mixture = cls(means, np.linalg.cholesky(scatter / (sizes + _BORROWED)[:, None, None]))
            squared, log_volumes = mixture._distances(theta)
            shares = softmax(-0.5 * squared - log_volumes, axis=0)
        return mixture

    def points(self, count: int) -> tuple[Floats, Floats]:
        """About so many points, and the log of the mixture's density at them."""
        components, m = self.means.shape
        widths, counts = 1 + _WIDER / np.sqrt(m), (_SHARES * count / components).astype(int)
        pairs = zip(widths, counts.tolist(), strict=True)
        z = np.dstack([width * _runs(m, components, own).swapaxes(1, 2) for width, own in pairs])
        # Each coordinate is contiguous, as sums and broadcasts over a short last axis are slow.
        theta = np.hstack(self.means[..., None] + self.choleskys @ z).T
        squared, log_volumes = self._distances(theta)
        density = np.zeros(len(theta))
        for width, own in zip(widths, counts, strict=True):
            logs = np.maximum(squared * (-0.5 / width**2) - log_volumes, _LEAST_EXPONENT)
            density += own / width**m * np.exp(logs).sum(axis=0)
        return theta, np.log(density / len(theta)) - 0.5 * m * np.log(2 * np.pi)

    def _distances(self, theta: Floats) -> tuple[Floats, Floats]:
        """Squared Mahalanobis distances, a row for each component, and their log volumes."""
        z = np.linalg.inv(self.choleskys) @ (theta.T - self.means[..., None])
        diagonals = np.diagonal(self.choleskys, axis1=1, axis2=2)
        return np.einsum("kji,kji->ki", z, z), np.log(diagonals).sum(axis=1, keepdims=True)


def _runs(m: int, runs: int, count: int) -> Floats:
    """So many runs of standard normal points, each evenly spread and all different.

    Were they the same, no run would reach further into the tails than any one does.
    """
    if runs == 1:
        return normal_points(m, count)[None]
    return normal_points(m + 1, runs * count)[:, 1:].reshape(runs, count, m)


def _halves(theta: Floats, group: Ints) -> list[Ints]:
    own = theta[group]
    widest = np.linalg.eigh(np.atleast_2d(np.cov(own.T)))[1][:, -1]
    return np.array_split(group[np.argsort(own @ widest, kind="stable")], 2)
