"""The product in registers, against NumPy's."""

from itertools import product

import numba
import numpy as np

from spdegmrf.linalg.machine import at
from spdegmrf.linalg.product import small_product


@numba.njit
def subtract(keep, C, A, B, flip, shape):
    small_product(keep, at(C, 0), C.shape[1], at(A, 0), 70, at(B, 0), B.shape[1], flip, shape)


def test_every_remainder_of_rows_and_columns_is_right_and_nothing_else_is_touched():
    rng = np.random.default_rng(0)
    A, B = rng.normal(size=(12, 70)), rng.normal(size=(13, 13))
    for m, n, k, flip, keep in product(range(60), range(10), (0, 1, 7), (False, True), (0.0, 1.0)):
        C = rng.normal(size=(11, 64))
        exact = C.copy()
        exact[:n, :m] = keep * C[:n, :m] - (B.T if flip else B)[:n, :k] @ A[:k, :m]
        if not keep:
            C[:n, :m] = np.nan
        subtract(keep, C, A, B, flip, (m, n, k))
        assert np.abs(C - exact).max() < 1e-13
