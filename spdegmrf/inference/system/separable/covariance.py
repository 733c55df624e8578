"""M⁻¹ as a short sum of products of a matrix in space and a matrix over time.

A row's variance is then the dot product of some *features* of its site with some of its time. So
the work for each site, and for each time, is done once.
"""

from dataclasses import dataclass, field, replace
from functools import cache, cached_property
from typing import Self

import numpy as np
import scipy.sparse as sp

from spdegmrf._types import Floats, Ints
from spdegmrf.inference.system.prior import FactoredPrior
from spdegmrf.inference.system.rows import Filled, Rows, index_array
from spdegmrf.inference.system.separable.modes import Modes
from spdegmrf.inference.system.separable.panel import Parted, distinct_pairs
from spdegmrf.inference.system.separable.sites import SitePattern
from spdegmrf.inference.system.separable.time_effects import TimeEffects
from spdegmrf.linalg.jit import kernel
from spdegmrf.model.precision import entry_keys, trace_weights

#: One matrix product for all sites and times is the faster, up to this many of them to a row.
_CELLS_A_ROW = 6
#: The most values in a temporary array.
_BATCH_ENTRIES = 4_000_000


@kernel(fastmath=True)
def paired_dots(left: Floats, right: Floats, i: Ints, j: Ints) -> Floats:
    """The dot product of each `left[i]` with `right[j]`."""
    out = np.empty(len(i))
    for k in range(len(i)):
        a, b, total = i[k], j[k], 0.0
        for c in range(left.shape[1]):
            total += left[a, c] * right[b, c]
        out[k] = total
    return out


