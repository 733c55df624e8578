"""The variance of any row: that of its kriged part, from the kept blocks, and that of e."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from spdegmrf import linalg
from spdegmrf._types import Bools, Floats, Ints
from spdegmrf.inference.system import kernels as sparse_kernels
from spdegmrf.inference.system.condensed import kernels
from spdegmrf.inference.system.condensed.blocks import Pairs, Pieces
from spdegmrf.inference.system.condensed.kriging import Residual
from spdegmrf.inference.system.condensed.places import Products
from spdegmrf.inference.system.rows import Filled, Rows, index_array
from spdegmrf.model.precision import entry_keys

#: Rows with more nodes than this are solved for, as their pairs would flood the pattern.
_LONG_ROW = 300
#: The most values in a temporary array.
_BATCH_ENTRIES = 1_000_000


class PriorVariances:
    """The diagonal of SQ⁻¹Sᵀ, for one pattern of Q and one structure of S."""

    def __init__(self, pattern: sp.csc_array, S: sp.csr_array) -> None:
        self._S, self._whole = S, pattern
        self._solved = np.diff(S.indptr).max() > _LONG_ROW
        if not self._solved:
            own, ones = (
                type(M)((np.ones(M.nnz), M.indices, M.indptr), M.shape) for M in (pattern, S)
            )
            self._whole = sp.csc_array(own + sp.tril(ones.T @ ones, format="csc")).sorted_indices()
            counts = np.diff(S.indptr).astype(np.int64)
            pairs = np.empty((counts * (counts + 1) // 2).sum(), dtype=np.int64)
            colptr, rowidx = index_array(self._whole.indptr), index_array(self._whole.indices)
            rows = index_array(S.indptr), index_array(S.indices)
            sparse_kernels.find_pairs(colptr, rowidx, S.shape[1], *rows, pairs)
            self._layout = colptr, S.shape[1], pairs, *rows
        self._positions = np.searchsorted(entry_keys(self._whole), entry_keys(pattern))
        self._analysis = linalg.analyse(self._whole)

    def __call__(self, Q: Floats, entries: Floats) -> Floats:
        values = np.zeros(self._whole.nnz)
        values[self._positions] = Q
        factor = self._analysis.factor(values)
        if not self._solved:
            inverse = np.require(factor.selected_inverse(), float, ("C", "W"))
            return sparse_kernels.row_variances(*self._layout, entries, inverse)
        S = sp.csr_array((entries, self._S.indices, self._S.indptr), shape=self._S.shape)
        step = max(1, _BATCH_ENTRIES // S.shape[1])
        batches = (S[low : low + step].toarray().T for low in range(0, S.shape[0], step))
        return np.concatenate([(factor.solve_lower(b) ** 2).sum(axis=0) for b in batches])


@dataclass(frozen=True, eq=False)
class NewPlaces:
    """One term's part of the rows at places that are not the data's, where e is not zero.

    Attributes:
        products: that part, for every row.
        new: those among its places.
        patterns: those of Q_time and Q_space.
    """

    products: Products
    new: Ints
    patterns: tuple[sp.csc_array, sp.csc_array]

    @cached_property
    def places(self) -> sp.csr_array:
        return self.products.places[self.new]

    @cached_property
    def _priors(self) -> tuple[PriorVariances, PriorVariances]:
        own, (time, space) = self.products, self.patterns
        shape = len(own.place), time.shape[0]
        weights = sp.csr_array((np.ones(len(own.times)), own.times, own.indptr), shape=shape)
        return PriorVariances(time, weights), PriorVariances(space, self.places)

    def variances(self, residual: Residual, entries: Floats, kriging: Floats) -> Floats:
        """(wᵀQ_time⁻¹w)(sᵀQ_space⁻¹s − gᵀKg) for each row, where g holds s's `kriging` weights."""
        own, (time, space) = self.products, self._priors
        assert own.agree(entries), "These entries are not at the places that were mapped."
        left = np.zeros(own.places.shape[0])
        left[self.new] = space(residual.space, self.places.data)
        left[self.new] -= np.einsum("ij,ij->i", kriging @ residual.K, kriging)
        return time(residual.time, entries[own.weights]) * np.maximum(left, 0.0)[own.place]

    def holds(self, rows: Ints) -> Bools:
        return np.isin(self.products.place[rows], self.new)


