"""Work on several right-hand sides at once, in batches that fill whole vectors."""

import numpy as np

from spdegmrf._types import Floats, Ints
from spdegmrf.inference.system.separable import iteration
from spdegmrf.linalg.jit import kernel
from spdegmrf.linalg.machine import LANES, add_product, at, load, spread, store

#: Columns are taken so many values at a time, to stay in the cache; but a vector's worth at least.
_BATCH_ENTRIES = 250_000


# out += AᵀWAX.
@kernel(fastmath=True)
def add_gram_times(
    indptr: Ints, indices: Ints, entries: Floats, weight: Floats, X: Floats, out: Floats
) -> None:
    k = X.shape[1]
    for i in range(len(weight)):
        if k == 1:
            total = 0.0
            for a in range(indptr[i], indptr[i + 1]):
                total += entries[a] * X[np.uint64(indices[a]), 0]
            for a in range(indptr[i], indptr[i + 1]):
                out[np.uint64(indices[a]), 0] += entries[a] * (total * weight[i])
            continue
        for low in range(0, k, LANES):
            sums, x, y = spread(0.0), at(X, low), at(out, low)
            for a in range(indptr[i], indptr[i + 1]):
                sums = add_product(sums, spread(entries[a]), load(x, indices[a] * k, k - low))
            for a in range(indptr[i], indptr[i + 1]):
                place, scale = indices[a] * k, spread(entries[a] * weight[i])
                if k - low >= LANES:
                    store(y, place, LANES, add_product(load(y, place, LANES), scale, sums))
                else:
                    store(y, place, k - low, add_product(load(y, place, k - low), scale, sums))


def padded(count: int) -> int:
    """Several columns are the faster for filling whole vectors."""
    return count if count == 1 else -(-count // LANES) * LANES


def batch_size(size: int) -> int:
    return max(1, _BATCH_ENTRIES // (LANES * size)) * LANES


def in_batches(function: iteration.Operator, B: Floats, size: int) -> Floats:
    """Its columns of this size for those of B, of which it is given copies."""
    count, step = B.shape[1], batch_size(size)
    if count == 1:
        return function(np.array(B, float, order="C"))
    out = np.empty((size, count))
    for low in range(0, count, step):
        width = min(step, count - low)
        part = np.empty((len(B), padded(width)))
        part[:, :width], part[:, width:] = B[:, low : low + width], 0.0
        out[:, low : low + width] = function(part)[:, :width]
    return out
