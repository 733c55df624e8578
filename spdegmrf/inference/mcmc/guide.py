"""What the nested approximations lend a sampler: an expansion for any θ, with no search."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from spdegmrf._types import Floats
from spdegmrf.inference.hyper.objective import Objective
from spdegmrf.inference.latent.conditional import Conditional
from spdegmrf.inference.mcmc.approximation import QuadraticExpansion
from spdegmrf.inference.posterior import NestedPosterior
from spdegmrf.inference.system.contract import System

#: How many patterns of change with θ are kept. Each costs a pass over the rows at every proposal.
_RANK = 8
#: The most points that are interpolated, the heaviest first. The spline costs their number cubed.
_POINTS = 120
#: The least share of its central value to which a weight may be extrapolated: it stays positive.
_FLOOR = 0.05
#: Added to the spline's diagonal, so that points close together do not make it swing.
_SMOOTHING = 0.1
#: Newton's tolerance where there is no nested fit. The mode only centres a proposal.
_MODE_TOLERANCE = 1e-3


@dataclass(frozen=True)
class Guide:
    """The expansion as a smooth function of θ: a cubic spline through those of the nested fit.

    Attributes:
        central: the anchor, gradients and weights, end to end, at the heaviest point.
        size: the anchor's length.
        variance: each row's variance there.
        origin: θ there.
        whiten: takes θ − origin to the spline's coordinates.
        box: the least and the greatest θ, beyond which nothing changes.
        nodes: the points in the spline's coordinates.
        coefficients: take the spline's basis functions to multiples of the `patterns`.
        patterns: the main ways in which the expansion differs from the central one.
    """

    central: Floats
    size: int
    variance: Floats
    origin: Floats
    whiten: Floats
    box: Floats
    nodes: Floats
    coefficients: Floats
    patterns: Floats

    @classmethod
    def of(cls, nested: NestedPosterior) -> Self:
        points, covariance = nested.integration.points, nested.integration.sample.covariance
        at_mode = nested.approximation == "laplace"
        return cls._through(nested.system, points[:_POINTS], covariance, at_mode)

    @classmethod
    def at(cls, system: System, theta: Floats) -> Self:
        """The same expansion for every θ: that of the Laplace approximation at this one."""
        point = Objective(system, tolerance=_MODE_TOLERANCE)(theta)
        return cls._through(system, [point], np.eye(len(theta)), not system.likelihood.quadratic)

    @classmethod
    def _through(
        cls, system: System, points: Sequence[Conditional], covariance: Floats, at_mode: bool
    ) -> Self:
        m, size, first = len(covariance), system.model.size, points[0]
        if len(points) < m + 2 or system.likelihood.quadratic:
            points = points[:1]
        table = np.array([np.concatenate(_expansion(system, p, at_mode)) for p in points])
        central, variance = table[0].copy(), _linearised(system, first)[3]
        table -= central
        spread = np.abs(first.covariance.diagonal()) + 1e-300
        scaled = table * np.concatenate([spread**-0.5, np.sqrt(variance), variance])
        directions = np.linalg.eigh(scaled @ scaled.T)[1][
            :, : -min(_RANK + 1, len(points)) - 1 : -1
        ]

        thetas = np.array([point.theta for point in points])
        whiten = np.linalg.inv(np.linalg.cholesky(covariance)).T
        nodes = (thetas - first.theta) @ whiten
        box = np.array([thetas.min(axis=0), thetas.max(axis=0)])
        spline, patterns = _spline(nodes, directions), directions.T @ table
        return cls(central, size, variance, first.theta, whiten, box, nodes, spline, patterns)

    @property
    def varies(self) -> bool:
        return len(self.nodes) > 1

    def __call__(self, theta: Floats) -> QuadraticExpansion:
        row, split = self.central, self.size + len(self.variance)
        if self.varies:
            z = (
                np.minimum(np.maximum(theta, self.box[0]), self.box[1]) - self.origin
            ) @ self.whiten
            apart = self.nodes - z
            basis = np.concatenate([(apart * apart).sum(axis=1) ** 1.5, z, [1.0]])
            row = row + (basis @ self.coefficients) @ self.patterns
            np.maximum(row[split:], _FLOOR * self.central[split:], out=row[split:])
        return QuadraticExpansion(row[: self.size], row[self.size : split], row[split:])


def _linearised(system: System, point: Conditional) -> tuple[Floats, Floats, Floats, Floats]:
    """The hyperparameters' values, and the rows' entries, predictors and variances."""
    likelihood, values = system.likelihood, system.model.values(point.theta)
    data, eta = likelihood.linearise(likelihood.entries(values), point.linearised_at)
    return values, data, eta, np.abs(point.covariance.variances(system.rows, data))


def _expansion(system: System, point: Conditional, at_mode: bool) -> QuadraticExpansion:
    """A point's sites with no negative weight. From a mode, they are made to give the mean."""
    likelihood, sites = system.likelihood, point.sites
    values, data, eta, variance = _linearised(system, point)
    gradient, weight = sites.gradient - sites.weight * (eta - sites.centre), sites.weight
    if at_mode:
        expansion = likelihood.expand(values, eta)
        force = likelihood.skew_force(data, eta, expansion, point.covariance, variance)
        limit = 1 / np.sqrt(variance + 1e-300)
        gradient = gradient + np.clip(force, -limit, limit)
        weight = likelihood.safe_weight(eta, expansion) if likelihood.aggregated else weight
    return QuadraticExpansion(point.linearised_at, gradient, np.maximum(weight, 0.0))


def _spline(nodes: Floats, values: Floats) -> Floats:
    """The coefficients of Σ aⱼ|z − zⱼ|³ + b·z + c, slightly smoothed (Duchon 1977)."""
    count, m = nodes.shape
    cubes = ((nodes[:, None] - nodes) ** 2).sum(axis=2) ** 1.5 + _SMOOTHING * np.eye(count)
    linear = np.column_stack([nodes, np.ones(count)])
    matrix = np.block([[cubes, linear], [linear.T, np.zeros((m + 1, m + 1))]])
    return np.linalg.lstsq(matrix, np.vstack([values, np.zeros((m + 1, values.shape[1]))]))[0]
