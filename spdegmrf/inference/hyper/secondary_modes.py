"""Other modes of p(θ | y): where to look for them, and how to share θ's space among them.

The search restarts from the places at which latent Gaussian models are known to have them:

- **A changed sign.** Data at even lags say nothing of a correlation's sign, and a field and its
  coefficient may change sign together.
- **A prior's own mode.** The likelihood levels off as a variance falls to zero. A prior that peaks
  out there, as a gamma prior on the precision does, makes a mode beyond a valley of any depth.
- **Signal for noise.** Fine structure may be put down to noise, or to a much rougher term. A stiff
  term gains nothing from a little more roughness, so the valley between may be very deep.
- **One field for another.** Two fields may trade places, as a space-time field whose correlation is
  near 1 can stand in for a steady one.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import combinations
from typing import NamedTuple

import numpy as np
from scipy.special import log_softmax

from spdegmrf._types import Floats
from spdegmrf.errors import ConvergenceError
from spdegmrf.inference.hyper.mode import Mode, optimise
from spdegmrf.inference.hyper.objective import Evaluator
from spdegmrf.inference.latent.conditional import Conditional
from spdegmrf.inference.system.contract import System
from spdegmrf.model.hyper import CORRELATION, POSITIVE, SHARE, Hyper
from spdegmrf.model.latent import LatentModel

#: A prior's mode is sought this far below the θ found: down to a factor of 10⁻¹¹.
_BELOW = np.arange(0, 25, 0.25)
#: It is a restart if the log prior rises by this much on the way there, and it is this far off in
#: θ. Anything less makes a shoulder, which the adaptive design follows.
_PRIOR_RISE, _PRIOR_DISTANCE = 3.0, 2.0
#: Every combination of signs is tried for up to this many signed hyperparameters: 15 restarts.
_MOST_SIGNS = 4
#: How far in θ the terms are made rougher or smoother: a factor of 150 in σ, to cross the valley.
_ROUGHENING = 5.0
#: The same for a range: a factor of 12. Rival ranges are mostly 7 to 50 times apart.
_SHORTENING = 2.5
#: A term is stiff, as a second-order walk is, if its σ could grow thirtyfold before its nodes came
#: free of each other. It is then roughened by at least this share of that, on the log scale.
_STIFF, _SHARE_OF_STIFFNESS = 1e3, 2 / 3
#: Rougher terms leave less to the dispersion, which starts lower in θ by this share of their step.
_QUIETER = 0.2
#: A θ that has moved no farther than this is taken to have the curvature that it had at the mode.
_SAME_CURVATURE = 3.0
#: The correlation at which a field that changes starts, when it is to stand in for a steady one.
_LASTING = 0.95
#: A search that has come back to this share of the way out will end where it came from.
_RETURNED = 0.4
#: A restart that promises to end this far below the top, in log density, is not followed.
_HOPELESS = 25.0
#: Where the height at a restart foretells little, about ten evaluations settle the matter. They are
#: spent if each takes fewer operations than this, so about a second in all.
_AFFORDABLE = 1e9
#: A mode with less than e⁻⁸ of the largest one's mass moves no reported quantile.
_NEGLIGIBLE = 8.0
#: Modes fewer sds apart than this have no valley between them, and one design covers both.
_SAME_MODE = 2.5
#: At a mode, the log odds of its own part of the partition against the nearest other.
_LOG_ODDS = 8.0
#: A bound on the work of the search.
_MOST_MODES = 8


class _Restart(NamedTuple):
    """`near_mode`: whether any mode would be close by, so that the height here foretells it."""

    theta: Floats
    near_mode: bool = True


def find_modes(evaluator: Evaluator, first: Mode, tolerance: float) -> list[Mode]:
    """This mode and any that the restarts lead to, the largest first."""
    found = [first]
    for known in found:  # The list grows, so each new mode is a base for restarts in its turn.
        for restart in _restarts(evaluator.objective.system, known.point):
            if len(found) == _MOST_MODES:
                break
            new = _follow(evaluator, known, restart, found, tolerance)
            if new is not None and all(_separation(new, mode) > _SAME_MODE for mode in found):
                found.append(new)
    return [found[k] for k in distinct(found)]


def distinct(modes: Sequence[Mode]) -> list[int]:
    """The positions of the modes that have mass and are not repeats, the largest first."""
    order = sorted(range(len(modes)), key=lambda k: -modes[k].log_mass)
    kept = order[:1]
    for k in order[1:]:
        has_mass = modes[k].log_mass > modes[order[0]].log_mass - _NEGLIGIBLE
        if has_mass and all(_separation(modes[k], modes[j]) > _SAME_MODE for j in kept):
            kept.append(k)
    return kept


def _restarts(system: System, point: Conditional) -> Iterator[_Restart]:
    yield from _changed_signs(system.model.free_hypers, point.theta)
    yield from _prior_modes(system.model.free_hypers, point.theta)
    yield from _signal_for_noise(system, point)
    yield from _traded_fields(system.model, point.theta)


def _changed_signs(hypers: Sequence[Hyper], theta: Floats) -> Iterator[_Restart]:
    mirrored = {}
    for j, hyper in enumerate(hypers):
        low, high = hyper.bounds
        if low < 0 < high:
            # Where the bounds are not symmetric, go no more than most of the way to one.
            opposite = -hyper.value(theta[j])
            inside = opposite if low < opposite < high else 0.9 * np.clip(opposite, low, high)
            mirrored[j] = hyper.theta(inside)
    signed = list(mirrored)
    if len(signed) <= _MOST_SIGNS:
        subsets = [c for size in range(len(signed)) for c in combinations(signed, size + 1)]
    else:  # Negating every other value of an AR(p) negates its odd partial autocorrelations.
        subsets = [*combinations(signed, 1), *map(tuple, (signed[::2], signed[1::2], signed))]
    for subset in subsets:
        yield _Restart(np.array([mirrored[j] if j in subset else t for j, t in enumerate(theta)]))


def _prior_modes(hypers: Sequence[Hyper], theta: Floats) -> Iterator[_Restart]:
    for j, hyper in enumerate(hypers):
        with np.errstate(all="ignore"):
            logs = np.nan_to_num(hyper.log_prior(theta[j] - _BELOW), nan=-np.inf)
        best = logs.argmax()
        if logs[best] >= logs[0] + _PRIOR_RISE and _PRIOR_DISTANCE <= _BELOW[best] < _BELOW[-1]:
            yield _Restart(theta - _BELOW[best] * np.eye(len(theta))[j])


def _signal_for_noise(system: System, point: Conditional) -> Iterator[_Restart]:
    """Terms made rougher; and made smoother, with the family's dispersion back at its start."""
    model, theta = system.model, point.theta
    of_family = np.zeros(len(model.hypers), dtype=bool)
    for block in model.blocks:
        of_family[block.params] = True
    dispersion = of_family[model.free]
    (smoother, steps), stiffness = _smoother(model, theta), _stiffness(system, point)
    stiff = stiffness > _STIFF
    rougher = -np.maximum(steps, _SHARE_OF_STIFFNESS * np.log(stiffness) / 2) * smoother
    if (smoother * stiff).any():
        rougher *= stiff
    if (smoother * stiff).any() or (smoother.any() and dispersion.any()):
        quieter = _QUIETER * steps[rougher != 0].max()
        yield _Restart(theta + rougher - quieter * dispersion, near_mode=False)
    if smoother.any() and dispersion.any():
        yield _Restart(np.where(dispersion, model.initial(), theta + steps * smoother))


