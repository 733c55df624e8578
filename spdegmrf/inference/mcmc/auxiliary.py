"""The auxiliary-variable sampler: given some further variables, every likelihood is Gaussian.

An iteration draws them given θ and x; moves θ with x integrated out; and draws x exactly (Rue &
Held 2005, §4.3).
"""

import numpy as np

from spdegmrf._types import Floats
from spdegmrf.inference.mcmc.approximation import (
    GaussianApproximation,
    Hypers,
    QuadraticExpansion,
    Target,
)
from spdegmrf.inference.mcmc.kernel import Problem, given_field, required, theta_moves
from spdegmrf.inference.mcmc.proposals import Walk, either
from spdegmrf.inference.mcmc.tuning import Metropolis
from spdegmrf.inference.system.direct import DirectWorkspace
from spdegmrf.model.augmentation import augmentation


class Auxiliary:
    """A `Kernel`."""

    def __init__(self, problem: Problem, metropolis: Metropolis, theta: Floats, x: Floats) -> None:
        system, model = problem.system, problem.system.model
        self._target, self._metropolis = Target(system), metropolis
        self._linearised_at = problem.guide(problem.guide.origin).linearised_at
        self._own, self._spare = (DirectWorkspace(system) for _ in range(2))
        self._schemes = [(span, augmentation(span.block)) for span in system.likelihood.spans]
        self._drawn: list[tuple[Floats, Floats]] = []
        self.hypers, self.x, self.log_likelihood = self._target.hypers(theta), x, np.nan

        held = {s.block.params.start + k for s, scheme in self._schemes for k in scheme.shapes}
        moving = [j for j, k in enumerate(model.free) if k not in held]
        self._proposal = (
            Walk(metropolis, moving) if len(moving) < len(theta) else either(metropolis)
        )
        self._moves = theta_moves(self._target) if moving else 0
        self._rest = [
            Walk(metropolis, [j], model.free_hypers[j].name) for j in system.likelihood.thetas
        ]

    def _marginal(
        self, workspace: DirectWorkspace, hypers: Hypers
    ) -> tuple[GaussianApproximation | None, float]:
        """x's exact conditional, and log p(θ | y, auxiliary variables) up to a constant."""
        values, centre = hypers.values, self._target.predictors(hypers.values, self._linearised_at)
        working, weight = np.empty((2, len(centre)))
        for (span, scheme), (y, scales) in zip(self._schemes, self._drawn, strict=True):
            working[span.inner] = y
            weight[span.inner] = scales * scheme.precision(values[span.block.params])
        expansion = QuadraticExpansion(self._linearised_at, weight * (working - centre), weight)
        q = self._target.approximate(workspace, hypers, expansion)
        if q is None:
            return None, -np.inf
        misfit = weight @ (working - q.eta) ** 2
        return q, q.constant + 0.5 * float(np.log(weight[weight > 0]).sum() - misfit)

    def step(self) -> None:
        target, metropolis, rng, hypers = (
            self._target,
            self._metropolis,
            self._metropolis.rng,
            self.hypers,
        )
        for walk in self._rest:
            hypers = given_field(target, metropolis, walk, hypers, self.x)[0]
        eta, values = target.predictors(hypers.values, self.x), hypers.values
        target.redraw_scales(values, self.x, rng)
        self._drawn = [
            scheme.draw(span.block.response, eta[span.inner], values[span.block.params], rng)
            for span, scheme in self._schemes
        ]
        found, here = self._marginal(self._own, hypers)
        q = required(found, target, hypers)
        for _ in range(self._moves):
            kind, theta, log_ratio = self._proposal(q.hypers.theta)
            new, there = self._marginal(self._spare, target.hypers(theta))
            if new is None:
                metropolis.fails(kind)
            elif metropolis.accepts(kind, there - here + log_ratio):
                q, here, self._own, self._spare = new, there, self._spare, self._own
        delta = q.workspace.colour(rng.standard_normal(q.workspace.noise_size))
        self.hypers, self.x = q.hypers, q.mean + delta
        self.log_likelihood = q.log_likelihood(q.rows(delta))
