"""Dense steps on one front.

Matrices are column-major pointers with a leading dimension m. Work on `BLOCK` columns at a time is
done in registers and everything else by `gemm`: BLAS's triangular routines are several times slower
than that at the sizes of most fronts.
"""

from math import sqrt
from typing import cast

import numpy as np

from spdegmrf.linalg.jit import inner_kernel
from spdegmrf.linalg.machine import (
    LANES,
    Pointer,
    accumulate,
    add_product,
    at,
    load,
    scaled,
    spread,
    store,
    total,
    transpose,
)
from spdegmrf.linalg.product import gemm

BLOCK = 8
PANEL = 96  # columns that share one large product
STRIP = 16  # columns by which a product follows the diagonal
# A literal argument would compile another copy of the function that it is passed to.
ZERO, ONE = cast(int, np.int64(0)), cast(int, np.int64(1))


@inner_kernel
def combine(
    y: Pointer, n: int, A: Pointer, m: int, x: Pointer, step: int, count: int, scale: float
) -> None:
    """y = scale (y - A x), for A of n rows and `count` columns; x's entries are `step` apart."""
    i, wide = 0, 2 * LANES
    while i + LANES < n:
        rest = n - i - LANES
        u, v = scaled(load(y, i, LANES), -1.0), scaled(load(y, i + LANES, rest), -1.0)
        for k in range(count):
            weight = spread(x[k * step])
            u = add_product(u, load(A, k * m + i, LANES), weight)
            v = add_product(v, load(A, k * m + i + LANES, rest), weight)
        store(y, i, LANES, scaled(u, -scale))
        store(y, i + LANES, rest, scaled(v, -scale))
        i += wide
    if i < n:
        u = scaled(load(y, i, n - i), -1.0)
        for k in range(count):
            u = add_product(u, load(A, k * m + i, n - i), spread(x[k * step]))
        store(y, i, n - i, scaled(u, -scale))


@inner_kernel
def copy(y: Pointer, x: Pointer, n: int) -> None:
    """y = x."""
    i = 0
    while i + LANES < n:
        store(y, i, LANES, load(x, i, LANES))
        i += LANES
    store(y, i, n - i, load(x, i, n - i))


@inner_kernel
def add(y: Pointer, x: Pointer, n: int) -> None:
    """y += x."""
    i = 0
    while i + LANES < n:
        accumulate(at(y, i), at(x, i))
        i += LANES
    store(y, i, n - i, add_product(load(y, i, n - i), load(x, i, n - i), spread(1.0)))


@inner_kernel
def dot(x: Pointer, y: Pointer, n: int) -> float:
    """xᵀy."""
    i, sums = 0, spread(0.0)
    while i + LANES < n:
        sums = add_product(sums, load(x, i, LANES), load(y, i, LANES))
        i += LANES
    return total(add_product(sums, load(x, i, n - i), load(y, i, n - i)))


@inner_kernel
def factor_block(L: Pointer, m: int, scale: Pointer, j0: int, j1: int, i0: int, i1: int) -> None:
    """Finish rows i0:i1 of columns j0:j1 of a panel whose earlier columns are finished.

    Either i0 = j0, or the rows j0:j1 are finished too. `scale` gets the reciprocals of L's
    diagonal. A pivot that is not positive leaves a NaN or an infinity there.
    """
    if j0 > 0:
        gemm(1.0, at(L, j0 * m + i0), m, at(L, i0), m, at(L, j0), m, True, (i1 - i0, j1 - j0, j0))
    for k0 in range(j0, j1, BLOCK):
        k1, top = min(k0 + BLOCK, j1), max(i0, k0)
        if k0 > j0:
            A, B = at(L, j0 * m + top), at(L, j0 * m + k0)
            gemm(1.0, at(L, k0 * m + top), m, A, m, B, m, True, (i1 - top, k1 - k0, k0 - j0))
        if i0 == j0:
            top = k1
            for j in range(k0, k1):
                pivot = L[j * m + j]
                reciprocal = 1.0 / pivot
                root = scale[j] = sqrt(pivot) * reciprocal
                for k in range(j + 1, k1):
                    weight = L[j * m + k] * reciprocal
                    for i in range(k, k1):
                        L[k * m + i] -= L[j * m + i] * weight
                    L[j * m + k] *= root
        for j in range(k0, k1):
            A, x = at(L, k0 * m + top), at(L, k0 * m + j)
            combine(at(L, j * m + top), i1 - top, A, m, x, m, j - k0, scale[j])


