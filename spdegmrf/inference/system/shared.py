"""The rows of a long table, split so that those which share a site or a pattern share their work.

Row i is S[which[i]] + Xᵢ. S holds each distinct row once, without the covariates that differ from
row to row, and X holds those as dense columns. With G the indicator matrix of `which`,

    AᵀWA = Sᵀ diag(Gᵀw) S + Sᵀ(GᵀWX) + (GᵀWX)ᵀS + XᵀWX,

so a row costs nothing for the nodes that it touches, and its covariates are read in vectors.
"""

from dataclasses import dataclass
from functools import partial
from typing import Self

import numpy as np
import scipy.sparse as sp

from spdegmrf._types import Floats, Ints
from spdegmrf.inference.system.rows import distinct_rows, index_array
from spdegmrf.linalg.jit import bare_kernel, kernel

#: A shorter table takes less time than splitting it would.
_LONG = 4096
#: A covariate is kept dense if it is present in this share of the rows.
_FILLED = 0.25
#: Rows are shared whole if at most this share of them are distinct, which is tried on a part of
#: the sites first; and a split is kept if it leaves at most this share of the work.
_REPEATED, _TRIED, _WORTHWHILE = 0.25, 1 / 32, 0.6
#: How many dense products take the time of a sparse one.
_VECTORISED = 8
#: Rows at a time, so that their covariates stay in the nearest cache.
_TILE = 256

_vectorised = partial(bare_kernel, fastmath=True)


# The kernels take X with a covariate in each row, and `by_site` with a covariate in each column.
@kernel
def _count_columns(indices: Ints, first: int, counts: Ints) -> None:
    for column in indices:
        if column >= first:
            counts[column - first] += 1


# place: for each node, its row of X or −1. The other entries go to `rest`, a CSR triple.
@kernel
def _split(
    indptr: Ints,
    indices: Ints,
    data: Floats,
    place: Ints,
    X: Floats,
    rest: tuple[Ints, Ints, Floats],
) -> None:
    kept = 0
    for i in range(len(indptr) - 1):
        for a in range(np.uint64(indptr[i]), np.uint64(indptr[i + 1])):
            k = place[np.uint64(indices[a])]
            if k >= 0:
                X[k, i] = data[a]
            else:
                rest[1][kept], rest[2][kept] = indices[a], data[a]
                kept += 1
        rest[0][i + 1] = kept


@kernel
def _is_steady(x: Floats, firsts: Ints, which: Ints) -> bool:
    i = 0
    while i < len(x) and x[i] == x[firsts[which[i]]]:
        i += 1
    return i == len(x)


# out += Σₖ scales[k] X[k], over the first `count` covariates and the rows from `low` on.
@_vectorised
def _add_multiples(X: Floats, low: int, scales: Floats, count: int, out: Floats) -> None:
    for k in range(0, count - 3, 4):
        x0, x1, x2, x3 = X[k, low:], X[k + 1, low:], X[k + 2, low:], X[k + 3, low:]
        s0, s1, s2, s3 = scales[k], scales[k + 1], scales[k + 2], scales[k + 3]
        for i in range(len(out)):
            out[i] += s0 * x0[i] + s1 * x1[i] + s2 * x2[i] + s3 * x3[i]
    for k in range(count - count % 4, count):
        x0, s0 = X[k, low:], scales[k]
        for i in range(len(out)):
            out[i] += s0 * x0[i]


# sums[k] += X[k] · y, over the same.
@_vectorised
def _add_products(X: Floats, low: int, y: Floats, count: int, sums: Floats) -> None:
    for k in range(0, count - 3, 4):
        x0, x1, x2, x3 = X[k, low:], X[k + 1, low:], X[k + 2, low:], X[k + 3, low:]
        s0 = s1 = s2 = s3 = 0.0
        for i in range(len(y)):
            s0, s1, s2, s3 = (
                s0 + x0[i] * y[i],
                s1 + x1[i] * y[i],
                s2 + x2[i] * y[i],
                s3 + x3[i] * y[i],
            )
        sums[k], sums[k + 1] = sums[k] + s0, sums[k + 1] + s1
        sums[k + 2], sums[k + 3] = sums[k + 2] + s2, sums[k + 3] + s3
    for k in range(count - count % 4, count):
        x0, s0 = X[k, low:], 0.0
        for i in range(len(y)):
            s0 += x0[i] * y[i]
        sums[k] += s0


