"""log p(θ | y), up to a constant, by either approximation."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Protocol

import numpy as np

from spdegmrf._types import Floats
from spdegmrf.errors import ConvergenceError
from spdegmrf.inference.latent.conditional import Conditional, Start
from spdegmrf.inference.latent.ep import TOLERANCE, propagate
from spdegmrf.inference.latent.ep_moments import Run, runs
from spdegmrf.inference.latent.laplace import laplace
from spdegmrf.inference.parallel.workers import Workers
from spdegmrf.inference.system.contract import System, Workspace
from spdegmrf.linalg.contract import NotPositiveDefiniteError
from spdegmrf.model.latent import LatentModel

#: Propagation this many tolerances from converged is off by about an sd, and no better than none.
_UNUSABLE = 30.0
#: Newton's tolerance for a mode that only starts something else: 0.1 sd, squared.
ROUGH = 1e-2


class Adjustment(Protocol):
    """A closed form in θ that is added to log p(θ, y)."""

    def at(self, thetas: Floats) -> Floats:
        """Its value at the θ in each row."""

    def __call__(self, point: Conditional) -> Conditional:
        """The point, with it added to the value and to the gradient."""


@dataclass(frozen=True, eq=False)
class Objective:
    """log p(θ, y) and its gradient.

    Attributes:
        system: the model, analysed.
        propagates: whether by expectation propagation, or else by the Laplace approximation.
        tolerance: for the latter, the squared distance in sds at which Newton's method stops.
        adjustments: terms that are added to the approximation.
    """

    system: System
    propagates: bool = False
    tolerance: float = 1e-5
    adjustments: tuple[Adjustment, ...] = ()

    @cached_property
    def _runs(self) -> list[Run]:
        return runs(self.system.likelihood)

    def __call__(self, theta: Floats, start: Start | None = None, threads: int = 1) -> Conditional:
        """The approximation at θ. Raises `ConvergenceError` if there is none."""
        try:
            with self.system.workspace(threads) as workspace, np.errstate(all="ignore"):
                if self.propagates:
                    assert start is not None
                    found = self._propagate(workspace, theta, start)
                else:
                    x = None if start is None else start.linearised_at
                    found = laplace(workspace, theta, x, self.tolerance)
        except NotPositiveDefiniteError as error:
            raise ConvergenceError(
                f"The posterior precision is not positive definite{self.where(theta)}. Some "
                "combination of effects is determined by neither the data nor its prior, or the "
                "scales in the model are too far apart for double precision."
            ) from error
        if not np.isfinite(found.value + found.gradient.sum()):
            raise ConvergenceError(f"The log posterior is not finite{self.where(theta)}.")
        if found.residual > _UNUSABLE:
            raise ConvergenceError(f"Expectation propagation did not settle{self.where(theta)}.")
        for adjust in self.adjustments:
            found = adjust(found)
        return found

    def _propagate(self, workspace: Workspace, theta: Floats, start: Start) -> Conditional:
        """From a neighbour's sites or, if those prove too far off, from the mode at this θ."""
        tolerance = start.laxity * TOLERANCE
        with suppress(ConvergenceError, NotPositiveDefiniteError):
            found = propagate(
                workspace, self._runs, theta, start.sites, tolerance, start.linearised_at
            )
            if found.residual <= 1:
                return found
        sites = laplace(workspace, theta, start.linearised_at, ROUGH).sites
        sites = replace(sites, groups=start.sites.groups)
        return propagate(workspace, self._runs, theta, sites, tolerance)

    def where(self, theta: Floats) -> str:
        hypers = self.system.model.free_hypers
        named = [f"{h.name} = {h.value(t):.4g}" for h, t in zip(hypers, theta, strict=True)]
        return " at " + ", ".join(named) if named else ""


def _attempt(objective: Objective, task: tuple[Floats, Start, int]) -> Conditional | None:
    try:
        return objective(*task)
    except ConvergenceError:
        return None


@dataclass(frozen=True)
class Evaluator:
    """An objective with the workers that evaluate it."""

    objective: Objective
    workers: Workers
    advance: Callable[..., None] = lambda: None

    @property
    def model(self) -> LatentModel:
        return self.objective.system.model

    def adjusted(self, adjust: Adjustment) -> "Evaluator":
        adjustments = (*self.objective.adjustments, adjust)
        return replace(self, objective=replace(self.objective, adjustments=adjustments))

    def one(self, theta: Floats, start: Start | None) -> Conditional:
        """One point, with every thread on its factorisations."""
        self.advance()
        return self.objective(theta, start, self.workers.count)

    def many(self, thetas: Floats, starts: Sequence[Start]) -> list[Conditional | None]:
        """Several points side by side. None marks a θ at which the approximation fails."""
        system, count = self.objective.system, self.workers.count
        here = self.workers.executor is None
        alone = len(thetas) == 1 or (here and not system.side_by_side(count))
        tasks = [(t, s, count if alone else 1) for t, s in zip(thetas, starts, strict=True)]
        workers, found = Workers(1) if alone else self.workers, []
        for result in workers.map(_attempt, self.objective, tasks, system.work):
            self.advance()
            found.append(result)
        return found
