"""Block samplers: propose θ, draw x from the approximation there, and accept both or neither.

Knorr-Held & Rue (2002); Rue & Held (2005, §4.4).
"""

import copy
from collections.abc import Callable

import numpy as np

from spdegmrf._types import Floats
from spdegmrf.errors import ConvergenceError
from spdegmrf.inference.latent.newton import find_mode
from spdegmrf.inference.mcmc.approximation import (
    GaussianApproximation,
    Hypers,
    QuadraticExpansion,
    Target,
)
from spdegmrf.inference.mcmc.kernel import Problem, given_field, required
from spdegmrf.inference.mcmc.proposals import Independent, LogWalk, Proposal, Walk
from spdegmrf.inference.mcmc.tuning import Metropolis
from spdegmrf.inference.system.direct import DirectSystem, DirectWorkspace
from spdegmrf.linalg.contract import NotPositiveDefiniteError

#: Newton's tolerance. The mode only centres a proposal, so it need not be found closely.
_MODE_TOLERANCE = 1e-2
#: The least spacing of the three points, so that a row with no variance still has a slope.
_LEAST_SPACING = 1e-8

Approximator = Callable[[Target, DirectWorkspace, Hypers], GaussianApproximation | None]


def three_point(
    target: Target, values: Floats, eta: Floats, taylor: QuadraticExpansion, variance: Floats
) -> QuadraticExpansion:
    """The quadratics through the log likelihood at η and η ± h (Rue, Steinsland & Erland 2004).

    h is √3 standard deviations, where the three-point Gauss–Hermite rule has its nodes. An
    aggregated block keeps its Taylor expansion.
    """
    gradient, weight = taylor.gradient.copy(), taylor.weight.copy()
    for span in target.likelihood.spans:
        block, own = span.block, span.inner
        if block.aggregation is None:
            h = np.sqrt(3 * variance[own]) + _LEAST_SPACING
            nodes = eta[own] + np.outer([-1.0, 0.0, 1.0], h)
            down, here, up = block.family.log_likelihood(
                block.response, nodes, values[block.params]
            )
            gradient[own] = (up - down) / (2 * h)
            weight[own] = np.maximum(2 * here - up - down, 0.0) / (h * h)
    return QuadraticExpansion(taylor.linearised_at, gradient, weight)


def at_mode(problem: Problem, nodes: slice) -> Approximator:
    """The GMRF approximation. Its search starts from the guide, so it depends on θ and not on x."""

    def approximate(
        target: Target, workspace: DirectWorkspace, hypers: Hypers
    ) -> GaussianApproximation | None:
        guided, values = problem.guide(hypers.theta), hypers.values
        expansion = guided._replace(linearised_at=guided.linearised_at[nodes])
        if not target.likelihood.quadratic:
            try:
                mode = find_mode(
                    workspace,
                    values,
                    target.precision(values),
                    expansion.linearised_at,
                    _MODE_TOLERANCE,
                )
            except (ConvergenceError, NotPositiveDefiniteError, ArithmeticError):
                return target.approximate(workspace, hypers, expansion)
            expansion = QuadraticExpansion(mode.at.x, mode.expansion.gradient, mode.weight)
            if problem.settings.expansion == "three_point":
                variance = problem.guide.variance
                expansion = three_point(target, values, mode.at.eta, expansion, variance)
        return target.approximate(workspace, hypers, expansion)

    return approximate


def guided(problem: Problem) -> Approximator:
    """The nested approximations' own Gaussian."""
    return lambda target, workspace, hypers: target.approximate(
        workspace, hypers, problem.guide(hypers.theta)
    )


