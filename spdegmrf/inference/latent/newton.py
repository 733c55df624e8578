"""The GMRF approximation: the mode of p(x | θ, y), and the curvature there."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from spdegmrf._types import Floats
from spdegmrf.errors import ConvergenceError
from spdegmrf.inference.system.contract import FINE, System, Within
from spdegmrf.inference.system.likelihood import Expansion
from spdegmrf.linalg.contract import NotPositiveDefiniteError

#: Down an exponential's slope a step moves η by about one, so a poor start may need dozens.
MAX_FACTORISATIONS = 100
#: A factor is reused for up to this many steps, while each divides the decrement by this much.
_STEPS_PER_FACTOR, _FAST = 6, 3.0
#: An iterative solve may be off by this share of the distance at which the search stops; or, if
#: other steps will follow, by this share of its own.
_SOLVE_SHARE, _STEP_ERROR = 0.4, 0.03
#: The line search: Armijo's share of the expected rise, and halvings enough to reach rounding.
_ARMIJO, _MAX_HALVINGS = 0.1, 60
#: The objective's relative rounding error, as a sum of many terms.
_ROUNDING = 1e-12
#: A search that rounding has stopped is accepted within this squared distance: 0.1 sd.
_NEAR_ENOUGH = 1e-2


class Solver(Protocol):
    """What Newton's method needs of a `Workspace`."""

    @property
    def system(self) -> System: ...

    def update(self, Q: Floats, entries: Floats, weight: Floats) -> None: ...

    def solve(self, b: Floats, within: Within = FINE) -> Floats: ...


@dataclass(frozen=True)
class Iterate:
    """A point x with its rows, predictors, Qx, and log p(y | x) − ½xᵀQx."""

    x: Floats
    entries: Floats
    eta: Floats
    pull: Floats
    log_likelihood: float
    objective: float


@dataclass(frozen=True)
class LatentMode:
    """The last iterate, at which the solver is left factorised, and the step that remains."""

    at: Iterate
    expansion: Expansion
    weight: Floats
    step: Floats
    decrement: float
    factorisations: int


class _Search:
    def __init__(self, workspace: Solver, values: Floats, Q: Floats, tolerance: float) -> None:
        self.workspace, self.system, self.values, self.Q = workspace, workspace.system, values, Q
        self.likelihood = self.system.likelihood
        self.entries = self.likelihood.entries(values)
        self._within = Within(_SOLVE_SHARE * tolerance**0.5)
        if not self.likelihood.quadratic:
            self._within = self._within._replace(share=_STEP_ERROR)

    def iterate(self, x: Floats) -> Iterate:
        entries, eta = self.likelihood.linearise(self.entries, x)
        pull, total = self.system.prior_times(self.Q, x), self.likelihood.total(self.values, eta)
        return Iterate(x, entries, eta, pull, total, total - 0.5 * float(x @ pull))

    def expand(self, at: Iterate) -> Expansion:
        return self.likelihood.expand(self.values, at.eta, at.log_likelihood)

    def factorise(self, at: Iterate, expansion: Expansion) -> Floats:
        weight = expansion.weight
        try:
            self.workspace.update(self.Q, at.entries, weight)
        except NotPositiveDefiniteError:
            if weight.min() >= 0:
                raise
            weight = self.likelihood.safe_weight(at.eta, expansion)
            self.workspace.update(self.Q, at.entries, weight)
        return weight

    def direction(self, at: Iterate, expansion: Expansion) -> tuple[Floats, float]:
        slope = self.system.rows.transposed_times(at.entries, expansion.gradient) - at.pull
        step = self.workspace.solve(slope, self._within)
        return step, float(step @ slope)

    def advance(self, at: Iterate, step: Floats, decrement: float) -> Iterate | None:
        """Backtrack until the objective rises enough, allowing for its rounding error."""
        length, noise = 1.0, _ROUNDING * abs(at.objective)
        for _ in range(_MAX_HALVINGS):
            trial = self.iterate(at.x + length * step)
            if trial.objective >= at.objective + _ARMIJO * length * decrement - noise:
                return trial if length * decrement > noise or length == 1 else None
            length /= 2
        return None


def find_mode(
    workspace: Solver, values: Floats, Q: Floats, start: Floats | None, tolerance: float
) -> LatentMode:
    """Maximise log p(y | x) − ½xᵀQx under the constraints, by Newton steps with a line search.

    It stops when the Newton decrement, the squared distance to the mode in posterior standard
    deviations, is below the tolerance. A factor is reused while its steps still shrink fast.
    """
    search = _Search(workspace, values, Q, tolerance)
    model = workspace.system.model
    cold = np.zeros(model.size) if model.start is None else model.start
    at = search.iterate(cold if start is None else start)
    if not np.isfinite(at.objective):
        at = search.iterate(cold)
    if not np.isfinite(at.objective):
        raise ConvergenceError(
            "The likelihood is zero or undefined at the start. Check the offsets, the "
            "exposure, and the mean of the coefficients' prior."
        )
    expansion = search.expand(at)
    for count in range(1, MAX_FACTORISATIONS + 1):
        weight = search.factorise(at, expansion)
        step, decrement = search.direction(at, expansion)
        if search.likelihood.quadratic:
            at = search.iterate(at.x + step)
            return LatentMode(at, search.expand(at), weight, np.zeros_like(step), 0.0, count)
        moved = search.advance(at, step, decrement) if decrement > tolerance else None
        if moved is None:
            if decrement < max(tolerance, _NEAR_ENOUGH):
                return LatentMode(at, expansion, weight, step, decrement, count)
            break
        for _ in range(_STEPS_PER_FACTOR):
            at, expansion, before = moved, search.expand(moved), decrement
            step, decrement = search.direction(at, expansion)
            if not tolerance / 4 < decrement < before / _FAST:
                break
            if (moved := search.advance(at, step, decrement)) is None:
                break
    raise ConvergenceError(
        f"Newton's method stopped {np.sqrt(abs(decrement)):.3g} standard deviations from the mode "
        f"of the latent field, after {count} factorisations. Look for extreme responses or "
        "covariates, and for priors that are far too wide."
    )
