"""Adding design points where the surrogate may be wrong in a way that matters.

An error e(θ) in the log density moves a summary by ∫ ψ e dp(θ | y), where ψ is the summary's
influence function. The surrogate knows the covariance of e, so each summary has a standard error,
as in Bayesian quadrature (O'Hagan 1991). Each round adds the points that reduce those most. They
test the surrogate before it is fitted to them, and its errors are scaled up if it was too sure.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.special import expit

from spdegmrf._types import Floats
from spdegmrf.inference.hyper.design import Design
from spdegmrf.inference.hyper.importance import SurrogateSample
from spdegmrf.inference.hyper.mixture_proposal import MixtureProposal, systematic
from spdegmrf.inference.hyper.surrogate import OVERSHOOT, Surrogate
from spdegmrf.inference.marginals.empirical import Sampled
from spdegmrf.model.latent import LatentModel

#: The standard error that may remain in a mean or an sd, in sds.
TOLERANCE = 0.02
#: A 95% limit may have this many times as much.
_LIMITS = 2.5
#: A lesser mode's tolerance grows as the root of its share falls, down to this share.
_LEAST_SHARE = 0.01
#: Bounds on the work. The surrogate is a dense solve in its values and derivatives.
_MAX_ROUNDS, _MOST_POINTS, _MOST_EQUATIONS = 25, 70, 3500
#: The search is given up if so many rounds in a row each move one hyperparameter by so many sds.
_ADRIFT_ROUNDS, _ADRIFT = 6, 0.5
#: A round adds at most this share of the points that there are.
_GROWTH = 0.3
#: This share of the last round's change counts as still to come, whatever the surrogate says.
_STILL_TO_MOVE = 0.25
#: A greater standard error than this says only that the summary is unknown.
_LARGEST_ERROR = 2.0
#: A round's importance sample has this × 2ᵐ points, up to the largest. It is drawn afresh after a
#: change of more than so many sds.
_SAMPLE, _LARGEST_SAMPLE, _STALE = 256, 16384, 0.1
#: The final one is 2 to 8 times as large, and as near as may be to the first of these. A posterior
#: that needs a mixture has long tails, and the second.
_FINAL_SAMPLE, _MIXED_SAMPLE = 16384, 65536
#: The steps by which the surrogate learns, at first and in each round.
_FIRST_STEPS, _STEPS = 5, 3
#: A step needs new points that are one in so many. With many equations, one step is all they need.
_LESSON, _MANY_EQUATIONS = 12, 800
#: The errors are summed over this many points for each hyperparameter, up to the most.
_CANDIDATES, _MOST_CANDIDATES = 80, 800
#: Reported values are judged with this much of each tail drawn in: a range may have no variance.
_WINSORISED = 0.001
#: Where the log density is unsure, the mass at stake is that at this many sds above it.
_OPTIMISM = 1.25
DEBUG = False


def adapt(design: Design, tolerance: float, others: float) -> tuple[SurrogateSample, Floats]:
    """Add points until θ's summaries are within the tolerance.

    Returns the final sample, and each hyperparameter's error in sds. `others` is the log mass of
    the other modes so far: a mode with a small share needs less care.
    """
    m, model = design.dimension, design.evaluator.model
    count = min(_SAMPLE * 2**m, _LARGEST_SAMPLE)
    surrogate = Surrogate.first(design.evaluator.objective, design.mode, design.points)
    surrogate, standard = surrogate.learnt(_FIRST_STEPS), MixtureProposal.standard(m)
    current = SurrogateSample.of(design, surrogate, design.coordinates, standard, count // 2)
    current, final = current.adapted(design, count), False
    doubt, moves = 1.0, [np.zeros(m)]
    while True:
        design.coordinates = current.coordinates
        influences = _influences(model, current)
        stakes = _Stakes.of(current, influences, doubt)
        errors = np.maximum(np.minimum(stakes.errors, _LARGEST_ERROR), _STILL_TO_MOVE * moves[-1])
        share = expit(current.sample.log_normaliser - others)
        allowed = tolerance / np.sqrt(max(share, _LEAST_SHARE))
        if DEBUG:
            print(len(design.points), stakes.errors.round(3), f"moved {moves[-1].max():.3f} doubt {doubt:.2f} ess {current.size/len(current.z):.2f} n {len(current.z)} K{len(current.proposal.means)}", current.surrogate._parts[0].round(1))
        if errors.max() < allowed or _hopeless(design, moves):
            if final:
                return current, errors
            # A larger sample reaches further, and may find mass where the surrogate is unsure.
            size = _MIXED_SAMPLE if current.mixed else int(np.clip(_FINAL_SAMPLE, 2 * count, 8 * count))
            current, final = current.again(design, size), True
            if current.efficient and not current.mixed:
                return current, errors
            continue
        chosen = stakes.best(0.7 * allowed, m - 1, max(2 * m, int(_GROWTH * len(design.points))))
        doubt = _tested(design, current, stakes, chosen)
        before = current.weights
        steps = min(_STEPS, _LESSON * len(chosen) // len(design.points))
        if len(design.points) * (m + 1) > _MANY_EQUATIONS:
            steps = min(steps, 1)
        current = current.under(design, current.surrogate.through(design.points).learnt(steps))
        moves.append(np.abs(influences @ (current.weights - before)).max(axis=0))
        if moves[-1].max() > _STALE or not current.efficient:
            current, final = current.adapted(design, count), False


def _hopeless(design: Design, moves: list[Floats]) -> bool:
    """Whether the work has reached its bounds, or the summaries show no sign of settling."""
    m, tried = design.dimension, len(design.points) + len(design.failures)
    adrift = len(moves) > _ADRIFT_ROUNDS and np.min(moves[-_ADRIFT_ROUNDS:], axis=0).max() > _ADRIFT
    spent = tried > _MOST_POINTS * m or tried * (m + 1) > _MOST_EQUATIONS
    return bool(adrift or spent or len(moves) > _MAX_ROUNDS)


def _influences(model: LatentModel, current: SurrogateSample) -> Floats:
    """How far a unit of mass at each point moves each summary, in sds: (summaries, m, points).

    The summaries are the mean, the sd and the 95% limits, of θ and of the reported value. At a
    score s, a mean moves by s and an sd by (s² − 1)/2.
    """
    theta, weights = current.theta, current.weights
    levels = [_WINSORISED, 0.01, 0.025, 0.04, 0.96, 0.975, 0.99, 1 - _WINSORISED]
    quantiles = Sampled(theta, weights).quantiles(levels)
    inside = np.clip(theta, quantiles[0], quantiles[-1])
    reported = [model.values(t)[:, model.free] for t in (inside, quantiles)]
    found, limits = [], []
    for values, points in [(inside, quantiles), reported]:
        centred = np.ascontiguousarray((values - weights @ values).T)
        sds = np.sqrt(centred**2 @ weights + np.finfo(float).tiny)
        scores = centred / sds[:, None]
        found += [scores, (scores**2 - 1) / 2]
        limits.append((points[[3, 6]] - points[[1, 4]]) / (0.03 * _LIMITS * sds))
    outside = np.array([theta.T < quantiles[2, :, None], theta.T > quantiles[5, :, None]])
    return np.concatenate([found, (outside - 0.025) * np.max(limits, axis=0)[..., None]])


@dataclass(frozen=True)
class _Stakes:
    """Some of a sample's points, which stand for it all in summing the surrogate's errors.

    Attributes:
        among: their positions in the sample.
        covariance: that of the surrogate's errors at them.
        effects: what a unit of error at each does to each summary, as (summaries, m, points).
    """

    among: Floats
    covariance: Floats
    effects: Floats

    @classmethod
    def of(cls, current: SurrogateSample, influences: Floats, doubt: float) -> Self:
        """Chances go as the root of the weight, to reach mass that the surrogate may lack."""
        weights, m = current.weights, influences.shape[1]
        chances = np.sqrt(weights * (1 + np.abs(influences).max(axis=(0, 1))))
        count = min(_CANDIDATES * m, _MOST_CANDIDATES)
        among, times = np.unique(systematic(chances, count), return_counts=True)
        masses = weights[among] * times / chances[among]
        masses /= masses.sum()
        covariance = current.surrogate.covariance(current.theta[among])
        shared = covariance @ masses
        relative = np.sqrt(np.maximum(covariance.diagonal() - 2 * shared + masses @ shared, 1e-12))
        room = OVERSHOOT - current.log_likelihood[among]
        rise = np.minimum(_OPTIMISM * relative, np.maximum(room, 1.0))
        effects = influences[..., among] * (masses * np.expm1(rise) / (_OPTIMISM * relative))
        effects -= effects.sum(axis=2, keepdims=True) * masses
        return cls(among, covariance, doubt * effects)

    @property
    def errors(self) -> Floats:
        """For each hyperparameter, the largest standard error of its summaries."""
        return np.sqrt(np.abs(((self.effects @ self.covariance) * self.effects).sum(axis=2))).max(axis=0)

    def best(self, tolerance: float, least: int, most: int) -> list[int]:
        """The points whose values, one after another, would reduce the largest errors most."""
        effects = self.effects.reshape(-1, len(self.among))
        shared, left = effects @ self.covariance, self.covariance.diagonal().copy()
        variances, chosen = (shared * effects).sum(axis=1), []
        columns = np.empty((most, len(left)))
        while len(chosen) < most and (len(chosen) < max(least, 1) or variances.max() > tolerance**2):
            spread = np.maximum(left, 0) + 1e-4
            gains = variances @ shared**2 / spread
            gains[chosen] = -1
            k, done = int(gains.argmax()), columns[: len(chosen)]
            column = (self.covariance[k] - done[:, k] @ done) / np.sqrt(spread[k])
            explained = shared[:, k] / np.sqrt(spread[k])
            shared, left = shared - np.outer(explained, column), left - column**2
            variances, columns[len(chosen)] = variances - explained**2, column
            chosen.append(k)
        return chosen


def _tested(design: Design, current: SurrogateSample, stakes: _Stakes, chosen: list[int]) -> float:
    """Add these points, and give the multiple of its own sds by which the surrogate errs."""
    at = stakes.among[chosen]
    found = design.add_at(current.theta[at])
    actual = np.array([np.nan if point is None else point.value for point in found])
    wrong = actual - current.surrogate.level - current.log_closed[at] - current.log_likelihood[at]
    variances = stakes.covariance.diagonal()[chosen]
    squares = np.append((np.maximum(wrong, -3.0) ** 2 / (np.abs(variances) + 0.03**2))[np.isfinite(wrong)], [1.0, 1.0])
    return max(1.0, float(np.sqrt(np.minimum(squares, 16.0).mean())))
