"""The sparsity pattern of H = Q + AᵀWA, and the maps that scatter values into it."""

import weakref
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Self

import numpy as np
import scipy.sparse as sp

from spdegmrf._types import Floats, Ints
from spdegmrf.inference.system import kernels
from spdegmrf.inference.system.rows import Factored, Filled, Rows, index_array
from spdegmrf.inference.system.shared import Split
from spdegmrf.model.latent import LatentModel
from spdegmrf.model.precision import entry_keys


@dataclass(frozen=True)
class Pattern:
    """A lower triangle whose nodes from `local` on are present in every column."""

    colptr: Ints
    rowidx: Ints
    local: int

    @classmethod
    def covering(cls, model: LatentModel, matrices: Sequence[sp.csr_array]) -> Self:
        """Q's pattern, and every pair of nodes that share a row of one of the matrices."""
        n, dense = model.size, model.dense
        local = n - dense
        union = model.pattern[:local, :local]
        for matrix in matrices:
            ones = sp.csr_array((np.ones(matrix.nnz), matrix.indices, matrix.indptr), matrix.shape)
            ones = ones[:, :local]
            if ones.nnz and np.diff(ones.indptr).max() > 1:
                union = union + sp.tril(ones.T @ ones, format="csc")
        union.sort_indices()

        counts = np.concatenate([np.diff(union.indptr) + dense, np.arange(dense, 0, -1)])
        colptr = index_array(np.concatenate([[0], np.cumsum(counts)]))
        rowidx = np.arange(colptr[-1]) - np.repeat(colptr[1:] - n, counts)
        columns = np.repeat(np.arange(local), np.diff(union.indptr))
        rowidx[np.arange(union.nnz) + dense * columns] = union.indices
        return cls(colptr, rowidx, local)

    @property
    def size(self) -> int:
        return len(self.colptr) - 1

    @property
    def diagonal(self) -> Ints:
        return self.colptr[:-1]

    def matrix(self) -> sp.csc_array:
        ones = np.ones(len(self.rowidx))
        return sp.csc_array((ones, self.rowidx, self.colptr), shape=(self.size,) * 2)

    def positions(self, inner: sp.csc_array) -> Ints:
        """Where the entries of a pattern that lies inside this one are."""
        return np.searchsorted(entry_keys(self.matrix()), entry_keys(inner))


@dataclass(frozen=True)
class PatternRows(Rows):
    """Rows with the place in a pattern of each pair of nodes that share one."""

    pattern: Pattern

    @staticmethod
    def of(matrix: sp.csr_array, pattern: Pattern, split: Split | None = None) -> "PatternRows":
        """Given the matrix's `split`, rows that have a site in common share their work."""
        arrays = pattern.size, index_array(matrix.indptr), index_array(matrix.indices), pattern
        if split is None:
            return PatternRows(*arrays)
        return _SharedRows(*arrays, matrix.data, _Placed(split, pattern))

    @cached_property
    def pairs(self) -> Ints:
        pattern, indptr, indices = self.pattern, self.indptr, self.indices
        counts = np.diff(np.concatenate([[0], np.cumsum(indices < pattern.local)])[indptr])
        pairs = np.empty((counts * (counts + 1) // 2).sum(), dtype=np.int64)
        kernels.find_pairs(pattern.colptr, pattern.rowidx, pattern.local, indptr, indices, pairs)
        return pairs

    @property
    def covered(self) -> bool:
        """Whether the pattern holds every pair of nodes that share a row."""
        return bool(self.pairs.min(initial=0) >= 0)

    def add_gram(self, entries: Floats, weights: Floats, values: Floats) -> None:
        """values += AᵀWA, on the pattern."""
        colptr, local = self.pattern.colptr, self.pattern.local
        kernels.add_gram(
            colptr, local, self.pairs, self.indptr, self.indices, entries, weights, values
        )

    def variances(self, entries: Floats, covariance: Floats) -> Floats:
        """The diagonal of AΣAᵀ, from Σ on the pattern."""
        colptr, local = self.pattern.colptr, self.pattern.local
        return kernels.row_variances(
            colptr, local, self.pairs, self.indptr, self.indices, entries, covariance
        )


class _Placed:
    """A split, with the places in a pattern of its sites' pairs and of its covariates' columns."""

    def __init__(self, split: Split, pattern: Pattern) -> None:
        self.split, self.sites = split, PatternRows.of(split.sites, pattern)
        nodes = np.arange(pattern.size)[:, None]
        first, last = np.minimum(nodes, split.columns), np.maximum(nodes, split.columns)
        self.across = pattern.colptr[first + 1] - pattern.size + last


@dataclass(frozen=True)
class _SharedRows(PatternRows):
    """The rows of a long table, which are split for the `entries` of their own matrix.

    Other entries, as of a term that θ scales, are split when first seen. They must not then change.
    """

    entries: Floats
    placed: _Placed
    others: dict[int, _Placed] = field(default_factory=dict)

    def _for(self, entries: Floats) -> _Placed:
        if entries is self.entries:
            return self.placed
        if id(entries) not in self.others:
            split = Split.on(self.matrix(entries), self.placed.split.columns)
            self.others[id(entries)] = _Placed(split, self.pattern)
            weakref.finalize(entries, self.others.pop, id(entries), None)
        return self.others[id(entries)]

    @property
    def covered(self) -> bool:
        return self.placed.sites.covered

    def factored(self, entries: Floats) -> Factored:
        return self._for(entries).split.factored() or super().factored(entries)

    def times(self, entries: Floats, x: Floats) -> Floats:
        return self._for(entries).split.times(x)

    def transposed_times(self, entries: Floats, y: Floats) -> Floats:
        return self._for(entries).split.transposed_times(y)

    def add_gram(self, entries: Floats, weights: Floats, values: Floats) -> None:
        placed = self._for(entries)
        of_sites, across = placed.split.gram(weights)
        placed.sites.add_gram(placed.split.sites.data, of_sites, values)
        np.add.at(values, placed.across.ravel(), across.ravel())

    def variances(self, entries: Floats, covariance: Floats) -> Floats:
        placed = self._for(entries)
        of_sites = placed.sites.variances(placed.split.sites.data, covariance)
        return placed.split.variances(of_sites, covariance[placed.across])


@dataclass(frozen=True)
class OnPattern:
    """A `Covariance` that is known at the entries of a pattern, which the rows bring with them."""

    values: Floats
    of_nodes: Floats

    def diagonal(self) -> Floats:
        return self.of_nodes

    def variances(self, rows: Rows, entries: Floats) -> Floats:
        assert isinstance(rows, PatternRows)
        return rows.variances(entries, self.values)

    def between(self, first: Filled, second: Filled, i: Ints, j: Ints) -> Floats:
        left, right = ((rows.indptr, rows.indices, entries) for rows, entries in (first, second))
        return kernels.pair_covariances(*self._with_pattern(first[0]), left, right, i, j)

    def times_rows(self, rows: Rows, entries: Floats, part: slice) -> Floats:
        """AΣ at A's own entries, for a run of its rows."""
        indptr = rows.indptr[part.start : part.stop + 1]
        own = slice(indptr[0], indptr[-1])
        *pattern, values = self._with_pattern(rows)
        A = indptr - indptr[0], rows.indices[own], entries[own]
        return kernels.row_covariances(*pattern, *A, values)

    def _with_pattern(self, rows: Rows) -> tuple[Ints, Ints, int, Floats]:
        assert isinstance(rows, PatternRows)
        return rows.pattern.colptr, rows.pattern.rowidx, rows.pattern.local, self.values
