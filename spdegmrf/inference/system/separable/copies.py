"""Constrained systems that share a pattern, factorised as the blocks of one matrix.

One call then serves them all, through any back end, and its threads take whole blocks.
"""

import numpy as np
import scipy.sparse as sp

from spdegmrf import linalg
from spdegmrf._types import Floats, Ints
from spdegmrf.gmrf.kriging import Kriging
from spdegmrf.inference.system import kernels
from spdegmrf.inference.system.rows import index_array
from spdegmrf.linalg.backends import Backend
from spdegmrf.linalg.contract import Factor
from spdegmrf.linalg.jit import kernel
from spdegmrf.linalg.machine import LANES, add_product, at, load, spread, store


# X[k] += shapes[k] @ weights[k], in place. One set of shapes may serve every k.
@kernel(fastmath=True)
def add_low_rank(shapes: Floats, weights: Floats, X: Floats) -> None:
    for k in range(len(X)):
        own, w, x = shapes[k % len(shapes)], weights[k], X[k]
        if x.shape[1] == 1:
            for i in range(len(x)):
                total = 0.0
                for r in range(len(w)):
                    total += own[i, r] * w[r, 0]
                x[i, 0] += total
            continue
        for i in range(len(x)):
            for low in range(0, x.shape[1], LANES):
                count, target = x.shape[1] - low, at(x, i * x.shape[1] + low)
                sums = load(target, 0, count)
                for r in range(len(w)):
                    row = load(at(w, r * x.shape[1] + low), 0, count)
                    sums = add_product(sums, spread(own[i, r]), row)
                store(target, 0, count, sums)


class Copies:
    """The analysis of `count` systems. `order` is that of elimination within one."""

    def __init__(
        self,
        pattern: sp.csc_array,
        constraints: sp.csr_array,
        anchors: Ints,
        count: int,
        backend: Backend,
        order: Ints | None = None,
    ) -> None:
        n, stored = pattern.shape[0], pattern.nnz
        self.size, self.count, self.constraint_count = n, count, constraints.shape[0]
        self.lower = index_array(pattern.indptr), index_array(pattern.indices)
        self.anchored = pattern.indptr[anchors]
        #: B: the constraints, and then a unit row for each anchor.
        self.conditions = np.vstack([constraints.toarray(), np.zeros((len(anchors), n))])
        self.conditions[self.constraint_count + np.arange(len(anchors)), anchors] = 1.0
        gram = (constraints @ constraints.T).toarray()
        self.constraint_logdet = float(np.linalg.slogdet(gram)[1])

        shifts = np.arange(count)[:, None]
        indptr = np.append(pattern.indptr[:-1] + stored * shifts, stored * count)
        indices = (pattern.indices + n * shifts).ravel()
        whole = sp.csc_array((np.ones(len(indices)), indices, indptr), shape=(n * count,) * 2)
        ordering = "auto" if order is None else (order + n * shifts).ravel()
        self.analysis = linalg.analyse(whole, backend=backend, ordering=ordering)

    @property
    def noise_size(self) -> int:
        return self.count * (self.size + len(self.anchored))


class CopiesFactor:
    """Their factor. Vectors have the shape (count, size, k). Anchors act as in `direct`."""

    def __init__(self, copies: Copies) -> None:
        self.copies, self.threads = copies, 1
        self._made: Factor | None = None
        self._krigings: list[Kriging] = []
        self.logdet = 0.0

    @property
    def _factor(self) -> Factor:
        assert self._made is not None, "Nothing has been factorised."
        self._made.threads = self.threads
        return self._made

    def update(self, values: Floats) -> None:
        """`values` has a row for each block, and is changed."""
        copies, B = self.copies, self.copies.conditions
        stiffness = np.abs(values[:, copies.anchored])
        values[:, copies.anchored] += stiffness
        if self._made is None:
            self._made = copies.analysis.factor(values.ravel(), threads=self.threads)
        else:
            self._factor.refactor(values.ravel())
        self.logdet = self._factor.logdet()
        if not len(B):
            return
        k = copies.constraint_count
        V = self._factor.solve(np.tile(B.T, (copies.count, 1))).reshape(copies.count, -1, len(B))
        S = B @ V
        S[:, np.arange(k, len(B)), np.arange(k, len(B))] -= 1 / stiffness
        self._krigings = found = [Kriging(*pair, k) for pair in zip(V, S, strict=True)]
        self._signed = np.array([each.signed for each in found], order="C")
        self._whiten = np.array([each.whiten for each in found])
        self.logdet += np.log(stiffness).sum() + sum(each.logdet for each in found)
        self.logdet -= copies.count * copies.constraint_logdet

    def solve(self, b: Floats) -> Floats:
        x = self._factor.solve(b.reshape(-1, b.shape[2])).reshape(b.shape)
        if self._krigings:
            add_low_rank(self._signed, self._whiten @ (self.copies.conditions @ x), x)
        return x

    def colour(self, z: Floats) -> Floats:
        """Draws, from noise of shape (noise_size, k)."""
        copies, k = self.copies, z.shape[1]
        n = copies.count * copies.size
        x = self._factor.solve_upper(z[:n]).reshape(copies.count, -1, k)
        if self._krigings:
            freed = z[n:].reshape(copies.count, -1, k)
            for own, kriging, noise in zip(x, self._krigings, freed, strict=True):
                own += kriging.draw_shift(copies.conditions @ own, noise)
        return x

    def inverses(self, chosen: Ints) -> Floats:
        """Some blocks' covariances on the pattern, a row for each."""
        values = self._factor.selected_inverse().reshape(self.copies.count, -1)[chosen]
        for own, block in zip(values, chosen if self._krigings else (), strict=False):
            kriging = self._krigings[block]
            kernels.add_outer(*self.copies.lower, kriging.signed, kriging.U, own)
        return values
