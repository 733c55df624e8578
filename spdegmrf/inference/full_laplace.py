"""The full nested Laplace marginal of one linear combination (Rue, Martino & Chopin 2009, §3.2.2).

At each θ and each value t, the rest of x is moved to its mode x̂ given aᵀx = t, and

    log p(t | θ, y) = log p(y | x̂) − ½x̂ᵀQx̂ − ½ log|H| − ½ log aᵀH⁻¹a + constant,

where the last two terms are the determinant of H on the plane aᵀx = t.
"""

import numpy as np

from spdegmrf._types import Floats
from spdegmrf.errors import ConvergenceError
from spdegmrf.inference.latent.newton import find_mode
from spdegmrf.inference.posterior import NestedPosterior
from spdegmrf.inference.system.contract import FINE, Within, Workspace
from spdegmrf.linalg.contract import NotPositiveDefiniteError
from spdegmrf.model.latent import Projection

#: A walk from the mode ends where the log density has fallen this far, leaving 10⁻⁶ of the mass.
_FALL, _MAX_STEPS = 14.0, 60
#: A step over which it falls by more than this has met a wall, and is halved. After one over which
#: it changes by less than this, steps grow by this factor.
_WALL, _FLAT, _GROWTH = 8.0, 0.3, 1.3
#: A step that misses its plane by this share of its length has lost it to rounding.
_OFF_PLANE = 1e-3
#: The squared distance in sds at which Newton's method stops, and the factorisations of one walk.
_TOLERANCE, _FACTORISATIONS = 1e-5, 20
#: The size of the final grid, and how many of its knots each θ's own range gives.
_GRID, _KNOTS = 4001, 50


class _Pinned:
    """A `Workspace` conditioned on aᵀx as well, so that Newton's steps stay on a plane."""

    def __init__(self, workspace: Workspace, a: Floats) -> None:
        self.system, self._workspace, self._a = workspace.system, workspace, a
        self._measure()

    def _measure(self) -> None:
        along = self._workspace.solve(self._a)
        self.variance = float(along @ self._a)
        #: How the mean of x moves with aᵀx.
        self.slope = along / self.variance
        self.logdet = self._workspace.logdet + np.log(self.variance)

    def update(self, Q: Floats, entries: Floats, weight: Floats) -> None:
        self._workspace.update(Q, entries, weight)
        self._measure()

    def solve(self, b: Floats, within: Within = FINE) -> Floats:
        x = self._workspace.solve(b, within)
        return x - self.slope * (self._a @ x)


def _profile(shared: tuple[NestedPosterior, Projection], k: int) -> tuple[Floats, Floats]:
    """Increasing values of the combination at one θ, and its log density at them."""
    (posterior, row), point = shared, shared[0].integration.points[k]
    values = posterior.model.values(point.theta)
    a = row.at(values).toarray()[0]
    with posterior.factorised(point) as (workspace, Q, _), np.errstate(all="ignore"):
        pinned = _Pinned(workspace, a)

        def visit(x: Floats) -> tuple[Floats, Floats, float]:
            mode = find_mode(pinned, values, Q, x, _TOLERANCE)
            height = mode.at.objective + 0.5 * mode.decrement - 0.5 * pinned.logdet
            return mode.at.x + mode.step, pinned.slope, float(height)

        sd, centre = np.sqrt(pinned.variance), visit(point.mean)
        found = {float(a @ point.mean): centre[2]}
        for step in (sd, -sd):
            x, slope, height = centre
            for _ in range(_MAX_STEPS):
                t = float(a @ x) + step
                try:
                    trial = visit(x + step * slope)
                    on_plane = abs(a @ trial[0] - t) < _OFF_PLANE * abs(step)
                    fall = height - trial[2] if on_plane else np.inf
                except (ConvergenceError, NotPositiveDefiniteError):
                    fall = np.inf
                if not fall < _WALL:
                    step /= 2
                    continue
                x, slope, height = trial
                found[t] = height
                if height < max(found.values()) - _FALL:
                    break
                step *= _GROWTH if abs(fall) < _FLAT else 1.0
            else:
                raise ConvergenceError(
                    "The nested Laplace approximation did not reach the tails of this marginal. "
                    "Use the default marginal, or method='mcmc' in the fit."
                )
    order = sorted(found)
    return np.array(order) + row.offset[0], np.array([found[t] for t in order])


def nested_marginal(posterior: NestedPosterior, row: Projection) -> tuple[Floats, Floats]:
    """A fine grid of values of one linear predictor, and its density there, mixed over θ."""
    from scipy.interpolate import CubicSpline

    system, weights, workers = posterior.system, posterior.integration.weights, posterior.workers
    if not system.side_by_side(workers.count):
        workers = type(workers)(1, workers.executor, workers.progress)
    profiles = []
    with workers.bar("Nested Laplace", "points", len(weights)) as advance:
        work = _FACTORISATIONS * system.work
        for found in workers.map(_profile, (posterior, row), range(len(weights)), work):
            profiles.append(found)
            advance()
    # Every profile's own range gets its share of the nodes, however narrow it is.
    knots = np.sort(np.concatenate([np.linspace(t[0], t[-1], _KNOTS) for t, _ in profiles]))
    grid = np.unique(np.interp(np.linspace(0, len(knots) - 1, _GRID), np.arange(len(knots)), knots))
    density = np.zeros(len(grid))
    for weight, (t, logs) in zip(weights, profiles, strict=True):
        own = np.nan_to_num(np.exp(CubicSpline(t, logs - logs.max(), extrapolate=False)(grid)))
        density += weight * own / np.trapezoid(own, grid)
    return grid, density
