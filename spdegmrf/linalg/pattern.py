"""Checking matrices, and turning them into a pattern with flat values."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from spdegmrf._types import Floats, Ints
from spdegmrf.errors import InputError
from spdegmrf.linalg.contract import MatrixLike, NotPositiveDefiniteError

_ASYMMETRY = 1e-8  # Allowed in Q_ij - Q_ji, as a share of sqrt(Q_ii Q_jj).


@dataclass(frozen=True, eq=False)
class Pattern:
    """A lower triangle in CSC form, with sorted rows and a whole diagonal."""

    indptr: Ints
    indices: Ints

    @classmethod
    def of(cls, matrix: MatrixLike) -> "Pattern":
        """The pattern of a symmetric matrix, or of one triangle of it. Stored zeros count."""
        M = square(matrix)
        if (pattern := cls._exactly(M.indptr, M.indices)) is not None:
            return pattern
        if _mirror(M) is not None and (pattern := cls._below(M)) is not None:
            return pattern
        ones = sparse.csc_array((np.ones(M.nnz, bool), M.indices, M.indptr), shape=M.shape)
        return cls.of(ones + ones.T + sparse.eye_array(M.shape[0], dtype=bool, format="csc"))

    @classmethod
    def _exactly(cls, indptr: Ints, rows: Ints) -> "Pattern | None":
        """These very entries, if every column starts at its diagonal."""
        starts = indptr[:-1]
        if (indptr[1:] > starts).all() and (rows[starts] == np.arange(len(starts))).all():
            return cls(indptr.astype(np.int64), rows.astype(np.int32))
        return None

    @classmethod
    def _below(cls, M: sparse.csc_array) -> "Pattern | None":
        kept = np.flatnonzero(M.indices >= _columns(M.indptr))
        return cls._exactly(np.searchsorted(kept, M.indptr), M.indices[kept])

    @property
    def size(self) -> int:
        """The number of rows."""
        return len(self.indptr) - 1

    def matrix(self, values: Floats) -> sparse.csc_array:
        """The lower triangle that has these values."""
        return sparse.csc_array((values, self.indices, self.indptr), shape=(self.size, self.size))

    def values(self, Q: MatrixLike) -> Floats:
        """Flat values from flat values, a symmetric matrix or its lower triangle."""
        if np.ndim(Q) == 2 or (type(Q) is not np.ndarray and sparse.issparse(Q)):
            return self.gather(square(Q), triangle=True)
        values = real(Q, "The values")
        if values.shape != self.indices.shape:
            raise InputError(
                f"The pattern's lower triangle has {len(self.indices):,} entries, but the values "
                f"have shape {values.shape}. Give one value an entry, or a sparse matrix."
            )
        return values

    def gather(self, M: sparse.csc_array, *, triangle: bool) -> Floats:
        """The values of a canonical matrix, which may be a lower triangle if `triangle` is set."""
        if M.shape[0] != self.size:
            raise InputError(
                f"The matrix has {M.shape[0]:,} rows and the factor has {self.size:,}. "
                "Call cholesky for a matrix of another size."
            )
        data, rows, columns = real(M.data, "The matrix"), M.indices, _columns(M.indptr)
        if not np.isfinite(data).all():
            k = np.argmin(np.isfinite(data))
            raise not_finite(rows[k], columns[k], data[k])
        lower = rows >= columns
        if not (triangle and lower.all()):
            _require_symmetry(M)
            data, rows, columns = data[lower], rows[lower], columns[lower]
        if (
            np.array_equal(rows, self.indices)
            and (columns[self.indptr[:-1]] == rows[self.indptr[:-1]]).all()
        ):
            return data
        keys = columns * np.int64(self.size) + rows
        places = np.searchsorted(self._keys, keys)
        inside = self._keys[places] == keys
        if data[~inside].any():
            k = np.argmax(~inside & (data != 0))
            raise InputError(
                f"Entry ({rows[k]}, {columns[k]}) lies outside the pattern that was analysed. "
                "Call cholesky again, or store a zero there in the first matrix."
            )
        values = np.zeros(len(self.indices))
        values[places[inside]] = data[inside]
        return values

    def failure(self, values: Floats, row: int | None, *, singular: bool = False) -> InputError:
        """The error for values whose factorisation broke down at `row`."""
        if not np.isfinite(values).all():
            k = np.argmin(np.isfinite(values))
            return not_finite(self.indices[k], _columns(self.indptr)[k], values[k])
        diagonal = values[self.indptr[:-1]]
        if diagonal.min() <= 0:
            row = int(np.argmax(diagonal <= 0))
            return NotPositiveDefiniteError(
                f"The matrix is not positive definite: its diagonal is {diagonal[row]:g} in "
                f"row {row}. Every diagonal entry must be positive."
            )
        state = "singular to rounding" if singular else "singular or indefinite"
        place = "" if row is None else f" at row {row}"
        return NotPositiveDefiniteError(
            f"The matrix is not positive definite: it is {state}{place}. An intrinsic "
            "precision needs its null space constrained, or a proper prior added."
        )

    @cached_property
    def _keys(self) -> Ints:
        return _columns(self.indptr) * np.int64(self.size) + self.indices


def _columns(indptr: Ints) -> Ints:
    return np.repeat(np.arange(len(indptr) - 1, dtype=np.int32), np.diff(indptr))


def not_finite(row: int, column: int, value: float) -> InputError:
    """The error for a NaN or an infinity in a matrix."""
    return NotPositiveDefiniteError(
        f"The matrix is not positive definite: it holds {value} in row {row}, column {column}. "
        "Every entry must be finite."
    )


def real(array: ArrayLike, what: str) -> Floats:
    """A writable C-ordered array of doubles: the only kind that the kernels are compiled for."""
    array = np.asarray(array)
    if array.dtype == np.float64 and array.flags.carray:
        return array
    if array.dtype.kind not in "biuf":
        raise InputError(f"{what} must hold real numbers, not {array.dtype}.")
    return np.array(array, dtype=np.float64, order="C")


def right_hand_side(b: MatrixLike, size: int) -> Floats:
    """`b` as doubles of shape (size,) or (size, k)."""
    if type(b) is not np.ndarray and sparse.issparse(b):
        b = sparse.coo_array(b).toarray()
    b = real(b, "The right-hand side")
    if not 1 <= b.ndim <= 2 or len(b) != size:
        raise InputError(
            f"The right-hand side must have shape ({size},) or ({size}, k), not {b.shape}."
        )
    return b


def square(matrix: MatrixLike) -> sparse.csc_array:
    """A square matrix in CSC form, sorted and without duplicates. The argument is left alone."""
    if not sparse.issparse(matrix):
        matrix = real(matrix, "The matrix")
    if len(shape := np.shape(matrix)) != 2 or shape[0] != shape[1] or not shape[0]:
        raise InputError(f"The matrix must be square and not empty, but has shape {shape}.")
    M = sparse.csc_array(matrix)  # A new object, because SciPy's cached flags can be out of date.
    if not M.has_canonical_format:
        M = M.copy()
        M.sum_duplicates()
    return M


def _mirror(M: sparse.csc_array) -> Floats | None:
    """The entry across the diagonal from each of M's, if every one is stored."""
    T = M.tocsr()
    same = np.array_equal(T.indptr, M.indptr) and np.array_equal(T.indices, M.indices)
    return T.data if same else None


def _require_symmetry(M: sparse.csc_array) -> None:
    if (mirror := _mirror(M)) is not None and np.array_equal(mirror, M.data):
        return
    M = M.astype(np.float64, copy=False)
    gap = M - M.T
    if not gap.nnz:
        return
    scale, rows, columns = np.sqrt(np.abs(M.diagonal())), gap.indices, _columns(gap.indptr)
    excess = np.abs(gap.data) - _ASYMMETRY * scale[rows] * scale[columns]
    if excess.max() > 0:
        i, j = rows[excess.argmax()], columns[excess.argmax()]
        raise InputError(
            f"The matrix is not symmetric: entry ({i}, {j}) is {M[i, j]:.10g} and entry "
            f"({j}, {i}) is {M[j, i]:.10g}. Give the whole symmetric matrix, such as (Q + Q.T) / 2."
        )
