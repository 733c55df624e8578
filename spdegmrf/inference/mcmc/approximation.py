"""A Gaussian approximation q(x | θ), and the exact posterior's ratio to it.

Every sampler here proposes from such a q. It may be any fixed function of θ: a poor one slows a
chain, and never changes what the chain converges to.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from spdegmrf._types import Floats
from spdegmrf.inference.system.direct import DirectSystem, DirectWorkspace
from spdegmrf.linalg.contract import NotPositiveDefiniteError
from spdegmrf.model.augmentation import ScaleMixture
from spdegmrf.model.family import is_smooth
from spdegmrf.model.latent import Block

#: A θ at which Σ Qᵢᵢμᵢ² passes this has a log density that is mostly rounding error.
_ROUNDING_LIMIT = 2e14
#: The step for ℓ′ at a corner, as a share of η: it seldom spans the corner, and keeps five digits.
_CORNER_STEP = 1e-11


class QuadraticExpansion(NamedTuple):
    """Each row's stand-in for its log likelihood, gu − ½wu², where u = A(x − anchor)."""

    linearised_at: Floats
    gradient: Floats
    weight: Floats


class Hypers(NamedTuple):
    """θ, every hyperparameter's value, and log p(θ)."""

    theta: Floats
    values: Floats
    log_prior: float


def _slope(block: Block, eta: Floats, params: Floats) -> Floats:
    """ℓ′. A family with a corner gives the derivatives of a rounded ℓ, so ℓ is differenced."""
    family = block.family
    if is_smooth(family):
        return family.derivatives(block.response, eta, params)[0]
    h = _CORNER_STEP * np.abs(eta).max(initial=1e-200)
    down, up = family.log_likelihood(block.response, eta + np.array([[-h], [h]]), params)
    return (up - down) / (2 * h)


class Target:
    """The exact log density's parts, given the latent scales of any prior that is a mixture."""

    def __init__(self, system: DirectSystem) -> None:
        self.system, self.model, self.likelihood = system, system.model, system.likelihood
        self.diagonal = self.model.pattern.indptr[:-1]
        self.mixtures = [
            (part, part.field.precision)
            for part in self.model.components.values()
            if isinstance(part.field.precision, ScaleMixture)
        ]
        self._scales: list[Floats] = []

    def hypers(self, theta: Floats) -> Hypers:
        free = zip(self.model.free_hypers, theta, strict=True)
        return Hypers(theta, self.model.values(theta), float(sum(h.log_prior(t) for h, t in free)))

    def redraw_scales(self, values: Floats, x: Floats, rng: np.random.Generator) -> None:
        self._scales = [p.draw_scales(values[c.params], x[c.nodes], rng) for c, p in self.mixtures]

    def precision(self, values: Floats) -> Floats:
        Q, starts = self.model.precision(values), self.model.pattern.indptr
        for (part, mixture), scales in zip(self.mixtures, self._scales, strict=False):
            entries = slice(starts[part.nodes.start], starts[part.nodes.stop])
            Q[entries] = mixture.values_given(values[part.params], scales)
        return Q

    def predictors(self, values: Floats, x: Floats) -> Floats:
        """The linear predictors of the stack. Those of outer rows are never read."""
        return self.system.rows.times(self.likelihood.entries(values), x) + self.likelihood.offset

    def log_likelihood(self, values: Floats, eta: Floats) -> float:
        """log p(y | η, θ), with no corner rounded off."""
        total = 0.0
        for span in self.likelihood.spans:
            block, own = span.block, eta[span.inner]
            own = own if block.aggregation is None else block.aggregation.aggregate(own)[0]
            total += block.family.log_likelihood(block.response, own, values[block.params]).sum()
        return float(total)

    def score(self, values: Floats, eta: Floats) -> Floats:
        """The log likelihood's gradient in the linear predictors."""
        score = np.zeros(len(eta))
        for span in self.likelihood.spans:
            block, own = span.block, eta[span.inner]
            params = values[block.params]
            if block.aggregation is None:
                score[span.inner] = _slope(block, own, params)
            else:
                aggregated, shares = block.aggregation.aggregate(own)
                score[span.inner] = (
                    _slope(block, aggregated, params)[block.aggregation.owner] * shares
                )
        return score

    def approximate(
        self, workspace: DirectWorkspace, hypers: Hypers, expansion: QuadraticExpansion
    ) -> "GaussianApproximation | None":
        """The approximation with this expansion, or None where double precision fails.

        A quadratic log likelihood replaces its own rows' expansion.
        """
        if not math.isfinite(hypers.log_prior):
            return None
        system, rows, values = self.system, self.system.rows, hypers.values
        (linearised_at, g, w), data = expansion, self.likelihood.entries(values)
        if self.likelihood.aggregated:
            data = self.likelihood.linearise(data, linearised_at)[0]
        centre = rows.times(data, linearised_at) + self.likelihood.offset
        for span in self.likelihood.spans:
            block, own = span.block, span.inner
            if block.family.quadratic and block.aggregation is None:
                g, w = g.copy(), w.copy()
                found = block.family.derivatives(block.response, centre[own], values[block.params])
                g[own], w[own] = found[0], -found[1]
        try:
            Q = self.precision(values)
            workspace.update(Q, data, w)
            logdet = self.model.logdet(values, False)[0]
        except (NotPositiveDefiniteError, ArithmeticError):
            return None
        step = workspace.solve(
            rows.transposed_times(data, g) - system.prior_times(Q, linearised_at)
        )
        mean, moved = linearised_at + step, rows.times(data, step)
        energy = float(mean @ system.prior_times(Q, mean))
        constant = hypers.log_prior + 0.5 * (logdet - workspace.logdet - energy)
        if not (math.isfinite(constant) and Q[self.diagonal] @ (mean * mean) < _ROUNDING_LIMIT):
            return None
        return GaussianApproximation(
            self, workspace, hypers, Q, data, mean, centre + moved, g - w * moved, w, constant
        )


