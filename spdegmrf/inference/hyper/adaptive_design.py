"""Adding design points where the surrogate may be wrong in a way that matters.

Each round adds the points that most reduce the standard errors of θ's summaries, as `stakes` works
them out. They test the surrogate before it is fitted to them, and those errors are scaled up if it
was too sure of itself.
"""

import numpy as np
from scipy.special import expit

from spdegmrf._types import Floats
from spdegmrf.inference.hyper.design import Design
from spdegmrf.inference.hyper.importance import SurrogateSample
from spdegmrf.inference.hyper.mixture_proposal import MixtureProposal
from spdegmrf.inference.hyper.stakes import Stakes, influences
from spdegmrf.inference.hyper.surrogate import Surrogate
from spdegmrf.inference.marginals.empirical import Sampled

#: The standard error that may remain in a mean or an sd, in sds.
TOLERANCE = 0.02
#: A lesser mode's tolerance grows as the root of its share falls, down to this share.
_LEAST_SHARE = 0.01
#: Bounds on the work. The surrogate is a dense solve in its values and derivatives.
_MAX_ROUNDS, _MOST_POINTS, _MOST_EQUATIONS = 25, 70, 3500
#: The search is given up if so many rounds in a row leave one hyperparameter unsure by so many sds.
_ADRIFT_ROUNDS, _ADRIFT = 8, 0.5
#: Fewer will do if it is a log or a logit with so large an sd that it seems to have no bound.
_BOUNDLESS_ROUNDS, _BOUNDLESS = 2, 8.0
#: It is also given up if each of the rounds widens one by this factor, as a tail without end does.
_SPREADING = 1.03
#: A round adds at most this share of the points that there are.
_GROWTH = 0.3
#: It aims at this share of the tolerance, so that it is likely to be the last.
_AIM = 0.7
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
#: So does one in which so many θ have an sd above this: its tails have arms that one normal misses.
_MANY_TAILS, _LONG_TAILED = 3, 0.7
#: The steps by which the surrogate learns, at first and in each round.
_FIRST_STEPS, _STEPS = 5, 3
#: A step needs new points that are one in so many. With many equations, one step is all they need.
_LESSON, _MANY_EQUATIONS = 12, 800
#: If θ's sd is above this, each tail needs a design point beyond the first of these masses. It is
#: put beyond the second.
_WIDE, _TAIL_SEEN, _TAIL_END = 0.2, 0.002, 0.0003
#: A design point that lies this much, plus m, below the top tells nothing of a tail.
_ASTRAY = 10.0
#: In testing the surrogate, a point may be off by this much unawares. One that is lower than
#: foretold counts for no more than the second, as it then has no mass; and none for more sds than
#: the third.
_UNAWARES, _MOST_BELOW, _MOST_SURPRISE = 0.03, 3.0, 4.0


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
    doubt, moved, history = 1.0, np.zeros(m), list[Floats]()
    spreads: list[Floats] = []
    while True:
        design.coordinates = current.coordinates
        marginals = Sampled(current.theta, current.weights)
        levers = influences(model, marginals)
        stakes = Stakes.of(current, levers, doubt)
        errors = np.maximum(np.minimum(stakes.errors, _LARGEST_ERROR), _STILL_TO_MOVE * moved)
        allowed = tolerance * laxity(current, others)
        # An improper prior's tail has no end, however well the likelihood is known along it.
        endless = (marginals.sd > _BOUNDLESS) & [not hyper.proper for hyper in model.free_hypers]
        adrift = np.maximum(_adrift(design, history, spreads), _LARGEST_ERROR * endless)
        errors = np.maximum(errors, adrift)
        ends, settled = _tail_ends(design, current, marginals), errors.max() < allowed
        if (settled and not ends) or adrift.any() or _spent(design, len(history)):
            if final:
                return current, errors
            mixed = current.mixed or (marginals.sd > _LONG_TAILED).sum() >= _MANY_TAILS
            plain = int(np.clip(_FINAL_SAMPLE, 2 * count, 8 * count))
            current = current.again(design, _MIXED_SAMPLE if mixed else plain, mixed)
            now = Sampled(current.theta, current.weights)
            apart = np.abs([now.mean - marginals.mean, now.sd - marginals.sd]) / now.sd
            if current.efficient and not current.mixed and apart.max() < tolerance:
                return current, errors
            # A larger sample reaches further, and may find mass where the surrogate is unsure.
            final = True
            continue
        most = max(2 * m, int(_GROWTH * len(design.points))) - len(ends)
        chosen = [] if settled else stakes.best(_AIM * allowed, m - 1, max(most, 1))
        doubt = _tested(design, current, stakes, chosen, ends)
        before = current.weights
        steps = min(_STEPS, _LESSON * len(chosen + ends) // len(design.points))
        if len(design.points) * (m + 1) > _MANY_EQUATIONS:
            steps = min(steps, 1)
        current = current.under(design, current.surrogate.through(design.points).learnt(steps))
        moved = np.abs(levers @ (current.weights - before)).max(axis=0)
        history.append(errors)
        spreads.append(marginals.sd)
        if moved.max() > _STALE or not current.efficient:
            current, final = current.adapted(design, count), False


def laxity(current: SurrogateSample, others: float) -> float:
    """The multiple of a tolerance that suits a mode, beside others of this log mass."""
    return max(expit(current.sample.log_normaliser - others), _LEAST_SHARE) ** -0.5


def _spreading(spreads: list[Floats]) -> Floats:
    """For each θ whose sd has kept growing, by what share it has; and 0 for the others."""
    recent = np.array(spreads[-_ADRIFT_ROUNDS - 1 :])
    if len(recent) <= _ADRIFT_ROUNDS:
        return np.zeros(1)
    return (recent[1:] > _SPREADING * recent[:-1]).all(axis=0) * (recent[-1] / recent[0] - 1)


def _adrift(design: Design, history: list[Floats], spreads: list[Floats]) -> Floats:
    """For each θ that shows no sign of settling, its last round's error; and 0 for the others."""
    if len(history) < _BOUNDLESS_ROUNDS:
        return np.zeros(design.dimension)
    bounded = np.isfinite([h.bounds for h in design.evaluator.model.free_hypers]).any(axis=1)
    needed = np.where(bounded & (spreads[-1] > _BOUNDLESS), _BOUNDLESS_ROUNDS, _ADRIFT_ROUNDS)
    unsure = np.cumprod(np.array(history[::-1]) > _ADRIFT, axis=0).sum(axis=0)
    return np.maximum((unsure >= needed) * history[-1], _spreading(spreads))


def _spent(design: Design, rounds: int) -> bool:
    """Whether the work has reached its bounds."""
    m, tried = design.dimension, len(design.points) + len(design.failures)
    return tried > _MOST_POINTS * m or tried * (m + 1) > _MOST_EQUATIONS or rounds >= _MAX_ROUNDS


def _tail_ends(design: Design, current: SurrogateSample, marginals: Sampled) -> list[int]:
    """For each wide hyperparameter and each way, the highest point far out, if none is known.

    A likelihood may level off where nothing about the mode foretells it, so every tail is followed
    until it has died away.
    """
    lowest = max(point.value for point in design.points) - _ASTRAY - design.dimension
    seen = np.array([p.theta for p in design.points if p.value > lowest] + design.failures)
    quantiles = marginals.quantiles([_TAIL_END, _TAIL_SEEN, 1 - _TAIL_END, 1 - _TAIL_SEEN])
    heights = np.where(current.lost, -np.inf, current.log_closed + current.log_likelihood)
    wide, found = marginals.sd > _WIDE, set()
    for sign, (end, inner) in [(-1, quantiles[:2]), (1, quantiles[2:])]:
        for j in np.flatnonzero(wide & ((sign * (seen - inner)).max(axis=0) < 0)):
            beyond = np.flatnonzero(sign * (current.theta[:, j] - end[j]) >= 0)
            best = int(beyond[heights[beyond].argmax()])
            if current.surrogate.level + heights[best] > lowest:
                found.add(best)
    return sorted(found)


def _tested(
    design: Design, current: SurrogateSample, stakes: Stakes, chosen: list[int], ends: list[int]
) -> float:
    """Add these points, and give the multiple of its own sds by which the surrogate missed the
    chosen ones. Two points' worth of trust damps the noise of a few."""
    at = stakes.among[chosen]
    found = design.add_at(current.theta[list(dict.fromkeys(at.tolist() + ends))])[: len(at)]
    actual = np.array([np.nan if point is None else point.value for point in found])
    wrong = actual - current.surrogate.level - current.log_closed[at] - current.log_likelihood[at]
    variances = np.abs(stakes.covariance.diagonal()[chosen]) + _UNAWARES**2
    squares = (np.maximum(wrong, -_MOST_BELOW) ** 2 / variances)[np.isfinite(wrong)]
    return max(1.0, np.append(np.minimum(squares, _MOST_SURPRISE**2), [1.0, 1.0]).mean() ** 0.5)
