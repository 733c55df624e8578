"""The spatial side of a panel: the pattern on which sites meet, and the systems built on it.

A *site* is a row on the product's spatial nodes, followed by the steady nodes.
"""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from spdegmrf import linalg
from spdegmrf._types import Floats, Ints
from spdegmrf.inference.system.kernels import find_entry
from spdegmrf.inference.system.prior import FactoredPrior
from spdegmrf.inference.system.rows import index_array
from spdegmrf.inference.system.separable.copies import Copies
from spdegmrf.inference.system.separable.panel import Panel
from spdegmrf.linalg.backends import Backend
from spdegmrf.linalg.jit import kernel
from spdegmrf.model.precision import entry_keys, mirrored_entries, pattern_of


# For rows i of `first` and j of `second`, the CSR triple that takes a symmetric matrix on the
# pattern to their bilinear forms. An entry beyond the pattern is −1. With `same`, each pair is of
# a row with itself, and needs only half of its products.
@kernel
def _products(
    colptr: Ints,
    rowidx: Ints,
    first: tuple[Ints, Ints, Floats],
    second: tuple[Ints, Ints, Floats],
    i: Ints,
    j: Ints,
    same: bool,
) -> tuple[Floats, Ints, Ints]:
    indptr = np.zeros(len(i) + 1, np.int64)
    for k in range(len(i)):
        m, n = first[0][i[k] + 1] - first[0][i[k]], second[0][j[k] + 1] - second[0][j[k]]
        indptr[k + 1] = indptr[k] + (m * (m + 1) // 2 if same else m * n)
    data, entries, e = np.empty(indptr[-1]), np.empty(indptr[-1], np.int64), 0
    for k in range(len(i)):
        for a in range(first[0][i[k]], first[0][i[k] + 1]):
            for b in range(a if same else second[0][j[k]], second[0][j[k] + 1]):
                entries[e] = find_entry(colptr, rowidx, len(colptr), first[1][a], second[1][b])
                data[e] = first[2][a] * second[2][b] * (2.0 if same and a != b else 1.0)
                e += 1
    return data, entries, indptr


def _ones(matrix: sp.csr_array) -> sp.csr_array:
    return sp.csr_array((np.ones(matrix.nnz), matrix.indices, matrix.indptr), matrix.shape)


class SitePattern:
    """A lower triangle on a site's nodes: the priors', and every pair that shares a site.

    Attributes:
        space: how many of the nodes are the product's.
        rows, columns: each entry's.
        spatial, crossing, steady: the entries with two, one and none of the product's nodes.
        in_space: the positions among `spatial` of the entries of the product's spatial precision.
    """

    def __init__(self, panel: Panel, prior: FactoredPrior, sites: Sequence[sp.csr_array]) -> None:
        self.panel, self.space = panel, panel.product.inner.size
        self.size = size = self.space + len(panel.steady)
        inner = panel.product.inner.precision.pattern
        self.others = OtherTerms(panel, prior)
        _, i, j = self.others.among(panel.steady, panel.steady)
        steady = sp.csr_array((np.ones(len(i)), (i, j)), shape=(len(panel.steady),) * 2)
        union = sp.block_diag([_ones(sp.csr_array(inner)), steady], format="csr")
        for matrix in map(_ones, sites):
            union = union + matrix.T @ matrix
        lower = sp.csc_array(sp.tril(union, format="csc")).sorted_indices()
        self.lower = index_array(lower.indptr), index_array(lower.indices)
        self.keys = entry_keys(lower)
        self.columns, self.rows = np.divmod(self.keys, size)
        kind = (self.rows >= self.space).astype(int) + (self.columns >= self.space)
        self.spatial, self.crossing, self.steady = (np.flatnonzero(kind == k) for k in range(3))
        spatial_keys = self.columns[self.spatial] * self.space + self.rows[self.spatial]
        self.in_space = np.searchsorted(spatial_keys, entry_keys(inner))
        self.spatial_pattern = pattern_of(spatial_keys, self.space)

    def positions(self, rows: Ints, columns: Ints) -> Ints:
        return np.searchsorted(self.keys, columns * self.size + rows)

    def products(
        self, first: sp.csr_array, second: sp.csr_array, i: Ints, j: Ints, same: bool = False
    ) -> tuple[sp.csr_array, Ints]:
        """What takes a matrix on the pattern to pairs' forms in it; and the pairs beyond it."""
        left, right = (
            (index_array(A.indptr), index_array(A.indices), A.data) for A in (first, second)
        )
        data, entries, indptr = _products(*self.lower, left, right, i, j, same)
        missing = np.flatnonzero(entries < 0)
        entries[missing] = 0
        uncovered = np.unique(np.searchsorted(indptr, missing, side="right") - 1)
        return sp.csr_array((data, entries, indptr), shape=(len(i), len(self.keys))), uncovered


class OtherTerms:
    """The precision of all the nodes outside the product, within a `FactoredPrior`'s layout."""

    def __init__(self, panel: Panel, prior: FactoredPrior) -> None:
        parts = [np.empty((3, 0), np.int64)]
        for name, (axis, *_) in prior.axes.items():
            if name != panel.name:
                first = panel.model.components[name].nodes.start
                shifts = [[first], [first], [axis.stored.start]]
                parts.append(np.array(mirrored_entries(axis.field.precision.pattern)) + shifts)
        self._rows, self._columns, self._places = np.hstack(parts)
        self._size = panel.model.size

    def among(self, rows: Ints, columns: Ints) -> tuple[Ints, Ints, Ints]:
        """Where a block's entries are stored, with their rows and columns within it."""
        places = np.full((2, self._size), -1)
        places[0, rows], places[1, columns] = np.arange(len(rows)), np.arange(len(columns))
        i, j = places[0, self._rows], places[1, self._columns]
        entries = np.flatnonzero((i >= 0) & (j >= 0))
        return self._places[entries], i[entries], j[entries]


class SpatialSystems:
    """The analyses behind a preconditioner.

    The steady nodes are coupled to every temporal mode. They are solved for together with a few
    *layers*, mixtures of modes that hold nearly all of the field's response to them.

    Attributes:
        layers: how many there are.
        one: the analysis of a single spatial system.
    """

    def __init__(self, pattern: SitePattern, layers: int, backend: Backend) -> None:
        self.pattern, self._backend, panel = pattern, backend, pattern.panel
        self._inner = panel.product.inner
        self.layers = min(layers, panel.product.outer.size) if len(panel.steady) else 0
        self.one = linalg.analyse(pattern.spatial_pattern, backend=backend)

    @property
    def _constraints(self) -> sp.csr_array:
        C = self._inner.constraints
        return sp.csr_array((0, self._inner.size)) if C is None else sp.csr_array(C)

    def _copies(self, count: int) -> Copies:
        anchors = np.asarray(self._inner.anchors, np.int64)
        pattern, order = self.pattern.spatial_pattern, self.one.permutation
        return Copies(pattern, self._constraints, anchors, count, self._backend, order)

    @cached_property
    def modes(self) -> Copies:
        return self._copies(self.pattern.panel.product.outer.size)

    @cached_property
    def single(self) -> Copies:
        return self._copies(1)

    @cached_property
    def lone_layers(self) -> Copies:
        """The layers, with the steady nodes held fixed."""
        return self._copies(self.layers)

    @cached_property
    def joint_entries(self) -> tuple[Ints, Ints, Ints, Ints]:
        """Those of the joint system: keys, the site entries behind them, and their rows' and
        columns' layers. The steady nodes count as one more layer."""
        pattern, q, parts = self.pattern, self.layers, []
        size, rows, columns = pattern.space, pattern.rows, pattern.columns
        i, j, place = mirrored_entries(pattern.spatial_pattern)

        def add(r: Ints, c: Ints, entries: Ints, below: int, above: int) -> None:
            r, c = r % size if below < q else r - size, c % size if above < q else c - size
            keys = (c + above * size) * self.joint_size + r + below * size
            parts.append([keys, entries, np.full(len(keys), below), np.full(len(keys), above)])

        for layer in range(q):
            add(rows[pattern.spatial], columns[pattern.spatial], pattern.spatial, layer, layer)
            add(rows[pattern.crossing], columns[pattern.crossing], pattern.crossing, q, layer)
            for above in range(layer):
                add(i, j, pattern.spatial[place], layer, above)
        add(rows[pattern.steady], columns[pattern.steady], pattern.steady, q, q)
        keys, entries, below, above = np.hstack(parts)
        order = np.argsort(keys)
        return keys[order], entries[order], below[order], above[order]

    @property
    def joint_size(self) -> int:
        return self.layers * self.pattern.space + len(self.pattern.panel.steady)

    @cached_property
    def joint(self) -> Copies:
        """The layers, and then the steady nodes."""
        panel, q, size = self.pattern.panel, self.layers, self.pattern.space
        C = sp.block_diag([*q * [self._constraints], panel.constraints_on(panel.steady)], "csr")
        anchors = np.append(
            np.arange(q)[:, None] * size + np.asarray(self._inner.anchors, np.int64),
            q * size + np.flatnonzero(np.isin(panel.steady, panel.model.anchors)),
        )
        pattern = pattern_of(self.joint_entries[0], self.joint_size)
        return Copies(pattern, sp.csr_array(C), anchors, 1, self._backend)
