"""Fewer points for the mixture over θ, as every summary costs in proportion to their number."""

from collections.abc import Sequence

import numpy as np
import scipy.sparse as sp

from spdegmrf._types import Floats, Ints
from spdegmrf.inference.hyper.kriging import squared_distances
from spdegmrf.inference.latent.conditional import Conditional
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


def _features(system: System, points: Sequence[Conditional], weights: Floats) -> Floats:
    """For each point, the means and sds of some predictors and nodes, in posterior sds."""
    first = points[0]
    matrices = [
        span.block.projection.matrix[_probe_indices(first.sites.centre[span.inner])]
        for span in system.likelihood.spans
    ]
    matrix = matrices[0] if len(matrices) == 1 else sp.vstack(matrices, format="csr")
    rows = system.rows_of(matrix)
    terms = [part.nodes for part in system.model.components.values()]
    nodes = np.concatenate([own.start + _probe_indices(first.mean[own]) for own in terms])

    means, variances = np.empty((2, len(points), matrix.shape[0] + len(nodes)))
    for k, point in enumerate(points):
        of_rows = point.covariance.variances(rows, matrix.data)
        means[k] = np.append(rows.times(matrix.data, point.mean), point.mean[nodes])
        variances[k] = np.abs(np.append(of_rows, point.covariance.diagonal()[nodes]))
    means -= weights @ means
    unit = np.sqrt(weights @ (variances + means**2) * means.shape[1] + np.finfo(float).tiny)
    return np.hstack([means / unit, np.sqrt(variances) / unit])