@_vectorised
def _add_by_site(sites: Ints, y: Floats, at_sites: Floats) -> None:
    site, total = sites[0], 0.0
    for i in range(len(y)):
        if sites[i] != site:
            at_sites[np.uint64(site)] += total
            site, total = sites[i], 0.0
        total += y[i]
    at_sites[site] += total


@_vectorised
def _predict(which: Ints, X: Floats, at_sites: Floats, beta: Floats, out: Floats) -> None:
    for low in range(0, len(which), 4 * _TILE):
        sites, part = which[low : low + 4 * _TILE], out[low : low + 4 * _TILE]
        for i in range(len(part)):
            part[i] = at_sites[np.uint64(sites[i])]
        _add_multiples(X, low, beta, len(X), part)


@_vectorised
def _collect(which: Ints, X: Floats, y: Floats, at_sites: Floats, sums: Floats) -> None:
    for low in range(0, len(which), 4 * _TILE):
        part = y[low : low + 4 * _TILE]
        _add_by_site(which[low:], part, at_sites)
        _add_products(X, low, part, len(X), sums)


@_vectorised
def _weigh(
    which: Ints,
    X: Floats,
    w: Floats,
    at_sites: Floats,
    by_site: Floats,
    gram: Floats,
    weighted: Floats,
) -> None:
    for low in range(0, len(which), _TILE):
        sites, part = which[low : low + _TILE], w[low : low + _TILE]
        _add_by_site(sites, part, at_sites)
        for k in range(len(X)):
            x, wx = X[k, low:], weighted[k, : len(part)]
            for i in range(len(part)):
                wx[i] = part[i] * x[i]
        for k in range(len(X)):
            _add_products(X, low, weighted[k, : len(part)], k + 1, gram[k])
        for i in range(len(part)):
            site = np.uint64(sites[i])
            for k in range(len(X)):
                by_site[site, k] += weighted[k, i]


# lower: the covariates' covariance, with half its diagonal.
@_vectorised
def _spread(
    which: Ints,
    X: Floats,
    at_sites: Floats,
    by_site: Floats,
    lower: Floats,
    out: Floats,
    room: Floats,
) -> None:
    for low in range(0, len(which), _TILE):
        sites, part = which[low : low + _TILE], out[low : low + _TILE]
        half = room[: len(part)]
        for i in range(len(part)):
            part[i] = at_sites[np.uint64(sites[i])]
        for k in range(len(X) - 1, -1, -1):
            for i in range(len(part)):
                half[i] = by_site[np.uint64(sites[i]), k]
            _add_multiples(X, low, lower[k], k + 1, half)
            x = X[k, low:]
            for i in range(len(part)):
                part[i] += 2 * x[i] * half[i]


