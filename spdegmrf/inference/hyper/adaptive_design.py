"""Adding design points where the surrogate may be wrong in a way that matters.

At a distance d from the nearest design point, the surrogate's error in log density is modelled as
roughness × d²(1 + d): it matches value and slope there, so the error starts at second order. An
error e at a sample point of weight w misplaces a mass w(eᵉ − 1), and that times the point's
influence on the reported means and sds is its *risk*, in posterior sds. Each round adds points
until the risk left is within the tolerance, and the errors at them give the next round's roughness.
"""

import numpy as np

from spdegmrf._types import Floats, Ints
from spdegmrf.inference.hyper.design import Design, DesignPoints
from spdegmrf.inference.hyper.importance import SurrogateSample
from spdegmrf.model.latent import LatentModel

#: The risk that may remain, in sds: the error in a mean that the reference tests allow.
TOLERANCE = 0.03
#: A round that moves no mean or sd by more than this many sds shows that the gaps are harmless.
_SETTLED = 0.02
#: Bounds on the work. The surrogate is a dense solve in its values and derivatives, about a second
#: for this many.
_MAX_ROUNDS, _MOST_EQUATIONS = 25, 3500
#: A risk that is still this large, after so many rounds and points, will not yield to a spline.
_LOSING, _TRIAL_ROUNDS, _TRIAL_POINTS = 0.5, 2, 100
#: Below this roughness the first design found a Gaussian, and the tails are taken on trust.
_GAUSSIAN_ROUGHNESS = 0.01
#: The weight of the last round's errors in the roughness; the rest damps the noise of a few points.
_LATEST = 0.7
#: The error model's cubic term stops growing at this distance, and the error at this size. Without
#: these, far points with no mass would hold all the risk.
_FARTHEST, _LARGEST_ERROR = 2.0, 3.0
#: Errors below this log density, where 10⁻⁶ of the mass lies, do not count towards the roughness.
_IRRELEVANT = -14.0
#: A point's influence stops growing at 20 sds, or a variance that does not exist would be chased.
_MOST_SQUARED_SCORE = 400.0
#: A new point is placed beyond this share of its cell's risk, to split the cell about evenly.
_REACH = 0.7
#: Tails are followed down to this log density, beyond which a Gaussian has 0.003% of its mass; a
#: design point shows where a tail ends if it is above the second.
_TAIL_END, _TAIL_SEEN = -8.0, -11.0
#: A hidden ridge is suspected where a design point's own expansion is this far above the surrogate,
#: at more than this squared distance, inside which the two agree by construction.
_RIDGE_EXCESS, _RIDGE_DISTANCE = 1.5, 0.5
#: Even a ridge is assumed to fall by this much for each sd, as the tail of a PC prior's log σ does.
_RIDGE_SLOPE = 0.7
#: Values are clipped here so that their squares are finite.
_HUGE = 1e100


