"""Joint draws of the latent field at one θ, with the corrections that the marginals have.

A draw starts as a Gaussian deviation δ from the mean. Each correction adds ΣAᵀf to it, for some
force f on the rows of the likelihood, so draws keep the constraints and their parts still add up.
"""

from dataclasses import dataclass
from functools import cached_property, partial
from typing import Self

import numpy as np
import scipy.sparse as sp

from spdegmrf._types import Floats, Ints
from spdegmrf.inference.latent.conditional import NO_VARIANCE, Conditional, factorised
from spdegmrf.inference.latent.groups import Groups
from spdegmrf.inference.marginals.lognormal_mixture import MOST_SKEWED, TAIL, lognormal_shape
from spdegmrf.inference.marginals.skewness import Skewness, widening
from spdegmrf.inference.system.contract import System, Workspace
from spdegmrf.inference.system.rows import Rows
from spdegmrf.linalg.jit import bare_kernel, kernel
from spdegmrf.linalg.machine import LANES

#: The most values in an array with an entry for each node, or aggregated row, and each draw.
_BATCH_ENTRIES = 4_000_000
#: Fewer draws at a time than this would not fill the vectors.
_FEW_DRAWS = 16
#: No draw comes this many sds into a short tail.
_FAR = 12.0
#: Stands in for a smaller divisor, in ratios that have a finite limit at zero.
_NEARLY_ZERO = 1e-5
#: The error that may be left in an aggregated predictor, in sds of its own likelihood. It adds its
#: square to the variance. Each step divides it by about five, so few draws need all the steps.
_CURVATURE_TOLERANCE, _MOST_STEPS = 0.1, 20
#: Groups can be moved apart only along directions in which their correlation matrix has this much
#: variance, that of a pair with correlation 0.8. Along others the move is damped.
_LEAST_VARIANCE = 0.2


