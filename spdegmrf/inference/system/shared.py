"""The rows of a long table, split so that those which share a site or a pattern share their work.

Row i is S[which[i]] + Xᵢ. S holds each distinct row once, without the covariates that differ from
row to row, and X holds those as dense columns. With G the indicator matrix of `which`,

    AᵀWA = Sᵀ diag(Gᵀw) S + Sᵀ(GᵀWX) + (GᵀWX)ᵀS + XᵀWX,

so a row costs nothing for the nodes that it touches, and its covariates are read in vectors.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Self

import numpy as np
import scipy.sparse as sp

from spdegmrf._types import Floats, Ints
from spdegmrf.inference.system import shared_kernels as kernels
from spdegmrf.inference.system.rows import Factored, distinct_rows, index_array
from spdegmrf.linalg import passes

#: A shorter table takes less time than splitting it would.
_LONG = 4096
#: A covariate is kept dense if it is present in this share of the rows.
_FILLED = 0.25
#: Rows are shared whole if at most this share of them are distinct, which is tried on a part of
#: the sites first; and a split is kept if it leaves at most this share of the work.
_REPEATED, _TRIED, _WORTHWHILE = 0.25, 1 / 32, 0.6
#: How many dense products take the time of a sparse one.
_VECTORISED = 8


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
        kernels.count_columns(index_array(matrix.indices), local, counts)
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
            given = index_array(matrix.indptr), index_array(matrix.indices), place
            indptr = np.zeros(count + 1, np.int64)
            passes.in_parts(kernels.count_rest, count, *given, indptr[1:])
            np.cumsum(indptr, out=indptr)
            rest = indptr, np.empty(indptr[-1], np.int64), np.empty(indptr[-1])
            entries = np.require(matrix.data, float, ("C", "W"))
            passes.in_parts(kernels.split, count, *given, entries, X, rest)
            matrix = sp.csr_array(rest[::-1], matrix.shape)
        firsts, which = distinct_rows(matrix)
        # A covariate of the sites, such as the intercept, belongs with them.
        steady = np.array([kernels.is_steady(x, firsts, which) for x in X], dtype=bool)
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

    def _summed(self, function: Callable[[int, int, Floats], None], *shape: int) -> Floats:
        def over(part: slice) -> Floats:
            sums = np.zeros(shape)
            function(part.start, part.stop, sums)
            return sums

        # A part must have more rows than there are sites, for each of which it has its own sums.
        count = len(self.which)
        found = passes.each(over, passes.parts(count, 2 * self.sites.shape[0]), count)
        return sum(found[1:], found[0])

    def _filled(self, function: Callable[[int, int, Floats], None]) -> Floats:
        out = np.empty(len(self.which))
        passes.in_parts(function, len(out), out)
        return out

    def factored(self) -> Factored | None:
        """[G, Xᵀ] and S above the covariates' nodes, unless S has nearly as many rows as A."""
        count, size = len(self.which), self.sites.shape[1]
        if self.sites.shape[0] > _REPEATED * count:
            return None
        inner = sp.vstack([self.sites, sp.eye_array(size, format="csr")[self.columns]], "csr")
        return Factored(np.arange(count + 1), self.which, np.ones(count), self.covariates, inner)

    def times(self, x: Floats) -> Floats:
        """Ax."""
        given = self.which, self.covariates, self.sites @ x, x[self.columns]
        return self._filled(lambda first, last, out: kernels.predict(first, last, *given, out))

    def transposed_times(self, y: Floats) -> Floats:
        """Aᵀy."""
        count, given = self.sites.shape[0], (self.which, self.covariates, np.ascontiguousarray(y))
        sums = self._summed(
            lambda first, last, to: kernels.collect(first, last, *given, to[:count], to[count:]),
            count + len(self.columns),
        )
        out = self.sites.T @ sums[:count]
        out[self.columns] = sums[count:]
        return out

    def gram(self, weights: Floats) -> tuple[Floats, Floats]:
        """The weight of each row of S; and AᵀWX, whose part XᵀWX is only a lower triangle."""
        count, p = self.sites.shape[0], len(self.columns)
        given = self.which, self.covariates, np.ascontiguousarray(weights)
        sums = self._summed(
            lambda first, last, to: kernels.weigh(first, last, *given, to, np.empty(kernels.TILE)),
            count + p,
            p + 1,
        )
        across = (self.sites.T @ sums[:count])[:, :p]
        across[self.columns] = sums[count:, :p]
        return sums[:count, p].copy(), across

    def variances(self, of_sites: Floats, across: Floats) -> Floats:
        """The diagonal of AΣAᵀ, from that of SΣSᵀ and from Σ's columns for the covariates."""
        lower = across[self.columns] * (2 - np.eye(len(self.columns)))
        given = self.which, self.covariates, of_sites, self.sites @ (2 * across), lower
        return self._filled(
            lambda first, last, out: kernels.spread(
                first, last, *given, out, np.empty(kernels.TILE)
            )
        )


def _pair_count(matrix: sp.csr_array) -> float:
    lengths = np.diff(matrix.indptr).astype(float)
    return float(lengths @ (lengths + 1)) / 2
