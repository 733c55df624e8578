"""A model's rows as a panel: each is a row over time times a row in space, plus other terms."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
import scipy.sparse as sp
from scipy.linalg import null_space

from spdegmrf._types import Floats, Ints
from spdegmrf.inference.system import kernels
from spdegmrf.inference.system.rows import distinct_rows, index_array
from spdegmrf.linalg.jit import kernel
from spdegmrf.model.latent import LatentModel
from spdegmrf.model.precision import Kronecker

#: Terms that follow neither the site nor the time cost a solve for each node, up to this many.
_MOST_GENERAL = 100
#: Rows with more nodes in space than this are solved for, as their pairs would flood the pattern.
_LONG_ROW = 300
#: A term is steady if telling its values apart adds no more than this share to the sites.
_MORE_SITES = 1.2
#: The most nodes that follow time alone, for each time. They are held in dense matrices.
_NODES_A_TIME, _FEW_NODES = 3, 50


# Writes each row's slice at its first time into `space`, and the multiples of that slice into
# `time`, both as CSR triples. Returns whether every row is such a product.
@kernel
def _factorise_rows(
    rows: tuple[Ints, Ints, Floats],
    size: int,
    time: tuple[Ints, Ints, Floats],
    space: tuple[Ints, Ints, Floats],
) -> bool:
    indptr, indices, data = rows
    t, s = 0, 0
    for i in range(len(indptr) - 1):
        first, end, width, largest = indptr[i], indptr[i + 1], 0, 0
        while first + width < end and indices[first + width] // size == indices[first] // size:
            space[1][s], space[2][s] = indices[first + width] % size, data[first + width]
            if abs(data[first + width]) > abs(data[first + largest]):
                largest = width
            s, width = s + 1, width + 1
        for start in range(first, end, max(width, 1)):
            if start + width > end:
                return False
            when = indices[start] // size
            multiple = data[start + largest] / data[first + largest]
            for a in range(width):
                if indices[start + a] != when * size + indices[first + a] % size:
                    return False
                gap = data[start + a] - multiple * data[first + a]
                if not abs(gap) <= 1e-10 * abs(data[start + largest]):
                    return False
            time[1][t], time[2][t] = when, multiple
            t += 1
        time[0][i + 1], space[0][i + 1] = t, s
    return True


def _scaled(matrix: sp.csr_array, factors: Floats) -> sp.csr_array:
    data = matrix.data * np.repeat(factors, np.diff(matrix.indptr))
    return sp.csr_array((data, matrix.indices, matrix.indptr), shape=matrix.shape)


def _factors(A: sp.csr_array, product: Kronecker) -> tuple[sp.csr_array, sp.csr_array] | None:
    """The matrices whose rows' Kronecker products are A's rows, if there are any.

    A row over time has the scale of the product's own loadings, if it is a multiple of one.
    """
    A.eliminate_zeros()
    count, loadings = A.shape[0], sp.csr_array(product.loadings, copy=True)
    loadings.eliminate_zeros()
    loadings.sort_indices()
    time, space = (
        (np.zeros(count + 1, np.int64), np.empty(A.nnz, np.int64), np.empty(A.nnz)) for _ in "ts"
    )
    rows = index_array(A.indptr), index_array(A.indices), A.data
    if not _factorise_rows(rows, product.inner.size, time, space):
        return None
    over_time, in_space = (
        sp.csr_array((data[: ends[-1]], nodes[: ends[-1]], ends), shape=(count, field.size))
        for (ends, nodes, data), field in ((time, product.outer), (space, product.inner))
    )
    leading = np.append(loadings.data, 1.0)[loadings.indptr[:-1]]
    if (leading == 1).all():
        return over_time, in_space
    firsts, which = distinct_rows(sp.vstack([_scaled(loadings, 1 / leading), over_time], "csr"))
    scales = np.append(leading, 1.0)[np.minimum(firsts, len(leading))][which[len(leading) :]]
    return _scaled(over_time, scales), _scaled(in_space, 1 / scales)


def _beside(left: sp.csr_array, right: sp.csr_array) -> sp.csr_array:
    return sp.csr_array(sp.hstack([left, right], format="csr")) if right.shape[1] else left


def distinct_pairs(first: Ints, second: Ints) -> tuple[Ints, Ints]:
    """Where each pair of numbers first occurs, and each one's place among those."""
    keys = first * (int(second.max()) + 1) + second
    return kernels.distinct_rows(np.arange(len(keys) + 1), keys, np.zeros(len(keys), np.uint64))