def adapt(design: Design, count: int, tolerance: float) -> tuple[DesignPoints, float]:
    """Add points until the risk is within the tolerance. Returns them, and the risk that is left.

    `count` is the size of each round's importance sample.
    """
    first = design.standardised()
    roughness, before = _departure_from_gaussian(first), None
    design.coordinates = SurrogateSample.of(first, count // 2).coordinates()
    for rounds in range(_MAX_ROUNDS + 1):
        current = SurrogateSample.of(design.standardised(), count)
        moments, influence = _moments(current, design.evaluator.model)
        moved = np.inf if before is None else np.abs((before - moments) / moments[1]).max()
        settled = moved <= _SETTLED
        ends = _tail_ends(current) if rounds or roughness > _GAUSSIAN_ROUGHNESS else []
        chosen, risk = _riskiest(current, influence, 0.0 if settled else roughness, ends, tolerance)
        equations = len(design.points) * (design.dimension + 1)
        losing = risk > _LOSING and rounds >= _TRIAL_ROUNDS and len(design.points) > _TRIAL_POINTS
        if not chosen or losing or rounds == _MAX_ROUNDS or equations > _MOST_EQUATIONS:
            break
        found = design.add(current.z[chosen])
        values = np.array([-np.inf if point is None else point.value for point in found])
        roughness += _LATEST * (_tested_roughness(current, chosen, values) - roughness)
        design.coordinates, before = current.coordinates(), moments
    return current.design, max(risk, float(moved)) if settled else risk


def _departure_from_gaussian(design: DesignPoints) -> float:
    """The roughness of the Gaussian about the first point, judged by the first design's shell."""
    z = design.z - design.z[0]
    squared = (z * z).sum(axis=1)
    errors = design.log_density[0] + z @ design.gradients[0] - 0.5 * squared - design.log_density
    shell = (squared > 1) & (squared < 2 * (z.shape[1] + 2))
    return _roughness(errors[shell], squared[shell]) if shell.any() else 1.0


def _error_growth(squared: Floats) -> Floats:
    return squared * (1 + np.minimum(np.sqrt(squared), _FARTHEST))


def _roughness(errors: Floats, squared: Floats) -> float:
    growth = np.maximum(_error_growth(squared), np.finfo(float).eps)
    return float(np.sqrt(np.mean((errors / growth) ** 2)))


def _tested_roughness(current: SurrogateSample, chosen: list[int], values: Floats) -> float:
    """The surrogate's roughness, judged at points that it had not seen."""
    z, design = current.z[chosen], current.design
    actual = design.coordinates.density(z, values, np.zeros_like(z))[0] - design.top
    errors = np.maximum(actual, _IRRELEVANT) - np.maximum(current.log_density[chosen], _IRRELEVANT)
    return _roughness(errors, current.squared_distance[chosen])


def _moments(current: SurrogateSample, model: LatentModel) -> tuple[Floats, Floats]:
    """The means and, below them, sds of θ and of the reported values; and each point's influence.

    A unit of mass at a score s moves a mean by s sds and an sd by (s² − 1)/2. (1 + s²)/3 is of the
    size of the larger.
    """
    theta, weights = current.sample.theta, current.sample.weights
    reported = np.clip(model.values(theta).T[model.free], -_HUGE, _HUGE)
    both = np.vstack([theta.T, reported])
    means = both @ weights
    squares = (both - means[:, None]) ** 2
    variances = squares @ weights + np.finfo(float).tiny
    scores = np.minimum((squares / variances[:, None]).max(axis=0), _MOST_SQUARED_SCORE)
    return np.array([means, np.sqrt(variances)]), (1 + scores) / 3


def _tail_ends(current: SurrogateSample) -> list[int]:
    """For each hyperparameter and each way, the sample's far end, if no design point is near it.

    A likelihood levels off as a variance falls to zero or a range grows. That leaves a shoulder
    which nothing about the mode foretells, so every tail is followed until it has died away.
    """
    design, coordinates = current.design, current.design.coordinates
    alive = np.flatnonzero(current.log_density >= min(_TAIL_END, current.log_density.max()))
    u = coordinates.u(current.z).T.take(alive, axis=1)
    seen = coordinates.u(np.vstack([design.z[design.log_density > _TAIL_SEEN], design.failures]))
    ends = alive[np.concatenate([u.argmax(axis=1), u.argmin(axis=1)])]
    beyond = np.concatenate([u.max(axis=1) - seen.max(axis=0), seen.min(axis=0) - u.min(axis=1)])
    sds = np.tile(np.linalg.norm(coordinates.cholesky, axis=1), 2)
    unexplored = (beyond > sds) & (current.squared_distance[ends] > 1)
    return list(dict.fromkeys(ends[unexplored].tolist()))


def _ridge_mass(current: SurrogateSample) -> Floats:
    """The weight that each point lacks if, outwards, its design point's gradient tells the truth.

    A curved ridge slips between the design points, and the surrogate closes it off. The points on
    its flanks still slope up towards it.
    """
    design, nearest, squared = current.design, current.nearest, current.squared_distance
    radii = np.linalg.norm(current.z, axis=1)
    slopes, nodes = (M.T.take(nearest, axis=1) for M in (design.gradients, design.z))
    rise = (slopes * (current.z.T - nodes)).sum(axis=0)
    expansion = np.minimum(design.log_density[nearest] + rise - squared / 2, -_RIDGE_SLOPE * radii)
    outwards = (radii > np.linalg.norm(design.z, axis=1)[nearest]) & (squared > _RIDGE_DISTANCE)
    higher = (expansion > current.log_density + _RIDGE_EXCESS) & (current.log_density > -np.inf)
    suspected = outwards & higher & (rise > -squared)
    return np.where(suspected, np.exp(expansion + current.log_volume), 0.0)


def _riskiest(
    current: SurrogateSample,
    influence: Floats,
    roughness: float,
    required: list[int],
    tolerance: float,
) -> tuple[list[int], float]:
    """Which of the sample's points to evaluate next, `required` first, and the risk as it stands.

    A design point's cell is the part of the sample that is nearest to it. The risks in one cell add
    up, and those of different cells add as independent errors do.
    """
    z, m = current.z, current.z.shape[1]
    cell, squared = current.nearest.copy(), current.squared_distance.copy()
    stakes = influence * current.sample.weights

    def gap_risk(part: Ints | slice) -> Floats:
        largest = np.minimum(_LARGEST_ERROR, 1 + squared[part])
        error = np.minimum(roughness * _error_growth(squared[part]), largest)
        return stakes[part] * np.expm1(error)

    risks = gap_risk(slice(None)) + influence * _ridge_mass(current)
    standing = float(np.linalg.norm(np.bincount(cell, risks)))
    most = 4 + m * max(m, 3)  # About one more central composite design a round.
    chosen: list[int] = []
    while True:
        by_cell = np.bincount(cell, risks)
        if len(chosen) < len(required):
            best = required[len(chosen)]
        elif np.linalg.norm(by_cell) < tolerance or len(chosen) >= most:
            return chosen, standing
        else:
            inside = np.flatnonzero(cell == by_cell.argmax())
            best = _split(inside[np.argsort(squared[inside])], risks, current.log_volume)
        distances = np.square(z - z[best]).sum(axis=1)
        won = np.flatnonzero(distances < squared)
        cell[won] = len(current.design.z) + len(chosen)
        squared[won] = distances[won]
        risks[won] = gap_risk(won)
        chosen.append(best)


def _split(outwards: Ints, risks: Floats, log_volume: Floats) -> int:
    """Of a cell's points in order of distance, the one well out at which the risk is densest."""
    running = np.cumsum(risks[outwards])
    far = outwards[np.searchsorted(running, _REACH * running[-1]) :]
    return int(far[np.argmax(risks[far] * np.exp(-log_volume[far]))])