@inner_kernel
def update_block(U: Pointer, r: int, A: Pointer, m: int, w: int, j0: int, j1: int) -> None:
    """U -= A Aᵀ in columns j0:j1 of the lower triangle, for A of r rows and w columns."""
    stop = j1 if r - j1 > PANEL else r
    if stop < r:
        gemm(1.0, at(U, j0 * r + j1), r, at(A, j1), m, at(A, j0), m, True, (r - j1, j1 - j0, w))
    for j in range(j0, j1, STRIP):
        shape = stop - j, min(STRIP, j1 - j), w
        gemm(1.0, at(U, j * r + j), r, at(A, j), m, at(A, j), m, True, shape)


@inner_kernel
def _divide(
    Z: Pointer, L: Pointer, m: int, scale: Pointer, j0: int, j1: int, i0: int, i1: int
) -> None:
    """Z[i0:i1, j0:j1] times the inverse of L[j0:j1, j0:j1], in place and to its mirror image."""
    n, whole = i1 - i0, i1 - (i1 - i0) % LANES
    for k1 in range(j1, j0, -BLOCK):
        k0 = max(j0, k1 - BLOCK)
        if k1 < j1:
            A, B = at(Z, k1 * m + i0), at(L, k0 * m + k1)
            gemm(1.0, at(Z, k0 * m + i0), m, A, m, B, m, False, (n, k1 - k0, j1 - k1))
        for j in range(k1 - 1, k0 - 1, -1):
            A, x = at(Z, (j + 1) * m + i0), at(L, j * m + j + 1)
            combine(at(Z, j * m + i0), n, A, m, x, ONE, k1 - j - 1, scale[j])
    for i in range(i0, whole, LANES):
        for j in range(j0, j1, LANES):
            transpose(at(Z, i * m + j), at(Z, j * m + i), m, j1 - j)
    for i in range(whole, i1):
        for j in range(j0, j1):
            Z[i * m + j] = Z[j * m + i]


@inner_kernel
def invert_rows(
    Z: Pointer, L: Pointer, m: int, scale: Pointer, j0: int, j1: int, i0: int, i1: int
) -> None:
    """Z[i0:i1, j0:j1] and its mirror image, for i0 ≥ j1, given Z[j1:, j1:].

    From Z L = L⁻ᵀ, which is zero below the diagonal (Takahashi, Fagan and Chen 1973).
    """
    if i1 > i0:
        A, B = at(Z, j1 * m + i0), at(L, j0 * m + j1)
        gemm(0.0, at(Z, j0 * m + i0), m, A, m, B, m, False, (i1 - i0, j1 - j0, m - j1))
        _divide(Z, L, m, scale, j0, j1, i0, i1)


@inner_kernel
def invert_diagonal(Z: Pointer, L: Pointer, m: int, scale: Pointer, j0: int, j1: int) -> None:
    """Z[j0:j1, j0:j1], given everything below and to the right of it."""
    strip = STRIP if m < 4 * PANEL else 3 * STRIP
    for k1 in range(j1, j0, -strip):
        k0 = max(j0, k1 - strip)
        A, B = at(Z, j1 * m + k0), at(L, k0 * m + j1)
        gemm(0.0, at(Z, k0 * m + k0), m, A, m, B, m, False, (j1 - k0, k1 - k0, m - j1))
    for k1 in range(j1, j0, -BLOCK):
        k0 = max(j0, k1 - BLOCK)
        if k1 < j1:
            A, B = at(Z, k1 * m + k1), at(L, k0 * m + k1)
            gemm(1.0, at(Z, k0 * m + k1), m, A, m, B, m, False, (j1 - k1, k1 - k0, j1 - k1))
            _divide(Z, L, m, scale, k0, k1, k1, j1)
            A = at(Z, k1 * m + k0)
            gemm(1.0, at(Z, k0 * m + k0), m, A, m, B, m, False, (k1 - k0, k1 - k0, j1 - k1))
        for j in range(k1 - 1, k0 - 1, -1):
            Z[j * m + j] += scale[j]
            for i in range(k1 - 1, j - 1, -1):
                value = Z[j * m + i]
                for k in range(k1 - 1, j, -1):
                    value -= Z[k * m + i] * L[j * m + k]
                Z[j * m + i] = Z[i * m + j] = value * scale[j]
