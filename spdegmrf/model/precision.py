"""A prior precision as a fixed sparsity pattern whose values depend on parameters."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Protocol

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from spdegmrf import linalg
from spdegmrf._types import Floats, Ints
from spdegmrf.model.hyper import Hyper

#: A function of a term's parameters in NumPy arithmetic, which takes complex ones too.
Smooth = Callable[[Floats], ArrayLike]


class Scalar(Protocol):
    """A function of a term's parameters, such as a log determinant."""

    def __call__(self, params: Floats, gradient: bool) -> tuple[float, Floats | None]:
        """The value and, only if asked for, its gradient."""


class Precision(Protocol):
    """Q as a function of `params`: the reported values of a field's hyperparameters, in order.

    Fixed hyperparameters are among them. Several threads may call these methods at once.
    """

    @property
    def pattern(self) -> sp.csc_array:
        """The lower triangle, with sorted rows and the whole diagonal. Its data are ignored."""

    def values(self, params: Floats) -> Floats:
        """Q's entries, in the pattern's order."""

    def derivatives(self, params: Floats, weights: Floats) -> Floats:
        """The gradient of `weights @ values(params)`."""

    def logdet(self, params: Floats, gradient: bool) -> tuple[float, Floats | None]:
        """The log of the product of Q's non-zero eigenvalues where the constraints hold."""


@dataclass(frozen=True)
class Field:
    """The prior of one term: x ~ N(0, Q⁻¹), restricted to Cx = 0.

    Attributes:
        precision: Q.
        hypers: its parameters.
        constraints: C, with independent rows.
        anchors: for an intrinsic Q, one node for each dimension of its null space, such that Q is
            positive definite once they are held fixed. The engine uses them in place of a jitter,
            and takes their effect out again exactly.
        flat: how many null directions the constraints leave free, making the prior improper.
        unseen_variance: the prior variance of a level that was not in the data, if one can occur.
    """

    precision: Precision
    hypers: tuple[Hyper, ...] = ()
    constraints: sp.csr_array | None = None
    anchors: Ints = field(default_factory=lambda: np.empty(0, dtype=np.int64))
    flat: int = 0
    unseen_variance: Callable[[Floats], float] | None = None

    @property
    def size(self) -> int:
        if isinstance(self.precision, Kronecker):
            return self.precision.outer.size * self.precision.inner.size
        return int(self.precision.pattern.shape[0])

    @property
    def constraint_count(self) -> int:
        return 0 if self.constraints is None else int(self.constraints.shape[0])

    @property
    def rank(self) -> int:
        """The number of directions in which the prior has a variance."""
        return self.size - self.constraint_count - self.flat

    def diagonal(self, params: Floats) -> Floats:
        """That of Q."""
        if isinstance(self.precision, Kronecker):
            return self.precision.diagonal(params)
        return self.precision.values(params)[self.precision.pattern.indptr[:-1]]

    def matrix(self, params: Sequence[float] | Floats) -> sp.csc_array:
        """Q in full, at these parameters."""
        pattern = self.precision.pattern
        values = self.precision.values(np.asarray(params, dtype=float))
        lower = sp.csc_array((values, pattern.indices, pattern.indptr), shape=pattern.shape)
        return sp.csc_array(lower + sp.tril(lower, -1).T)


def entry_keys(pattern: sp.csc_array) -> Ints:
    """column·n + row for each entry: increasing, so entries can be found by bisection."""
    n = pattern.shape[0]
    return np.repeat(np.arange(n, dtype=np.int64) * n, np.diff(pattern.indptr)) + pattern.indices


def mirrored_entries(pattern: sp.csc_array) -> tuple[Ints, Ints, Ints]:
    """The rows and columns of both triangles, and each entry's position in the pattern."""
    columns, rows = np.divmod(entry_keys(pattern), pattern.shape[0])
    upper = np.flatnonzero(rows != columns)
    places = np.append(np.arange(len(rows)), upper)
    return np.append(rows, columns[upper]), np.append(columns, rows[upper]), places


def pattern_of(keys: Ints, n: int) -> sp.csc_array:
    """The pattern with these sorted `entry_keys`."""
    indptr = np.searchsorted(keys, np.arange(n + 1, dtype=np.int64) * n)
    return sp.csc_array((np.ones(len(keys)), keys % n, indptr), shape=(n, n))


