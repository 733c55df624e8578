"""The default back end: a supernodal factorisation in Numba, or LAPACK's for a narrow band."""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from functools import partial

import numpy as np
from scipy import sparse
from scipy.linalg.lapack import dpbtrf

from spdegmrf._types import Floats, Ints
from spdegmrf.linalg.banded import invert_band, solve_band
from spdegmrf.linalg.contract import MatrixLike, Sparse
from spdegmrf.linalg.definite import is_suspect, require_regular, unusable
from spdegmrf.linalg.elimination import inverse
from spdegmrf.linalg.pattern import right_hand_side
from spdegmrf.linalg.resources import blas_threads, require_memory, thread_count
from spdegmrf.linalg.supernodal import frontal, schedule, takahashi, tasks
from spdegmrf.linalg.supernodal.shares import Shares
from spdegmrf.linalg.supernodal.sweep import NO_SPAN, NOTHING, Sweep
from spdegmrf.linalg.supernodal.triangular import (
    BACKWARD,
    FORWARD,
    LOAD,
    STORE,
    solve_few,
    solve_many,
)
from spdegmrf.linalg.symbolic import Symbolic

_FEW = 2  # Up to this many right-hand sides are solved one by one.
_BATCH = 64  # More are solved this many at a time.
_NARROW = 4  # The widest band on which LAPACK is the faster.
_UNLIMITED = nullcontext()


def analyse(symbolic: Symbolic) -> "NativeAnalysis":
    """Start this back end."""
    pattern, n = symbolic.pattern, symbolic.pattern.size
    if symbolic.ordering in ("band", "natural") and symbolic.entries <= n * (_NARROW + 1):
        rank = inverse(symbolic.permutation, n)
        rows, columns = rank[pattern.indices], rank.repeat(np.diff(pattern.indptr))
        offsets = np.abs(rows - columns)
        if (width := int(offsets.max()) + 1) <= _NARROW + 1:
            return NativeAnalysis(symbolic, (width, np.minimum(rows, columns) * width + offsets))
    return NativeAnalysis(symbolic)


class NativeAnalysis:
    """Meets `contract.Analysis`. `band` is a narrow band's width and each value's place in it."""

    parallel = True

    def __init__(self, symbolic: Symbolic, band: tuple[int, Ints] | None = None) -> None:
        self.symbolic, self.band = symbolic, band
        self.pattern, self.layout = symbolic.pattern, symbolic.layout
        self.ordering, self.permutation = symbolic.ordering, symbolic.permutation
        self.entries, self.flops = symbolic.entries, symbolic.flops
        n = self.pattern.size
        self.order = self.permutation if band else self.layout.order
        self.position = np.arange(n) if band else self.layout.position
        self.diagonal = self.pattern.indptr[self.order]
        self.tallest = int(self.layout.nodes["height"].max())
        self.stacks = self.layout.stacks[:, -1].tolist()
        self.storage = n * band[0] if band else self.layout.storage
        scratch = self.storage if band else self.stacks[1]
        self.memory = 8 * (self.storage + scratch + len(self.pattern.indices) + n)
        self._plans: dict[int, schedule.Branch | None] = {1: None}
        self._shares: dict[int, Shares | None] = {1: None}

    def factor(self, values: Floats, *, threads: int | None = 1) -> "NativeFactor":
        """A new factor of these values, with storage of its own."""
        require_memory(self.memory, f"The factor of a matrix with {self.pattern.size:,} rows")
        factor = (BandFactor if self.band else NativeFactor)(self, threads)
        factor.refactor(values)
        return factor

    def factor_pattern(self) -> sparse.csc_array:
        """Where L has entries, as a sparse array of True."""
        return self.symbolic.factor_pattern()

    def plan(self, threads: int) -> schedule.Branch | None:
        """How this many threads share a factorisation, or None if they should not."""
        if threads not in self._plans:
            self._plans[threads] = schedule.plan(self.layout, threads)
        return self._plans[threads]

    def shares(self, threads: int) -> Shares | None:
        """How this many threads share a solve, or None if they should not."""
        if threads not in self._shares:
            self._shares[threads] = Shares.of(self.layout, self.plan(threads), threads)
        return self._shares[threads]

    def serial_blas(self) -> AbstractContextManager[None]:
        """Keep BLAS on one thread, where fronts are large enough for it to start more."""
        return blas_threads(1) if self.tallest > 64 else _UNLIMITED


