"""p(θ | y) as many weighted points, by importance sampling from the surrogate."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from spdegmrf._types import Floats, Ints
from spdegmrf.inference.hyper.design import DesignPoints
from spdegmrf.inference.hyper.quasirandom import proposal
from spdegmrf.inference.hyper.standardise import Standardisation
from spdegmrf.inference.hyper.surrogate import squared_distances

#: A design point is a tail point, and gets a component of the proposal, if its squared radius is
#: this far above m (outside the central composite design, which lies at m + 2)...
_TAIL_RADIUS = 5.0
#: ...and its log density has dropped by less than this share of a Gaussian's drop, and less than
#: this in all, below which it carries no mass.
_TAIL_SHARE, _TAIL_DROP = 0.8, 10.0
#: A spline may overshoot between its nodes. It is held to this much above the highest design point,
#: and above the nearest one with this much more for each sd: a Gaussian's slope 3 sds out.
_OVERSHOOT, _STEEPEST = 2.0, 3.0
#: With a smaller effective sample size, quantiles are too noisy to fit new coordinates to.
_LEAST_EFFECTIVE_SIZE = 50


@dataclass(frozen=True)
class ImportanceSample:
    """p(θ | y) as many weighted points, with the log of its normalising constant."""

    theta: Floats
    weights: Floats
    log_normaliser: float

    @property
    def mean(self) -> Floats:
        return self.weights @ self.theta

    @property
    def suffices(self) -> bool:
        """Whether enough of the points carry weight for coordinates to be fitted to them."""
        return bool(1 / (self.weights @ self.weights) >= _LEAST_EFFECTIVE_SIZE)

    @property
    def covariance(self) -> Floats:
        centred = self.theta - self.mean
        return (centred.T * self.weights) @ centred


@dataclass(frozen=True)
class SurrogateSample:
    """An importance sample, with how each of its points lies among the design points.

    Attributes:
        design: the design points.
        sample: the weighted values of θ.
        z: the same values, standardised.
        log_density: the surrogate there, relative to the highest design point.
        log_volume: what, added to `log_density`, gives the log weight.
        nearest: the nearest design point.
        squared_distance: the squared distance to it.
        failed: the mass that lay nearest to a θ at which the approximation failed.
    """

    design: DesignPoints
    sample: ImportanceSample
    z: Floats
    log_density: Floats
    log_volume: Floats
    nearest: Ints
    squared_distance: Floats
    failed: float

    @classmethod
    def of(cls, design: DesignPoints, count: int) -> Self:
        """About `count` quasi-random points."""
        z, log_proposal = proposal(design.z.shape[1], count, _tail_points(design))
        log_density, nearest, squared = _trusted_surrogate(design, z)
        weights, failed = np.exp(log_density - log_proposal), 0.0
        if len(design.failures):
            lost = squared_distances(z, design.failures).min(axis=1) < squared
            failed = weights[lost].sum() / weights.sum()
            weights[lost], log_density[lost] = 0.0, -np.inf
        log_normaliser = design.top + np.log(weights.mean())
        sample = ImportanceSample(
            design.coordinates.theta(z), weights / weights.sum(), log_normaliser
        )
        log_volume = -log_proposal - np.log(weights.sum())
        return cls(design, sample, z, log_density, log_volume, nearest, squared, failed)

    def coordinates(self) -> Standardisation:
        """Coordinates that suit the sample; the old ones, moved, if its weights are too few."""
        old, weights = self.design.coordinates, self.sample.weights
        if not self.sample.suffices:
            return replace(old, centre=old.u(weights @ self.z))
        return Standardisation.fitted(self.sample.theta, weights)


def _tail_points(design: DesignPoints) -> Floats:
    """The outer design points whose density is far more than a Gaussian would give them."""
    squared_radii = (design.z * design.z).sum(axis=1)
    outer = squared_radii > design.z.shape[1] + _TAIL_RADIUS
    heavy = -design.log_density < np.minimum(_TAIL_SHARE * squared_radii / 2, _TAIL_DROP)
    return design.z[outer & heavy]


def _trusted_surrogate(design: DesignPoints, z: Floats) -> tuple[Floats, Ints, Floats]:
    """The surrogate, with the nearest design point and the squared distance to it.

    It is trusted only near the design: from √m + 1 sds away it is made to fall as a Gaussian does.
    """
    log_density, nearest, squared = design.surrogate(z)
    distance = np.sqrt(squared)
    ceiling = _OVERSHOOT + np.minimum(design.log_density[nearest] + _STEEPEST * distance, 0.0)
    beyond = np.maximum(distance - 1 - np.sqrt(z.shape[1]), 0)
    return np.minimum(log_density, ceiling) - beyond**2, nearest, squared
