"""The mode of p(θ | y), and the curvature there.

`optimise` gets near it cheaply, and `refine` measures the Hessian and finishes. Lengths are either
in posterior sds or in θ's own units, where 1 is a factor of e in a scale or in odds.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from spdegmrf._types import Floats
from spdegmrf.errors import ConvergenceError, option
from spdegmrf.inference.hyper.objective import Evaluator
from spdegmrf.inference.latent.conditional import Conditional

#: Bounds on the work, far above the 5 to 30 BFGS steps and 1 to 3 Newton steps of most fits.
_MAX_STEPS, _MAX_REFINEMENTS, _MAX_BACKTRACKS = 200, 20, 4
#: A log or logit that has moved this far from its start, a factor of 10¹³, is running to a bound.
_ADRIFT = 30.0
#: The sd assumed for θ in a direction with no curvature: about that of a vague prior.
_WIDEST = 4.0
#: The trust radius in θ: at first, at most (a longer step spoils the warm start), and at a stall.
_FIRST_RADIUS, _LARGEST_RADIUS, _STALLED_RADIUS = 1.0, 2.5, 1e-3
#: The factor by which the trust radius, or Levenberg's damping, grows.
_GROWTH = 1.5
#: A step that is longer than the radius by no more than this share is taken as it is.
_ROUNDING = 1e-5
#: A fall in the objective below this many tolerances is the inner iteration's noise.
_NOISE = 1e-3
#: Powell's (1978) damping keeps at least this share of the curvature along each step.
_LEAST_CURVATURE = 0.1
#: The longest differencing step and Newton step in θ: over more, log p(θ | y) is not a quadratic.
_LONGEST_DIFFERENCE, _LONGEST_STEP = 1.0, 2.0
#: The Hessian is measured again if the sds that it gives are outside these multiples of those that
#: set its differencing steps, as the steps were then of the wrong length.
_SD_RATIOS = (0.25, 6.0)


@dataclass(frozen=True)
class Mode:
    """A point near a mode of p(θ | y).

    Attributes:
        point: the approximation there.
        cholesky: the Cholesky factor of θ's covariance, the inverse of the negative Hessian.
        neighbours: the points, one in each direction, from which the Hessian was differenced.
    """

    point: Conditional
    cholesky: Floats
    neighbours: tuple[Conditional, ...] = ()

    @property
    def step(self) -> Floats:
        """The Newton step to the mode, in standard deviations."""
        return self.cholesky.T @ self.point.gradient

    @property
    def distance(self) -> float:
        """That step's length."""
        return float(np.linalg.norm(self.step))

    @property
    def theta(self) -> Floats:
        """Where that step ends."""
        return self.point.theta + self.cholesky @ self.step

    @property
    def sds(self) -> Floats:
        return np.linalg.norm(self.cholesky, axis=1)

    @property
    def log_mass(self) -> float:
        """log ∫ p(θ, y) dθ about this mode, by Laplace's method."""
        volume = np.log(np.diag(self.cholesky)).sum() + 0.5 * len(self.cholesky) * np.log(2 * np.pi)
        return float(self.point.value + volume)

    def adjusted(self, adjust: Callable[[Conditional], Conditional]) -> "Mode":
        """The same points, under an objective to which a term has been added."""
        return Mode(adjust(self.point), self.cholesky, tuple(map(adjust, self.neighbours)))


def optimise(
    evaluator: Evaluator,
    point: Conditional,
    tolerance: float,
    known: Callable[[Floats], bool] = lambda theta: False,
    cholesky: Floats | None = None,
    near: float = 0.0,
) -> Mode:
    """BFGS steps in a trust region, to within `tolerance` sds of the mode or to a `known` θ.

    It may stall short of that: the Laplace surface of a likelihood that is not log-concave has
    spikes. `refine` then takes over, on a smoother objective. `cholesky` is that of a guess at
    θ's covariance. The search also ends once each θ is `near` its mode, however many sds that is.
    """
    origin, radius = point.theta, _FIRST_RADIUS
    hessian = np.diag(np.maximum(np.abs(point.gradient), 1.0))
    if cholesky is not None:
        hessian = np.linalg.inv(cholesky @ cholesky.T)
    for count in range(_MAX_STEPS):
        mode = Mode(point, _covariance_factor(hessian))
        # The first guess at the Hessian makes every step look short, until BFGS has replaced it.
        short = count > 2 * len(origin) and (np.abs(mode.theta - point.theta) < near).all()
        close = mode.distance < tolerance or short
        arrived = count > 0 and (close or known(point.theta))
        if arrived or not len(origin) or radius < _STALLED_RADIUS:
            break
        step = _bounded_step(hessian, point.gradient, radius)
        length = np.abs(step).max()
        try:
            trial = evaluator.one(point.theta + step, point.start)
        except ConvergenceError:
            radius = length / 4
            continue
        hessian = _bfgs(hessian, step, point.gradient - trial.gradient)
        if trial.value > point.value - _NOISE * tolerance:
            point = trial
            radius = min(max(radius, _GROWTH * length), _LARGEST_RADIUS)
            _refuse_drift(evaluator, origin, point.theta)
        else:
            radius = length / 2
    return mode


