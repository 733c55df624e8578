"""The nested approximation from start to finish."""

from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from spdegmrf import linalg
from spdegmrf._types import Floats
from spdegmrf.errors import ConvergenceError, note
from spdegmrf.inference.calibration import Calibration, InexactError
from spdegmrf.inference.hyper.ccd import central_composite
from spdegmrf.inference.hyper.integration import Integration, at_mode, combine, integrate
from spdegmrf.inference.hyper.mode import Mode, optimise, refine, require_mode
from spdegmrf.inference.hyper.objective import ROUGH, Adjustment, Evaluator, Objective
from spdegmrf.inference.hyper.secondary_modes import Partition, distinct, find_modes
from spdegmrf.inference.latent.conditional import Conditional, Start
from spdegmrf.inference.latent.ep_correction import PairCorrection, shift_in_theta
from spdegmrf.inference.latent.ep_groups import find_groups
from spdegmrf.inference.latent.groups import Groups
from spdegmrf.inference.marginals.skewness import Skewness, skewness_at
from spdegmrf.inference.parallel.workers import Workers
from spdegmrf.inference.posterior import NestedPosterior
from spdegmrf.inference.system.contract import System
from spdegmrf.inference.system.separable.solver import SeparableSystem
from spdegmrf.model.family import is_concave


@dataclass(frozen=True)
class _Tolerances:
    """How closely θ's mode is found. All but the last are in posterior sds of θ.

    Attributes:
        search: where the quasi-Newton search stops.
        centre: where the refinement stops.
        stalled: the distance from the mode at which the fit is refused.
        width: the step by which the Hessian is differenced.
        newton: the squared distance at which the search for x's mode stops.
    """

    search: float
    centre: float
    stalled: float
    width: float
    newton: float


#: A design needs only a rough centre, and a Hessian that holds over the posterior's whole width.
_FOR_DESIGN = _Tolerances(search=0.25, centre=0.6, stalled=3.0, width=0.7, newton=1e-5)
#: With no integration the mode and its curvature are the result. So short a step needs a gradient
#: that is good to many digits.
_FOR_MODE = _Tolerances(search=0.05, centre=0.02, stalled=0.5, width=0.02, newton=1e-10)
#: Propagation's gradient is too noisy for that, and finds the mode to about this many sds.
_FOR_PROPAGATED_MODE = replace(_FOR_DESIGN, centre=0.1)
#: The pair correction's slopes are not measured if they could move θ by less than this many sds.
_NEGLIGIBLE_SHIFT = 0.02


@dataclass(frozen=True)
class _Centre:
    """A refined mode, with the evaluator that it is a mode of, and the skewness if known there."""

    evaluator: Evaluator
    mode: Mode
    skewness: Skewness | None = None


def approximate(
    system: System, workers: Workers, strategy: str = "auto", start: Floats | Mode | None = None
) -> NestedPosterior:
    """Find θ's modes by the Laplace approximation, refine them by propagation, and integrate.

    Args:
        system: the model, analysed.
        workers: where the work runs.
        strategy: "auto", "grid" or "ccd"; or "mode", for no integration.
        start: the θ from which to search, or this system's mode as a pilot found it.
    """
    if not isinstance(system, SeparableSystem):
        return _approximate(system, workers, strategy, start, None)
    calibration = Calibration(system, workers)
    while True:
        try:
            return _approximate(system, workers, strategy, start, calibration)
        except InexactError as error:
            start, exact = error.theta, None if error.again else calibration.fallback()
        except ConvergenceError:
            if (exact := calibration.fallback()) is None:
                raise
        if exact is not None:
            theta = start.point.theta if isinstance(start, Mode) else start
            return _approximate(exact, workers, strategy, theta, None)


def _approximate(
    system: System,
    workers: Workers,
    strategy: str,
    start: Floats | Mode | None,
    calibration: Calibration | None,
) -> NestedPosterior:
    linalg.require_memory(_memory(system, strategy), "This fit")
    tolerances = _FOR_MODE if strategy == "mode" else _FOR_DESIGN
    with linalg.blas_threads(1), workers.bar("Fitting", "evaluations") as advance:
        rough = Evaluator(Objective(system, tolerance=ROUGH), workers, advance)
        if not isinstance(start, Mode):
            theta = system.model.initial() if start is None else start
            first = optimise(rough, rough.one(theta, None), tolerances.search)
        elif start.distance > tolerances.search:
            first = optimise(rough, start.point, tolerances.search, cholesky=start.cholesky)
        else:
            first = start
        modes = find_modes(rough, first, tolerances.search)
        laplace = replace(rough, objective=Objective(system, tolerance=tolerances.newton))
        if strategy == "mode":
            posterior = _at_mode(laplace, modes, calibration)
        else:
            posterior = _integrated(laplace, modes, strategy, calibration)
        if calibration is None:
            return posterior
        propagates = posterior.approximation == "propagation"
        system, integration = calibration.conclude(posterior.integration, propagates)
        return replace(posterior, system=system, integration=integration)