@dataclass(frozen=True)
class RowShapes:
    """How the marginal of each row of the likelihood departs from the Gaussian.

    With u = Aδ/s, row i should be wᵢL(uᵢ), where L is the standard variate with its skewness Γᵢ
    and wᵢ its widening. Its own observation gives it the skewness γᵢ, so the row exerts the share
    γᵢ/Γᵢ of the force that this takes, and ¼γᵢ(Γᵢ − γᵢ) of log wᵢ. That is exact for rows that
    are independent and for rows that share one predictor, and right to first order for any.

    Attributes:
        skewness: Γ.
        widening: w.
        stretch: the row's share of w − 1.
    """

    skewness: Floats
    widening: Floats
    stretch: Floats

    @classmethod
    def of(cls, point: Conditional, cumulants: Skewness, widened: bool) -> Self:
        """From the third cumulants at this point. Only expectation propagation is `widened`."""
        skewness, squares = cumulants.of_observations
        if not widened:
            return cls(_nonzero(skewness), np.ones(len(skewness)), np.zeros(len(skewness)))
        own, factor = _own_skewness(point), widening(skewness, squares)
        shared = skewness**2 - squares
        rate = np.where(np.abs(shared) > _NEARLY_ZERO, (factor - 1) / _nonzero(shared), 0.25)
        return cls(_nonzero(skewness), factor, rate * own * (skewness - own))

    @cached_property
    def _shape(self) -> tuple[Floats, Floats]:
        return lognormal_shape(self.skewness)

    def force(
        self, rows: Rows, entries: Floats, sd: Floats, point: Conditional, delta: Floats
    ) -> Floats:
        """Aᵀf, for deviations with a column for each draw and predictors with these sds."""
        share = self.widening * _own_skewness(point) / self.skewness
        *arrays, inner = rows.factored(entries)
        arrays += sd, *self._shape, share, self.stretch

        def forces(z: Floats) -> Floats:
            out = np.zeros(z.shape)
            _add_forces(*arrays, np.ascontiguousarray(z), out, np.empty(z.shape[1]))
            return out

        if inner is None:
            return forces(delta)
        step = max(_FEW_DRAWS, _BATCH_ENTRIES // inner.shape[0])
        batches = (delta[:, low : low + step] for low in range(0, delta.shape[1], step))
        return np.hstack([inner.T @ forces(inner @ batch) for batch in batches])


# The first four arrays are those of a `Factored`, and delta and out have a column for each draw.
# With L the variate of `skewed_variate`, whose shape is q and t, a row's force is
# s f = share (L(u) − u) + stretch u. Its exponential is written out, as a series that is squared
# four times, so that the loop over the draws runs in vectors.
@partial(bare_kernel, fastmath=True)
def _add_forces(
    indptr: Ints,
    indices: Ints,
    entries: Floats,
    covariates: Floats,
    sd: Floats,
    q: Floats,
    t: Floats,
    share: Floats,
    stretch: Floats,
    delta: Floats,
    out: Floats,
    work: Floats,
) -> None:
    first = len(delta) - len(covariates)
    for i in range(len(sd)):
        for k in range(len(work)):
            work[k] = 0.0
        for j in range(len(covariates)):
            scale, node = covariates[j, i], np.uint64(first + j)
            for k in range(len(work)):
                work[k] += scale * delta[node, k]
        for a in range(indptr[i], indptr[i + 1]):
            scale, node = entries[a], np.uint64(indices[a])
            for k in range(len(work)):
                work[k] += scale * delta[node, k]
        rate, over_q, over_sd = t[i], 1 / q[i], 1 / sd[i]
        low, high = (-_FAR, TAIL) if rate > 0 else (-TAIL, _FAR)
        own, rest = share[i] * over_sd, (stretch[i] - share[i]) * over_sd
        for k in range(len(work)):
            u = work[k] * over_sd
            inside = min(max(u, low), high)
            x = rate / 16 * (inside - rate / 2)
            e = 1 / 24 + x * (1 / 120 + x * (1 / 720 + x * (1 / 5040)))
            e = x * (1 + x * (1 / 2 + x * (1 / 6 + x * e)))
            for _ in range(4):
                e *= 2 + e
            work[k] = own * (e * over_q + (u - inside) * (1 + e)) + rest * u
        for a in range(indptr[i], indptr[i + 1]):
            scale, node = entries[a], np.uint64(indices[a])
            for k in range(len(work)):
                out[node, k] += scale * work[k]
        for j in range(len(covariates)):
            scale, node = covariates[j, i], np.uint64(first + j)
            for k in range(len(work)):
                out[node, k] += scale * work[k]


def _own_skewness(point: Conditional) -> Floats:
    return np.clip(point.sites.skewness, -MOST_SKEWED, MOST_SKEWED)


def _nonzero(values: Floats) -> Floats:
    return np.where(np.abs(values) > _NEARLY_ZERO, values, _NEARLY_ZERO)


# out[places] = mean + deltaᵀ, a few nodes at a time so that both sides stay in the cache.
@kernel
def _write_rows(mean: Floats, delta: Floats, places: Ints, out: Floats) -> None:
    for low in range(0, len(mean), 256):
        for k in range(len(places)):
            row = out[places[k]]
            for i in range(low, min(low + 256, len(mean))):
                row[i] = mean[i] + delta[i, k]


def draw_conditional(
    system: System,
    point: Conditional,
    shapes: RowShapes | None,
    rng: np.random.Generator,
    out: Floats,
    into: Ints,
    nodes: Ints | None = None,
) -> None:
    """Fill some rows of `out` with draws of x given this θ, at all nodes or at some in order.

    `shapes` is None if every predictor is symmetric.
    """
    aggregated, wanted = system.likelihood.aggregated, slice(None) if nodes is None else nodes
    mean = point.mean[wanted]
    with factorised(system, point) as (whole, _, on_nodes):
        variances = np.maximum(point.covariance.variances(system.rows, on_nodes), NO_VARIANCE)
        workspace, rows, entries, lift = system.core(whole, on_nodes, wanted)
        A, sd, groups = rows.matrix(entries), np.sqrt(variances), point.sites.groups
        curvature = _Curvature(system, point, A, variances) if aggregated else None
        grouped = None if groups is None else _GroupShapes(workspace, A, point.sites.weight, groups)
        force = None if shapes is None else partial(shapes.force, rows, entries, sd, point)
        width = max(rows.size, len(mean), len(rows.indptr) if aggregated else 0)
        step = min(max(1, _BATCH_ENTRIES // width), system.batch)
        step -= step % LANES if step > LANES else 0
        for low in range(0, len(into), step):
            places = into[low : low + step]
            delta = workspace.system.draws(workspace, len(places), rng, force)
            if grouped is not None:
                delta += grouped.move(delta)
            if curvature is None:
                _write_rows(mean, lift(delta, rng), places, out)
            else:  # Only the direct solver takes aggregates, and its core is x.
                x = curvature.follow(workspace, point.mean + delta.T)
                out[places] = x[:, wanted]


class _GroupShapes:
    """Takes each group's predictor from its normal score to its quantile: a Gaussian copula."""

    def __init__(
        self, workspace: Workspace, A: sp.csr_array, weight: Floats, groups: Groups
    ) -> None:
        self._groups = groups
        self._predictors, loadings = groups.standardised(workspace, A, weight)
        variances, axes = np.linalg.eigh(self._predictors.T @ loadings)
        self._regression = loadings @ (axes / np.maximum(variances, _LEAST_VARIANCE) @ axes.T)

    def move(self, delta: Floats) -> Floats:
        """What to add to deviations from the mean, which have a column for each draw."""
        z = self._predictors.T @ delta
        return self._regression @ (self._groups.quantile_at(z) - z)


class _Curvature:
    """Bends draws along the curved ridge of an aggregated likelihood.

    An aggregated predictor log Σ exp ζⱼ is η̂ + J(x − x̂) + r(x). The Gaussian has the data hold
    its linear part, but they hold all of it: a large count leaves less room than r varies by. As
    r enters the likelihood like an offset, it moves x by −ΣJᵀW(r − E r), with W = −ℓ″. That
    changes r a little, so the two are iterated.
    """

    def __init__(
        self, system: System, point: Conditional, A: sp.csr_array, variances: Floats
    ) -> None:
        likelihood, values = system.likelihood, system.model.values(point.theta)
        eta = likelihood.linearise(likelihood.entries(values), point.linearised_at)[1]
        expansion = likelihood.expand(values, eta)
        self._sums, outer, expected = [], [], []
        for span in likelihood.aggregated:
            sums = span.block.aggregation
            assert sums is not None
            self._sums.append((A[span.inner], likelihood.offset[span.inner], sums))
            own = variances[span.inner], variances[span.observed]
            expected.append(sums.second_order(eta[span.inner], *own))
            outer.append(np.arange(span.observed.start, span.observed.stop))
        observed = np.concatenate(outer)
        self._jacobian = A[observed]
        weights = likelihood.linearised_weight(eta, expansion.gradient, expansion.weight)
        self._weights = np.maximum(weights, 0.0)[observed]
        self._intercepts = (
            eta[observed] - self._jacobian @ point.linearised_at + np.concatenate(expected)
        )

    def _remainder(self, x: Floats) -> Floats:
        """r − E r, with a row for each draw."""
        eta = [sums.aggregate((inner @ x.T).T + offset)[0] for inner, offset, sums in self._sums]
        return np.hstack(eta) - (self._jacobian @ x.T).T - self._intercepts

    def follow(self, workspace: Workspace, x: Floats) -> Floats:
        """Move these draws in place. A draw whose error grows takes shorter steps."""
        absorbed = np.zeros((len(x), len(self._weights)))
        active, lengths, last = np.arange(len(x)), np.ones(len(x)), np.full(len(x), np.inf)
        for _ in range(_MOST_STEPS):
            error = self._remainder(x[active]) - absorbed[active]
            size = np.abs(error * np.sqrt(self._weights)).max(axis=1)
            lengths[active[size > last[active]]] /= 2
            last[active] = size
            unsettled = size > _CURVATURE_TOLERANCE
            active, error = active[unsettled], error[unsettled]
            if not len(active):
                break
            step = lengths[active, None] * error
            absorbed[active] += step
            x[active] -= workspace.solve(self._jacobian.T @ (self._weights * step).T).T
        return x
