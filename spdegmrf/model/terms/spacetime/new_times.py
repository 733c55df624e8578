"""A space-time field at times that were not fitted.

Under the precision Q_time ⊗ Q_space, the field there is the regression in time on the fitted
times, node by node, plus an independent part with covariance (that left in time) ⊗ K_space.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
import scipy.sparse as sp

from spdegmrf import linalg
from spdegmrf._types import Floats, Ints
from spdegmrf.gmrf.kriging import Kriging
from spdegmrf.model.precision import FactorPool, Field, align, entry_keys
from spdegmrf.model.terms.spacetime.new_levels import OverTime
from spdegmrf.model.terms.time.bridge import Bridge, Bridged
from spdegmrf.model.unseen import UnseenPrior

#: The most values in the right-hand sides of one solve.
_BATCH_ENTRIES = 4_000_000


class FieldCovariance:
    """The prior covariance of a field with no flat directions, and draws from it.

    The pairs of nodes that share one of `rows` come from a selected inverse; others take solves.
    """

    def __init__(self, field: Field, rows: sp.csr_array) -> None:
        self.field, own = field, field.precision.pattern
        lower = sp.csc_array((np.ones(own.nnz), own.indices, own.indptr), shape=own.shape)
        self._pattern = align([lower, abs(rows).T @ abs(rows)])[0]
        self._keys, self._pool = entry_keys(self._pattern), FactorPool(self._pattern)
        self._own = np.searchsorted(self._keys, entry_keys(own))
        self._anchored = self._pattern.indptr[field.anchors]
        anchors = sp.eye_array(field.size, format="csr")[field.anchors]
        held = [anchors] if field.constraints is None else [field.constraints, anchors]
        self._B = sp.csr_array(sp.vstack(held, format="csr"))

    def _anchoring(self, params: Floats) -> tuple[Floats, Floats]:
        """Q made definite at the anchors, and what was added there."""
        Q = np.zeros(len(self._keys))
        Q[self._own] = self.field.precision.values(params)
        stiffness = Q[self._anchored]
        Q[self._anchored] += stiffness
        return Q, stiffness

    def _kriging(self, factor: linalg.Factor, stiffness: Floats) -> Kriging:
        """What imposes the constraints, and takes the anchors out again."""
        V, k = factor.solve(self._B.toarray().T), self.field.constraint_count
        S = self._B @ V
        S[k:, k:] -= np.diag(1 / stiffness)
        return Kriging(V, S, k)

    def at(self, params: Floats, i: Ints, j: Ints) -> Floats:
        n, (Q, stiffness) = self.field.size, self._anchoring(params)
        keys = np.minimum(i, j).astype(np.int64) * n + np.maximum(i, j)
        place = np.searchsorted(self._keys, keys)
        far = np.flatnonzero(self._keys[place] != keys)
        with self._pool.factor(Q) as factor:
            found = factor.selected_inverse()[place]
            columns, which = np.unique(j[far], return_inverse=True)
            step = max(1, _BATCH_ENTRIES // n)
            for low in range(0, len(columns), step):
                some, own = columns[low : low + step], (which >= low) & (which < low + step)
                units = (np.arange(n)[:, None] == some).astype(float)
                found[far[own]] = factor.solve(units)[i[far[own]], which[own] - low]
            if self._B.shape[0]:
                kriging = self._kriging(factor, stiffness)
                for signed, plain in zip(kriging.signed.T, kriging.U.T, strict=True):
                    found += signed[i] * plain[j]
        return found

    def draw(self, params: Floats, count: int, rng: np.random.Generator) -> Floats:
        Q, stiffness = self._anchoring(params)
        with self._pool.factor(Q) as factor:
            x = factor.solve_upper(rng.standard_normal((self.field.size, count)))
            if self._B.shape[0]:
                freed = rng.standard_normal((len(stiffness), count))
                x += self._kriging(factor, stiffness).draw_shift(self._B @ x, freed)
        return x


@dataclass(frozen=True)
class FreshNodes:
    """The `UnseenPrior` of some nodes in a fresh draw of a field."""

    whole: FieldCovariance
    nodes: Ints

    def covariance(self, params: Floats, i: Ints, j: Ints) -> Floats:
        return self.whole.at(params, self.nodes[i], self.nodes[j])

    def draw(self, params: Floats, count: int, rng: np.random.Generator) -> Floats:
        return self.whole.draw(params, count, rng)[self.nodes]

    def take(self, values: Ints) -> Self:
        return replace(self, nodes=self.nodes[values])


@dataclass(frozen=True)
class AtNewTimes:
    """The `Dependent` prior of a field at some pairs of a new time and a spatial node.

    Attributes:
        bridge: the process in time. Its parameters come last.
        space: the spatial prior.
        times: each value's place among the bridge's.
        nodes: each value's spatial node.
        beside: further values after those, such as new levels, which are independent of them.
        further: how many those are.
    """

    bridge: Bridge
    space: FieldCovariance
    times: Ints
    nodes: Ints
    beside: UnseenPrior | None = None
    further: int = 0

    @cached_property
    def _fresh(self) -> OverTime:
        nodes = FreshNodes(self.space, np.arange(self.space.field.size))
        return OverTime(self.bridge, nodes, self.times, self.nodes)

    def covariance(self, params: Floats, i: Ints, j: Ints) -> Floats:
        cut, found = len(self.times), np.zeros(len(i))
        if (own := (i < cut) & (j < cut)).any():
            found[own] = self._fresh.covariance(params, i[own], j[own])
        if self.beside is not None and (own := (i >= cut) & (j >= cut)).any():
            found[own] = self.beside.covariance(params, i[own] - cut, j[own] - cut)
        return found

    def draw(self, params: Floats, count: int, rng: np.random.Generator) -> Floats:
        drawn = [self._fresh.draw(params, count, rng)] if len(self.times) else []
        if self.beside is not None and self.further:
            drawn.append(self.beside.draw(params, count, rng))
        return np.vstack(drawn)

    def take(self, values: Ints) -> Self:
        own, rest = np.split(values, [np.searchsorted(values, len(self.times))])
        beside = None if self.beside is None else self.beside.take(rest - len(self.times))
        return replace(
            self, times=self.times[own], nodes=self.nodes[own], beside=beside, further=len(rest)
        )

    @cached_property
    def _in_time(self) -> Bridged:
        return Bridged(self.bridge, self.times)

    def _at_nodes(self, in_time: sp.csr_array) -> sp.csr_array:
        """Rows over the fitted times, as rows over each value's own node at those times."""
        n = self.space.field.size
        columns = in_time.indices * np.int64(n) + np.repeat(self.nodes, np.diff(in_time.indptr))
        indptr = np.pad(in_time.indptr, (0, self.further), mode="edge")
        shape = len(indptr) - 1, in_time.shape[1] * n
        return sp.csr_array((in_time.data, columns, indptr), shape=shape)

    @cached_property
    def links(self) -> sp.csr_array:
        return self._at_nodes(self._in_time.links)

    def regression(self, params: Floats) -> sp.csr_array:
        return self._at_nodes(self._in_time.regression(params[len(self.space.field.hypers) :]))

    def review(self, params: Floats, weights: Floats) -> None:
        self._in_time.review(params, weights)
