"""Integration over θ: from a mode to weighted points."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import logsumexp

from spdegmrf._types import Floats
from spdegmrf.inference.hyper import adaptive_design
from spdegmrf.inference.hyper.design import Design
from spdegmrf.inference.hyper.importance import ImportanceSample
from spdegmrf.inference.hyper.mixture_reduction import reduce_mixture
from spdegmrf.inference.hyper.mode import Mode
from spdegmrf.inference.hyper.objective import Evaluator
from spdegmrf.inference.hyper.quasirandom import normal_points
from spdegmrf.inference.hyper.weights import weigh
from spdegmrf.inference.latent.conditional import Conditional

#: An evaluation of fewer operations takes about a millisecond. With no more hyperparameters than
#: this, such a model can afford this share of the usual tolerance.
_CHEAP_WORK, _CHEAP_DIMENSION, _CHEAP_SHARE = 1e7, 3, 0.75
#: One of more operations takes seconds, and its first design has only the points on the axes.
_COSTLY_WORK = 1e9
#: With no more hyperparameters than this, the corners are too few to be worth sparing.
_FEW_CORNERS = 2
#: The size of the sample from a Gaussian.
_SAMPLE = 16384


@dataclass(frozen=True)
class Integration:
    """The points that carry weight, with the posterior of θ.

    Attributes:
        points: the conditional approximations, the one at the mode first.
        weights: their shares of the mixture.
        sample: p(θ | y).
        design: "grid", "ccd" or "mode".
        evaluated: how many θ were tried.
        failed: the posterior mass beside points at which the approximation failed.
        error: the estimated error of the hyperparameters' summaries, in sds.
        modes: how many modes of p(θ | y) were found.
        omitted: how many of those are left out.
        unsettled: the position in θ of the hyperparameter with the most error, if that is known.
    """

    points: tuple[Conditional, ...]
    weights: Floats
    sample: ImportanceSample
    design: str
    evaluated: int = 1
    failed: float = 0.0
    error: float = 0.0
    modes: int = 1
    omitted: int = 0
    unsettled: int | None = None


def at_mode(mode: Mode) -> Integration:
    """No integration: x given θ at its mode, and a Gaussian for θ."""
    m = len(mode.cholesky)
    z = np.zeros((1, 0))
    if m:
        half = normal_points(m, _SAMPLE // 2)
        z = np.vstack([half, -half])
    weights = np.full(len(z), 1 / len(z))
    sample = ImportanceSample(mode.theta + z @ mode.cholesky.T, weights, mode.log_mass)
    return Integration((mode.point,), np.ones(1), sample, "mode")


def integrate(
    evaluator: Evaluator, mode: Mode, strategy: str = "auto", others: Sequence[Integration] = ()
) -> Integration:
    """Explore p(θ | y) about one mode.

    The first design is a "grid" or a "ccd". "auto" takes the grid for a lone hyperparameter.
    `others` are the integrations about other modes that have been made.
    """
    m, system = len(mode.cholesky), evaluator.objective.system
    if m == 0:
        return at_mode(mode)
    design = Design(evaluator, mode)
    sparing = strategy == "auto" and system.work >= _COSTLY_WORK and m > _FEW_CORNERS
    if strategy == "auto":
        strategy = "grid" if m == 1 and system.work < _COSTLY_WORK else "ccd"
    if strategy == "grid":
        design.add_grid()
    else:
        design.add_ccd(corners=not sparing)
    cheap = system.work < _CHEAP_WORK and m <= _CHEAP_DIMENSION
    tolerance = adaptive_design.TOLERANCE * (_CHEAP_SHARE if cheap else 1)
    beside = np.logaddexp.reduce([part.sample.log_normaliser for part in others], initial=-np.inf)
    final, errors = adaptive_design.adapt(design, tolerance, beside)
    weights, nodes = weigh(design, final, adaptive_design.laxity(final, beside))
    kept, weights = reduce_mixture(system, design.points, nodes, weights)
    # Mass that is misplaced along one axis unsettles them all. That axis has spread the most.
    growth = np.sqrt(np.diag(final.sample.covariance)) / mode.sds
    evaluated = len(design.points) + len(design.failures)
    return Integration(
        points=design.kept(kept),
        weights=weights,
        sample=final.sample,
        design=strategy,
        evaluated=evaluated,
        failed=final.failed,
        error=float(errors.max()),
        unsettled=int((errors * np.log1p(growth)).argmax()),
    )


def combine(parts: Sequence[Integration]) -> Integration:
    """One integration from those of the parts of a partition, each weighted by its mass."""
    if len(parts) == 1:
        return parts[0]
    parts = sorted(parts, key=lambda part: -part.sample.log_normaliser)
    log_masses = np.array([part.sample.log_normaliser for part in parts])
    log_normaliser = float(logsumexp(log_masses))
    shares = np.exp(log_masses - log_normaliser)
    weighted = list(zip(shares, parts, strict=True))
    sample = ImportanceSample(
        np.vstack([part.sample.theta for part in parts]),
        np.concatenate([share * part.sample.weights for share, part in weighted]),
        log_normaliser,
    )
    return Integration(
        points=tuple(point for part in parts for point in part.points),
        weights=np.concatenate([share * part.weights for share, part in weighted]),
        sample=sample,
        design=parts[0].design,
        evaluated=sum(part.evaluated for part in parts),
        failed=shares @ [part.failed for part in parts],
        error=shares @ [part.error for part in parts],
        modes=len(parts),
        unsettled=max(weighted, key=lambda pair: pair[0] * pair[1].error)[1].unsettled,
    )
