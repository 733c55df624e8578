"""Marginals as mixtures, over θ, of shifted log-normal distributions.

A component is μ + σ(exp(tZ − t²/2) − 1)/q for a standard normal Z, where q² = exp(t²) − 1 and q has
the sign of t. Its mean is μ, its sd σ and its skewness q³ + 3q. Unlike a skew-normal it reaches any
skewness, has an elementary CDF, and has nearly the kurtosis of a Poisson rate's logarithm.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
from scipy.special import ndtr, ndtri

from spdegmrf._types import Floats, Ints
from spdegmrf.inference.marginals.mixture_quantiles import solve_quantiles

#: An exponential's skewness, which is the most that a log-concave density can have.
MOST_SKEWED = 2.0
#: Beyond this many sds the long tail is continued by its tangent, so that exp has a mean.
TAIL = 4.0
#: Below this q a component is a Gaussian to rounding; and a smaller sd than this is none.
_SYMMETRIC, _NO_SD = 1e-7, 1e-100
#: Gauss–Hermite nodes for a function such as exp: at least, more for each unit of sd, and at most.
_LEAST_NODES, _NODES_AN_SD, _MOST_NODES = 7, 10, 80
_ROOT_TWO_PI = math.sqrt(2 * math.pi)


def lognormal_shape(skewness: Floats) -> tuple[Floats, Floats]:
    """The q and t of components with these skewnesses."""
    q = 2 * np.sinh(np.arcsinh(np.clip(skewness, -MOST_SKEWED, MOST_SKEWED) / 2) / 3)
    q[np.abs(q) < _SYMMETRIC] = 0.0
    return q, np.sign(q) * np.sqrt(np.log1p(q * q))


def _standardised(z: Floats, q: Floats, t: Floats) -> Floats:
    """The component with mean 0 and sd 1, at Z = z."""
    return np.where(q == 0, z, np.expm1(t * (z - t / 2)) / np.where(q == 0, 1.0, q))


def skewed_variate(z: Floats, skewness: Floats) -> Floats:
    """The component with mean 0, sd 1 and this skewness, at Z = z, with its long tail cut back."""
    q, t = lognormal_shape(skewness)
    inside = np.where(t * z > 0, np.clip(z, -TAIL, TAIL), z)
    u = _standardised(inside, q, t)
    return u + (z - inside) * (1 + q * u)


@dataclass(frozen=True)
class Mixture:
    """`Marginals`. `means` and `sds` are (quantities, components); each has one skewness."""

    means: Floats
    sds: Floats
    skewness: Floats
    weights: Floats

    @cached_property
    def mean(self) -> Floats:
        return self.means @ self.weights

    @cached_property
    def _central(self) -> tuple[Floats, Floats]:
        """The variance and the third central moment."""
        d, v = self.means - self.mean[:, None], self.sds * self.sds
        own = np.clip(self.skewness, -MOST_SKEWED, MOST_SKEWED) * ((v * self.sds) @ self.weights)
        return (d * d + v) @ self.weights, own + (d * (d * d + 3 * v)) @ self.weights

    @cached_property
    def sd(self) -> Floats:
        return np.sqrt(self._central[0])

    @cached_property
    def _shape(self) -> tuple[Floats, Floats]:
        return lognormal_shape(self.skewness)

    @cached_property
    def _positive_sds(self) -> Floats:
        return np.maximum(self.sds, _NO_SD)

    def take(self, rows: Ints | slice) -> Self:
        return type(self)(self.means[rows], self.sds[rows], self.skewness[rows], self.weights)

    def quantiles(self, probabilities: Sequence[float] | Floats) -> Floats:
        p = np.array(probabilities, dtype=float)
        skewness = self._central[1] / np.maximum(self.sd, _NO_SD) ** 3
        x = self.mean + self.sd * _standardised(ndtri(p)[:, None], *lognormal_shape(skewness))
        if len(self.weights) > 1:
            means, sds = np.ascontiguousarray(self.means), np.ascontiguousarray(self._positive_sds)
            solve_quantiles(means, sds, *self._shape, self.weights, p, self.sd, x)
        return x

    def _normal_scores(self, value: Floats | float) -> tuple[Floats, Floats]:
        """Z at this value in every component, and dZ/dx."""
        q, t = (part[:, None] for part in self._shape)
        with np.errstate(all="ignore"):
            u = (np.reshape(value, (-1, 1)) - self.means) / self._positive_sds
            base = np.maximum(1 + q * u, 0.0)
            z = np.where(q == 0, u, np.log(base) / t + t / 2)
            slope = np.where(q == 0, 1.0, np.where(base > 0, q / (t * base), 0))
            return z, slope / self._positive_sds

    def cdf(self, value: Floats | float) -> Floats:
        return ndtr(self._normal_scores(value)[0]) @ self.weights

    def pdf(self, value: Floats | float) -> Floats:
        z, slope = self._normal_scores(value)
        with np.errstate(over="ignore"):
            return (np.exp(-0.5 * z * z) * slope) @ self.weights / _ROOT_TWO_PI

    def moments(self, function: Callable[[Floats], Floats]) -> tuple[Floats, Floats]:
        count = int(min(_LEAST_NODES + _NODES_AN_SD * self.sds.max(initial=0.0), _MOST_NODES))
        nodes, masses = np.polynomial.hermite_e.hermegauss(count)
        u = skewed_variate(nodes[:, None], self.skewness)
        centre, (first, second) = function(self.mean), np.zeros((2, len(self.means)))
        for k, weight in enumerate(self.weights):
            d = function(self.means[:, k] + self.sds[:, k] * u) - centre
            first += weight / masses.sum() * (masses @ d)
            second += weight / masses.sum() * (masses @ (d * d))
        return centre + first, np.sqrt(np.maximum(second - first * first, 0.0))
