"""The places at which rows see a field, and a basis for what can be seen from those."""

from dataclasses import dataclass
from typing import Self

import numpy as np
import scipy.sparse as sp
from scipy import linalg

from spdegmrf._types import Floats, Ints
from spdegmrf.inference.system.condensed import kernels
from spdegmrf.inference.system.rows import distinct_rows, index_array

#: A place with less than this share of its length outside the span of those before it would make K
#: ill-conditioned, so only that part of it is a functional.
_WEAK = 0.03
#: Below this share, that part is rounding error.
_ROUNDING = 1e-12
#: How many weights are sampled, to tell whether entries have changed their places.
_WITNESSES = 64


@dataclass(frozen=True)
class Products:
    """One term's part of each row of a matrix, as w ⊗ s: weights w over times, at one place s.

    Attributes:
        places: the distinct s, each with 1 as its largest entry.
        place: each row's, which is empty if the row lacks the term.
        indptr, times: where the w are not zero, in CSR form.
        weights: the positions of their values among the matrix's entries.
        witnesses, ratios: a sample of those, and the ratio of the next entry to each.
    """

    places: sp.csr_array
    place: Ints
    indptr: Ints
    times: Ints
    weights: Ints
    witnesses: Ints
    ratios: Floats

    @classmethod
    def of(cls, matrix: sp.csr_array, nodes: slice, size: int) -> Self | None:
        """For a term with `size` nodes at each time. None if a row changes place over time."""
        indices, data = index_array(matrix.indices), np.require(matrix.data, float, ("C", "W"))
        product, indptr, weights, *rest = kernels.split_rows(
            index_array(matrix.indptr), indices, data, nodes.start, nodes.stop, size
        )
        if not product:
            return None
        every = sp.csr_array(tuple(rest[::-1]), shape=(matrix.shape[0], size))
        firsts, place = distinct_rows(every)
        times = (indices[weights] - nodes.start) // size
        some = weights[:: 1 + len(weights) // _WITNESSES]
        some = some[~np.isin(some + 1, matrix.indptr)]
        both = (indices[[some, some + 1]] - nodes.start) // size
        some = some[both[0] == both[1]]
        return cls(every[firsts], place, indptr, times, weights, some, data[some + 1] / data[some])

    def agree(self, entries: Floats) -> bool:
        """Whether these entries are at the same places, as far as a sample of them shows."""
        weights = entries[self.witnesses]
        error = np.abs(entries[self.witnesses + 1] - self.ratios * weights)
        return not (error > 1e-9 * np.abs(weights)).any()

    @property
    def rows(self) -> Ints:
        """The row of each weight."""
        return np.repeat(np.arange(len(self.place)), np.diff(self.indptr))

    @property
    def span(self) -> int:
        """The most functionals that the places need."""
        count = int(np.count_nonzero(np.diff(self.places.indptr)))
        return min(count, len(np.unique(self.places.indices)))


@dataclass(frozen=True)
class Functionals:
    """Independent rows R, such that the places S are CR for a sparse C.

    Attributes:
        places: S.
        coefficients: C.
        nodes: those that the places touch.
        R: on those nodes.
        axes: orthonormal rows with the same span.
    """

    places: sp.csr_array
    coefficients: sp.csr_array
    nodes: Ints
    R: Floats
    axes: Floats

    @classmethod
    def spanning(cls, places: sp.csr_array) -> Self:
        """The places themselves or, if they are no fewer, the nodes that they touch."""
        nodes = np.unique(places.indices)
        S = sp.csr_array(places[:, nodes]).sorted_indices()
        if np.count_nonzero(np.diff(S.indptr)) < len(nodes):
            C, R, axes = _independent(S.toarray())
            if C.nnz <= 2 * S.nnz:
                return cls(places, C, nodes, R, axes)
        return cls(places, S, nodes, np.eye(len(nodes)), np.eye(len(nodes)))

    @property
    def count(self) -> int:
        return len(self.R)

    def find(self, places: sp.csr_array) -> Ints:
        """The position of each of some places among S, or −1."""
        known = self.places.shape[0]
        firsts, which = distinct_rows(sp.csr_array(sp.vstack([self.places, places], format="csr")))
        found = firsts[which[known:]]
        return np.where(found < known, found, -1)

    def span(self, X: Floats) -> bool:
        """Whether every row of X is a combination of the functionals, to rounding."""
        own = X[:, self.nodes]
        if np.count_nonzero(X) > np.count_nonzero(own):
            return False
        rest = own - (own @ self.axes.T) @ self.axes
        return bool((np.abs(rest) <= _ROUNDING * np.abs(own).max(axis=1, keepdims=True)).all())


def _independent(S: Floats) -> tuple[sp.csr_array, Floats, Floats]:
    """C, R and R's axes, by a pivoted QR decomposition."""
    axes, T, order = linalg.qr(S.T, mode="economic", pivoting=True)
    pivots = np.abs(np.diag(T))
    firm, rank = int((pivots > _WEAK).sum()), int((pivots > _ROUNDING).sum())
    C = np.eye(len(S), rank)
    C[firm:, :firm] = linalg.solve_triangular(T[:firm, :firm], T[:firm, firm:]).T
    C[firm:, firm:] = T[firm:rank, firm:].T
    C[np.abs(C) < _ROUNDING / 10] = 0.0
    R = np.vstack([S[order[:firm]], axes[:, firm:rank].T])
    return sp.csr_array(C[np.argsort(order)]), R, np.ascontiguousarray(axes[:, :rank].T)