@dataclass(frozen=True)
class Split:
    """A = GS + X.

    Attributes:
        sites: S.
        which: each row's place in S.
        columns: the nodes of the dense covariates, in order. S has no entries there.
        covariates: Xᵀ on those nodes.
    """

    sites: sp.csr_array
    which: Ints
    columns: Ints
    covariates: Floats

    @classmethod
    def of(cls, matrix: sp.csr_array, local: int) -> Self | None:
        """The split of rows whose coefficients are the nodes from `local` on, if it saves work."""
        count, size = matrix.shape
        if count < _LONG:
            return None
        counts = np.zeros(size - local, dtype=np.int64)
        _count_columns(index_array(matrix.indices), local, counts)
        split = cls.on(matrix, local + np.flatnonzero(counts >= _FILLED * count))
        if len(split.columns) and split.sites.shape[0] <= _REPEATED * count:
            tried = np.flatnonzero(split.which <= _TRIED * split.sites.shape[0])[: count // 8]
            if len(distinct_rows(matrix[tried])[0]) <= _REPEATED * len(tried):
                split = min(split, cls.on(matrix, split.columns[:0]), key=lambda s: s.work)
        return split if split.work <= _WORTHWHILE * _pair_count(matrix) else None

    @classmethod
    def on(cls, matrix: sp.csr_array, columns: Ints) -> Self:
        """The split that keeps these columns dense, if they vary within sites."""
        count, size = matrix.shape
        X = np.zeros((len(columns), count))
        if len(columns):
            place = np.full(size, -1, dtype=np.int64)
            place[columns] = np.arange(len(columns))
            indptr = np.zeros(count + 1, np.int64)
            indices, data = np.empty(matrix.nnz, np.int64), np.empty(matrix.nnz)
            given = index_array(matrix.indptr), index_array(matrix.indices)
            entries = np.require(matrix.data, float, ("C", "W"))
            _split(*given, entries, place, X, (indptr, indices, data))
            matrix = sp.csr_array((data[: indptr[-1]], indices[: indptr[-1]], indptr), matrix.shape)
        firsts, which = distinct_rows(matrix)
        # A covariate of the sites, such as the intercept, belongs with them.
        steady = np.array([_is_steady(x, firsts, which) for x in X], dtype=bool)
        own = sp.csr_array(X[np.ix_(steady, firsts)].T)
        own = sp.csr_array(
            (own.data, columns[steady][own.indices], own.indptr), (len(firsts), size)
        )
        for to, k in enumerate(np.flatnonzero(~steady)):
            X[to] = X[k]
        sites = sp.coo_array(matrix[firsts]), own.tocoo()  # A sum would drop stored zeros.
        places = np.hstack([part.coords for part in sites])
        whole = sp.csr_array((np.hstack([part.data for part in sites]), tuple(places)), own.shape)
        return cls(whole, which, columns[~steady], X[: (~steady).sum()])

    @property
    def work(self) -> float:
        """The time for AᵀWA, in sparse products."""
        p = len(self.columns)
        each = 1 + p / 2 + p * (p + 1) / 2 / _VECTORISED
        return _pair_count(self.sites) + p * self.sites.nnz / 2 + each * len(self.which)

    def times(self, x: Floats) -> Floats:
        """Ax."""
        out = np.empty(len(self.which))
        _predict(self.which, self.covariates, self.sites @ x, x[self.columns], out)
        return out

    def transposed_times(self, y: Floats) -> Floats:
        """Aᵀy."""
        at_sites, sums = np.zeros(self.sites.shape[0]), np.zeros(len(self.columns))
        _collect(self.which, self.covariates, np.ascontiguousarray(y), at_sites, sums)
        out = self.sites.T @ at_sites
        out[self.columns] = sums
        return out

    def gram(self, weights: Floats) -> tuple[Floats, Floats]:
        """The weight of each row of S; and AᵀWX, whose part XᵀWX is only a lower triangle."""
        count, p = self.sites.shape[0], len(self.columns)
        at_sites, by_site, gram = np.zeros(count), np.zeros((count, p)), np.zeros((p, p))
        weights, room = np.ascontiguousarray(weights), np.empty((p, _TILE))
        _weigh(self.which, self.covariates, weights, at_sites, by_site, gram, room)
        across = self.sites.T @ by_site
        across[self.columns] = gram
        return at_sites, across

    def variances(self, of_sites: Floats, across: Floats) -> Floats:
        """The diagonal of AΣAᵀ, from that of SΣSᵀ and from Σ's columns for the covariates."""
        out = np.empty(len(self.which))
        by_site, own = self.sites @ across, across[self.columns]
        own[np.diag_indices_from(own)] /= 2
        _spread(self.which, self.covariates, of_sites, by_site, own, out, np.empty(_TILE))
        return out


def _pair_count(matrix: sp.csr_array) -> float:
    lengths = np.diff(matrix.indptr).astype(float)
    return float(lengths @ (lengths + 1)) / 2
