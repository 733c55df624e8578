"""Coordinates z in which the posterior of θ is roughly a standard normal."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from scipy.special import ndtri

from spdegmrf._types import Floats
from spdegmrf.inference.marginals.empirical import Sampled

#: c: the transform's slope changes over this many sds, which is where the posterior's mass is.
_C = 2.0
#: The largest skew: the two tails' slopes then differ ninefold, and at 1 it could not be inverted.
_MOST_SKEW = 0.8
#: The transform matches the median and the quantiles with this much mass beyond them.
_TAIL_MASS = 0.05
#: Points beyond this many sds are drawn in before the covariance is taken, to suit the bulk.
_WINSORISED = 3.5
#: The covariance gains this ridge, over the effective sample size, to cover its sampling error.
_RIDGE = 3.0


@dataclass(frozen=True)
class Standardisation:
    """θ = median + scale·h(u) entry by entry, where u = centre + cholesky·z.

    h(u) = u + skew·(√(c² + u²) − c) is a sinh–arcsinh transform (Jones & Pewsey 2009). It takes out
    each hyperparameter's skew, such as the long tail of log σ when σ may be near zero.
    """

    median: Floats
    scale: Floats
    skew: Floats
    centre: Floats
    cholesky: Floats

    @classmethod
    def linear(cls, mode: Floats, cholesky: Floats) -> Self:
        zeros = np.zeros_like(mode)
        return cls(mode, np.ones_like(mode), zeros, zeros, cholesky)

    @classmethod
    def fitted(cls, theta: Floats, weights: Floats) -> Self:
        """From weighted points."""
        low, median, high = Sampled(theta, weights).quantiles([_TAIL_MASS, 0.5, 1 - _TAIL_MASS])
        score, m = -ndtri(_TAIL_MASS), len(median)
        asymmetry = (high + low - 2 * median) / (high - low)
        skew = np.clip(asymmetry * score / (np.hypot(_C, score) - _C), -_MOST_SKEW, _MOST_SKEW)
        marginal = cls(median, (high - low) / (2 * score), skew, np.zeros(m), np.eye(m))

        u = marginal.scores(theta)
        u /= np.maximum(1, np.abs(u.T).max(axis=0) / _WINSORISED)[:, None]
        centre = weights @ u
        covariance = (u.T * weights) @ u - np.outer(centre, centre)
        covariance += _RIDGE * (weights @ weights) * np.eye(m)
        return replace(marginal, centre=centre, cholesky=np.linalg.cholesky(covariance))

    def theta(self, z: Floats) -> Floats:
        return self.theta_and_volume(z)[0]

    def theta_and_volume(self, z: Floats) -> tuple[Floats, Floats]:
        """θ at each row of z, and log |dθ/dz| there."""
        u = self.cholesky @ z.T + self.centre[:, None]
        radius, skew = np.sqrt(_C**2 + u * u), self.skew[:, None]
        theta = self.median[:, None] + self.scale[:, None] * (u + skew * (radius - _C))
        constant = np.log(self.scale * np.diag(self.cholesky)).sum()
        return theta.T, constant + np.log((1 + skew * u / radius).prod(axis=0))

    def z(self, thetas: Floats | Sequence[Floats]) -> Floats:
        u = self.scores(np.reshape(thetas, (-1, len(self.cholesky))))
        return (self._inverse_cholesky @ (u - self.centre).T).T

    def scores(self, theta: Floats) -> Floats:
        """u: each hyperparameter's own normal score."""
        y = (theta - self.median) / self.scale + self.skew * _C
        squeeze = 1 - self.skew**2
        return (y - self.skew * np.sqrt(y * y + squeeze * _C**2)) / squeeze

    @cached_property
    def _inverse_cholesky(self) -> Floats:
        return np.linalg.inv(self.cholesky)
