"""From joint draws of the latent field to draws of η."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
import scipy.sparse as sp

from spdegmrf._types import Floats, Ints
from spdegmrf.inference.system.rows import distinct_rows
from spdegmrf.model.latent import Aggregation, LatentModel, Projection
from spdegmrf.model.unseen import Shared

#: The most values held at once of the predictors that are aggregated.
_BATCH_ENTRIES = 4_000_000
#: Repeats are sought in this many rows or more, unless this share of the first ones are distinct.
_LONG, _NEARLY_ALL = 4096, 0.9


@dataclass(frozen=True)
class Draws:
    """Joint draws of a model's unknowns, one a row.

    `values` holds every hyperparameter. `given` holds those at which `x` was drawn, and with which
    it must be projected: the same under MCMC, and a nearby integration point under INLA.
    `x` has a column for every node, unless `nodes` lists some.
    """

    model: LatentModel
    values: Floats
    given: Floats
    x: Floats
    nodes: Ints | None = None

    def __len__(self) -> int:
        return len(self.x)

    def at(self, nodes: Ints) -> Floats:
        """x, with a row for each of these nodes and a column for each draw."""
        columns = nodes if self.nodes is None else np.searchsorted(self.nodes, nodes)
        assert self.nodes is None or np.array_equal(self.nodes[columns], nodes), "Not drawn."
        return np.ascontiguousarray(self.x.T[columns])

    def take(self, rows: Ints | slice) -> Self:
        return replace(self, values=self.values[rows], given=self.given[rows], x=self.x[rows])


@dataclass(frozen=True, eq=False)
class Predictors:
    """The predictors η of some rows: a projection's own, or aggregates of runs of those.

    They are a function of z, which holds the nodes that they touch, scaled, and then any unseen
    values. So many rows can be worked through in pieces, and still share each draw of a new level.
    """

    projection: Projection
    aggregation: Aggregation | None = None

    def __len__(self) -> int:
        return (
            len(self.projection) if self.aggregation is None else len(self.aggregation.starts) - 1
        )

    def take(self, rows: Ints | slice) -> Self:
        inner, aggregation = self._inner(rows)
        return type(self)(self.projection.take(inner), aggregation)

    def distinct(self) -> tuple[Self, Ints | slice]:
        """Each predictor once, if a long table repeats them; and where each row's then is."""
        projection, count = self.projection, len(self)
        if count < _LONG or self.aggregation is not None:
            return self, slice(None)
        kinds = np.zeros(count, dtype=np.int64)
        for matrix in (projection.matrix, *(part.loadings for part in projection.unseen)):
            # Any rows that are nearly all distinct show it in a part of them.
            part = matrix[: count // 4]
            if len(distinct_rows(part)[0]) > _NEARLY_ALL * part.shape[0]:
                return self, slice(None)
            kinds = np.unique(kinds * count + distinct_rows(matrix)[1], return_inverse=True)[1]
        offsets = sp.csr_array((projection.offset, kinds, np.arange(count + 1)), (count, count))
        firsts, which = distinct_rows(offsets)
        return self.take(firsts), which

    def trimmed(self) -> Self:
        """With only the unseen values on which these rows load."""
        return replace(self, projection=self.projection.trimmed())

    def _inner(self, rows: Ints | slice) -> tuple[Ints | slice, Aggregation | None]:
        if self.aggregation is None:
            return rows, None
        return self.aggregation.take(np.arange(len(self))[rows])

    @cached_property
    def _nodes(self) -> Ints:
        return np.flatnonzero(np.bincount(self.projection.matrix.indices))

    @property
    def nodes(self) -> Ints:
        """Those at which x must be drawn for these rows, or for any part of them."""
        return np.unique(
            np.concatenate([self._nodes, *(p.parents for p in self.projection.unseen)])
        )

    @cached_property
    def _matrix(self) -> sp.csr_array:
        A = self.projection.matrix[:, self._nodes]
        loadings = [part.loadings for part in self.projection.unseen]
        return sp.csr_array(sp.hstack([A, *loadings], format="csr")) if loadings else A

    @property
    def width(self) -> int:
        """The length of z."""
        return int(self._matrix.shape[1])

    def inputs(
        self, draws: Draws, rng: np.random.Generator | None = None, shared: Shared | None = None
    ) -> Floats:
        """z, with a column for each draw. Unseen values come from `rng`, or from a fixed seed."""
        z = draws.at(self._nodes)
        for scaling in self.projection.scalings:
            own = slice(*np.searchsorted(self._nodes, [scaling.nodes.start, scaling.nodes.stop]))
            z[own] *= draws.given[:, scaling.hyper] ** scaling.power
        if not self.projection.unseen:
            return z
        rng = np.random.default_rng(0) if rng is None else rng
        return np.concatenate([z, *self.projection.draw_unseen(draws.given, draws.at, rng, shared)])

    def at(self, z: Floats, rows: slice = slice(None)) -> Floats:
        """η, with a row for each of these rows and a column for each of z's."""
        inner, aggregation = self._inner(rows)
        matrix, offset = self._matrix[inner], self.projection.offset[inner]
        if aggregation is None:
            eta = matrix @ z
            eta += offset[:, None]
            return eta
        batches = np.array_split(z, len(offset) * z.shape[1] // _BATCH_ENTRIES + 1, axis=1)
        return np.vstack(
            [aggregation.aggregate((matrix @ some).T + offset)[0] for some in batches]
        ).T

    def drawn(self, draws: Draws, rng: np.random.Generator | None = None) -> Floats:
        """η, with a row for each draw."""
        return self.at(self.inputs(draws, rng)).T


def weighted_sums(inner: Projection, aggregation: Aggregation, shares: Floats) -> Projection:
    """Σ pⱼaⱼ over each run of rows, without offsets. For its shares, an aggregate's Jacobian."""
    average = sp.csr_array((shares, np.arange(len(shares)), aggregation.starts))
    matrix = sp.csr_array(average @ inner.matrix).sorted_indices()
    return Projection(matrix, np.zeros(matrix.shape[0]), inner.scalings)