class NativeFactor:
    """Meets `contract.Factor`. Any number of threads may solve with it at once."""

    def __init__(self, analysis: NativeAnalysis, threads: int | None) -> None:
        self.analysis, self.threads = analysis, threads
        self._L: Floats = np.empty(analysis.storage)
        self._scales = np.empty(analysis.pattern.size)  # 1 / L_jj
        self._valid = False

    @classmethod
    def from_lower(cls, analysis: NativeAnalysis, L: Sparse) -> "NativeFactor":
        """Adopt a CSC factor that was computed elsewhere, in the order of `analysis.layout`."""
        factor, tree = cls(analysis, 1), analysis.layout
        arrays = L.indptr.astype(np.int64), L.indices.astype(np.int32), np.array(L.data)
        frontal.adopt(tree.nodes, tree.rows, *arrays, factor._L, np.zeros(L.shape[0]))
        factor._scales, factor._valid = 1 / L.diagonal(), True
        return factor

    @property
    def threads(self) -> int:
        """The most threads that one call may use. Set it to None for every core."""
        return self._threads

    @threads.setter
    def threads(self, threads: int | None) -> None:
        self._threads = thread_count(threads)

    def refactor(self, Q: MatrixLike) -> None:
        """Factorise, in place, a sparse matrix inside the pattern or a flat array of values."""
        analysis, order = self.analysis, self.analysis.order
        values = analysis.pattern.values(Q)
        fresh, self._valid = not self._valid, False
        self._factorise(values)
        column, ratio = frontal.weakest_pivot(self._scales, values, analysis.diagonal)
        if ratio < 0:
            raise analysis.pattern.failure(values, order[column])
        if fresh or is_suspect(ratio, len(order)):
            solve = partial(self._solve, FORWARD | BACKWARD, order, order)
            require_regular(solve, analysis.pattern, values)
        self._valid = True

    def solve(self, b: Floats) -> Floats:
        """Q⁻¹b, for b of shape (n,) or (n, k)."""
        return self._checked(FORWARD | BACKWARD, self.analysis.order, self.analysis.order, b)

    def solve_lower(self, b: Floats) -> Floats:
        """L⁻¹Pb, whose squared length is bᵀQ⁻¹b."""
        return self._checked(FORWARD, self.analysis.order, self.analysis.position, b)

    def solve_upper(self, z: Floats) -> Floats:
        """PᵀL⁻ᵀz, which is N(0, Q⁻¹) when z is standard normal."""
        return self._checked(BACKWARD, self.analysis.position, self.analysis.order, z)

    def logdet(self) -> float:
        """log |Q|."""
        if not self._valid:
            raise unusable()
        return -2.0 * float(np.add.reduce(np.log(self._scales)))

    def selected_inverse(self) -> Floats:
        """The values of Q⁻¹ on the pattern."""
        if not self._valid:
            raise unusable()
        return self._invert()

    def inverse_diagonal(self) -> Floats:
        """The diagonal of Q⁻¹."""
        return self.selected_inverse()[self.analysis.pattern.indptr[:-1]]

    def _checked(self, halves: int, enter: Ints, leave: Ints, b: Floats) -> Floats:
        if not self._valid:
            raise unusable()
        return self._solve(halves, enter, leave, right_hand_side(b, len(enter)))

    def _factorise(self, values: Floats) -> None:
        analysis, tree = self.analysis, self.analysis.layout
        with analysis.serial_blas():
            if (root := analysis.plan(self._threads)) is None:
                head = frontal.SUBTREES, 0, len(tree.work), NO_SPAN
                arrays = tree.nodes, tree.relative, tree.sources, tree.targets, values, self._L
                stack = np.empty(analysis.stacks[0])
                frontal.factor_step(*head, *arrays, self._scales, stack, NOTHING, NOTHING)
            else:
                sweep = Sweep(tree, values, self._L, self._scales, self._threads)
                tasks.run(sweep.factorise(root, {}), self._threads)

    def _invert(self) -> Floats:
        analysis, tree = self.analysis, self.analysis.layout
        result = np.empty(len(tree.sources))
        with analysis.serial_blas():
            if (root := analysis.plan(self._threads)) is None:
                head = takahashi.SUBTREES, 0, len(tree.work), NO_SPAN
                arrays = tree.nodes, tree.relative, tree.sources, tree.targets, result, self._L
                stack = np.empty(analysis.stacks[1])
                takahashi.invert_step(*head, *arrays, self._scales, stack, NOTHING)
            else:
                sweep = Sweep(tree, result, self._L, self._scales, self._threads)
                tasks.run(sweep.invert(root, NOTHING), self._threads)
        return result

    def _solve(self, halves: int, enter: Ints, leave: Ints, b: Floats) -> Floats:
        analysis, tree, n = self.analysis, self.analysis.layout, len(enter)
        result, k = np.empty(b.shape), b.size // n
        factor = tree.nodes, tree.rows, self._L, self._scales
        arrays, room = (*factor, enter, leave, b.ravel(), result.ravel()), k * n + analysis.tallest
        if k > _FEW:
            self._solve_many(partial(solve_many, halves, *arrays), k)
        elif (shares := analysis.shares(self._threads)) is None:
            solve_few(LOAD | halves | STORE, *arrays, np.empty(room), 0, len(tree.work))
        else:
            work = np.empty((self._threads, room))
            tasks.run(shares.solve(halves, arrays, k, work), self._threads)
        return result

    def _solve_many(self, solve: Callable[[Floats, int, int], None], k: int) -> None:
        """Deal k right-hand sides out to the threads, in batches that fill whole vectors."""
        analysis = self.analysis
        threads = min(self._threads, -(-k // 8)) if k * analysis.storage > 2e7 else 1
        batches = -(-k // (_BATCH * threads)) * threads
        size = -(-k // (8 * batches)) * 8

        def share(thread: int) -> None:
            work = np.empty(size * (analysis.pattern.size + analysis.tallest))
            for first in range(thread * size, k, threads * size):
                solve(work, first, min(size, k - first))

        with analysis.serial_blas():
            if threads == 1:
                share(0)
            else:
                tasks.run(iter([[partial(share, t) for t in range(threads)]]), threads)


class BandFactor(NativeFactor):
    """The same factor, stored as a band."""

    def __init__(self, analysis: NativeAnalysis, threads: int | None) -> None:
        super().__init__(analysis, threads)
        assert analysis.band is not None
        self._L, self._places = self._L.reshape(-1, analysis.band[0]), analysis.band[1]

    def _factorise(self, values: Floats) -> None:
        self._L.fill(0.0)
        self._L.ravel()[self._places] = values
        factor, failed = dpbtrf(self._L.T, lower=True, overwrite_ab=True)
        self._L = factor.T
        if failed:
            self._L[failed - 1 :, 0] = np.nan
        np.reciprocal(self._L[:, 0], out=self._scales)

    def _invert(self) -> Floats:
        Z = np.empty_like(self._L)
        invert_band(self._L, self._scales, Z)
        return Z.ravel()[self._places]

    def _solve(self, halves: int, enter: Ints, leave: Ints, b: Floats) -> Floats:
        result = np.empty(b.shape)
        solve_band(halves, self._L, self._scales, enter, leave, b.ravel(), result.ravel())
        return result
