"""Integration weights for design points that lie on no regular grid."""

import numpy as np

from spdegmrf._types import Floats

#: How loosely the first to fourth moments are matched. The low ones move the mixture's means and
#: sds, so they come first when there are too few points to match all.
_SLACKS = (1e-4, 1e-3, 0.1, 1.0)
#: The same for any further functions.
_FURTHER_SLACK = 1e-3
#: Multiples of the slacks, solved in turn: Newton's method needs a near start for a tight problem.
_CONTINUATION = (1e3, 30.0, 1.0)
#: Newton's method: its most steps, the decrement that ends it, and Armijo's share of the slope.
_MAX_STEPS, _CONVERGED, _ARMIJO = 200, 1e-12, 0.1
#: Points at a time, so that their monomials stay in the cache.
_BATCH = 4096


def matched_weights(
    nodes: Floats, guess: Floats, z: Floats, weights: Floats, centred: Floats | None = None
) -> Floats:
    """Weights for the nodes that give the moments of the weighted points z.

    They are the nearest to `guess` in relative entropy, so none is negative. The slack keeps the
    problem solvable however few the nodes are. `centred` has, in its columns, further functions at
    the nodes, whose means should be 0 and whose sds are 1.
    """
    m = z.shape[1]
    parts = (slice(low, low + _BATCH) for low in range(0, len(z), _BATCH))
    features = _monomials(nodes).T - sum(_monomials(z[part]) @ weights[part] for part in parts)
    slack = np.repeat(_SLACKS, [m, m * (m + 1) // 2, m, m])
    if centred is not None:
        features = np.hstack([features, centred])
        slack = np.append(slack, np.full(centred.shape[1], _FURTHER_SLACK))
    tilt = np.zeros(len(slack))
    for multiple in _CONTINUATION:
        tilt, matched = _tilted(np.log(guess), features, multiple * slack, tilt)
    return matched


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