def refine(evaluator: Evaluator, mode: Mode, tolerance: float, width: float) -> Mode:
    """Newton steps with a differenced Hessian, until the mode is within `tolerance` sds.

    `width` is the differencing step, also in sds. This corrects both a poor quasi-Newton Hessian
    and a change of objective.
    """
    point, cholesky = mode.point, mode.cholesky
    if not len(point.theta):
        return mode
    for _ in range(_MAX_REFINEMENTS):
        mode = _differenced(evaluator, point, cholesky, width)
        ratios = np.linalg.svd(np.linalg.solve(cholesky, mode.cholesky), compute_uv=False)
        if mode.distance > tolerance:
            point = _newton_step(evaluator, mode)
            if point is mode.point:
                break
            _refuse_drift(evaluator, evaluator.model.initial(), point.theta)
        elif _SD_RATIOS[0] < ratios.min() and ratios.max() < _SD_RATIOS[1]:
            break
        cholesky = mode.cholesky
    return mode


def require_mode(evaluator: Evaluator, mode: Mode, tolerance: float) -> None:
    """Refuse a point that is more than so many sds from the mode, naming what holds it back."""
    if not mode.distance <= tolerance:
        pulls = np.abs(mode.point.gradient) * mode.sds
        name = evaluator.model.free_hypers[pulls.argmax()].name
        raise ConvergenceError(
            f"The search for the hyperparameters' mode stalled"
            f"{evaluator.objective.where(mode.point.theta)}, with {name} still moving. The "
            "posterior is rough or has no mode there, as when the model fits the data exactly. "
            f"Give it a tighter prior, fix it, or use {option('method', 'mcmc')}."
        )


def _refuse_drift(evaluator: Evaluator, origin: Floats, theta: Floats) -> None:
    for hyper, first, last in zip(evaluator.model.free_hypers, origin, theta, strict=True):
        if abs(last - first) > _ADRIFT and hyper.bounds != (-np.inf, np.inf):
            raise ConvergenceError(
                f"{hyper.name} runs off to {hyper.value(last):.3g}, so its posterior has no "
                "mode. Either its prior is improper or the model fits the data exactly: give it "
                "a proper prior on the data's scale, or fix it."
            )


def _covariance_factor(hessian: Floats) -> Floats:
    values, vectors = np.linalg.eigh((hessian + hessian.T) / 2)
    return np.linalg.cholesky(vectors / np.maximum(np.abs(values), _WIDEST**-2) @ vectors.T)


def _bounded_step(hessian: Floats, gradient: Floats, radius: float) -> Floats:
    """The Newton step, damped as Levenberg's is until no coordinate moves beyond the radius."""
    values, vectors = np.linalg.eigh(hessian)
    along, damping = vectors.T @ gradient, 0.0
    while True:
        step = vectors @ (along / (values + damping))
        longest = np.abs(step).max()
        if not longest > radius * (1 + _ROUNDING):
            return step
        damping = _GROWTH * damping + values[0] / 4


def _bfgs(hessian: Floats, step: Floats, change: Floats) -> Floats:
    """The BFGS update, with Powell's damping to keep it positive definite."""
    pushed = hessian @ step
    expected, seen = step @ pushed, step @ change
    if seen < _LEAST_CURVATURE * expected:
        share = (1 - _LEAST_CURVATURE) * expected / (expected - seen)
        change = share * change + (1 - share) * pushed
    hessian = hessian - np.outer(pushed, pushed) / expected
    return hessian + np.outer(change, change) / (step @ change)


def _differenced(evaluator: Evaluator, point: Conditional, cholesky: Floats, width: float) -> Mode:
    """The Hessian, from the exact gradient at one more point in each direction."""
    steps = (width * cholesky).T
    lengths = np.abs(steps).max(axis=1, keepdims=True, initial=0.0)
    steps /= np.maximum(lengths / _LONGEST_DIFFERENCE, 1.0)
    neighbours = []
    for j, found in enumerate(evaluator.many(point.theta + steps, [point.start] * len(steps))):
        if found is None:  # Try the other side, and nearer.
            steps[j] /= -4
            found = evaluator.one(point.theta + steps[j], point.start)
        neighbours.append(found)
    changes = np.array([point.gradient - other.gradient for other in neighbours])
    # Symmetrise in standardised coordinates, so that no direction swamps another.
    standard = cholesky.T @ np.linalg.solve(steps, changes) @ cholesky
    inverse = np.linalg.inv(cholesky)
    hessian = inverse.T @ ((standard + standard.T) / 2) @ inverse
    return Mode(point, _covariance_factor(hessian), tuple(neighbours))


def _newton_step(evaluator: Evaluator, mode: Mode) -> Conditional:
    """A higher point along the Newton step, or the same point if backtracking finds none."""
    step = mode.cholesky @ mode.step
    step /= max(1.0, np.abs(step).max() / _LONGEST_STEP)
    for _ in range(_MAX_BACKTRACKS):
        [trial] = evaluator.many(mode.point.theta + step[None], [mode.point.start])
        if trial is not None and trial.value > mode.point.value:
            return trial
        step /= 3
    return mode.point
