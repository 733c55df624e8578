"""Coordinates φ(θ) in which the log likelihood is nearly a quadratic, even where a σ may be zero.

As σ falls to zero, log p(y | θ) is that of the model without the term, plus σ² times a function of
the term's other parameters. So σ enters by its *strength*, log(1 + σ²/s²), in which the whole tail
of log σ is one point, and the others enter in proportion to the share σ²/(σ² + s²).

Here s is the σ that the data can just see, and it moves with the other parameters. A term that has
any gets two strengths, as its fine and its coarse parts move apart: when a field's range outgrows
the study area, its bumps shrink as σ/range while its level grows as σ × range.

Any other parameter passes through a ramp with two soft corners. The ramp is level towards a finite
bound, as the likelihood is smooth in the value itself there, and has a slope of its own otherwise.

All that is unknown, the *shape*, is learnt from the design points along with the surrogate.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from spdegmrf._types import Bools, Floats, Ints
from spdegmrf.model.hyper import POSITIVE
from spdegmrf.model.latent import LatentModel

#: A ramp's corners start this far on either side of the mode, in θ.
_CORNER = 1.5
#: A θ lies on a ridge if its sd is more than this multiple of that given the others. A bend would
#: then do much harm, so every corner starts further off, by this much for each factor of e.
_THIN, _CLEAR = 2.0, 2.5
#: s starts at the mode's σ if log σ has this sd, and lower as it is better known, within these
#: limits on log(σ²/s²).
_JUST_SEEN, _LOG_ODDS = 0.35, (-0.5, 1.5)
#: First guesses at the slopes of log(σ²/s²) along a ramp's middle, and outwards beyond its lower
#: and its upper corner. The rows are for the first strength and the second. A share or a
#: correlation that nears 1 takes one part of the variance away.
_WITH_RANGE = np.array([[0.0, -1.0, -2.0], [2.0, -2.0, 2.0]])
_WITH_OTHER = np.array([[0.0, 0.0, 0.0], [0.0, 0.0, -1.0]])
#: Log odds are held above this, so that a strength is never exactly zero.
_LEAST_ODDS = -200.0
#: Points at a time, so that what is worked out for them stays in the cache.
_BATCH = 4096


def _softplus(x: Floats) -> Floats:
    out = np.copysign(x, -1.0)
    np.log1p(np.exp(out, out=out), out=out)
    out += np.maximum(x, 0)
    return out


@dataclass(frozen=True)
class Warp:
    """The form of φ for one model, about one mode.

    φ has an entry for each of θ's, and then the second strengths. A shape holds, end to end: the
    change in log s of each strength; that in both corners of each ramp; the log slopes of the
    open ends; and, for each of the three parts of a ramp, a slope for each of the `pairs`.

    Attributes:
        centre: the mode.
        scales: the position in θ of each strength's σ, the second strengths last.
        others: the positions of the other parameters.
        odds: log(σ²/s²) at the mode, for each strength, under a shape of zeros.
        open: whether the lower and the upper end of each other parameter is unbounded.
        pairs: whether each other parameter belongs to each strength's term, or multiplies it.
        ranges: whether each other parameter is a range.
        corners: how far from the mode the corners of each ramp are, under a shape of zeros.
    """

    centre: Floats
    scales: Ints
    others: Ints
    odds: Floats
    open: Bools
    pairs: Bools
    ranges: Bools
    corners: Floats

    @classmethod
    def of(cls, model: LatentModel, centre: Floats, cholesky: Floats) -> Self:
        """About a mode, given the Cholesky factor of θ's covariance there."""
        hypers, terms = model.free_hypers, list(model.components.values())
        own = np.zeros((len(terms), len(model.hypers)), dtype=bool)
        for row, term in zip(own, terms, strict=True):
            row[term.params] = True
        acts = own.copy()
        for scaling in (s for block in model.blocks for s in block.projection.scalings):
            acts[[term.nodes == scaling.nodes for term in terms], scaling.hyper] = True
        own, acts = own[:, model.free], acts[:, model.free]

        bounds = np.array([hyper.bounds for hyper in hypers])
        positive = own.any(axis=0) & np.array([hyper.domain == POSITIVE for hyper in hypers])
        sets_variance = np.array([hyper.sets_variance for hyper in hypers])
        is_scale = positive & sets_variance & (bounds[:, 0] == 0)
        scales, others = np.flatnonzero(is_scale), np.flatnonzero(~is_scale)
        together = own.T @ acts[:, others]
        scales = np.append(scales, scales[together[scales].any(axis=1)])
        sds = np.linalg.norm(cholesky, axis=1)
        thin = np.maximum(np.log(sds * np.linalg.norm(np.linalg.inv(cholesky), axis=0) / _THIN), 0)
        odds = np.clip(np.log(_JUST_SEEN / sds[scales]), *_LOG_ODDS) + 2 * _CLEAR * thin[scales]
        corners = _CORNER + _CLEAR * thin[others]
        unbounded, ranges = np.isinf(bounds[others].T), (positive & ~sets_variance)[others]
        return cls(centre, scales, others, odds, unbounded, together[scales], ranges, corners)

    @property
    def dimension(self) -> int:
        """The length of φ."""
        return len(self.scales) + len(self.others)

    @cached_property
    def guess(self) -> Floats:
        """The first guess at the shape."""
        strength, other = np.nonzero(self.pairs)
        second = (strength >= len(self.centre) - len(self.others)).astype(int)
        moves = np.where(self.ranges[other, None], _WITH_RANGE[second], _WITH_OTHER[second])
        before = len(self.scales) + 2 * len(self.others) + self.open.sum()
        return np.append(np.zeros(before), moves.T)

    def plain(self, theta: Floats) -> Floats:
        """φ where each s is constant, so that there is one strength, with a row for each θ."""
        return self(theta, 0 * self.guess[None])[0, : len(self.centre)].T

    def __call__(self, theta: Floats, shapes: Floats) -> Floats:
        """φ for each row of `shapes` and of `theta`, as (shapes, dimension, points)."""
        found = np.empty((len(shapes), self.dimension, len(theta)))
        for low in range(0, len(theta), _BATCH):
            self._fill(theta[low : low + _BATCH], shapes, found[..., low : low + _BATCH])
        return found

    def _fill(self, theta: Floats, shapes: Floats, found: Floats) -> None:
        count, m, n, k = len(shapes), len(self.centre), len(self.scales), len(self.others)
        apart = theta.T - self.centre[:, None]
        odds = 2 * apart[self.scales] + (self.odds - 2 * shapes[:, :n])[..., None]
        if not k:
            found[:] = _softplus(odds)
            return

        end = n + 2 * k + self.open.sum()
        corners = self.corners[:, None] + shapes[:, n : n + 2 * k].reshape(count, 2, k, 1)
        slopes = np.zeros((count, 2, k, 1))
        slopes[:, self.open, 0] = np.exp(shapes[:, n + 2 * k : end])
        own = apart[self.others]
        parts = np.empty((count, 3, k, len(theta)))
        np.subtract(_softplus(np.array([-own, own]) - corners), _softplus(-corners), parts[:, 1:])
        below, above = parts[:, 1], parts[:, 2]
        middle = np.subtract(own + below, above, parts[:, 0])
        ramps = middle - slopes[:, 0] * below + slopes[:, 1] * above

        moves = np.zeros((3, count, n, k))
        moves[:, :, self.pairs] = shapes[:, end:].reshape(count, 3, -1).swapaxes(0, 1)
        odds += np.concatenate(moves, axis=2) @ parts.reshape(count, 3 * k, -1)
        strengths = _softplus(np.maximum(odds, _LEAST_ODDS, out=odds))
        shares = -np.expm1(-(self.pairs.T.astype(float) @ strengths))

        found[:, self.scales[: m - k]], found[:, m:] = strengths[:, : m - k], strengths[:, m - k :]
        found[:, self.others] = ramps * (shares + ~self.pairs.any(axis=0, keepdims=True).T)
