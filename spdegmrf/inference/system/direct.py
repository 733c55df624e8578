"""The direct solver: one sparse Cholesky factor of all of H = Q + AᵀWA."""

from functools import cached_property

import numpy as np
import scipy.sparse as sp

from spdegmrf import linalg
from spdegmrf._types import Floats
from spdegmrf.gmrf.kriging import Kriging, undetermined
from spdegmrf.inference.system import kernels
from spdegmrf.inference.system.contract import FINE, Cost, System, Within
from spdegmrf.inference.system.likelihood import Likelihood
from spdegmrf.inference.system.offers import require_direct_room
from spdegmrf.inference.system.pattern import OnPattern, Pattern, PatternRows
from spdegmrf.inference.system.rows import Covariance, index_array
from spdegmrf.inference.system.shared import Split
from spdegmrf.linalg.backends import Backend
from spdegmrf.linalg.contract import Factor
from spdegmrf.model.latent import LatentModel

#: Rows with more nodes than this are solved for, as their pairs would flood the pattern.
_LONG_ROW = 300
#: An anchor whose undoing cancels to one part in this many was held by nothing but rounding error.
_LOOSEST = 1e14
#: With more constraints than this, a sparse product with them is the faster.
_FEW_CONSTRAINTS = 8


class DirectSystem(System):
    """H's pattern, its ordering, and maps into it."""

    rows: PatternRows

    def __init__(
        self,
        model: LatentModel,
        also: tuple[sp.csr_array, ...] = (),
        backend: Backend = "native",
        split: Split | None = None,
    ) -> None:
        """`split` is that of the model's rows, if it is known."""

        def mapped(stack: sp.csr_array) -> PatternRows:
            nonlocal split
            # The entries of an aggregate's rows change with every step.
            if split is None and all(block.aggregation is None for block in model.blocks):
                split = Split.of(stack, model.size - model.dense)
            pattern = Pattern.covering(model, [stack if split is None else split.sites, *also])
            self._stack, self._split = stack, split
            return PatternRows.of(stack, pattern, split)

        require_direct_room(model)
        super().__init__(model, also, backend, Likelihood(model, mapped))
        self.pattern = self.rows.pattern
        self.prior_entries = self.pattern.positions(model.pattern)
        self._prior = index_array(model.pattern.indptr), index_array(model.pattern.indices)
        self.analysis = linalg.analyse(self.pattern.matrix(), backend=backend, last=model.dense)

        C, anchors = model.constraints, model.anchors
        self.constraint_count = C.shape[0]
        linalg.require_memory(32 * model.size * (C.shape[0] + len(anchors)), "The constraints")
        #: Bᵀ: a column for each constraint, then a unit vector for each anchor.
        self.conditions = np.zeros((model.size, C.shape[0] + len(anchors)))
        self.conditions[:, : C.shape[0]] = C.toarray().T
        self.conditions[anchors, C.shape[0] + np.arange(len(anchors))] = 1.0
        self.B = (
            sp.csr_array(self.conditions.T) if C.shape[0] > _FEW_CONSTRAINTS else self.conditions.T
        )
        gram = (self.B @ self.conditions)[: C.shape[0], : C.shape[0]]
        self.constraint_logdet = float(np.linalg.slogdet(gram)[1])

    @cached_property
    def cost(self) -> Cost:
        analysis = self.analysis
        return Cost(
            factor=analysis.flops + 8.0 * self.conditions.shape[1] * analysis.entries,
            solve=4.0 * analysis.entries,
            memory=analysis.memory,
            covariance=8.0 * len(self.pattern.rowidx),
            parallel=analysis.parallel,
        )

    def new_workspace(self) -> "DirectWorkspace":
        return DirectWorkspace(self)

    def rows_of(self, matrix: sp.csr_array) -> PatternRows:
        if matrix is self._stack:
            return self.rows
        return PatternRows.of(matrix, self.pattern, Split.of(matrix, self.pattern.local))

    def covering(self, *matrices: sp.csr_array) -> "DirectSystem":
        return DirectSystem(self.model, (*self.also, *matrices), self.backend, self._split)

    def can_cover(self, matrix: sp.csr_array) -> bool:
        return bool(np.diff(matrix.indptr).max(initial=0) <= _LONG_ROW + self.model.dense)

    def precision(self, values: Floats) -> Floats:
        return self.model.precision(values)

    def prior_times(self, Q: Floats, x: Floats) -> Floats:
        out = np.zeros(len(x))
        kernels.add_symmetric(*self._prior, Q, np.ascontiguousarray(x), out)
        return out

    def prior_gradient(
        self, values: Floats, covariance: Covariance, U: Floats, V: Floats
    ) -> Floats:
        assert isinstance(covariance, OnPattern)
        M = covariance.values[self.prior_entries]
        kernels.add_outer(*self._prior, U, V, M)
        return -0.5 * self.model.trace_gradient(values, M)


