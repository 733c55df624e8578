"""Matrix products for the fronts: small ones in registers, and the rest by BLAS.

Most fronts are a few dozen rows tall. At that size dgemm spends as long on taking a buffer and
packing its arguments into it as on their product, and threads queue for the buffer.
"""

from typing import Any

from llvmlite import binding

from spdegmrf.linalg.jit import inner_kernel
from spdegmrf.linalg.machine import (
    LANES,
    Pointer,
    add_product,
    at,
    load,
    scaled,
    spread,
    store,
    subtract_product,
)

#: Vectors, one for each of four columns; and those columns' offsets.
_Sums = tuple[Any, Any, Any, Any]
_Offsets = tuple[int, int, int, int]


def _has_wide_registers() -> bool:
    """Whether a vector fits one register and masks are free. Elsewhere the sums would spill."""
    try:
        return bool(binding.get_host_cpu_features().get("avx512f"))
    except RuntimeError:
        return False


#: The most multiplications in a small product. Beyond, packing pays for itself.
_SMALL = 1_000_000 if _has_wide_registers() else -1


@inner_kernel
def _add_outer(sums: _Sums, a: Any, b: Pointer, columns: _Offsets) -> _Sums:
    return (
        add_product(sums[0], a, spread(b[columns[0]])),
        add_product(sums[1], a, spread(b[columns[1]])),
        add_product(sums[2], a, spread(b[columns[2]])),
        add_product(sums[3], a, spread(b[columns[3]])),
    )


@inner_kernel
def _take_from(keep: float, C: Pointer, ldc: int, rows: int, columns: int, sums: _Sums) -> None:
    for j in range(4):
        if j < columns:
            old = load(C, j * ldc, rows if keep else 0)  # What is not kept may be NaN.
            store(C, j * ldc, rows, add_product(scaled(old, keep), sums[j], spread(-1.0)))


@inner_kernel
def small_product(
    keep: float,
    C: Pointer,
    ldc: int,
    A: Pointer,
    lda: int,
    B: Pointer,
    ldb: int,
    flip: bool,
    shape: tuple[int, int, int],
) -> None:
    """As `subtract_product`, by tiles of four columns and up to three vectors of rows."""
    (m, n, depth), zero = shape, spread(0.0)
    down, across = (ldb, 1) if flip else (1, ldb)
    i = 0
    while i < m:
        rows = 2 * LANES if 3 * LANES < m - i <= 4 * LANES else min(m - i, 3 * LANES)
        for j in range(0, n, 4):
            last = min(n - j, 4) - 1  # Missing columns repeat the last, and are not stored.
            columns = 0, min(1, last) * across, min(2, last) * across, last * across
            a, b, c = at(A, i), at(B, j * across), at(C, j * ldc + i)
            u = v = w = zero, zero, zero, zero
            if rows > 2 * LANES:
                for k in range(depth):
                    left, right = at(a, k * lda), at(b, k * down)
                    u = _add_outer(u, load(left, 0, LANES), right, columns)
                    v = _add_outer(v, load(left, LANES, LANES), right, columns)
                    w = _add_outer(w, load(left, 2 * LANES, rows - 2 * LANES), right, columns)
                _take_from(keep, at(c, 2 * LANES), ldc, rows - 2 * LANES, n - j, w)
            elif rows > LANES:
                for k in range(depth):
                    left, right = at(a, k * lda), at(b, k * down)
                    u = _add_outer(u, load(left, 0, LANES), right, columns)
                    v = _add_outer(v, load(left, LANES, rows - LANES), right, columns)
            else:
                for k in range(depth):
                    u = _add_outer(u, load(a, k * lda, rows), at(b, k * down), columns)
            if rows > LANES:
                _take_from(keep, at(c, LANES), ldc, rows - LANES, n - j, v)
            _take_from(keep, c, ldc, rows, n - j, u)
        i += rows


@inner_kernel
def gemm(
    keep: float,
    C: Pointer,
    ldc: int,
    A: Pointer,
    lda: int,
    B: Pointer,
    ldb: int,
    flip: bool,
    shape: tuple[int, int, int],
) -> None:
    """As `subtract_product`, by whichever way is faster."""
    if shape[0] * shape[1] * shape[2] <= _SMALL:
        small_product(keep, C, ldc, A, lda, B, ldb, flip, shape)
    else:
        subtract_product(keep, C, ldc, A, lda, B, ldb, flip, shape)
