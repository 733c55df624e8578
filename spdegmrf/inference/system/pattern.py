"""The sparsity pattern of H = Q + AᵀWA, and the maps that scatter values into it."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
import scipy.sparse as sp

from spdegmrf._types import Floats, Ints
from spdegmrf.inference.system import kernels
from spdegmrf.inference.system.rows import Filled, Rows, index_array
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
    pairs: Ints

    @classmethod
    def of(cls, matrix: sp.csr_array, pattern: Pattern) -> Self:
        indptr, indices = index_array(matrix.indptr), index_array(matrix.indices)
        counts = np.diff(np.concatenate([[0], np.cumsum(indices < pattern.local)])[indptr])
        pairs = np.empty((counts * (counts + 1) // 2).sum(), dtype=np.int64)
        kernels.find_pairs(pattern.colptr, pattern.rowidx, pattern.local, indptr, indices, pairs)
        return cls(pattern.size, indptr, indices, pattern, pairs)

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


@dataclass(frozen=True)
class OnPattern:
    """A `Covariance` that is known at the entries of a pattern, which the rows bring with them."""

    values: Floats
    of_nodes: Floats

    def diagonal(self) -> Floats:
        return self.of_nodes

    def variances(self, rows: Rows, entries: Floats) -> Floats:
        assert isinstance(rows, PatternRows)
        colptr, local = rows.pattern.colptr, rows.pattern.local
        return kernels.row_variances(
            colptr, local, rows.pairs, rows.indptr, rows.indices, entries, self.values
        )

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