@dataclass(slots=True)
class GaussianApproximation:
    """q = N(μ, H⁻¹) at one θ. It holds until its `workspace` is factorised again.

    With δ = x − μ and u = Aδ, and as Qμ = Aᵀg wherever the constraints hold,

        log p(θ, x, y) − log q(x) = constant + ℓ(η + u) − gᵀu + ½ uᵀWu,
        constant = log p(θ) + ½ log|Q| − ½ log|H| − ½ μᵀQμ.
    """

    target: Target
    workspace: DirectWorkspace
    hypers: Hypers
    Q: Floats
    data: Floats
    mean: Floats
    eta: Floats
    gradient: Floats
    weight: Floats
    constant: float

    def rows(self, delta: Floats) -> Floats:
        """u = Aδ."""
        return self.target.system.rows.times(self.data, delta)

    def log_likelihood(self, u: Floats) -> float:
        return self.target.log_likelihood(self.hypers.values, self.eta + u)

    def log_weight(self, u: Floats, log_likelihood: float) -> float:
        """log p(θ, x, y) − log q(x)."""
        return self.constant + log_likelihood + float(u @ (0.5 * self.weight * u - self.gradient))

    def force(self, u: Floats) -> Floats:
        """The gradient of `log_weight` in the noise z, where δ = Tz."""
        residual = self.target.score(self.hypers.values, self.eta + u)
        residual += self.weight * u - self.gradient
        pushed = self.target.system.rows.transposed_times(self.data, residual)
        return self.workspace.transposed(pushed)

    def noise(self, x: Floats, rng: np.random.Generator) -> Floats:
        """A standard normal z given that μ + Tz = x: ξ + TᵀH(δ − Tξ), for fresh noise ξ."""
        system, fresh = self.target.system, rng.standard_normal(self.workspace.noise_size)
        gap = x - self.mean - self.workspace.colour(fresh)
        pulled = system.rows.transposed_times(self.data, self.weight * self.rows(gap))
        return fresh + self.workspace.transposed(pulled + system.prior_times(self.Q, gap))
