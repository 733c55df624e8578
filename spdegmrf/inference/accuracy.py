"""How far from Gaussian a posterior is, in ways that the approximation only estimates."""

from collections.abc import Sequence

import numpy as np
import scipy.sparse as sp
from scipy.special import softmax

from spdegmrf import linalg
from spdegmrf._types import Floats
from spdegmrf.inference.latent.ep_correction import shift_in_theta
from spdegmrf.inference.marginals.grouped_mixture import LEAST_CORRELATION
from spdegmrf.inference.marginals.skewness import Shapes
from spdegmrf.inference.posterior import NestedPosterior
from spdegmrf.model.averaging import SHARES
from spdegmrf.model.latent import Projection

#: Skewness that comes from one factor is integrated, and only its shape is approximate. For the
#: same error in a quantile it may be three or four times as large as a sum over many.
_ONE_FACTOR = 0.3
#: Skewness within a group is not even expanded, so it does about three times the harm.
_WITHIN_GROUP = 3.0
#: A limit that is seen to be off by some sds counts as this many times as much skewness.
_PER_MISSED_SD = 2.0
#: The sds from the mode at which a coefficient's tails are looked at.
_STEPS = np.linspace(-9.0, 9.0, 37)


def non_gaussianity(posterior: NestedPosterior, also: Sequence[Projection] = ()) -> float:
    """The most skewness that is not integrated, over every predictor, node and row of `also`.

    A quantile's error, in sds, is usually below this.
    """
    if posterior.approximation == "exact":
        return 0.0
    model = posterior.model
    nodes = Projection(sp.eye_array(model.size, format="csr"), np.zeros(model.size))
    projections = [nodes, *also, *(block.projection for block in model.blocks)]
    with linalg.blas_threads(1):
        shapes = [posterior.shapes(projection) for projection in projections]
    if posterior.approximation == "laplace":
        skewness = max(float(np.abs(found.skewness).max(initial=0.0)) for found in shapes)
        return max(skewness, _PER_MISSED_SD * _missed_tail(posterior, also))
    latent = max(_WITHIN_GROUP * _within_groups(posterior), *map(_not_integrated, shapes))
    return max(latent, _of_hyperparameters(posterior))


def _missed_tail(posterior: NestedPosterior, projections: Sequence[Projection]) -> float:
    """By how many sds these rows' 95% limits fall short, where probabilities are averaged.

    Once most of a polygon is near 0 or 1, a steeper slope hardly changes its mean. So the density
    levels off, with no sign of that at the mode. It is followed along each row's regression line,
    which can only understate a tail, as the ridge may curve away from the line.
    """
    system, point = posterior.system, posterior.integration.points[0]
    likelihood, values = system.likelihood, system.model.values(point.theta)
    links = (span.block.aggregation.link for span in likelihood.spans if span.block.aggregation)
    if not projections or SHARES.keys().isdisjoint(links):
        return 0.0
    rows = sp.vstack([projection.at(values) for projection in projections]).toarray()
    entries, mode, worst = likelihood.entries(values), point.linearised_at, 0.0
    with posterior.factorised(point) as (workspace, Q, _):
        lines = workspace.solve(rows.T).T

    def log_density(x: Floats) -> float:
        eta = likelihood.linearise(entries, x)[1]
        return likelihood.total(values, eta) - 0.5 * float(x @ system.prior_times(Q, x))

    for row, line in zip(rows, lines, strict=True):
        sd = np.sqrt(row @ line)
        with np.errstate(all="ignore"):
            logs = np.array([log_density(mode + step * line / sd) for step in _STEPS])
        shares = softmax(np.nan_to_num(logs, nan=-np.inf, neginf=-np.inf))
        low, high = np.interp([0.025, 0.975], np.cumsum(shares) - shares / 2, _STEPS)
        mean = row @ (point.mean - mode) / sd
        worst = max(worst, high - mean - 1.96, mean - 1.96 - low)
    return float(worst)


def _not_integrated(shapes: Shapes) -> float:
    """Propagation integrates one factor at a time, so a skewness that is one term is known well.

    The root of the terms' squares equals the skewness in that case alone.
    """
    shared = np.abs(np.abs(shapes.skewness) - np.sqrt(shapes.squares))
    follows = np.abs(shapes.correlation) >= LEAST_CORRELATION
    unshaped = np.sqrt(np.maximum(shapes.squares - follows * shapes.from_group**2, 0.0))
    return float(np.maximum(shared, _ONE_FACTOR * unshaped).max(initial=0.0))


def _of_hyperparameters(posterior: NestedPosterior) -> float:
    """How far the pair correction, which is the first term of a series, may have moved θ."""
    if not len(posterior.model.free):
        return 0.0
    sds = np.sqrt(np.diag(posterior.integration.sample.covariance))
    return shift_in_theta(posterior.pair_term(), sds)


def _within_groups(posterior: NestedPosterior) -> float:
    """The skewness that a group's rows could give what they share besides the group's predictor.

    It is Σ|ℓ‴|r³ over their residual sds r, with |ℓ‴| ≤ |ℓ″| as for a log or a logit link.
    """
    point, system = posterior.integration.points[0], posterior.system
    groups = point.sites.groups
    if groups is None:
        return 0.0
    entries = system.likelihood.entries(system.model.values(point.theta))
    variance = point.covariance.variances(system.rows, entries)[groups.rows]
    residual = np.maximum(variance * (1 - groups.correlation**2), 0.0)
    return float(groups.total(np.abs(point.sites.weight[groups.rows]) * residual**1.5).max())
