"""δ(θ), by which the separable solver's log density falls short, from its values at a few θ.

About a mode it goes as a power of each hyperparameter. What that leaves out is kriged.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from spdegmrf._types import Floats
from spdegmrf.inference.hyper.importance import ImportanceSample
from spdegmrf.inference.latent.conditional import Conditional

#: The power law levels off this many sds from its mode, or at this change in log δ if that is less.
_TRUSTED, _MOST_CHANGE = 3.5, 2.0
#: The distance in θ's sds over which its relative error is taken to vary, and that error's noise.
_REACH, _NOISE = 4.0, 1e-4
_STEP = 1e-5


@dataclass(frozen=True)
class PowerLaw:
    """δ about one mode, whose sds are `sds`."""

    centre: Floats
    sds: Floats
    size: float
    slopes: Floats
    limit: float

    @classmethod
    def through(cls, thetas: Floats, deltas: Floats, cholesky: Floats) -> Self:
        """From δ at the centre and at a step in each direction, or at the centre alone.

        δ is positive, so values that are not are the probes' noise about a δ that is nil.
        """
        slopes = np.zeros(len(cholesky))
        if len(deltas) > 1 and deltas.min() > 0:
            slopes = np.linalg.solve(thetas[1:] - thetas[0], np.log(deltas[1:] / deltas[0]))
        limit = np.clip(_TRUSTED * np.linalg.norm(slopes @ cholesky), 1e-9, _MOST_CHANGE)
        return cls(thetas[0], np.linalg.norm(cholesky, axis=1), deltas[0], slopes, float(limit))

    def at(self, thetas: Floats) -> Floats:
        levels = np.tanh((thetas - self.centre) @ self.slopes / self.limit)
        return self.size * np.exp(self.limit * levels)


@dataclass(frozen=True)
class Shortfall:
    """An `Adjustment` that adds δ.

    Attributes:
        laws: each θ follows that of the nearest mode.
        known, found: where δ was measured, and its values there.
        whiten: takes θ to units of the kriging's reach. Without it nothing is kriged.
    """

    laws: tuple[PowerLaw, ...]
    known: Floats
    found: Floats
    whiten: Floats | None = None

    def with_values(self, thetas: Floats, deltas: Floats) -> Self:
        known, found = np.vstack([self.known, thetas]), np.append(self.found, deltas)
        return replace(self, known=known, found=found)

    def kriged_over(self, sample: ImportanceSample) -> Self:
        return replace(self, whiten=np.linalg.inv(np.linalg.cholesky(sample.covariance)).T / _REACH)

    def at(self, thetas: Floats) -> Floats:
        """At a θ in each row."""
        heights = self._by_laws(thetas)
        if self.whiten is None:
            return heights
        shares = self._solved(self.found / self._by_laws(self.known) - 1)
        return heights * (1 + self._kernel(thetas, self.known) @ shares)

    def doubts(self, thetas: Floats) -> Floats:
        """The kriging's variances, as shares of the greatest."""
        across = self._kernel(self.known, thetas)
        return 1 - (across * self._solved(across)).sum(axis=0)

    def __call__(self, point: Conditional) -> Conditional:
        steps = _STEP * np.eye(len(point.theta))
        heights = self.at(point.theta + np.vstack([steps, -steps, np.zeros(len(steps))]))
        up, down = np.split(heights[:-1], 2)
        gradient = point.gradient + (up - down) / (2 * _STEP)
        return replace(point, value=point.value + heights[-1], gradient=gradient)

    def _by_laws(self, thetas: Floats) -> Floats:
        apart = [(((thetas - law.centre) / law.sds) ** 2).sum(axis=1) for law in self.laws]
        heights = np.array([law.at(thetas) for law in self.laws])
        return heights[np.argmin(apart, axis=0), np.arange(len(thetas))]

    def _kernel(self, first: Floats, second: Floats) -> Floats:
        assert self.whiten is not None
        a, b = ((each - self.known[0]) @ self.whiten for each in (first, second))
        return np.exp(a @ b.T - ((a * a).sum(axis=1)[:, None] + (b * b).sum(axis=1)) / 2)

    def _solved(self, right: Floats) -> Floats:
        among = self._kernel(self.known, self.known)
        return np.linalg.solve(among + _NOISE * np.eye(len(among)), right)