@dataclass(frozen=True)
class Parted:
    """Some rows as sites and times, but for their loadings on the general nodes.

    Attributes:
        sites: the distinct rows on the product's spatial nodes and then the steady nodes.
        loadings, timely: the distinct rows on its temporal nodes, and on those that follow time.
        site, time: which of those each row has.
    """

    sites: sp.csr_array
    loadings: sp.csr_array
    timely: sp.csr_array
    site: Ints
    time: Ints

    @property
    def shape(self) -> tuple[int, int]:
        """How many times and sites there are."""
        return self.loadings.shape[0], self.sites.shape[0]


@dataclass(frozen=True, eq=False)
class Panel:
    """A model's nodes, sorted by how they enter its rows.

    Attributes:
        model: the model.
        name: its space-time term.
        steady: the nodes whose loadings depend on the site alone, as a spatial main effect's do.
        timely: those whose loadings depend on the time alone, as the intercept's do.
        general: the rest, such as the coefficient of a covariate that varies with both.
    """

    model: LatentModel
    name: str
    steady: Ints
    timely: Ints
    general: Ints

    @classmethod
    def of(cls, model: LatentModel) -> Self | None:
        """None if the model is no panel: every row must load on one space-time term."""
        products = {
            name: part.field.precision
            for name, part in model.components.items()
            if isinstance(part.field.precision, Kronecker)
        }
        if len(products) != 1 or any(b.aggregation or b.projection.scalings for b in model.blocks):
            return None
        [(name, product)] = products.items()
        own = model.components[name]
        if own.field.flat or product.outer.size < 2:
            return None
        A = sp.csr_array(sp.vstack([block.projection.matrix for block in model.blocks], "csr"))
        factors = _factors(A[:, own.nodes], product)
        if factors is None or not np.diff(factors[0].indptr).all():
            return None
        (times, time), (sites, site) = map(distinct_rows, factors)
        most_sites = _MORE_SITES * max(len(sites), len(site) / len(times))
        most_timely = _NODES_A_TIME * len(times) + _FEW_NODES
        steady, timely, general = list[int](), list[int](), list[int]()
        for nodes in _separable_parts(model, name):
            loading = distinct_rows(A[:, nodes])[1]
            members = range(nodes.start, nodes.stop)
            if (loading[times][time] == loading).all() and len(timely) + len(
                members
            ) <= most_timely:
                timely += members
            elif len((pairs := distinct_pairs(site, loading))[0]) <= most_sites:
                steady += members
                site = pairs[1]
            else:
                general += members
        if len(general) > _MOST_GENERAL or len(times) > most_timely:
            return None
        return cls(model, name, *(np.array(n, dtype=np.int64) for n in (steady, timely, general)))

    @property
    def nodes(self) -> slice:
        return self.model.components[self.name].nodes

    @property
    def product(self) -> Kronecker:
        precision = self.model.components[self.name].field.precision
        assert isinstance(precision, Kronecker)
        return precision

    def part(self, matrix: sp.csr_array) -> Parted | None:
        """None if a row is not a product of one over time and one in space."""
        factors = _factors(matrix[:, self.nodes], self.product)
        if factors is None:
            return None
        times = _beside(factors[0], matrix[:, self.timely])
        sites = _beside(factors[1], matrix[:, self.steady])
        (first_times, time), (first_sites, site) = distinct_rows(times), distinct_rows(sites)
        times, count = times[first_times], factors[0].shape[1]
        return Parted(sites[first_sites], times[:, :count], times[:, count:], site, time)

    def holds(self, matrix: sp.csr_array) -> bool:
        """Whether rows can be parted, into sites that are short enough to pair their nodes."""
        factors = _factors(matrix[:, self.nodes], self.product)
        if factors is None:
            return False
        lengths = np.diff(factors[1].indptr) + np.diff(matrix[:, self.steady].indptr)
        return bool(lengths.max(initial=0) <= _LONG_ROW + self.model.dense)

    @cached_property
    def _other_constraints(self) -> sp.csr_array:
        C = self.model.constraints
        return C[np.flatnonzero(np.diff(C[:, self.nodes].indptr) == 0)]

    def constraints_on(self, nodes: Ints) -> sp.csr_array:
        """Those among one kind of node. A constrained term is all of one kind."""
        C = self._other_constraints[:, nodes]
        return C[np.flatnonzero(np.diff(C.indptr))]

    def free_directions(self, nodes: Ints) -> Floats:
        """An orthonormal basis of what the constraints leave of one kind of node."""
        C = self.constraints_on(nodes)
        return null_space(C.toarray()) if C.shape[0] else np.eye(len(nodes))


def _separable_parts(model: LatentModel, product: str) -> list[slice]:
    """The runs of nodes that are sorted together: each other term, and each coefficient alone."""
    parts = []
    for name, part in model.components.items():
        nodes, field = part.nodes, part.field
        if nodes.start >= model.size - model.dense and not (field.hypers or field.constraint_count):
            parts += [slice(node, node + 1) for node in range(nodes.start, nodes.stop)]
        elif name != product:
            parts.append(nodes)
    return parts
