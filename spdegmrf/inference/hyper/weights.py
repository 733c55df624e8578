"""Integration weights for design points that lie on no regular grid."""

import numpy as np

from spdegmrf._types import Floats
from spdegmrf.inference.hyper.design import Design
from spdegmrf.inference.hyper.importance import ImportanceSample
from spdegmrf.inference.hyper.kriging import nearest_nodes, squared_distances
from spdegmrf.inference.hyper.mixture_proposal import systematic
from spdegmrf.inference.hyper.standardise import Standardisation
from spdegmrf.inference.hyper.warp import Warp

#: How loosely the first to fourth moments are matched. The low ones move the mixture's means and
#: sds, so they come first when there are too few points to match all.
_SLACKS = (1e-4, 1e-3, 0.1, 1.0)
#: The multiples of the tolerance by which each may be missed.
_ALLOWED = (1.0, 2.0, 15.0, 60.0)
#: The moments are those of this many equally likely points.
_THINNED = 4096
#: The least first guess at a weight, so that an outlying point can still be given some.
_LEAST_WEIGHT = 1e-5
#: Points are added at most so often, from between these shares of those that are wanted most.
_MAX_ROUNDS, _PULLED = 4, (0.1, 0.002)
DEBUG = False
#: Multiples of the slacks, solved in turn: Newton's method needs a near start for a tight problem.
_CONTINUATION = (1e3, 30.0, 1.0)
#: Newton's method: its most steps, the decrement that ends it, and Armijo's share of the slope.
_MAX_STEPS, _CONVERGED, _ARMIJO = 200, 1e-12, 0.1


def weigh(design: Design, sample: ImportanceSample, warp: Warp, tolerance: float) -> tuple[Floats, Floats]:
    """The design's weights, and its points in the coordinates in which those were matched.

    The weights are the nearest in relative entropy to the masses of the points' cells, so none is
    negative. A likelihood that is easily foretold leaves few points, which may not span the
    posterior. While they miss a mean or an sd by more than the tolerance, more are added.
    """
    m, theta = design.dimension, sample.theta[systematic(sample.weights, _THINNED)]
    equal, phi = np.full(_THINNED, 1 / _THINNED), warp.guessed(theta)
    coordinates = Standardisation.fitted(phi, equal)
    z = coordinates.z(phi)
    monomials = _monomials(z)
    moments = monomials.mean(axis=1)
    slack = np.repeat(_SLACKS, [m, m * (m + 1) // 2, m, m])
    allowed = tolerance * np.repeat(_ALLOWED, [m, m * (m + 1) // 2, m, m])
    for rounds in range(_MAX_ROUNDS + 1):
        nodes = coordinates.z(warp.guessed(np.array([point.theta for point in design.points])))
        guess = np.bincount(nearest_nodes(z, nodes), equal, len(nodes)) + _LEAST_WEIGHT
        features, tilt = _monomials(nodes).T - moments, np.zeros(len(slack))
        for multiple in _CONTINUATION:
            tilt, weights = _tilted(np.log(guess), features, multiple * slack, tilt)
        missed = np.abs(weights @ features / allowed).max()
        if DEBUG: print('   weights', len(nodes), round(missed,2), np.abs(weights @ features / allowed).argmax(), round(1/(weights@weights),1))
        if missed < 1 or rounds == _MAX_ROUNDS:
            break
        design.add_at(theta[_wanted(z, tilt @ monomials, nodes, m)])
    return weights, nodes


def _wanted(z: Floats, pulls: Floats, nodes: Floats, count: int) -> list[int]:
    """Of the points to which the moments would pull weight most, those far from any node."""
    ranked = np.argsort(pulls)[-int(_PULLED[0] * len(z)) : -int(_PULLED[1] * len(z))]
    gaps, chosen = squared_distances(z[ranked], nodes).min(axis=1), []
    typical = np.exp(-(z[ranked] ** 2).sum(axis=1) / (2 * (z.shape[1] + 2)))
    for _ in range(count):
        chosen.append(int(ranked[(gaps * typical).argmax()]))
        gaps = np.minimum(gaps, squared_distances(z[ranked], z[chosen[-1:]])[:, 0])
    return chosen


def _monomials(z: Floats) -> Floats:
    """Those whose means a rule should get right, with a column for each point."""
    z = np.ascontiguousarray(z.T)
    squares = z * z
    second = [row * z[k:] for k, row in enumerate(z)]
    return np.vstack([z, *second, squares * z, squares * squares])


def _tilted(logs: Floats, features: Floats, slack: Floats, tilt: Floats) -> tuple[Floats, Floats]:
    """Minimise log Σ exp(logs + features·tilt) + ½ Σ slack·tilt² by damped Newton steps."""

    def dual(tilt: Floats) -> tuple[float, Floats]:
        tilted = logs + features @ tilt
        mass = np.exp(tilted - (top := tilted.max()))
        return top + np.log(total := mass.sum()) + 0.5 * slack @ tilt**2, mass / total

    value, weights = dual(tilt)
    for _ in range(_MAX_STEPS):
        mean = weights @ features
        slope = mean + slack * tilt
        curvature = (features.T * weights) @ features - np.outer(mean, mean) + np.diag(slack)
        step = np.linalg.solve(curvature, slope)
        if step @ slope < _CONVERGED:
            break
        while (trial := dual(tilt - step))[0] > value - _ARMIJO * step @ slope + _CONVERGED / 100:
            step /= 2
        tilt, (value, weights) = tilt - step, trial
    return tilt, weights
