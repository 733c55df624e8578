"""Good places to begin at a new θ, from what was found at others."""

from dataclasses import replace
from functools import partial

import numpy as np

from spdegmrf._types import Floats
from spdegmrf.inference.hyper.mode import Mode
from spdegmrf.inference.latent.conditional import Conditional, Sites, Start

#: Nothing is extrapolated over more than this in θ or in a site's log weight: a factor of e.
_LONGEST = 1.0
#: A point's tolerance grows by half its expected drop in log density, up to this many times. Its
#: weight falls much faster than that.
_MOST_LAX = 3.0


class WarmStarts:
    """Carries a nearby point's mode and sites along their slopes in θ, as measured at θ's mode."""

    def __init__(self, mode: Mode) -> None:
        centre, others = mode.point, mode.neighbours
        sites = centre.sites
        self._top = centre.value
        self._inverse_steps = np.linalg.inv([other.theta - centre.theta for other in others])
        self._linearised_at = np.array(
            [other.linearised_at - centre.linearised_at for other in others]
        )
        self._centre = np.array([other.sites.centre - sites.centre for other in others])
        self._gradient = np.array([other.sites.gradient - sites.gradient for other in others])
        with np.errstate(all="ignore"):
            growth = np.log([other.sites.weight / sites.weight for other in others])
        self._log_weight = np.where(np.abs(growth) < _LONGEST, growth, 0.0)

    def at(self, theta: Floats, near: Conditional) -> Start:
        step = theta - near.theta
        multiples = step @ self._inverse_steps / max(1.0, np.abs(step).max() / _LONGEST)
        drop = max(0.0, self._top - near.value - near.gradient @ step)
        return Start(
            near.linearised_at + multiples @ self._linearised_at,
            near.sites,
            min(1 + drop / 2, _MOST_LAX),
            partial(self._carried, multiples),
        )

    def _carried(self, multiples: Floats, sites: Sites) -> Sites:
        centre, gradient = multiples @ self._centre, multiples @ self._gradient
        centre += sites.centre
        gradient += sites.gradient
        weight = multiples @ self._log_weight
        np.exp(np.clip(weight, -_LONGEST, _LONGEST, out=weight), out=weight)
        weight *= sites.weight
        return replace(sites, centre=centre, gradient=gradient, weight=weight)
