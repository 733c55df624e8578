"""Integration weights for design points that lie on no regular grid.

They give the posterior's means of the functions of θ on which p(x | θ, y) is likely to depend.
Those are taken in the `warp`'s coordinates: a σ that has vanished does no more by falling further.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.special import expit, ndtri

from spdegmrf._types import Floats, Ints
from spdegmrf.inference.hyper.design import Design
from spdegmrf.inference.hyper.importance import SurrogateSample
from spdegmrf.inference.hyper.kriging import nearest_nodes, squared_distances
from spdegmrf.inference.hyper.mixture_proposal import resampled
from spdegmrf.inference.hyper.standardise import Standardisation
from spdegmrf.inference.hyper.surrogate import Surrogate

#: How loosely each kind of function is matched, and by how much it may be missed before points are
#: added. The kinds are the first to fourth moments; the means and the squares of the plain warp,
#: and of the surrogate's own coordinates; and the steps below. The low moments move the mixture's
#: means and sds, so they come first when there are too few points to match all.
_SLACKS = (1e-3, 1e-3, 0.1, 1.0, 1e-4, 1e-3, 1e-3, 1e-2, 1e-2)
_ALLOWED = (0.04, 0.08, 0.5, np.inf, 0.02, 0.04, 0.04, 0.2, 0.08)
#: A strength whose sd is more than this share of its mean makes effects that are far from Gaussian,
#: with limits that rest on its upper tail. Its distribution is matched too, by soft steps of this
#: width at these normal scores.
_UNSURE, _STEP_WIDTH, _STEPS = 0.8, 0.25, np.array([0.0, 0.8, 1.4, 2.0])
#: No coordinate of the surrogate is magnified by more than this against the widest.
_MOST_MAGNIFIED = 10.0
#: The posterior is thinned to about this many equally likely points.
_THINNED = 4096
#: The least first guess at a weight, so that an outlying point can still be given some.
_LEAST_WEIGHT = 1e-5
#: Points are added at most so often, from between these shares of those that are wanted most.
_MAX_ROUNDS, _WANTED = 12, (0.1, 0.002)
#: Where a term with further parameters is at its strongest, those decide which rows it moves. That
#: tail needs this many points for each hyperparameter but one.
_IN_TAIL = 5.0
#: A mode whose tolerance is this many times the usual is too small for that to matter.
_MINOR = 2.0
#: A design with more points than there are functions also matches bumps of this width, so loosely.
_BUMP, _BUMP_SLACK = 1.5, 1e-5
#: A miss that new points did not bring below this share of what it was is left as it is.
_PROGRESS = 0.8
#: Multiples of the slacks, solved in turn: Newton's method needs a near start for a tight problem.
#: The second are for a design with more points than there are functions.
_CONTINUATION, _TIGHTER = (1e3, 30.0, 1.0), (0.03, 0.001)
#: Newton's method: its most steps, the decrement that ends it, and Armijo's share of the slope.
_MAX_STEPS, _CONVERGED, _ARMIJO = 200, 1e-12, 0.1


@dataclass(frozen=True)
class _Functions:
    """Those whose means a rule should get right, each on the scale of its posterior.

    Attributes:
        surrogate: whose warp they use.
        coordinates: those in which the plain warp is about standard normal.
        centre, sds: of the surrogate's own coordinates, and then of the plain warp.
        unsure: the positions of the strengths that get steps.
        quantiles: of those strengths, a sorted column for each.
    """

    surrogate: Surrogate
    coordinates: Standardisation
    centre: Floats
    sds: Floats
    unsure: Ints
    quantiles: Floats

    @classmethod
    def over(cls, surrogate: Surrogate, theta: Floats) -> Self:
        """For a posterior that is given by equally likely points."""
        plain = surrogate.warp.plain(theta)
        coordinates = Standardisation.fitted(plain, np.full(len(theta), 1 / len(theta)))
        x, strengths = surrogate.features(theta), surrogate.strengths(theta)
        sds = x.std(axis=0)
        sds = np.append(np.maximum(sds, sds.max() / _MOST_MAGNIFIED), plain.std(axis=0))
        centre = np.append(x.mean(axis=0), plain.mean(axis=0))
        unsure = np.flatnonzero(strengths.std(axis=0) > _UNSURE * strengths.mean(axis=0))
        quantiles = np.sort(strengths[:, unsure], axis=0)
        return cls(surrogate, coordinates, centre, sds, unsure, quantiles)

    def __call__(self, theta: Floats) -> tuple[Floats, list[Floats]]:
        """A position for each θ, its first m entries standard; and each kind of function, with a
        column for each θ."""
        plain = self.surrogate.warp.plain(theta)
        z = np.ascontiguousarray(self.coordinates.z(plain).T)
        x = (np.hstack([self.surrogate.features(theta), plain]) - self.centre).T
        own, squares = x / self.sds[:, None], z * z
        d = len(x) - len(z)
        second = np.vstack([row * z[k:] for k, row in enumerate(z)])
        kinds = [z, second, squares * z, squares * squares, own[d:], own[d:] ** 2]
        kinds += [own[:d], own[:d] ** 2, self._steps(theta)]
        return np.vstack([z, x[:d] / self.sds[:d].max()]).T, kinds

    def _steps(self, theta: Floats) -> Floats:
        if not len(self.unsure):
            return np.empty((0, len(theta)))
        levels = ndtri((np.arange(len(self.quantiles)) + 0.5) / len(self.quantiles))
        strengths = self.surrogate.strengths(theta)[:, self.unsure]
        pairs = zip(strengths.T, self.quantiles.T, strict=True)
        scores = np.array([np.interp(own, quantiles, levels) for own, quantiles in pairs])
        steps = expit((scores[:, None] - _STEPS[:, None]) / _STEP_WIDTH)
        sds = expit((levels[:, None] - _STEPS) / _STEP_WIDTH).std(axis=0)
        return (steps / sds[:, None]).reshape(-1, len(theta))


def weigh(design: Design, final: SurrogateSample, laxity: float) -> tuple[Floats, Floats]:
    """The design's weights, and its points in standard coordinates.

    The weights are the nearest in relative entropy to the masses of the points' cells, so none is
    negative. A likelihood that is easily foretold leaves few points, which may not span the
    posterior. While they miss by more than `laxity` times what is allowed, more are added.
    """
    m, theta = design.dimension, np.asfortranarray(final.theta[resampled(final.weights, _THINNED)])
    functions = _Functions.over(final.surrogate, theta)
    z, kinds = functions(theta)
    slack, allowed = np.repeat([_SLACKS, _ALLOWED], [len(kind) for kind in kinds], axis=1)
    values = np.vstack(kinds)
    # Thinning clips the longest tails, and adds noise, so the means come from the whole sample.
    means = np.concatenate([kind @ final.weights for kind in functions(final.theta)[1]])
    varied = functions.unsure[final.surrogate.warp.pairs[functions.unsure].any(axis=1)]
    tails = [_greatest(own) for own in final.surrogate.strengths(theta).T[varied]]
    before = np.inf
    for rounds in range(_MAX_ROUNDS + 1):
        nodes, kinds = functions(np.array([point.theta for point in design.points]))
        cells = nearest_nodes(z, nodes)
        guess = np.bincount(cells, minlength=len(nodes)) / len(theta)
        logs, features = np.log(guess + _LEAST_WEIGHT), np.vstack(kinds).T - means
        if len(nodes) > len(slack) and m > 2:
            bumps = _bumps(z, nodes)
            matched, loose = (
                np.hstack([features, bumps]),
                np.append(slack, [_BUMP_SLACK] * bumps.shape[1]),
            )
            multiples: tuple[float, ...] = _CONTINUATION
        else:
            matched, loose = features, slack
            multiples = _CONTINUATION + (_TIGHTER if len(nodes) > len(slack) else ())
        tilt = np.zeros(len(loose))
        for multiple in multiples:
            tilt, weights = _tilted(logs, matched, multiple * loose, tilt)
        missed = np.abs(weights @ features / allowed)
        wanted = _thinnest(tails, cells, m) if laxity < _MINOR else None
        if wanted is None and laxity <= missed.max() < _PROGRESS * before:
            wanted, before = _greatest(tilt[: len(values)] @ values), missed.max()
        if wanted is None or rounds == _MAX_ROUNDS:
            break
        design.add_at(theta[_spread(z, wanted, nodes, m)])
    return weights, nodes[:, :m]


def _bumps(z: Floats, nodes: Floats) -> Floats:
    """Functions at the nodes, less their means over z. A rule's squared errors in them sum to its
    worst error in any smooth function: the maximum mean discrepancy (Gretton et al. 2012)."""
    at_nodes, at_z = (1 / np.sqrt(1 + squared_distances(nodes, x) / _BUMP**2) for x in (nodes, z))
    values, vectors = np.linalg.eigh(at_nodes)
    kept = values > 1e-8 * values[-1]
    return (at_nodes - at_z.mean(axis=1)) @ (vectors[:, kept] / np.sqrt(values[kept]))


def _spread(z: Floats, among: Ints, nodes: Floats, m: int) -> list[int]:
    """m of these points, each of which in turn brings the rest nearest to a node."""
    z, chosen = z[among], list[int]()
    gaps, between = (
        np.sqrt(squared_distances(z, nodes).min(axis=1)),
        np.sqrt(squared_distances(z, z)),
    )
    for _ in range(m):
        chosen.append(int(np.minimum(gaps, between).sum(axis=1).argmin()))
        gaps = np.minimum(gaps, between[chosen[-1]])
    return among[chosen].tolist()


def _greatest(values: Floats) -> Ints:
    return np.argsort(values)[-int(_WANTED[0] * len(values)) : -int(_WANTED[1] * len(values))]


def _thinnest(tails: list[Ints], cells: Ints, m: int) -> Ints | None:
    """The tail that is shared among the fewest design points, if those are too few."""
    shares = [np.bincount(cells[tail]) / len(tail) for tail in tails]
    counts = [1 / (own @ own) for own in shares]
    return tails[np.argmin(counts)] if tails and min(counts) < _IN_TAIL * (m - 1) else None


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
