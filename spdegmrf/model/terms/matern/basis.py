"""How a Matérn term's nodes make its field at any points."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from spdegmrf._types import Bools, Floats, Ints
from spdegmrf.fem.reconstruction import Reconstruction
from spdegmrf.fem.submesh import Submesh
from spdegmrf.geometry.mesh import Mesh
from spdegmrf.geometry.repeats import once_each


@dataclass(frozen=True, eq=False)
class Basis:
    """The nodes are the vertices, once for each summand, and then the places of a sub-mesh part.

    Attributes:
        mesh: the mesh.
        alpha: α.
        summands: how many fields on it add up to the whole.
        smooth: whether the field is a smooth reconstruction, and not linear in each triangle.
        places: where its sub-mesh part is held, if it has one.
        neighbours: on how many others each place is conditioned.
        blocked: the triangles of a barrier.
    """

    mesh: Mesh
    alpha: float
    summands: int
    smooth: bool = False
    places: Floats | None = None
    neighbours: int = 0
    blocked: Bools | None = None

    @property
    def size(self) -> int:
        return self.summands * self.mesh.size + (0 if self.places is None else len(self.places))

    @cached_property
    def submesh(self) -> Submesh | None:
        if self.places is None:
            return None
        nu = self.alpha - self.mesh.dimension / 2
        return Submesh(self.mesh, nu, self.places, self.neighbours, self.blocked)

    @cached_property
    def _surface(self) -> Reconstruction:
        """With no sub-mesh part, the filter only undoes the elements' excess of short waves."""
        return Reconstruction(self.mesh, self.alpha / 32, self.blocked)

    def at(self, points: Floats, ids: ArrayLike | None) -> tuple[sp.csr_array, sp.csr_array | None]:
        """The loadings on the nodes and, if any point has them, on the unseen sub-mesh part."""
        (seen, unseen), which = once_each(self._at, points, ids)
        if which is None:
            return seen, unseen
        return seen[which], None if unseen is None else unseen[which]

    def _at(
        self, points: Floats, ids: ArrayLike | None
    ) -> tuple[sp.csr_array, sp.csr_array | None]:
        if not self.smooth:
            return self._summed(self.mesh.project(points, ids)), None
        return self._smooth(points, *self.mesh.locate(points, ids))

    def at_vertices(self) -> tuple[sp.csr_array, sp.csr_array | None]:
        """The same at the vertices."""
        if not self.smooth:
            return self._summed(sp.eye_array(self.mesh.size, format="csr")), None
        width = self.mesh.dimension + 1
        triangles, corners = np.divmod(np.unique(self.mesh.triangles, return_index=True)[1], width)
        return self._smooth(self.mesh.vertices, triangles, np.eye(width)[corners])

    def _smooth(
        self, points: Floats, triangles: Ints, weights: Floats
    ) -> tuple[sp.csr_array, sp.csr_array | None]:
        if self.submesh is None:
            return self._summed(self._surface(triangles, weights)), None
        found = self.submesh.loadings(points, triangles, weights)
        return self._summed(found.vertices, found.places), found.fresh if found.fresh.nnz else None

    def _summed(self, on_vertices: sp.csr_array, *others: sp.csr_array) -> sp.csr_array:
        blocks = [*self.summands * [on_vertices], *others]
        matrix = blocks[0] if len(blocks) == 1 else sp.csr_array(sp.hstack(blocks, format="csr"))
        matrix.sort_indices()
        return matrix
