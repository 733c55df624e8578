"""Coordinates φ(θ) in which the log likelihood is nearly a quadratic, even where a σ may be zero.

As σ falls to zero, log p(y | θ) is that of the model without the term, plus σ² times a function of
the term's other parameters. So σ enters by ½ log(1 + σ²/s²), in which the whole tail of log σ is
one point, and the others enter in proportion to the share σ²/(σ² + s²). Here s is the σ that the
data can just see. It moves with the other parameters: a field whose range is below the mesh's edges
or beyond the study area is as good as absent.

Any other parameter passes through a ramp with two soft corners. The ramp is level towards a finite
bound, as the likelihood is smooth in the value itself there, and has a slope of its own otherwise.

All that is unknown, the *shape*, is learnt from the design points along with the surrogate.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from spdegmrf._types import Bools, Floats, Ints
from spdegmrf.model.hyper import POSITIVE
from spdegmrf.model.latent import LatentModel

#: A ramp's corners start this far on either side of the mode, in θ.
_CORNER = 1.5
#: s starts at the mode's σ if log σ has this sd, and lower as it is better known, within limits.
_JUST_SEEN, _LOG_ODDS = 0.35, (-0.5, 1.5)
#: Exponents are held within this, so that nothing overflows however far out θ is.
_LARGEST = 200.0


def _softplus(x: Floats) -> Floats:
    return np.maximum(x, 0) + np.log1p(np.exp(-np.abs(x)))


@dataclass(frozen=True)
class Warp:
    """The form of φ for one model, about one mode.

    A shape holds, end to end: log s of each σ; both corners of each ramp; the log slopes of the
    open ends; and three slopes of log s for each pair in `pairs`, one for each part of the ramp.
    A shape of zeros is the first guess.

    Attributes:
        centre: the mode.
        scales, others: the positions in θ of the terms' σ, and of the rest.
        odds: the first guess at log(σ²/s²) at the mode, for each σ.
        open: whether the lower and the upper end of each other parameter is unbounded.
        pairs: whether each other parameter belongs to each σ's term, or multiplies it.
    """

    centre: Floats
    scales: Ints
    others: Ints
    odds: Floats
    open: Bools
    pairs: Bools

    @classmethod
    def of(cls, model: LatentModel, centre: Floats, sds: Floats) -> Self:
        hypers, terms = model.free_hypers, list(model.components.values())
        own = np.zeros((len(terms), len(model.hypers)), dtype=bool)
        for row, term in zip(own, terms, strict=True):
            row[term.params] = True
        acts = own.copy()
        for scaling in (s for block in model.blocks for s in block.projection.scalings):
            acts[[term.nodes == scaling.nodes for term in terms], scaling.hyper] = True
        own, acts = own[:, model.free], acts[:, model.free]
        is_scale = own.any(axis=0) & [
            h.sets_variance and h.domain == POSITIVE and h.bounds[0] == 0 for h in hypers
        ]
        scales, others = np.flatnonzero(is_scale), np.flatnonzero(~is_scale)
        odds = np.clip(np.log(_JUST_SEEN / sds[scales]), *_LOG_ODDS)
        unbounded = np.isinf([hyper.bounds for hyper in hypers])[others].T
        return cls(centre, scales, others, odds, unbounded, own[:, scales].T @ acts[:, others])

    @property
    def size(self) -> int:
        """The length of a shape."""
        return int(len(self.scales) + 2 * len(self.others) + self.open.sum() + 3 * self.pairs.sum())

    def guessed(self, theta: Floats) -> Floats:
        """φ by the first guess at the shape, a row for each θ."""
        return self(theta, np.zeros((1, self.size)))[0].T

    def __call__(self, theta: Floats, shapes: Floats) -> Floats:
        """φ for each row of `shapes` and of `theta`, as (shapes, m, points)."""
        count, n, k = len(shapes), len(self.scales), len(self.others)
        apart = (theta - self.centre).T
        found = np.empty((count, *apart.shape))
        odds = 2 * apart[self.scales] + (self.odds - 2 * shapes[:, :n])[..., None]
        if k:
            end = n + 2 * k + self.open.sum()
            corners = _CORNER + shapes[:, n : n + 2 * k].reshape(count, 2, k, 1)
            slopes = np.zeros((count, 2, k, 1))
            slopes[:, self.open, 0] = np.exp(shapes[:, n + 2 * k : end])
            own = apart[self.others]
            beyond = _softplus(np.stack([-own, own]) - corners) - _softplus(-corners)
            below, above = beyond[:, 0], beyond[:, 1]
            middle = own + below - above
            ramps = middle - slopes[:, 0] * below + slopes[:, 1] * above
            if self.pairs.any():
                moves = np.zeros((3, count, n, k))
                moves[:, :, self.pairs] = shapes[:, end:].reshape(count, 3, -1).swapaxes(0, 1)
                odds = odds + moves[0] @ middle + moves[1] @ below + moves[2] @ above
        found[:, self.scales] = seen = _softplus(np.maximum(odds, -_LARGEST))
        if k:
            shares = -np.expm1(-(self.pairs.T.astype(float) @ seen))
            found[:, self.others] = ramps * (shares + ~self.pairs.any(axis=0)[:, None])
        return found