@dataclass(frozen=True)
class BlockRows(Rows):
    """Rows as pieces on the reduced model's blocks.

    Their entries must be those that were mapped, but for a factor on each time of each term of
    each row.

    Attributes:
        pieces: the pieces.
        new: for each condensed term that they see at new places, those.
        links: the pairs of blocks that share a row.
        kept: whether the system keeps the covariances of all those.
    """

    pieces: Pieces
    new: Mapping[str, NewPlaces]
    links: Ints
    kept: bool

    @property
    def covered(self) -> bool:
        return self.kept


@dataclass(frozen=True)
class InBlocks:
    """A `Covariance`: the reduced one's in pairs of blocks, and e's.

    Attributes:
        pairs, values: those pairs, and their covariances.
        reduced: the reduced one's diagonal.
        residuals: e, for each condensed term.
        nodes: those terms' own in the model.
        traces: for each term, the reduced one on its pattern; or, if it is condensed, the partial
            traces against K⁻¹ and against Q_time.
    """

    pairs: Pairs
    values: Floats
    reduced: Floats
    residuals: Mapping[str, Residual]
    nodes: Mapping[str, slice]
    traces: Mapping[str, tuple[Floats, ...]]

    def diagonal(self) -> Floats:
        """The functionals' covariance is taken to have the same shape at every time."""
        plain = self.pairs.blocks.plain
        out = np.empty(max(own.stop for own in (*self.nodes.values(), *(p[0] for p in plain))))
        for whole, reduced in plain:
            out[whole] = self.reduced[reduced]
        for name, residual in self.residuals.items():
            B, fields = residual.B, out[self.nodes[name]].reshape(len(residual.in_time), -1)
            own, (j, i) = self.pairs.own(self.values, name), np.triu_indices(B.shape[1])
            sizes, typical = own[:, i == j].sum(axis=1), np.empty(residual.K.shape)
            typical[i, j] = typical[j, i] = (1 / sizes) @ own / len(sizes)
            in_space = np.array([residual.in_space, np.einsum("ij,ij->i", B @ typical, B)])
            fields[:] = np.column_stack([residual.in_time, sizes]) @ in_space
        return out

    def variances(self, rows: Rows, entries: Floats) -> Floats:
        assert isinstance(rows, BlockRows)
        kriging, every = self._kriging(rows), np.arange(len(rows.indptr) - 1)
        pieces = rows.pieces.filled(entries, list(kriging.values()))
        out = self._of_pieces(pieces, pieces, every, every, same=True)
        for name, new in rows.new.items():
            out += new.variances(self.residuals[name], entries, kriging[name])
        return out

    def between(self, first: Filled, second: Filled, i: Ints, j: Ints) -> Floats:
        (left, u), (right, v) = first, second
        assert isinstance(left, BlockRows) and isinstance(right, BlockRows)
        a, b = (
            rows.pieces.filled(entries, list(self._kriging(rows).values()))
            for rows, entries in ((left, u), (right, v))
        )
        out = self._of_pieces(a, b, i, j, same=False)
        for name in left.new.keys() & right.new.keys():
            out[left.new[name].holds(i) & right.new[name].holds(j)] = np.nan
        return out

    def _kriging(self, rows: BlockRows) -> dict[str, Floats]:
        return {name: new.places @ self.residuals[name].B for name, new in rows.new.items()}

    def _of_pieces(
        self, first: kernels.Pieces, second: kernels.Pieces, i: Ints, j: Ints, same: bool
    ) -> Floats:
        layout, rows = (
            (self.pairs.blocks.starts, self.pairs.layout),
            (index_array(i), index_array(j)),
        )
        out, kept = kernels.pair_covariances(*layout, self.values, first, second, rows, same)
        return np.where(kept, out, np.nan)
