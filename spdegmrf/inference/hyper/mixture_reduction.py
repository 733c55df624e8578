"""Fewer points for the mixture over θ, as every summary costs in proportion to their number."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from spdegmrf._types import Floats, Ints
from spdegmrf.inference.hyper.kriging import squared_distances
from spdegmrf.inference.latent.conditional import Conditional, Pending
from spdegmrf.inference.system.contract import System

#: How many predictors of each block, and nodes of each term, stand for the rest.
_PROBES = 64
#: The most that one merger may add to the mean squared error, in posterior variances: (0.01 sd)².
_MOST_COST = 1e-4
#: What a step of one sd in θ counts for. Draws and scores read θ itself, so it is not nothing.
_THETA_WEIGHT = 0.1


def reduce_mixture(
    system: System, points: Sequence[Conditional], z: Floats, weights: Floats
) -> tuple[Ints, Floats]:
    """Which points to keep, the first among them, and their weights. `z` is their θ, standardised.

    A point gives its weight to the one whose p(x | θ, y) is most like its own. Distance in θ is a
    poor guide: a long tail may change nothing, and a short step beside it everything.
    """
    of_theta = _THETA_WEIGHT * z / np.sqrt(z.shape[1])
    features = np.hstack([_features(system, points, weights), of_theta])
    squared = squared_distances(features, features)
    np.fill_diagonal(squared, np.inf)
    mass = weights + np.finfo(float).eps
    alive = np.ones(len(mass), dtype=bool)
    while alive.sum() > 1:
        cost = np.where(alive, mass * squared.min(axis=1), np.inf)
        gone = 1 + cost[1:].argmin()
        if cost[gone] > _MOST_COST:
            break
        mass[squared[gone].argmin()] += mass[gone]
        alive[gone], squared[:, gone] = False, np.inf
    return np.flatnonzero(alive), mass[alive] / mass[alive].sum()


def _probe_indices(means: Floats) -> Ints:
    """Some positions, spread over the ranks of the means so that the rows' order plays no part."""
    return np.argsort(means)[:: 1 + len(means) // _PROBES]


@dataclass(frozen=True)
class _Probed(Pending):
    """All that is kept of a covariance that was let go: the probes' variances."""

    of_probes: Floats


class Probes:
    """Some predictors and nodes, chosen at the first point, that stand for the rest."""

    def __init__(self, system: System, first: Conditional) -> None:
        matrices = [
            span.block.projection.matrix[_probe_indices(first.sites.centre[span.inner])]
            for span in system.likelihood.spans
        ]
        matrix = matrices[0] if len(matrices) == 1 else sp.vstack(matrices, format="csr")
        self._rows, self._entries = system.rows_of(matrix), matrix.data
        terms = [part.nodes for part in system.model.components.values()]
        self._nodes = np.concatenate([own.start + _probe_indices(first.mean[own]) for own in terms])

    def means(self, point: Conditional) -> Floats:
        return np.append(self._rows.times(self._entries, point.mean), point.mean[self._nodes])

    def variances(self, point: Conditional) -> Floats:
        if isinstance(covariance := point.covariance, _Probed):
            return covariance.of_probes
        of_rows = covariance.variances(self._rows, self._entries)
        return np.abs(np.append(of_rows, covariance.diagonal()[self._nodes]))

    def lightened(self, point: Conditional) -> Conditional:
        """The point with its covariance `Pending`, which can still take part in a reduction."""
        return replace(point, covariance=_Probed(self.variances(point)))


def _features(system: System, points: Sequence[Conditional], weights: Floats) -> Floats:
    """For each point, the probes' means and sds, in posterior sds."""
    probes = Probes(system, points[0])
    means = np.array([probes.means(point) for point in points])
    variances = np.array([probes.variances(point) for point in points])
    means -= weights @ means
    unit = np.sqrt(weights @ (variances + means**2) * means.shape[1] + np.finfo(float).tiny)
    return np.hstack([means / unit, np.sqrt(variances) / unit])
