"""The rows of a sparse matrix with a fixed structure, and the covariance that is asked of them."""

from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np
import scipy.sparse as sp

from spdegmrf._types import Floats, Ints
from spdegmrf.inference.system import kernels


def index_array(indices: Ints) -> Ints:
    """Indices in the one integer type for which the kernels are compiled."""
    return np.require(indices, np.int64, ("C", "W"))


def distinct_rows(matrix: sp.csr_array) -> tuple[Ints, Ints]:
    """The first of each set of rows that agree to twelve digits, in order; and each row's set."""
    arrays = index_array(matrix.indptr), index_array(matrix.indices)
    bits = np.require(matrix.data, float, ("C", "W")).view(np.uint64)
    return kernels.distinct_rows(*arrays, bits)


class Factored(NamedTuple):
    """A = [B, Xᵀ] M, where B is sparse and X is dense. `inner` is M, or None for the identity."""

    indptr: Ints
    indices: Ints
    entries: Floats
    covariates: Floats
    inner: sp.csr_array | None


@dataclass(frozen=True)
class Rows:
    """A structure in CSR form, on `size` nodes. Each method is given its values, `entries`.

    They are those of the matrix that was mapped, but for a factor on each time of each term of each
    row; only an aggregate's rows vary more freely. Each solver has a subclass, which adds where
    the rows meet its own arrays.
    """

    size: int
    indptr: Ints
    indices: Ints

    @property
    def covered(self) -> bool:
        """Whether the system's covariances hold these rows' variances."""
        return False

    def matrix(self, entries: Floats) -> sp.csr_array:
        shape = (len(self.indptr) - 1, self.size)
        return sp.csr_array((entries, self.indices, self.indptr), shape=shape)

    def factored(self, entries: Floats) -> Factored:
        """The matrix in the form that has the fewest entries in a row, for many products."""
        return Factored(self.indptr, self.indices, entries, np.empty((0, 0)), None)

    def times(self, entries: Floats, x: Floats) -> Floats:
        """Ax."""
        return kernels.multiply(self.indptr, self.indices, entries, np.ascontiguousarray(x))

    def transposed_times(self, entries: Floats, y: Floats) -> Floats:
        """Aᵀy."""
        out = np.zeros(self.size)
        kernels.add_transposed(self.indptr, self.indices, entries, np.ascontiguousarray(y), out)
        return out


#: Rows with their entries.
Filled = tuple[Rows, Floats]


class Covariance(Protocol):
    """Σ, as far as its system keeps it. The rows bring the structure, so it is light to send."""

    def diagonal(self) -> Floats:
        """The variances of the nodes, as scales by which to judge a change.

        They may be rough, where a node costs as much as a row. For exact ones, ask for `variances`.
        """

    def variances(self, rows: Rows, entries: Floats) -> Floats:
        """The diagonal of AΣAᵀ, for rows that the system has mapped and covers."""

    def between(self, first: Filled, second: Filled, i: Ints, j: Ints) -> Floats:
        """The covariance of each row `first[i]` with `second[j]`, or NaN where it is not kept."""
