"""Draws in which x belongs to the drawn θ itself, for functions of both.

A nested approximation draws x at a design point near θ. That leaves each of the two with the right
margin, but weakens their correlation, on which a return level or an ordinal probability depends.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from spdegmrf._types import Floats
from spdegmrf.inference.contract import Posterior
from spdegmrf.inference.predictors import Draws


@dataclass(frozen=True)
class Alignment:
    """`slopes` is the regression of x's mean on θ over the design, or None if θ is not moved."""

    slopes: Floats | None = None

    @classmethod
    def of(cls, posterior: Posterior) -> Self:
        """Markov chains need none, and a fit that holds θ at its mode goes on doing so."""
        if posterior.chains is not None:
            return cls()
        integration = posterior.nested().integration
        weights, theta = integration.weights, np.array([p.theta for p in integration.points])
        if len(weights) <= theta.shape[1] or not theta.size:
            return cls()
        root = np.sqrt(weights)[:, None]
        means = np.array([point.mean for point in integration.points])
        centred = root * (theta - weights @ theta), root * (means - weights @ means)
        return cls(np.linalg.lstsq(*centred, rcond=1e-6)[0])

    def __call__(self, draws: Draws) -> Draws:
        """The draws, with `given` moved to θ in all that enters the likelihood, and x with it."""
        if self.slopes is None:
            return draws
        model, given = draws.model, draws.given.copy()
        with np.errstate(all="ignore"):
            moves = [
                hyper.theta(draws.values[:, k]) - hyper.theta(given[:, k])
                for k, hyper in zip(model.free, model.free_hypers, strict=True)
            ]
        shift = np.nan_to_num(np.column_stack(moves), nan=0.0, posinf=0.0, neginf=0.0)
        for block in model.blocks:
            scales = [scaling.hyper for scaling in block.projection.scalings]
            for own in (block.params, scales):
                given[:, own] = draws.values[:, own]
        slopes = self.slopes if draws.nodes is None else self.slopes[:, draws.nodes]
        return replace(draws, given=given, x=draws.x + shift @ slopes)
