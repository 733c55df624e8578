"""The prior of a Matérn field's sub-mesh part: at the places of the data, and away from them."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Protocol, Self

import numpy as np
import scipy.sparse as sp

from spdegmrf._types import Floats, Ints
from spdegmrf.fem.reconstruction import rows_of
from spdegmrf.fem.submesh import Submesh, unitless
from spdegmrf.geometry.mesh import Mesh
from spdegmrf.geometry.repeats import thinned
from spdegmrf.model.precision import Precision, align, analytic, entry_keys, jacobian, pattern_of

#: Neighbours of each place. Beyond 8 the error falls no further. Each one widens the factor, so
#: from this many places on there are fewer.
NEIGHBOURS, _FEW_NEIGHBOURS, MANY_PLACES = 8, 3, 20_000
#: The most nodes that the sub-mesh part may add to a model.
_MOST_NODES = 1_000_000
#: At how many smoothnesses the correlation is worked out, when α is estimated.
_SMOOTHNESSES = 9


def distinct_places(points: Floats, mesh: Mesh, copies: int) -> Floats | None:
    """The places in order of their coordinates, or None if a model cannot hold them all."""
    points = thinned(points)
    places = points[np.unique(unitless(points, mesh), axis=0, return_index=True)[1]]
    return places if 0 < len(places) * copies <= _MOST_NODES else None


def neighbour_count(places: int, vertices: int, copies: int) -> int:
    """Links among places are copied to every time. They must not outweigh the mesh's own."""
    if copies > 1 and places > vertices:
        return 0
    return NEIGHBOURS if places <= MANY_PLACES else _FEW_NEIGHBOURS


class Correlation(Protocol):
    """R⁻¹ = (I − B)ᵀD⁻¹(I − B) over the places, as analytic functions of the parameters."""

    @property
    def pattern(self) -> sp.csc_array: ...

    @property
    def constant(self) -> bool: ...

    def values(self, params: Floats) -> Floats: ...

    def logdet(self, params: Floats) -> Floats | float: ...


class FixedCorrelation:
    """That at the sub-mesh part's own smoothness."""

    constant = True

    def __init__(self, submesh: Submesh) -> None:
        weights, left = submesh.conditionals(submesh.nu)
        B = rows_of(weights, submesh.parents, len(left))
        root = sp.diags_array(left**-0.5) @ (sp.eye_array(len(left)) - B)
        self.pattern, [self._values] = align([root.T @ root])
        self._logdet = -float(np.log(left).sum())

    def values(self, params: Floats) -> Floats:
        return self._values

    def logdet(self, params: Floats) -> float:
        return self._logdet


class FollowingAlpha:
    """That at the α which is the last parameter. B and log D are interpolated between a few."""

    constant = False

    def __init__(self, submesh: Submesh, bounds: tuple[float, float]) -> None:
        from scipy.interpolate import CubicSpline

        half, count = submesh.mesh.dimension / 2, len(submesh.places)
        nus = np.linspace(max(bounds[0] - half, 0.02), bounds[1] - half, _SMOOTHNESSES)
        found = map(submesh.conditionals, nus)
        spline = CubicSpline(nus + half, [np.column_stack([np.log(d), -b]) for b, d in found])
        self._table = analytic(spline, lambda alpha: spline(alpha, 1))

        nodes = np.column_stack([np.arange(count), submesh.parents])
        i, j = np.broadcast_arrays(nodes[:, :, None], nodes[:, None, :])
        place, first, second = np.nonzero((i >= j) & (j >= 0))
        keys = nodes[place, second].astype(np.int64) * count + nodes[place, first]
        keys, entry = np.unique(keys, return_inverse=True)
        self.pattern = pattern_of(keys, count)
        self._factors = place * nodes.shape[1] + first, place * nodes.shape[1] + second
        self._sum = sp.csr_array((np.ones(len(entry)), (entry, np.arange(len(entry)))))

    def values(self, params: Floats) -> Floats:
        root = self._table(params[-1])
        scales = np.exp(-root[:, :1] / 2)
        root[:, 0] = 1.0
        root = (root * scales).ravel()
        return self._sum @ (root[self._factors[0]] * root[self._factors[1]])

    def logdet(self, params: Floats) -> Floats:
        return -self._table(params[-1])[:, 0].sum()


class WithSubmesh:
    """The `Precision` diag(Q, S⁻¹R⁻¹S⁻¹) of the vertices and then the places.

    R is the sub-mesh part's correlation, and S holds its standard deviations.

    Args:
        on_mesh: Q.
        submesh: the places.
        correlation: R.
        variances: an analytic map from the parameters to the part's variance at each vertex.
    """

    def __init__(
        self,
        on_mesh: Precision,
        submesh: Submesh,
        correlation: Correlation,
        variances: Callable[[Floats], Floats],
    ) -> None:
        self._on_mesh, self._to_places, self._variances = on_mesh, submesh.to_places, variances
        self._correlation, own = correlation, correlation.pattern
        self._columns, self._rows = np.divmod(entry_keys(own), own.shape[0])
        self.pattern = sp.csc_array(sp.block_diag([on_mesh.pattern, own], format="csc"))
        self.pattern.sort_indices()

    def _log_sds(self, params: Floats) -> Floats:
        return self._to_places @ np.log(self._variances(params)) / 2

    def _scales(self, params: Floats) -> Floats:
        each = np.exp(-self._log_sds(params))
        return each[self._rows] * each[self._columns]

    def values(self, params: Floats) -> Floats:
        at_places = self._correlation.values(params) * self._scales(params)
        return np.concatenate([self._on_mesh.values(params), at_places])

    def derivatives(self, params: Floats, weights: Floats) -> Floats:
        on_mesh, at_places = np.split(weights, [self._on_mesh.pattern.nnz])
        scaled = at_places * self._scales(params)
        weighted = scaled * self._correlation.values(params)
        by_log_sd = -np.bincount(self._rows, weighted) - np.bincount(self._columns, weighted)
        own = jacobian(self._log_sds, params) @ by_log_sd
        if not self._correlation.constant:
            own += jacobian(self._correlation.values, params) @ scaled
        return self._on_mesh.derivatives(params, on_mesh) + own

    def logdet(self, params: Floats, gradient: bool) -> tuple[float, Floats | None]:
        value, slopes = self._on_mesh.logdet(params, gradient)
        value += float(self._logdet(params))
        if slopes is None or not gradient:
            return value, None
        return value, slopes + jacobian(self._logdet, params)

    def _logdet(self, params: Floats) -> Floats:
        return self._correlation.logdet(params) - 2 * self._log_sds(params).sum()


@dataclass(frozen=True)
class VertexNoise:
    """The `UnseenPrior` of the sub-mesh part away from the data: independent, one at a vertex."""

    variances: Callable[[Floats], Floats]
    vertices: Ints

    def covariance(self, params: Floats, i: Ints, j: Ints) -> Floats:
        return self.variances(params)[self.vertices][i] * (i == j)

    def draw(self, params: Floats, count: int, rng: np.random.Generator) -> Floats:
        sds = np.sqrt(self.variances(params)[self.vertices])
        return sds[:, None] * rng.standard_normal((len(sds), count))

    def take(self, values: Ints) -> Self:
        return replace(self, vertices=self.vertices[values])