class BlockMove:
    """The joint move of some hyperparameters and all of one system's nodes."""

    def __init__(self, system: DirectSystem, approximate: Approximator, proposal: Proposal) -> None:
        self.target, self._approximate, self._proposal = Target(system), approximate, proposal
        self._own, self._spare = DirectWorkspace(system), DirectWorkspace(system)
        self._q: GaussianApproximation | None = None

    def forget(self) -> None:
        """Say that something on which the approximation depends has changed."""
        self._q = None

    def __call__(
        self, metropolis: Metropolis, hypers: Hypers, x: Floats
    ) -> tuple[Hypers, Floats, float]:
        target, rng = self.target, metropolis.rng
        if self._q is None or target.mixtures:
            target.redraw_scales(hypers.values, x, rng)
            self._q = self._approximate(target, self._own, hypers)
        old = required(self._q, target, hypers)
        u = old.rows(x - old.mean)
        total = old.log_likelihood(u)

        kind, theta, log_ratio = self._proposal(hypers.theta)
        held = theta is hypers.theta
        new = old if held else self._approximate(target, self._spare, target.hypers(theta))
        if new is None:
            metropolis.fails(kind)
            return hypers, x, total
        delta = new.workspace.colour(rng.standard_normal(new.workspace.noise_size))
        v = new.rows(delta)
        proposed = new.log_likelihood(v)
        log_ratio += new.log_weight(v, proposed) - old.log_weight(u, total)
        if not metropolis.accepts(kind, log_ratio):
            return hypers, x, total
        if not held:
            self._q, self._own, self._spare = new, self._spare, self._own
        return new.hypers, new.mean + delta, proposed


class OneBlock:
    """A `Kernel` that moves everything at once."""

    def __init__(self, move: BlockMove, metropolis: Metropolis, theta: Floats, x: Floats) -> None:
        self._move, self._metropolis = move, metropolis
        self.hypers, self.x, self.log_likelihood = move.target.hypers(theta), x, np.nan

    def step(self) -> None:
        self.hypers, self.x, self.log_likelihood = self._move(self._metropolis, self.hypers, self.x)


def one_block(problem: Problem, metropolis: Metropolis, theta: Floats, x: Floats) -> OneBlock:
    """θ by the log random walk, and x from the GMRF approximation."""
    walk = LogWalk(metropolis, range(len(theta)), "block", problem.settings.precision_factor)
    move = BlockMove(problem.system, at_mode(problem, slice(None)), walk)
    return OneBlock(move, metropolis, theta, x)


def independence(problem: Problem, metropolis: Metropolis, theta: Floats, x: Floats) -> OneBlock:
    """θ and x from the nested approximations, whatever the present state."""
    proposal = (
        Independent(metropolis) if len(theta) else LogWalk(metropolis, (), Independent.kind.name)
    )
    return OneBlock(BlockMove(problem.system, guided(problem), proposal), metropolis, theta, x)


def _with_own_offset(system: DirectSystem) -> DirectSystem:
    """A view of a system, whose offset one chain may change without disturbing the others."""
    view = object.__new__(DirectSystem)
    vars(view).update(vars(system), likelihood=copy.copy(system.likelihood))
    return view


class SubBlocks:
    """A `Kernel` that takes each term with its hyperparameters in turn, and then the families'."""

    def __init__(self, problem: Problem, metropolis: Metropolis, theta: Floats, x: Floats) -> None:
        self._target, self._metropolis, model = (
            Target(problem.system),
            metropolis,
            problem.system.model,
        )
        self.hypers, self.x, self.log_likelihood = self._target.hypers(theta), x, np.nan
        self._moves, factor = [], problem.settings.precision_factor
        for name, part in model.components.items():
            own = [j for j, k in enumerate(model.free) if part.params.start <= k < part.params.stop]
            system, walk = (
                _with_own_offset(problem.terms[name]),
                LogWalk(metropolis, own, name, factor),
            )
            move = BlockMove(system, at_mode(problem, part.nodes), walk)
            self._moves.append((part.nodes, move))
        rest = problem.system.likelihood.thetas
        self._rest = [Walk(metropolis, [j], model.free_hypers[j].name) for j in rest]

    def step(self) -> None:
        metropolis, x = self._metropolis, self.x.copy()
        for nodes, move in self._moves:
            own, x[nodes] = x[nodes].copy(), 0.0
            move.target.likelihood.offset = self._target.predictors(self.hypers.values, x)
            move.forget()
            self.hypers, x[nodes], self.log_likelihood = move(metropolis, self.hypers, own)
        for walk in self._rest:
            self.hypers, self.log_likelihood = given_field(
                self._target, metropolis, walk, self.hypers, x
            )
        self.x = x
