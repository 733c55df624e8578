"""Pairing a draw of θ with the design point at which x is then drawn."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from spdegmrf._types import Floats, Ints
from spdegmrf.inference.hyper.integration import Integration
from spdegmrf.inference.hyper.kriging import squared_distances

#: The importance sample is thinned to this many equally likely θ, finer than draws can resolve.
_SIZE = 4096
#: A point's chance falls as a Gaussian of this sd in θ's sds: about half the design's spacing.
_BANDWIDTH = 0.5
#: No chance starts below e⁻²⁰⁰, so that the scaling can still raise it.
_LEAST_LOG_CHANCE = -200.0
#: Rounds of Sinkhorn's scaling, which leave the points' shares right to about 1%.
_ROUNDS = 100


@dataclass(frozen=True)
class Coupling:
    """Values of θ, and for each the cumulative chances of the design points."""

    theta: Floats
    chances: Floats

    @classmethod
    def of(cls, integration: Integration) -> Self:
        """Nearer points are likelier, and Sinkhorn's scaling makes each as likely as its weight."""
        sample, points = integration.sample, integration.points
        picked = np.searchsorted(np.cumsum(sample.weights), (np.arange(_SIZE) + 0.5) / _SIZE)
        theta = sample.theta[np.minimum(picked, len(sample.theta) - 1)]
        if len(points) == 1:
            return cls(theta, np.ones((_SIZE, 1)))
        standardise = np.linalg.inv(np.linalg.cholesky(sample.covariance)).T
        nodes = (np.array([point.theta for point in points]) - sample.mean) @ standardise
        squared = squared_distances((theta - sample.mean) @ standardise, nodes)
        logs = (squared.min(axis=1, keepdims=True) - squared) / (2 * _BANDWIDTH**2)
        chances = np.exp(np.maximum(logs, _LEAST_LOG_CHANCE))
        for _ in range(_ROUNDS):
            chances *= integration.weights / np.maximum(chances.mean(axis=0), np.finfo(float).tiny)
            chances /= chances.sum(axis=1, keepdims=True)
        return cls(theta, np.cumsum(chances, axis=1))

    def draw(self, count: int, rng: np.random.Generator) -> tuple[Floats, Ints]:
        """Draws of θ, and the design point of each."""
        picked = rng.integers(len(self.theta), size=count)
        return self.theta[picked], (self.chances[picked, :-1] < rng.random((count, 1))).sum(axis=1)
