"""The skewness of any linear predictor, from that of the observed ones.

To first order a quantity t has skewness Σⱼ γⱼ ρₜⱼ³, where γⱼ is the skewness that observation j
gives its own predictor and ρₜⱼ is their correlation (Rue, Martino & Chopin 2009, §3.2.3; Paquet,
Winther & Opper 2009).

A small model keeps every correlation, and one with many rows on few nodes keeps those of a sample
of the rows. In any other the sum is exact for the coefficients. For the rest it is exact over the
observations on t's most telling node, and takes ρ³ ≈ ρ²/2 for those farther off, because
Σⱼ γⱼ ρₜⱼ² is a derivative of t's variance and so costs one more selected inverse for all t at once.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from spdegmrf._types import Floats, Ints
from spdegmrf.inference.latent.conditional import NO_VARIANCE, Conditional, factorised
from spdegmrf.inference.marginals.lognormal_mixture import MOST_SKEWED
from spdegmrf.inference.system.contract import System, Workspace
from spdegmrf.inference.system.rows import Rows, index_array
from spdegmrf.linalg.jit import kernel

#: Every correlation is kept for up to this many nodes × observations (50 MB), and this many
#: observations, as the sums for all of them cost the square of that.
_DENSE_ENTRIES, _DENSE_ROWS = 6e6, 2500
#: Rows are sampled if there are this many to a node, so that each node keeps several. The sample's
#: size lies in this range, and its sums may cost this many times the kept entries.
_SAMPLED_A_NODE, _SAMPLE, _SAMPLED_WORK = 8, (1000, 4000), 20
#: A node's own observations are summed exactly if their skewnesses add up to this, below which
#: ρ²/2 is off by under 0.05; and if they are this few, beyond which the work is quadratic.
_TELLING, _CROWDED = 0.1, 100
#: In a long table they must be fewer, to keep within this many pairs; but this many always count.
_MOST_PAIRS, _FEW = 3e6, 12
#: The most coefficients' combinations × observations that are summed exactly: about a second.
_EXACT_WORK = 1e9
#: The step, in a site's share of its precision, by which variances are differenced; and that
#: for a solver whose variances are smooth to fewer digits.
_STEP, _INEXACT_STEP = 1e-5, 1e-2
#: Up to this many nodes, a dense product is faster than a sparse one.
_FEW_NODES = 300
#: The second-order term is trusted up to this size, which is that of a single event.
_MOST_SHARED = 1.0
#: The most quantities × groups or observations at a time.
_BATCH_ENTRIES = 2_000_000


# loadings: (nodes, observations), C order. Returns Σⱼ (aᵀ loadings)ⱼ³ for each row a, and below
# it the sum of those terms' squares.
@kernel(fastmath=True)
def _cubes(indptr: Ints, indices: Ints, entries: Floats, loadings: Floats) -> Floats:
    out, work = np.empty((2, len(indptr) - 1)), np.empty(loadings.shape[1])
    for i in range(len(indptr) - 1):
        for j in range(len(work)):
            work[j] = 0.0
        for a in range(indptr[i], indptr[i + 1]):
            scale, node = entries[a], indices[a]
            for j in range(len(work)):
                work[j] += scale * loadings[node, j]
        total, squares = 0.0, 0.0
        for j in range(len(work)):
            cube = work[j] * work[j] * work[j]
            total += cube
            squares += cube * cube
        out[0, i], out[1, i] = total, squares
    return out


# by_node: for each node, the observations on it (CSC). Returns pairs of a target's row and an
# observation: all those on the target's node that has the most weight for each.
@kernel
def _nearby(indptr: Ints, indices: Ints, entries: Floats, by_node: tuple[Ints, Ints]) -> Ints:
    spans = np.zeros((len(indptr) - 1, 2), np.int64)
    total = 0
    for i in range(len(spans)):
        best = 0.0
        for a in range(indptr[i], indptr[i + 1]):
            low, high = by_node[0][indices[a]], by_node[0][indices[a] + 1]
            if high > low and abs(entries[a]) / (high - low) > best:
                best, spans[i, 0], spans[i, 1] = abs(entries[a]) / (high - low), low, high
        total += spans[i, 1] - spans[i, 0]
    pairs, total = np.empty((2, total), np.int64), 0
    for i in range(len(spans)):
        for k in range(spans[i, 0], spans[i, 1]):
            pairs[0, total], pairs[1, total] = i, by_node[1][k]
            total += 1
    return pairs


# For each node before `local`: how many observations are on it, and the sum of their |γ|.
@kernel
def _tally(
    indptr: Ints, indices: Ints, local: int, gamma: Floats, counts: Ints, telling: Floats
) -> None:
    for i in range(len(gamma)):
        for a in range(indptr[i], indptr[i + 1]):
            if indices[a] >= local:
                break
            counts[indices[a]] += 1
            telling[indices[a]] += abs(gamma[i])


def widening(skewness: Floats, squares: Floats) -> Floats:
    """The factor by which propagation's sd is too small, where observations share a predictor.

    It misses ½ Σ γᵢγⱼρᵢⱼ²ρₜᵢρₜⱼ of the variance, over i ≠ j (Opper, Paquet & Winther 2013). With
    ρᵢⱼ ≈ ρₜᵢρₜⱼ, that is half of t's squared skewness less the `squares` of its terms. Its
    exponential is within 1% of the truth for the log rate of one event or more.
    """
    return np.exp(0.25 * np.clip(skewness**2 - squares, -_MOST_SHARED, _MOST_SHARED))


class Shapes(NamedTuple):
    """How each of some quantities departs from a Gaussian.

    Attributes:
        skewness: the sum of the terms γρ³, from rows and from groups.
        squares: the sum of those terms' squares.
        group: the group with which it is most correlated, or −1 if there are none.
        correlation: that correlation.
        from_group: that group's term.
    """

    skewness: Floats
    squares: Floats
    group: Ints
    correlation: Floats
    from_group: Floats

    @classmethod
    def gaussian(cls, count: int) -> "Shapes":
        skewness, squares, correlation, from_group = np.zeros((4, count))
        return cls(skewness, squares, np.full(count, -1), correlation, from_group)


def skewness_at(system: System, point: Conditional, threads: int = 1) -> "Skewness | None":
    """The third cumulants at one θ, or None if every predictor is symmetric."""
    if not point.sites.skewness.any() and point.sites.groups is None:
        return None
    with factorised(system, point, threads) as (workspace, Q, entries):
        return Skewness(workspace, point, Q, entries)


class Skewness:
    """Third cumulants at one θ. `workspace` is factorised there, and used only while building."""

    def __init__(
        self, workspace: Workspace, point: Conditional, Q: Floats, entries: Floats
    ) -> None:
        system, groups = workspace.system, point.sites.groups
        self._rows, self._covariance = system.rows, point.covariance
        n = system.model.size
        self._local = local = n - system.model.dense
        variance = np.maximum(point.covariance.variances(system.rows, entries), NO_VARIANCE)
        self._gamma = np.clip(point.sites.skewness, -MOST_SKEWED, MOST_SKEWED)
        #: The observations' rows, and the sds of their predictors.
        self._entries, self._observed = entries, system.rows.matrix(entries)
        self._sd = np.sqrt(variance)

        #: The groups' skewnesses, their predictors with unit variance, and Σ times those.
        self._group_gamma = np.zeros(0) if groups is None else groups.skewness
        self._groups = self._group_loadings = np.zeros((n, 0))
        if groups is not None:
            self._groups, self._group_loadings = groups.standardised(
                workspace, self._observed, point.sites.weight
            )

        count = len(variance)
        size = int(np.clip(_SAMPLED_A_NODE * n, *_SAMPLE))
        whole = count <= _DENSE_ROWS and n * count <= _DENSE_ENTRIES
        crowded = count > max(size, _SAMPLED_A_NODE * n)
        sampled = crowded and size * max(count / _SAMPLED_WORK, n) <= _DENSE_ENTRIES
        self._dense = whole or sampled
        if self._dense:
            rows, gamma, sd = self._observed, self._gamma, self._sd
            if not whole:
                picked, gamma = self._sample(size)
                rows, sd = rows[picked], sd[picked]
            weighted = sp.csr_array(sp.diags_array(np.cbrt(gamma) / sd) @ rows)
            self._loadings = _covariances(workspace, weighted)
            return
        #: Σ's columns for the coefficients.
        self._solved = workspace.solve(np.eye(n, n - local, -local))
        self._step = _STEP if system.exact else _INEXACT_STEP
        workspace.update(Q, entries, point.sites.weight + self._step * self._gamma / variance)
        self._nudged = workspace.covariance()

    def shapes(self, A: sp.csr_array, cumulants: Floats, sd: Floats) -> Shapes:
        """Of the rows of A, from their sds and the `cumulants` that lone observations give them."""
        found = Shapes.gaussian(len(sd))
        inverse = np.divide(1.0, sd, out=np.zeros(len(sd)), where=sd * sd > NO_VARIANCE)
        cubed = inverse * inverse * inverse
        found.skewness[:] = cumulants[0] * cubed
        found.squares[:] = cumulants[1] * cubed * cubed
        if not len(self._group_gamma):
            return found
        step = max(1, _BATCH_ENTRIES // len(self._group_gamma))
        for low in range(0, len(sd), step):
            part = slice(low, low + step)
            rho = np.clip((A[part] @ self._group_loadings) * inverse[part, None], -1, 1)
            terms = self._group_gamma * rho**3
            nearest = np.arange(len(rho)), np.abs(rho).argmax(axis=1)
            found.skewness[part] += terms.sum(axis=1)
            found.squares[part] += (terms * terms).sum(axis=1)
            found.group[part] = nearest[1]
            found.correlation[part], found.from_group[part] = rho[nearest], terms[nearest]
        return found

    def _sample(self, size: int) -> tuple[Ints, Floats]:
        """Rows that stand for runs of their neighbours, with the skewness of each run."""
        order = np.lexsort((self._gamma, _first_nodes(self._rows)))
        gamma = self._gamma[order]
        edges = np.cumsum(np.abs(gamma))
        share = edges[-1] / size
        places = np.searchsorted(edges, (np.arange(size) + 0.5) * share)
        places, times = np.unique(places, return_counts=True)
        return order[places], np.sign(gamma[places]) * times * share

    @cached_property
    def _by_node(self) -> tuple[Ints, Ints]:
        rows = self._rows
        counts, telling = np.zeros(rows.size, dtype=np.int64), np.zeros(rows.size)
        _tally(rows.indptr, rows.indices, self._local, self._gamma, counts, telling)
        wanted = (telling > _TELLING) & (
            counts <= np.clip(_MOST_PAIRS / len(self._gamma), _FEW, _CROWDED)
        )
        indptr = index_array(np.concatenate([[0], np.cumsum(counts * wanted)]))
        if not wanted.any():
            return indptr, indptr[:0]
        return indptr, index_array(self._observed[:, wanted].tocsc().indices)

    @cached_property
    def of_observations(self) -> Floats:
        """The `cumulants` of the observations' own predictors, scaled to unit variance."""
        found, cubed = (
            self._cumulants(self._rows, self._entries, self._sd),
            1 / (self._sd * self._sd * self._sd),
        )
        found *= cubed
        found[1] *= cubed
        return found

    def pair_term(self) -> float:
        """Σ γᵢγⱼρᵢⱼ³/12, over pairs of different observations or groups."""
        among_rows = self._gamma @ (self.of_observations[0] - self._gamma)
        if not len(self._group_gamma):
            return float(among_rows) / 12
        gamma, rho = self._group_gamma, self._groups.T @ self._group_loadings
        among_groups = gamma @ (rho**3 @ gamma - gamma)
        between = gamma @ self.exact(self._group_loadings)[0]
        return float(among_rows + among_groups + 2 * between) / 12

    def exact(self, solved: Floats) -> Floats:
        """As `cumulants`, for any aᵀx, from a column Σa for each."""
        terms = self._observed @ solved / self._sd[:, None]
        terms *= self._gamma[:, None] * terms * terms
        return np.array([terms.sum(axis=0), (terms * terms).sum(axis=0)])

    def cumulants(self, rows: Rows, entries: Floats, sd: Floats) -> Floats:
        """The third cumulants of rows that the pattern covers, given their sds.

        Below them is the sum of the squares of the observations' contributions.
        """
        if rows is self._rows and entries is self._entries:
            cubed = self._sd * self._sd * self._sd
            return self.of_observations * [cubed, cubed * cubed]
        return self._cumulants(rows, entries, sd)

    def _cumulants(self, rows: Rows, entries: Floats, sd: Floats) -> Floats:
        if self._dense:
            return _cubes(rows.indptr, rows.indices, entries, self._loadings)
        fall = self._covariance.variances(rows, entries) - self._nudged.variances(rows, entries)
        third = np.array([0.5 * sd * fall / self._step, 0 * sd])
        if len(self._by_node[1]):
            third += self._from_nearby(rows, entries, sd)
        wholly_global = np.flatnonzero(_first_nodes(rows) >= self._local)
        if 0 < len(wholly_global) * len(self._gamma) <= _EXACT_WORK:
            part = rows.matrix(entries)[wholly_global]
            third[:, wholly_global] = self._of_coefficients(part[:, self._local :])
        return third

    def _of_coefficients(self, rows: sp.csr_array) -> Floats:
        """The exact `cumulants` of rows on the coefficients alone."""
        scales, found = np.cbrt(self._gamma) / self._sd, np.empty((2, rows.shape[0]))

        def loading(column: Floats) -> Floats:
            covariances = self._rows.times(self._entries, column)
            return np.multiply(covariances, scales, out=covariances)

        if rows.shape[0] > rows.shape[1]:
            loadings = np.array([loading(column) for column in self._solved.T])
            return _cubes(index_array(rows.indptr), index_array(rows.indices), rows.data, loadings)
        for k, column in enumerate(rows @ self._solved.T):
            terms = loading(column)
            terms *= terms * terms
            found[:, k] = terms.sum(), terms @ terms
        return found

    def _from_nearby(self, rows: Rows, entries: Floats, sd: Floats) -> Floats:
        """Σ γ(c³ − ½ sd c²) and Σ (γc³)², where c is the covariance with a near observation."""
        sums, observed = np.zeros((2, len(sd))), (self._rows, self._entries)
        step = _BATCH_ENTRIES // _CROWDED
        for low in range(0, len(sd), step):
            i, j = _nearby(rows.indptr[low : low + step + 1], rows.indices, entries, self._by_node)
            c = np.nan_to_num(self._covariance.between((rows, entries), observed, i + low, j))
            c /= self._sd[j]
            weighted, own = self._gamma[j] * c * c, sums[:, low : low + step]
            own[0] = np.bincount(i, weighted * (c - 0.5 * sd[i + low]), own.shape[1])
            own[1] = np.bincount(i, (weighted * c) ** 2, own.shape[1])
        return sums


def _first_nodes(rows: Rows) -> Ints:
    """Each row's first node. An empty row has the next row's, or 0 at the end."""
    starts, firsts = rows.indptr[:-1], np.zeros(len(rows.indptr) - 1, dtype=np.int64)
    count = np.searchsorted(starts, len(rows.indices))
    firsts[:count] = rows.indices[starts[:count]]
    return firsts


def _covariances(workspace: Workspace, rows: sp.csr_array) -> Floats:
    """ΣAᵀ, by a solve for each row or for each node that the rows touch, whichever are fewer."""
    touched = np.flatnonzero(np.bincount(rows.indices, minlength=rows.shape[1]))
    if len(touched) >= rows.shape[0]:
        return np.ascontiguousarray(workspace.solve(rows.toarray(order="F").T))
    units = np.zeros((rows.shape[1], len(touched)))
    units[touched, np.arange(len(touched))] = 1.0
    if len(touched) < _FEW_NODES:
        return workspace.solve(units) @ rows[:, touched].toarray().T
    return np.ascontiguousarray((rows[:, touched] @ workspace.solve(units).T).T)
