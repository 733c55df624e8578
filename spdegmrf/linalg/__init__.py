"""Sparse Cholesky factorisation.

`contract` says what an `Analysis` and a `Factor` do. A matrix then goes through, in order:

1. `pattern`: checks it, and parts its pattern from its values.
2. `ordering`: chooses the order of elimination, whose cost `elimination` counts.
3. `symbolic`: holds the ordered pattern and the layout of its factor.
4. `backends`: factorise, solve and invert. The native one runs `supernodal` or `banded`, and
   `external` wraps another library's solver. `definite` tells singular from badly scaled.

Beneath these, `dense` has the steps on one front, `product` their matrix products, and `machine`
the vectors and the BLAS that those use. `jit` compiles every kernel in the package, `kernel_cache`
keeps them on disk, and `resources` knows the cores and the memory. `passes` shares the rows of a
long table among threads.
"""

from spdegmrf.linalg.backends import analyse, cholesky
from spdegmrf.linalg.contract import Analysis, Factor, NotPositiveDefiniteError
from spdegmrf.linalg.ordering.choice import compare_orderings
from spdegmrf.linalg.resources import blas_threads as blas_threads
from spdegmrf.linalg.resources import require_memory as require_memory
from spdegmrf.linalg.resources import thread_count as thread_count

__all__ = [
    "Analysis",
    "Factor",
    "NotPositiveDefiniteError",
    "analyse",
    "cholesky",
    "compare_orderings",
]