def align(matrices: Sequence[sp.sparray]) -> tuple[sp.csc_array, Floats]:
    """The joint lower pattern of symmetric matrices, and each one's values on it as a row."""
    n = matrices[0].shape[0]
    parts = []
    for matrix in matrices:
        entries = sp.coo_array(matrix)
        lower = entries.row >= entries.col
        keys = entries.col[lower].astype(np.int64) * n + entries.row[lower]
        parts.append((keys, entries.data[lower]))
    union = np.sort(np.concatenate([np.arange(n) * (n + 1), *(keys for keys, _ in parts)]))
    union = union[np.append(True, union[1:] != union[:-1])]
    rows = [np.bincount(np.searchsorted(union, k), data, len(union)) for k, data in parts]
    return pattern_of(union, n), np.array(rows, dtype=float)


def trace_weights(pattern: sp.csc_array) -> Floats:
    """1 on the diagonal and 2 below it, so that tr(AB) = Σ weights·a·b."""
    weights = np.full(pattern.nnz, 2.0)
    weights[pattern.indptr[:-1]] = 1.0
    return weights


def jacobian(function: Smooth, params: Floats) -> Floats:
    """Derivatives by the complex step, exact to rounding (Squire & Trapp 1998). A row a parameter.

    The function must be analytic: NumPy arithmetic, with no `abs`, `max` or `math`.
    """
    rows = []
    for j, value in enumerate(params.tolist()):
        shifted, step = params.astype(complex), 1e-40 * (abs(value) or 1.0)
        shifted[j] = complex(value, step)
        rows.append(np.asarray(function(shifted)).imag / step)
    return np.array(rows)


def analytic(function: Callable[[Any], Any], slope: Callable[[Any], Any]) -> Callable[[Any], Any]:
    """A real function of one number, with a known slope, as one that takes the complex step."""

    def stepped(x: Any) -> Any:
        value = function(np.real(x))
        return value + 1j * np.imag(x) * slope(np.real(x)) if np.iscomplexobj(x) else value

    return stepped


@dataclass(frozen=True)
class ClosedForm:
    """A `Scalar` from an analytic formula."""

    function: Smooth

    def __call__(self, params: Floats, gradient: bool) -> tuple[float, Floats | None]:
        return float(np.asarray(self.function(params))), jacobian(
            self.function, params
        ) if gradient else None


class Analytic:
    """A small precision whose values and log determinant are analytic formulas."""

    def __init__(self, pattern: sp.sparray | Floats, values: Smooth, logdet: Smooth):
        self.pattern = sp.csc_array(pattern).sorted_indices()
        self._values, self._logdet = values, ClosedForm(logdet)

    def values(self, params: Floats) -> Floats:
        return np.asarray(self._values(params), dtype=float)

    def derivatives(self, params: Floats, weights: Floats) -> Floats:
        return jacobian(self._values, params) @ weights if len(params) else np.empty(0)

    def logdet(self, params: Floats, gradient: bool) -> tuple[float, Floats | None]:
        return self._logdet(params, gradient)


class FactorPool:
    """Factors of matrices with one pattern, analysed on first use and kept for the next."""

    def __init__(self, pattern: sp.csc_array) -> None:
        self._pattern = pattern
        self._analysis: linalg.Analysis | None = None
        self._idle: list[linalg.Factor] = []

    def __reduce__(self) -> tuple[type, tuple[sp.csc_array]]:
        return type(self), (self._pattern,)

    @contextmanager
    def factor(self, values: Floats) -> Iterator[linalg.Factor]:
        try:
            factor = self._idle.pop()
            factor.refactor(values)
        except IndexError:
            self._analysis = self._analysis or linalg.analyse(self._pattern)
            factor = self._analysis.factor(values)
        yield factor
        # A large factor costs little to allocate beside its arithmetic, and much to keep.
        if self._analysis is not None and self._analysis.memory < 2e8:
            self._idle.append(factor)


class FactoredLogdet:
    """log |Q| by Cholesky, for a positive definite Q. Its gradient is tr(Q⁻¹ ∂Q)."""

    def __init__(self, precision: Precision) -> None:
        self._precision, self._pool = precision, FactorPool(precision.pattern)

    def __call__(self, params: Floats, gradient: bool) -> tuple[float, Floats | None]:
        with self._pool.factor(self._precision.values(params)) as factor:
            if not gradient:
                return factor.logdet(), None
            weights = trace_weights(self._precision.pattern) * factor.selected_inverse()
            return factor.logdet(), self._precision.derivatives(params, weights)