class DirectWorkspace:
    """A `Workspace` that is exact to rounding.

    H̃ = H + EᵀKE is factorised, where E picks the anchors and K is diagonal. `Kriging` with
    B = [C; E] then gives the covariance exactly: the anchors count as observations with the
    negative variance −K⁻¹, and so undo themselves.
    """

    def __init__(self, system: DirectSystem) -> None:
        self.system = system
        self._made: Factor | None = None
        self._threads = 1
        self._anchored = system.pattern.diagonal[system.model.anchors]
        self._conditioned = system.conditions.shape[1] > 0
        self.logdet = 0.0

    def use_threads(self, threads: int) -> None:
        self._threads = threads
        if self._made is not None:
            self._made.threads = threads

    @property
    def _factor(self) -> Factor:
        assert self._made is not None, "Nothing has been factorised."
        return self._made

    def update(self, Q: Floats, entries: Floats, weight: Floats) -> None:
        system = self.system
        H = np.zeros(len(system.pattern.rowidx))
        H[system.prior_entries] = Q
        system.rows.add_gram(entries, weight, H)
        stiffness = np.abs(H[self._anchored])
        H[self._anchored] += stiffness
        system.count("factorisations")
        if self._made is None:
            self._made = system.analysis.factor(H, threads=self._threads)
        else:
            self._factor.refactor(H)
        self.logdet = self._factor.logdet()
        if self._conditioned:
            self._condition(stiffness)

    def _condition(self, stiffness: Floats) -> None:
        system, k = self.system, self.system.constraint_count
        system.count("solves", system.conditions.shape[1])
        V = self._factor.solve(system.conditions)
        S = system.B @ V
        S.flat[k * (len(S) + 1) :: len(S) + 1] -= 1 / stiffness
        self._kriging = kriging = Kriging(V, S, k)
        pivots = kriging.whiten.diagonal()[k:]
        if len(stiffness) and (pivots**2).max() > _LOOSEST * stiffness.max():
            raise undetermined()
        self.logdet += np.log(stiffness).sum() + kriging.logdet
        self.logdet -= system.constraint_logdet

    def solve(self, b: Floats, within: Within = FINE) -> Floats:
        self.system.count("solves", 1 if b.ndim == 1 else b.shape[1])
        x = self._factor.solve(b)
        if self._conditioned:
            x += self._kriging.shift(self.system.B @ x)
        return x

    def covariance(self) -> OnPattern:
        self.system.count("selected_inverses")
        values = np.require(self._factor.selected_inverse(), float, ("C", "W"))
        if self._conditioned:
            pattern, kriging = self.system.pattern, self._kriging
            kernels.add_outer(pattern.colptr, pattern.rowidx, kriging.signed, kriging.U, values)
        return OnPattern(values, values[self.system.pattern.diagonal])

    @property
    def noise_size(self) -> int:
        return self.system.pattern.size + len(self.system.model.anchors)

    def colour(self, z: Floats) -> Floats:
        n = self.system.pattern.size
        self.system.count("solves", 1 if z.ndim == 1 else z.shape[1])
        x = self._factor.solve_upper(z[:n])
        if self._conditioned:
            x += self._kriging.draw_shift(self.system.B @ x, z[n:])
        return x

    def transposed(self, force: Floats) -> Floats:
        """Tᵀf, for the T of `colour`: a gradient in x, as a gradient in the noise."""
        if not self._conditioned:
            return self._factor.solve_lower(force)
        in_rows, in_noise = self._kriging.draw_shift_transposed(force)
        in_field = self._factor.solve_lower(force + self.system.conditions @ in_rows)
        return np.concatenate([in_field, in_noise])