# Each row of `forms`, and then the lower triangle of the outer product of that row of `shapes`.
@kernel
def _with_products(forms: Floats, shapes: Floats) -> Floats:
    first, width = forms.shape[1], shapes.shape[1]
    out = np.empty((len(forms), first + width * (width + 1) // 2))
    for s in range(len(out)):
        for c in range(first):
            out[s, c] = forms[s, c]
        for i in range(width):
            start, value = first + i * (i + 1) // 2, shapes[s, i]
            for j in range(i + 1):
                out[s, start + j] = value * shapes[s, j]
    return out


# What each row of `known` is multiplied by in `entries`, or NaN if it is not a multiple.
@kernel
def _multiples(indptr: Ints, known: Floats, entries: Floats) -> Floats:
    out = np.empty(len(indptr) - 1)
    for i in range(len(out)):
        both, old, new = 0.0, 1e-300, 0.0
        for a in range(indptr[i], indptr[i + 1]):
            both, old = both + known[a] * entries[a], old + known[a] * known[a]
            new += entries[a] * entries[a]
        out[i] = both / old if both * both / old >= (1 - 1e-13) * new else np.nan
    return out


@dataclass(frozen=True)
class PanelRows(Rows):
    """Rows with the `entries` that they came with, `parted` into sites and times if possible."""

    entries: Floats
    parted: Parted | None
    pattern: SitePattern
    #: What each row's variance is multiplied by.
    ratios: Floats | None = None

    @classmethod
    def of(cls, matrix: sp.csr_array, pattern: SitePattern, parted: Parted | None = None) -> Self:
        arrays = index_array(matrix.indptr), index_array(matrix.indices)
        entries = np.require(matrix.data, float, ("C", "W"))
        return cls(matrix.shape[1], *arrays, entries, parted or pattern.panel.part(matrix), pattern)

    @cached_property
    def _products(self) -> tuple[sp.csr_array, Ints]:
        assert self.parted is not None
        sites, every = self.parted.sites, np.arange(self.parted.sites.shape[0])
        return self.pattern.products(sites, sites, every, every, same=True)

    @property
    def products(self) -> sp.csr_array:
        """Takes a matrix on the pattern to each site's quadratic form in it."""
        return self._products[0]

    @property
    def covered(self) -> bool:
        return self.parted is not None and not len(self._products[1])

    def times_variances(self, ratios: Floats) -> "PanelRows":
        found = replace(self, ratios=ratios)
        vars(found)["_products"] = self._products
        return found

    def filled(self, entries: Floats) -> tuple["PanelRows", Floats]:
        """Rows whose multiples have these entries, and those multiples."""
        ones = np.ones(len(self.indptr) - 1)
        if entries is self.entries:
            return self, ones
        multiples = _multiples(self.indptr, self.entries, entries)
        if np.isnan(multiples).any():
            return PanelRows.of(self.matrix(entries), self.pattern), ones
        return self, multiples


@cache
def _triangle(size: int) -> tuple[Ints, Ints]:
    rows, columns = np.tril_indices(size)
    return rows, columns


def _pairs(left: Floats, right: Floats, doubled: bool) -> Floats:
    """The lower triangle of each row's outer product, made symmetric, or with its mirror added."""
    i, j = _triangle(left.shape[1])
    both = left[:, i] * right[:, j] + left[:, j] * right[:, i]
    return both * (np.where(i == j, 0.5, 1.0) if doubled else 0.5)


@dataclass(frozen=True)
class SeparableCovariance:
    """A `Covariance`.

    Attributes:
        parts: matrices on the site pattern, one a column. First come the covariances of a few
            modes. Then, for each pair among the layers and the steady nodes, what the joint system
            adds to the modes.
        mixtures: of those few, to give each mode's.
        modes, effects: the preconditioner's.
        general: a Y on all nodes that adds YYᵀ, for the general nodes.
        of_nodes: the diagonal.
    """

    parts: Floats
    mixtures: Floats
    modes: Modes
    effects: TimeEffects
    general: Floats = field(default_factory=lambda: np.empty((0, 0)))
    of_nodes: Floats = field(default_factory=lambda: np.empty(0))

    def diagonal(self) -> Floats:
        return self.of_nodes

    def completed(self, pattern: SitePattern, general: Floats) -> Self:
        """With the general nodes, and the diagonal. The field's is that given all other terms."""
        panel, size, effects = pattern.panel, pattern.space, self.effects
        forms = self.parts[pattern.lower[0][:-1]]
        of_nodes = (general**2).sum(axis=1)
        over_time = self.modes.basis**2 @ self.mixtures
        of_nodes[panel.nodes] += (over_time @ forms[:size, : over_time.shape[1]].T).ravel()
        steady = effects.joint[len(effects.joint) - len(panel.steady) :]
        of_nodes[panel.steady] += forms[size:, -1] + (steady**2).sum(axis=1)
        of_nodes[panel.timely] += (self.effects.own**2).sum(axis=1)
        return replace(self, general=general, of_nodes=of_nodes)

    def features(self, rows: PanelRows) -> tuple[Floats, Floats]:
        """Those of the rows' sites and of their times."""
        assert rows.parted is not None
        shapes = rows.parted.sites @ self._shapes(rows.pattern.space)
        shapes[:, -1] = 1.0
        forms = rows.products @ self.parts
        return _with_products(forms, shapes), self._of_times(*self._at(rows.parted))

    def without_general(self, rows: PanelRows, features: tuple[Floats, Floats]) -> Floats:
        """The rows' variances given the general nodes."""
        (in_space, over_time), parted = features, rows.parted
        assert parted is not None
        if len(in_space) * len(over_time) <= _CELLS_A_ROW * len(parted.site):
            return (in_space @ over_time.T)[parted.site, parted.time]
        return paired_dots(in_space, over_time, parted.site, parted.time)

    def from_general(self, rows: Rows, entries: Floats) -> Floats | float:
        """What the general nodes add to the rows' variances."""
        if not self.general.size:
            return 0.0
        loadings = rows.matrix(entries) @ self.general
        return np.einsum("ij,ij->i", loadings, loadings)

    def variances(self, rows: Rows, entries: Floats) -> Floats:
        assert isinstance(rows, PanelRows)
        own, multiples = rows.filled(entries)
        found = self.without_general(own, self.features(own)) * multiples**2
        found += self.from_general(rows, entries)
        return found if rows.ratios is None else found * rows.ratios

    def between(self, first: Filled, second: Filled, i: Ints, j: Ints) -> Floats:
        assert isinstance(first[0], PanelRows) and isinstance(second[0], PanelRows)
        (left, p), (right, q) = first[0].filled(first[1]), second[0].filled(second[1])
        p, q = (
            m if r.ratios is None else m * np.sqrt(r.ratios)
            for m, r in ((p, first[0]), (q, second[0]))
        )
        step = max(1, _BATCH_ENTRIES // (self.parts.shape[1] + self.effects.own.shape[1]))
        found = np.empty(len(i))
        for low in range(0, len(i), step):
            part = slice(low, low + step)
            found[part] = self._between(left, right, i[part], j[part])
        return found * p[i] * q[j]

    def _between(self, left: PanelRows, right: PanelRows, i: Ints, j: Ints) -> Floats:
        one, other, pattern = left.parted, right.parted, left.pattern
        assert one is not None and other is not None
        (s, z), site = _distinct_pairs(one.site[i], other.site[j])
        (t, u), time = _distinct_pairs(one.time[i], other.time[j])
        before, after = self._at(one)[0], self._at(other)[0]
        of_modes = (before[t] * after[u]) @ self.mixtures
        first, second = self._in_layers(before)[t], self._in_layers(after)[u]
        found = np.zeros(len(i))
        # An entry between the field and a steady node goes with the time of the field's side.
        for steady in (False, True):
            half = one.sites.copy()
            half.data *= (half.indices >= pattern.space) == steady
            half.eliminate_zeros()
            products, uncovered = pattern.products(half, other.sites, s, z)
            forms = products @ self.parts
            forms[uncovered] = np.nan
            own = first * ((np.arange(first.shape[1]) == first.shape[1] - 1) == steady)
            weights = np.hstack([of_modes, _pairs(own, second, doubled=True)])
            found += paired_dots(forms, weights, site, time)
        return found + self._through_borders(left, right, i, j)

    def _through_borders(self, left: PanelRows, right: PanelRows, i: Ints, j: Ints) -> Floats:
        """The pairs' covariance through the time effects and the general nodes."""
        (first, i), (second, j) = (_used(k) for k in (i, j))
        return paired_dots(self._loadings(left, first), self._loadings(right, second), i, j)

    def _loadings(self, rows: PanelRows, chosen: Ints) -> Floats:
        parted = rows.parted
        assert parted is not None
        shapes = parted.sites @ self._shapes(rows.pattern.space)
        shapes[:, -1] = 1.0
        pulls, times = self._pulls(*self._at(parted)), parted.time[chosen]
        found = np.empty((len(chosen), pulls.shape[2]))
        order = np.argsort(times, kind="stable")
        for own in np.split(order, np.flatnonzero(np.diff(times[order])) + 1):
            found[own] = shapes[parted.site[chosen[own]]] @ pulls[times[own[0]]]
        if not self.general.size:
            return found
        return np.hstack([found, rows.matrix(rows.entries)[chosen] @ self.general])

    # The time effects move a row by Σ shape(site) × pull(time), over the modes' shapes, each
    # layer's, the steady nodes' and, last, their own.

    def _shapes(self, size: int) -> Floats:
        """On a site's nodes. The last column is left to be set to one."""
        effects, q = self.effects, self.modes.layers.shape[1]
        layers, steady = np.split(effects.joint, [q * size])
        in_space = np.hstack([effects.shapes, *np.split(layers, q)] if q else [effects.shapes])
        shapes = np.zeros((size + len(steady), in_space.shape[1] + steady.shape[1] + 1))
        shapes[:size, : in_space.shape[1]], shapes[size:, in_space.shape[1] : -1] = in_space, steady
        return shapes

    def _pulls(self, in_modes: Floats, own: Floats) -> Floats:
        """Of shape (times, shapes, effects)."""
        effects = self.effects
        count, width = len(in_modes), effects.own.shape[1]
        mixed = (in_modes[:, None] * effects.mixtures.T).reshape(-1, in_modes.shape[1])
        of_modes = (mixed @ effects.pulls).reshape(count, effects.mixtures.shape[1], width)
        of_joint = np.multiply.outer(self._in_layers(in_modes), effects.joint_pulls)
        of_joint = of_joint.reshape(count, of_joint.shape[1] * of_joint.shape[2], width)
        return np.concatenate([of_modes, of_joint, own[:, None]], axis=1)

    def _at(self, rows: Parted) -> tuple[Floats, Floats]:
        """Some rows' times, on the modes and on the time effects."""
        return rows.loadings @ self.modes.basis, rows.timely @ self.effects.own

    def _in_layers(self, in_modes: Floats) -> Floats:
        return np.column_stack([in_modes @ self.modes.layers, np.ones(len(in_modes))])

    def _of_times(self, in_modes: Floats, own: Floats) -> Floats:
        layers, pulls = self._in_layers(in_modes), self._pulls(in_modes, own)
        # A site's form counts an entry between the field and a steady node twice already.
        of_layers = _pairs(layers, layers, doubled=True)
        of_layers[:, of_layers.shape[1] - layers.shape[1] : -1] /= 2
        i, j = _triangle(pulls.shape[1])
        of_shapes = (pulls @ pulls.transpose(0, 2, 1))[:, i, j] * np.where(i == j, 1.0, 2.0)
        return np.hstack([in_modes**2 @ self.mixtures, of_layers, of_shapes])

    def traces(
        self, pattern: SitePattern, prior: FactoredPrior, Q: Floats
    ) -> dict[str, list[Floats]]:
        """Its `Traces`, but for the general nodes' part."""
        panel, modes, effects, size = pattern.panel, self.modes, self.effects, pattern.space
        (time, space), q, few = (
            prior.axes[panel.name],
            modes.layers.shape[1],
            self.mixtures.shape[1],
        )
        parts = self.parts[pattern.spatial[pattern.in_space]]
        i, j = _triangle(q)
        against = (Q[space.stored] * trace_weights(space.field.precision.pattern)) @ parts
        among_layers = np.zeros((q, q))
        among_layers[i, j] = among_layers[j, i] = against[few : few + len(i)]
        V = modes.basis @ modes.layers
        over_time = time.outer(modes.basis * (self.mixtures @ against[:few]), modes.basis)
        over_time += time.outer(V @ among_layers, V)
        in_space = parts[:, : few + len(i)] @ np.append(self.mixtures.sum(axis=0), i == j)

        count = len(modes.basis)
        shapes = self._shapes(size)[:size]
        pulls = self._pulls(modes.basis, np.zeros((count, effects.own.shape[1])))
        smoothed = time.times(Q, pulls.reshape(1, count, -1)).reshape(pulls.shape)
        in_space += space.outer(shapes @ np.tensordot(pulls, smoothed, ([0, 2], [0, 2])), shapes)
        over_time += time.outer(shapes.T @ space.times(Q, shapes[None])[0] @ pulls, pulls)

        traces = {panel.name: [over_time, in_space]}
        steady = effects.joint[q * size :]
        for name, part in panel.model.components.items():
            if name == panel.name or all(hyper.fixed for hyper in part.field.hypers):
                continue
            own = part.field.precision.pattern
            columns, rows = np.divmod(entry_keys(own), part.field.size)
            found = np.zeros(own.nnz)
            if part.nodes.start in panel.steady:
                first = np.searchsorted(panel.steady, part.nodes.start)
                places = pattern.positions(rows + first + size, columns + first + size)
                found = self.parts[places, -1]
                found += paired_dots(steady, steady, rows + first, columns + first)
            elif part.nodes.start in panel.timely:
                first = np.searchsorted(panel.timely, part.nodes.start)
                found = paired_dots(effects.own, effects.own, rows + first, columns + first)
            traces[name] = [found]
        return traces


def _used(rows: Ints) -> tuple[Ints, Ints]:
    """The distinct ones in order, and each one's place among those."""
    present = np.bincount(rows) > 0
    return np.flatnonzero(present), (np.cumsum(present) - 1)[rows]


def _distinct_pairs(first: Ints, second: Ints) -> tuple[tuple[Ints, Ints], Ints]:
    firsts, which = distinct_pairs(first, second)
    return (first[firsts], second[firsts]), which
