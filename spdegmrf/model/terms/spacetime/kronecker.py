"""Fields made from other fields: Kronecker products, and constraints built into a basis."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import breadth_first_order, connected_components

from spdegmrf._types import Floats, Ints
from spdegmrf.model.precision import (
    Field,
    Kronecker,
    Precision,
    entry_keys,
    mirrored_entries,
    pattern_of,
)
from spdegmrf.model.terms.time.bridge import solved


def kronecker(outer: Field, inner: Field, loadings: sp.csr_array | None = None) -> Field:
    """Copies of `inner`, one after another, that covary as the proper, unconstrained `outer`."""
    copies, constraints = outer.size, None
    if inner.constraint_count:
        constraints = sp.csr_array(sp.kron(sp.eye_array(copies), inner.constraints, format="csr"))
    anchors = (np.arange(copies)[:, None] * inner.size + inner.anchors).ravel()
    hypers = (*inner.hypers, *outer.hypers)
    return Field(
        Kronecker(outer, inner, loadings), hypers, constraints, anchors, copies * inner.flat
    )


def row_products(left: sp.csr_array, right: sp.csr_array) -> sp.csr_array:
    """The matrix whose row i is left[i] ⊗ right[i]."""
    outer = left.tocoo()
    inner = right[outer.row].tocoo()
    columns = outer.col[inner.row].astype(np.int64) * right.shape[1] + inner.col
    entries = (outer.data[inner.row] * inner.data, (outer.row[inner.row], columns))
    return sp.csr_array(entries, shape=(left.shape[0], left.shape[1] * right.shape[1]))


class _InBasis:
    """ZᵀQZ, the precision of z when x = Zz, for a Z that spans the constrained subspace."""

    def __init__(self, precision: Precision, Z: sp.csr_array, log_gram: float) -> None:
        self._precision, self._log_gram = precision, log_gram
        i, j, place = mirrored_entries(precision.pattern)
        left = Z[i].tocoo()
        right = Z[j[left.row]].tocoo()
        rows, size = left.col[right.row], Z.shape[1]
        lower = rows >= right.col
        keys = right.col[lower].astype(np.int64) * size + rows[lower]
        keys, target = np.unique(keys, return_inverse=True)
        source, weight = place[left.row[right.row]], left.data[right.row] * right.data
        self.pattern = pattern_of(keys, size)
        self._map = sp.csr_array(
            (weight[lower], (target, source[lower])), shape=(len(keys), precision.pattern.nnz)
        )

    def values(self, params: Floats) -> Floats:
        return self._map @ self._precision.values(params)

    def derivatives(self, params: Floats, weights: Floats) -> Floats:
        return self._precision.derivatives(params, weights @ self._map)

    def logdet(self, params: Floats, gradient: bool) -> tuple[float, Floats | None]:
        value, slope = self._precision.logdet(params, gradient)
        return value + self._log_gram, slope


@dataclass(frozen=True)
class Rebased:
    """A field z, and the matrix that turns it into the field that was asked for: x = basis @ z."""

    field: Field
    basis: sp.csr_array

    @property
    def parameters(self) -> int:
        return len(self.field.hypers)

    @cached_property
    def _entries(self) -> tuple[Ints, Ints, Ints]:
        return mirrored_entries(self.field.precision.pattern)

    def among(self, params: Floats, chosen: Ints) -> Floats:
        """The covariance of some of x, if z is proper and unconstrained."""
        rows, (i, j, entry) = self.basis[chosen], self._entries
        return rows @ solved(self.field.precision.values(params)[entry], i, j, rows.toarray().T)


def unchanged(field: Field) -> Rebased:
    return Rebased(field, sp.eye_array(field.size, format="csr"))


def unconstrained(field: Field) -> Rebased:
    """The same distribution with no constraints or anchors, where a sparse basis allows it.

    The vectors with Σ cᵢxᵢ = 0 are spanned by eᵢ/cᵢ − eⱼ/cⱼ over the edges (i, j) of any spanning
    tree, and then |ZᵀZ| = Σc² / Πc². A tree within Q's own graph keeps ZᵀQZ local. A field with
    flat directions, or with constraints that overlap, is left as it is.
    """
    if field.constraints is None or field.flat:
        return unchanged(field)
    C, n = sp.csr_array(field.constraints, copy=True), field.size
    C.eliminate_zeros()
    if len(np.unique(C.indices)) < C.nnz:
        return unchanged(field)
    parent, c = np.full(n, -1), np.ones(n)
    c[C.indices], kept = C.data, np.ones(n, dtype=bool)
    links = sp.csr_array(pattern_of(entry_keys(field.precision.pattern), n))
    for nodes in np.split(C.indices, C.indptr[1:-1]):
        parents = _spanning_tree(links[nodes][:, nodes])
        parent[nodes], kept[nodes] = nodes[np.maximum(parents, 0)], parents >= 0
    own = np.flatnonzero(kept)
    paired = np.flatnonzero(parent[own] >= 0)
    rows, columns = np.append(own, parent[own[paired]]), np.append(np.arange(len(own)), paired)
    signs = np.repeat([1.0, -1.0], [len(own), len(paired)])
    Z = sp.csr_array((signs / c[rows], (rows, columns)), shape=(n, len(own)))
    log_gram = np.log((C * C).sum(axis=1)).sum() - np.log(C.data**2).sum()
    return Rebased(Field(_InBasis(field.precision, Z, float(log_gram)), field.hypers), Z)


def _spanning_tree(links: sp.csr_array) -> Ints:
    """Each node's parent, negative at the root. Separate components are first joined in a chain."""
    count, part = connected_components(links, directed=False)
    if count > 1:
        heads = np.unique(part, return_index=True)[1]
        links = links + sp.csr_array((np.ones(count - 1), (heads[1:], heads[:-1])), links.shape)
    return breadth_first_order(links, links.shape[0] // 2, directed=False)[1]
