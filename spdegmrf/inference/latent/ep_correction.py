"""What expectation propagation leaves out of log p(y | θ).

The leading term is δ = Σ_{i≠j} γᵢγⱼρᵢⱼ³/12, over pairs of predictors with tilted skewnesses γ and
correlation ρ (Opper, Paquet & Winther 2013). It matters for binary data in small groups, where
leaving it out makes σ too small. It varies slowly, about as a power of each hyperparameter, so it
is measured at the mode and at one step in each direction, and extended as a closed form.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from spdegmrf._types import Floats
from spdegmrf.inference.latent.conditional import Conditional

#: log δ levels off this far from its value at the mode, as skewnesses and correlations are bounded.
_SATURATION = 2.0
#: A greater change in log δ over one step comes from terms that nearly cancel, and is no trend.
_STEEPEST = 1.0


def shift_in_theta(delta: float, sds: Floats) -> float:
    """About how many sds a term δ moves θ by. It goes as σ², and changes by no more than itself."""
    return abs(delta) * min(2 * float(sds.max(initial=0.0)), 1.0)


@dataclass(frozen=True)
class PairCorrection:
    """δ(θ) = size · exp(s · tanh(slopes · (θ − centre) / s))."""

    centre: Floats
    slopes: Floats
    size: float

    @classmethod
    def through(cls, thetas: Floats, deltas: Floats) -> Self:
        """From δ at the centre and at a step in each direction, or at the centre alone.

        A δ that changes sign within one step is too small to have a shape, and is held constant.
        """
        slopes = np.zeros_like(thetas[0])
        if len(deltas) > 1 and (deltas * deltas[0] > 0).all():
            rises = np.clip(np.log(deltas[1:] / deltas[0]), -_STEEPEST, _STEEPEST)
            slopes = np.linalg.solve(thetas[1:] - thetas[0], rises)
        return cls(thetas[0], slopes, deltas[0])

    def at(self, thetas: Floats) -> Floats:
        levels = np.tanh((thetas - self.centre) @ self.slopes / _SATURATION)
        return self.size * np.exp(_SATURATION * levels)

    def __call__(self, point: Conditional) -> Conditional:
        level = np.tanh(self.slopes @ (point.theta - self.centre) / _SATURATION)
        height = self.size * np.exp(_SATURATION * level)
        gradient = point.gradient + height * (1 - level**2) * self.slopes
        return replace(point, value=point.value + height, gradient=gradient)