class WeightedSum:
    """Q = Σ wₖ(params) Mₖ, for constant symmetric matrices and analytic weights.

    Without `logdet`, Q must be positive definite and unconstrained, and is factorised for it.
    """

    def __init__(
        self, matrices: Sequence[sp.sparray], weights: Smooth, logdet: Scalar | None = None
    ) -> None:
        self.pattern, self._matrices = align(matrices)
        self._weights = weights
        self._logdet = logdet or FactoredLogdet(self)

    def values(self, params: Floats) -> Floats:
        return np.asarray(self._weights(params), dtype=float) @ self._matrices

    def derivatives(self, params: Floats, weights: Floats) -> Floats:
        if not len(params):
            return np.empty(0)
        return jacobian(self._weights, params) @ (self._matrices @ weights)

    def logdet(self, params: Floats, gradient: bool) -> tuple[float, Floats | None]:
        return self._logdet(params, gradient)


class ScaledStructure:
    """Q = R/σ², for a structure R of this rank and generalised log determinant."""

    def __init__(self, structure: sp.sparray, rank: int, logdet: float) -> None:
        self.pattern, [self._structure] = align([structure])
        self._rank, self._logdet = rank, logdet

    def values(self, params: Floats) -> Floats:
        return self._structure / params[0] ** 2

    def derivatives(self, params: Floats, weights: Floats) -> Floats:
        return -2 * (self._structure @ weights) / params**3

    def logdet(self, params: Floats, gradient: bool) -> tuple[float, Floats | None]:
        return self._logdet - 2 * self._rank * float(np.log(params[0])), -2 * self._rank / params


class Kronecker:
    """Q = outer ⊗ inner, whose parameters are the inner field's and then the outer's.

    log |Q| = rank(inner)·log |outer| + rank(outer)·log |inner|, so the product is never factorised.
    It is not even laid out until its pattern or its values are asked for.
    """

    def __init__(self, outer: Field, inner: Field, loadings: sp.csr_array | None = None) -> None:
        """`loadings` has the rows by which data load on the outer field, if not on one node."""
        self.loadings = sp.eye_array(outer.size, format="csr") if loadings is None else loadings
        self.outer, self.inner, self._cut = outer, inner, len(inner.hypers)

    @cached_property
    def _layout(self) -> tuple[sp.csc_array, Ints, Ints]:
        """The pattern, and the entries of the two factors whose product each of its entries is."""
        n, size = self.inner.size, self.outer.size * self.inner.size
        entries = 2.0 * self.outer.precision.pattern.nnz * self.inner.precision.pattern.nnz
        linalg.require_memory(48 * entries, f"A precision with {size:,} rows")
        t, s = np.divmod(entry_keys(self.outer.precision.pattern), self.outer.size)
        i, j, b = mirrored_entries(self.inner.precision.pattern)
        lower = (s > t)[:, None] | (i >= j)
        keys = ((t * n * size + s * n)[:, None] + (j * size + i))[lower]
        order = np.argsort(keys)
        a, b = (k[lower][order] for k in np.broadcast_arrays(np.arange(len(s))[:, None], b))
        return pattern_of(keys[order], size), a, b

    @property
    def pattern(self) -> sp.csc_array:
        return self._layout[0]

    def _parts(self, params: Floats) -> tuple[Floats, Floats]:
        outer, inner = self.outer.precision, self.inner.precision
        return outer.values(params[self._cut :]), inner.values(params[: self._cut])

    def values(self, params: Floats) -> Floats:
        (A, B), (_, a, b) = self._parts(params), self._layout
        return A[a] * B[b]

    def diagonal(self, params: Floats) -> Floats:
        outer, inner = params[self._cut :], params[: self._cut]
        return np.outer(self.outer.diagonal(outer), self.inner.diagonal(inner)).ravel()

    def derivatives(self, params: Floats, weights: Floats) -> Floats:
        (A, B), (_, a, b) = self._parts(params), self._layout
        on_inner = np.bincount(b, weights * A[a], len(B))
        on_outer = np.bincount(a, weights * B[b], len(A))
        return np.append(
            self.inner.precision.derivatives(params[: self._cut], on_inner),
            self.outer.precision.derivatives(params[self._cut :], on_outer),
        )

    def logdet(self, params: Floats, gradient: bool) -> tuple[float, Floats | None]:
        rank_a, rank_b = self.outer.rank, self.inner.rank
        a, slope_a = self.outer.precision.logdet(params[self._cut :], gradient)
        b, slope_b = self.inner.precision.logdet(params[: self._cut], gradient)
        if slope_a is None or slope_b is None:
            return rank_b * a + rank_a * b, None
        return rank_b * a + rank_a * b, np.append(rank_a * slope_b, rank_b * slope_a)
