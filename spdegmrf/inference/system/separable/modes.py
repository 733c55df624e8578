"""The temporal side of a preconditioner: the nearest product of weights, and the modes it gives."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.linalg import LinAlgError, eigh

from spdegmrf._types import Floats, Ints
from spdegmrf.gmrf.kriging import undetermined
from spdegmrf.inference.system.separable.panel import Parted

#: A site's variance is taken to fall as 1/(w + c), with c this many times the mean weight.
_SATURATION = 3.0
#: A mode with less weight than this share of the greatest has none, as a forecast has none.
_LEAST_WEIGHT = 1e-14
#: The relative error of a spatial covariance that is interpolated between modes.
_INTERPOLATION_ERROR = 1e-5


def product_weights(rows: Parted, weight: Floats) -> tuple[Floats, Floats]:
    """The aₜ and wₛ whose products best stand for the rows' weights. The aₜ average to one.

    They match each site's total, and each time's total as weighted by the sites' variances. That
    leaves next to nothing of the first-order difference between log|H| and log|M|.
    """
    times, sites = rows.shape
    in_space = np.maximum(np.bincount(rows.site, weight, sites), 0.0) / times
    variance = 1 / (in_space + _SATURATION * in_space.mean() + 1e-300)
    over_time = np.maximum(np.bincount(rows.time, weight * variance[rows.site], times), 0.0)
    return (over_time / over_time.mean() if over_time.any() else np.ones(times)), in_space


@dataclass(frozen=True)
class Modes:
    """A basis U over time with UᵀQ_time U = I, in which the weights over time are diagonal.

    Attributes:
        basis: U.
        weights: that diagonal, μ. Mode k's spatial system is Q_space + μₖRᵀwR.
        log_volume: log|det U|.
        coupling: each mode's weighted sum over time, by which it meets the steady nodes.
        layers: orthonormal mixtures of modes, in which the weights are diagonal too.
    """

    basis: Floats
    weights: Floats
    log_volume: float
    coupling: Floats
    layers: Floats

    @classmethod
    def of(cls, prior: Floats, loadings: Floats, a: Floats, layers: int) -> Self:
        """`loadings` has a row for each time, whose weight is in `a`."""
        data = (loadings.T * a) @ loadings
        # The sum is far better conditioned than a smooth prior alone.
        whole = prior + data * (np.median(np.diag(prior)) / np.diag(data).max()) * 1e-2
        try:
            U = eigh(data, whole)[1]
        except (LinAlgError, ValueError):
            raise undetermined() from None
        of_prior, of_data = (((M @ U) * U).sum(axis=0) for M in (prior, data))
        if not of_prior.min() > 0:
            raise undetermined()
        U /= np.sqrt(of_prior)
        mu = of_data / of_prior
        mu = np.maximum(mu, _LEAST_WEIGHT * mu.max())
        h = (a @ loadings) @ U
        return cls(U, mu, float(np.linalg.slogdet(U)[1]), h, _layers(mu, h, layers))

    @property
    def layer_weights(self) -> Floats:
        return self.weights @ self.layers**2

    def skeleton(self) -> tuple[Ints, Floats]:
        """A few modes, and the mixtures of their spatial covariances that give every mode's.

        In each spatial direction that covariance is 1/(1 + μν). Its rational interpolant has a
        relative error below Π|μ − μⱼ|/(μ + μⱼ) whatever ν is, so modes are taken greedily by that.
        """
        mu, chosen = self.weights, [int(self.weights.argmax())]
        factors = [(mu - mu[chosen[0]]) / (mu + mu[chosen[0]])]
        error = np.abs(factors[0])
        while error.max() > _INTERPOLATION_ERROR:
            chosen.append(k := int(error.argmax()))
            factors.append((mu - mu[k]) / (mu + mu[k]))
            error = error * np.abs(factors[-1])
        every, ones = np.array(factors), np.ones((1, len(mu)))
        before = np.cumprod(np.vstack([ones, every[:-1]]), axis=0)
        after = np.cumprod(np.vstack([ones, every[:0:-1]]), axis=0)[::-1]
        others = (before * after).T
        mixtures = others / np.diag(others[chosen]) * 2 * mu[chosen] / (mu[:, None] + mu[chosen])
        return np.array(chosen), mixtures / mixtures.sum(axis=1, keepdims=True)


def _layers(mu: Floats, h: Floats, count: int) -> Floats:
    """The field responds to a steady effect as h/(μ + 1/ν), in a direction with information ν.

    The first layer is the limit for strong data, where the two must cancel. The second is that for
    weak data.
    """
    seen = mu > 10 * _LEAST_WEIGHT * mu.max()
    responses = np.column_stack([np.where(seen, h / mu, 0.0), h])[:, :count]
    span = np.linalg.qr(responses)[0] if count else responses
    return span @ np.linalg.eigh(span.T @ (mu[:, None] * span))[1] if count else span