def _traded_fields(model: LatentModel, theta: Floats) -> Iterator[_Restart]:
    """Each pair of fields with their ranges and σ exchanged, and their correlations made high."""
    position, hypers = {int(k): j for j, k in enumerate(model.free)}, model.free_hypers
    fields = []
    for part in model.components.values():
        own = [position[k] for k in range(part.params.start, part.params.stop) if k in position]
        positive = [j for j in own if hypers[j].domain == POSITIVE]
        if sorted(hypers[j].sets_variance for j in positive) == [False, True]:
            lasting = [j for j in own if hypers[j].domain in (CORRELATION, SHARE)]
            fields.append((sorted(positive, key=lambda j: hypers[j].sets_variance), lasting))
    for (one, lasting), (other, also) in combinations(fields, 2):
        wanted = dict.fromkeys(lasting + also, _LASTING)
        wanted |= {
            j: hypers[k].value(theta[k]) for j, k in zip(one + other, other + one, strict=True)
        }
        moved = theta.copy()
        for j, value in wanted.items():
            if hypers[j].bounds[0] < value < hypers[j].bounds[1]:
                moved[j] = hypers[j].theta(value)
        yield _Restart(moved, near_mode=False)


def _smoother(model: LatentModel, theta: Floats) -> tuple[Floats, Floats]:
    """The direction in θ in which each term is smoother, and how far to go along it.

    A term with a range changes that alone, as its rival modes have about the same variance. Any
    other goes the way in which its log|Q| rises, which is mostly to a smaller σ.
    """
    slopes = np.zeros(len(model.hypers))
    slopes[model.free] = model.slopes(theta)
    slopes *= model.logdet(model.values(theta), gradient=True)[1]
    ranges = np.array([not (h.fixed or h.sets_variance or h.bounds[0] < 0) for h in model.hypers])
    steps = np.full(len(model.hypers), _ROUGHENING)
    for own in (part.params for part in model.components.values()):
        if ranges[own].any():
            slopes[own], steps[own] = ranges[own], _SHORTENING
        slopes[own] /= np.abs(slopes[own]).max(initial=np.finfo(float).tiny)
    return slopes[model.free], steps[model.free]


