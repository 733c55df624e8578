"""What the samplers have in common."""

from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

from spdegmrf._types import Floats
from spdegmrf.errors import ConvergenceError
from spdegmrf.inference.mcmc.approximation import GaussianApproximation, Hypers, Target
from spdegmrf.inference.mcmc.guide import Guide
from spdegmrf.inference.mcmc.partition import term_systems
from spdegmrf.inference.mcmc.proposals import Proposal
from spdegmrf.inference.mcmc.settings import MCMC
from spdegmrf.inference.mcmc.tuning import Metropolis
from spdegmrf.inference.system.direct import DirectSystem

#: Moves of θ an iteration under a mixture prior, which the proposals fit less well.
_MIXTURE_MOVES = 4
#: Moves of a likelihood's hyperparameter an iteration. They need no factorisation, so are cheap.
_LIKELIHOOD_MOVES = 3


@dataclass(frozen=True, eq=False)
class Problem:
    """All that the chains share."""

    system: DirectSystem
    guide: Guide
    settings: MCMC

    @cached_property
    def terms(self) -> dict[str, DirectSystem]:
        return term_systems(self.system)


class Kernel(Protocol):
    """A Markov chain on (θ, x), made by `Kernel(problem, metropolis, theta, x)`.

    Whatever else it keeps, it draws from its conditional distribution when it is made. So θ and x
    are all that must be saved, or sent to another process, for a chain to go on.
    """

    hypers: Hypers
    x: Floats
    log_likelihood: float

    def step(self) -> None:
        """One iteration."""


def theta_moves(target: Target) -> int:
    """How many in an iteration."""
    return _MIXTURE_MOVES if target.mixtures else 1


def required(
    q: GaussianApproximation | None, target: Target, hypers: Hypers
) -> GaussianApproximation:
    """The approximation at a chain's own θ, without which it cannot go on."""
    if q is None:
        model = target.model
        where = ", ".join(f"{model.hypers[k].name} = {hypers.values[k]:.4g}" for k in model.free)
        raise ConvergenceError(
            f"A chain reached a point ({where}) at which the posterior precision cannot be "
            "factorised in double precision. Give the hyperparameters proper or tighter priors."
        )
    return q


def given_field(
    target: Target, metropolis: Metropolis, proposal: Proposal, hypers: Hypers, x: Floats
) -> tuple[Hypers, float]:
    """Move hyperparameters that act only on the likelihood, with x held. Also gives ℓ."""
    eta = target.predictors(hypers.values, x)
    here = target.log_likelihood(hypers.values, eta)
    for _ in range(_LIKELIHOOD_MOVES):
        kind, theta, log_ratio = proposal(hypers.theta)
        new = target.hypers(theta)
        eta = target.predictors(new.values, x) if target.likelihood.scales else eta
        there = target.log_likelihood(new.values, eta)
        if metropolis.accepts(kind, there + new.log_prior - here - hypers.log_prior + log_ratio):
            hypers, here = new, there
    return hypers, here