def _integrated(
    laplace: Evaluator, modes: list[Mode], strategy: str, calibration: Calibration | None
) -> NestedPosterior:
    best, first = _best_approximation(laplace, _next_theta(modes[0]), modes[0].point)
    centres = [_centre(best, Mode(first, modes[0].cholesky), calibration)]
    for mode in modes[1:]:
        with suppress(ConvergenceError):
            point = best.one(_next_theta(mode), _start(mode.point, first.sites.groups))
            centres.append(_centre(best, Mode(point, mode.cholesky), calibration))
    lost = len(modes) - len(centres)
    centres = [centres[k] for k in distinct([centre.mode for centre in centres])]
    if len(centres) > 1:
        parts = Partition.among([centre.mode for centre in centres])
        centres = [
            _Centre(centre.evaluator.adjusted(part), centre.mode.adjusted(part))
            for centre, part in zip(centres, parts, strict=True)
        ]
    done: list[Integration] = []
    for centre in centres:
        done.append(integrate(centre.evaluator, centre.mode, strategy, done))
    integration = combine(done)
    posterior = _posterior(best, replace(integration, modes=len(centres) + lost, omitted=lost))
    main = centres[0]
    if main.skewness is not None and integration.points[0] is main.mode.point:
        return posterior.knowing(main.skewness)
    return posterior


def _at_mode(
    laplace: Evaluator, modes: list[Mode], calibration: Calibration | None
) -> NestedPosterior:
    mode = modes[0]
    if all(is_concave(block.family) for block in laplace.model.blocks):
        point = laplace.one(_next_theta(mode), mode.point.start)
        best, tolerances = laplace, _FOR_MODE
        mode = refine(laplace, Mode(point, mode.cholesky), tolerances.centre, tolerances.width)
    else:
        best, point = _best_approximation(laplace, _next_theta(mode), mode.point)
        mode = _refined(best, Mode(point, mode.cholesky), tolerances := _FOR_PROPAGATED_MODE)
    if calibration is not None:
        correction = calibration.correction(mode)
        mode = mode.adjusted(correction)
        if mode.distance > tolerances.centre:
            mode = refine(best.adjusted(correction), mode, tolerances.centre, tolerances.width)
    require_mode(laplace, mode, _FOR_MODE.stalled)
    best, point = _best_approximation(laplace, mode.theta, mode.point)
    integration = replace(at_mode(mode), points=(point,), modes=len(modes), omitted=len(modes) - 1)
    return _posterior(best, integration)


def _next_theta(mode: Mode) -> Floats:
    """The end of the Newton step, if that is short enough to trust."""
    return mode.theta if mode.distance < 1 else mode.point.theta


def _best_approximation(
    laplace: Evaluator, theta: Floats, near: Conditional
) -> tuple[Evaluator, Conditional]:
    """Expectation propagation where it is needed and works, and its result at this θ."""
    system = laplace.objective.system
    if not (system.likelihood.quadratic or system.likelihood.aggregated):
        propagation = replace(laplace, objective=Objective(system, propagates=True))
        groups = near.sites.groups or find_groups(system, near)
        try:
            return propagation, propagation.one(theta, _start(near, groups))
        except ConvergenceError as error:
            note(f"{error} The Laplace approximation with a mean correction is used instead.")
    return laplace, laplace.one(theta, near.start)


def _start(near: Conditional, groups: Groups | None) -> Start:
    return Start(near.linearised_at, replace(near.sites, groups=groups))


def _refined(evaluator: Evaluator, mode: Mode, tolerances: _Tolerances) -> Mode:
    mode = refine(evaluator, mode, tolerances.centre, tolerances.width)
    require_mode(evaluator, mode, tolerances.stalled)
    return mode


def _centre(evaluator: Evaluator, mode: Mode, calibration: Calibration | None) -> _Centre:
    """Refine a mode, and add to the objective what propagation and the solver leave out."""
    mode = _refined(evaluator, mode, _FOR_DESIGN)
    corrections: list[Adjustment] = [] if calibration is None else [calibration.correction(mode)]
    skewness = skewness_at(evaluator.objective.system, mode.point, evaluator.workers.count)
    if skewness is not None and evaluator.objective.propagates:
        corrections.append(_pair_correction(evaluator, mode, skewness))
    for correction in corrections:
        evaluator, mode = evaluator.adjusted(correction), mode.adjusted(correction)
    if corrections and mode.distance > 2 * _FOR_DESIGN.centre:
        return _Centre(evaluator, refine(evaluator, mode, _FOR_DESIGN.centre, _FOR_DESIGN.width))
    return _Centre(evaluator, mode, skewness)


def _pair_correction(evaluator: Evaluator, mode: Mode, skewness: Skewness) -> PairCorrection:
    system = evaluator.objective.system
    points, deltas = [mode.point], [skewness.pair_term()]
    if shift_in_theta(deltas[0], mode.sds) > _NEGLIGIBLE_SHIFT:
        workers = system.sharing(evaluator.workers)
        points += mode.neighbours
        deltas += workers.map(_pair_term, system, mode.neighbours, system.work)
    return PairCorrection.through(np.array([point.theta for point in points]), np.array(deltas))


def _pair_term(system: System, point: Conditional) -> float:
    skewness = skewness_at(system, point)
    return 0.0 if skewness is None else skewness.pair_term()


def _posterior(evaluator: Evaluator, integration: Integration) -> NestedPosterior:
    system = evaluator.objective.system
    if evaluator.objective.propagates:
        return NestedPosterior(system, integration, "propagation", evaluator.workers)
    name = "exact" if system.likelihood.quadratic else "laplace"
    return NestedPosterior(system, integration, name, evaluator.workers)


def _memory(system: System, strategy: str) -> float:
    """Bytes for a factor, the priors' own (a third as much), and the first design's points."""
    m = len(system.model.free)
    points = m + 2 + (0 if strategy == "mode" or m == 0 else len(central_composite(m)))
    temporaries = 3
    each = system.cost.covariance + 8.0 * (2 * system.model.size + 4 * len(system.rows.indptr))
    return 1.3 * system.cost.memory + (points + temporaries) * each