def _stiffness(system: System, point: Conditional) -> Floats:
    """For each θ, how many times its term's posterior variances exceed 1/Qᵢᵢ, their prior
    variances given their neighbours. It is about one for independent effects."""
    model, found = system.model, np.ones(len(system.model.hypers))
    diagonal = model.precision_diagonal(model.values(point.theta))
    ratios = diagonal * point.covariance.diagonal()
    for part in model.components.values():
        if part.field.hypers:
            found[part.params] = max(np.median(ratios[part.nodes]), 1.0)
    return found[model.free]


def _follow(
    evaluator: Evaluator, base: Mode, restart: _Restart, found: Sequence[Mode], tolerance: float
) -> Mode | None:
    """The mode above a restart, unless the search is hopeless or heads for a mode that is known."""
    top = max(mode.point.value for mode in found)
    length = np.abs(restart.theta - base.point.theta).max()

    def known(theta: Floats) -> bool:
        returned = np.abs(theta - base.point.theta).max() < _RETURNED * length
        return returned or any(_distance(mode, theta) < _SAME_MODE for mode in found)

    if any(_distance(mode, restart.theta) < 1 for mode in found):
        return None
    try:
        start = evaluator.one(restart.theta, base.point.start)
        screened = restart.near_mode or evaluator.objective.system.work > _AFFORDABLE
        unmoved = restart.theta == base.point.theta
        pull = base.cholesky.T @ np.where(unmoved, start.gradient, 0.0)
        if screened and start.value + pull @ pull < top - _HOPELESS:
            return None
        new = optimise(evaluator, start, tolerance, known, _first_guess(base, start))
    except ConvergenceError:
        return None
    return None if known(new.point.theta) else new


def _first_guess(base: Mode, start: Conditional) -> Floats:
    """The Cholesky factor of a covariance for θ at a restart.

    Without the mode's curvature, the first steps would throw a sharply known dispersion far off,
    and zigzag across the ridge of a range and its σ. A θ that has moved far takes a step of one.
    """
    near = np.abs(start.theta - base.point.theta) <= _SAME_CURVATURE
    hessian = np.diag(np.maximum(np.abs(start.gradient), 1.0))
    hessian = np.where(np.outer(near, near), _mean_precision([base]), hessian)
    return np.linalg.cholesky(np.linalg.inv(hessian))


def _distance(mode: Mode, theta: Floats) -> float:
    """How many sds θ is from the mode."""
    return float(np.linalg.norm(np.linalg.solve(mode.cholesky, theta - mode.point.theta)))


def _mean_precision(modes: Sequence[Mode]) -> Floats:
    return np.linalg.inv(np.mean([mode.cholesky @ mode.cholesky.T for mode in modes], axis=0))


def _separation(one: Mode, other: Mode) -> float:
    """The Mahalanobis distance between two modes."""
    apart = one.point.theta - other.point.theta
    return float(np.sqrt(apart @ _mean_precision([one, other]) @ apart))


@dataclass(frozen=True)
class Partition:
    """One part of a smooth partition of unity, rₖ(θ) = softmaxₖ(−‖θ − θₖ‖²), added in logs.

    The parts p(θ | y) rₖ(θ) sum to the posterior and have one mode each, so each is integrated as
    any other posterior is.
    """

    centres: Floats
    metric: Floats
    own: int

    @classmethod
    def among(cls, modes: Sequence[Mode]) -> list["Partition"]:
        centres = np.array([mode.point.theta for mode in modes])
        precision = _mean_precision(modes)
        nearest = min((a - b) @ precision @ (a - b) for a, b in combinations(centres, 2))
        return [cls(centres, _LOG_ODDS / nearest * precision, k) for k in range(len(modes))]

    def at(self, thetas: Floats) -> Floats:
        apart = thetas - self.centres[:, None]
        return log_softmax(-((apart @ self.metric) * apart).sum(axis=2), axis=0)[self.own]

    def __call__(self, point: Conditional) -> Conditional:
        apart = point.theta - self.centres
        slopes = -2 * apart @ self.metric
        logs = log_softmax(0.5 * (slopes * apart).sum(axis=1))
        gradient = point.gradient + slopes[self.own] - np.exp(logs) @ slopes
        return replace(point, value=point.value + logs[self.own], gradient=gradient)
