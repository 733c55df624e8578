"""Compiled loops over rows that are products, and over matrices of dense blocks.

`starts` holds the first node of each block, and then their end. A set of pairs of blocks is a lower
triangle in CSC form, with `offsets` into a flat array. There the pair (p ≥ q) is stored column
after column: entry (i, j) is at its offset + j·size(p) + i. A block with itself has only its lower
triangle, so there j(j + 1)/2 is taken off.
"""

import numpy as np

from spdegmrf._types import Bools, Floats, Ints
from spdegmrf.inference.system.kernels import find_entry
from spdegmrf.linalg.jit import kernel

#: Two times of a row are at one place if their loadings are proportional to within this share.
_PROPORTIONAL = 1e-11


@kernel
def split_rows(
    indptr: Ints, indices: Ints, data: Floats, first: int, stop: int, size: int
) -> tuple[bool, Ints, Ints, Ints, Ints, Floats]:
    """Each row's entries on the nodes from `first` to `stop`, as w ⊗ s with s of this `size`.

    Returns whether all have that form; the rows of w, as a pointer and the position in `data` of
    each weight; and the rows of s in CSR form, each with 1 as its largest entry.
    """
    count = len(indptr) - 1
    time_ptr, place_ptr = np.zeros(count + 1, np.int64), np.zeros(count + 1, np.int64)
    weights, nodes = np.empty(len(data), np.int64), np.empty(len(data), np.int64)
    own, loadings = np.empty(len(data), np.int64), np.empty(len(data))
    product = True
    for i in range(count):
        length, width, lead = 0, 0, 0
        for a in range(indptr[i], indptr[i + 1]):
            if first <= indices[a] < stop and data[a] != 0:
                own[length] = a
                length += 1
        t, k = time_ptr[i], place_ptr[i]
        base = indices[own[0]] - (indices[own[0]] - first) % size if length else 0
        while width < length and indices[own[width]] < base + size:
            if abs(data[own[width]]) > abs(data[own[lead]]):
                lead = width
            width += 1
        for a in range(width):
            nodes[k + a], loadings[k + a] = indices[own[a]] - base, data[own[a]] / data[own[lead]]
        if width and length % width:
            product = False
            break
        for low in range(0, length, max(width, 1)):
            weight = own[low + lead]
            base = indices[weight] - (indices[weight] - first) % size
            for a in range(width if low else 0):
                b = own[low + a]
                product &= indices[b] - base == nodes[k + a]
                product &= abs(data[b] / data[weight] - loadings[k + a]) < _PROPORTIONAL
            weights[t] = weight
            t += 1
        time_ptr[i + 1], place_ptr[i + 1] = t, k + width
    t, k = time_ptr[count], place_ptr[count]
    return product, time_ptr, weights[:t].copy(), place_ptr, nodes[:k].copy(), loadings[:k].copy()


@kernel
def fill_product(colptr: Ints, outer: Floats, inner: Floats, out: Floats) -> None:
    """The lower triangle of outer ⊗ inner in CSC order, for a sparse outer and a dense inner."""
    k, m = 0, len(inner)
    for t in range(len(colptr) - 1):
        for j in range(m):
            for e in range(colptr[t], colptr[t + 1]):
                for i in range(j if e == colptr[t] else 0, m):
                    out[k] = outer[e] * inner[j, i]
                    k += 1


@kernel(fastmath=True)
def product_traces(
    colptr: Ints, outer: Floats, inner: Floats, positions: Ints, covariance: Floats
) -> tuple[Floats, Floats]:
    """Σ's partial traces against inner and against outer. `positions` has the product's entries."""
    k, m = 0, len(inner)
    in_time, half = np.zeros(len(outer)), np.zeros((m, m))
    for t in range(len(colptr) - 1):
        for j in range(m):
            for e in range(colptr[t], colptr[t + 1]):
                low, total = 0, 0.0
                if e == colptr[t]:
                    low, total = j + 1, 0.5 * covariance[positions[k]] * inner[j, j]
                    half[j, j] += 0.5 * outer[e] * covariance[positions[k]]
                    k += 1
                for i in range(low, m):
                    value = covariance[positions[k + i - low]]
                    total += value * inner[j, i]
                    half[j, i] += outer[e] * value
                k += m - low
                in_time[e] += 2 * total if e == colptr[t] else total
    return in_time, half + half.T


@kernel
def gather_blocks(
    starts: Ints, pairs: tuple[Ints, Ints, Ints], colptr: Ints, rowidx: Ints, values: Floats
) -> Floats:
    """Pairs of blocks, from the values on a lower triangle that holds each of them whole."""
    pairptr, blocks, offsets = pairs
    out = np.empty(offsets[-1])
    for q in range(len(starts) - 1):
        for e in range(pairptr[q], pairptr[q + 1]):
            p = blocks[e]
            height = starts[p + 1] - starts[p]
            for j in range(starts[q + 1] - starts[q]):
                low = j if p == q else 0
                column = offsets[e] + j * height - low * (low + 1) // 2
                k = find_entry(colptr, rowidx, len(colptr), starts[q] + j, starts[p] + low) - low
                for i in range(low, height):
                    out[np.uint64(column + i)] = values[np.uint64(k + i)]
    return out


# A row is a run of pieces, one for each block that it meets. `layout` has a row for each piece: its
# block, and the range of its `values`. One that is shorter than its block has the `nodes` within
# it at the same positions. A piece is multiplied by its entry in `scales`.
Pieces = tuple[Ints, Ints, Ints, Floats, Floats]


@kernel(fastmath=True)
def pair_covariances(
    starts: Ints,
    pairs: tuple[Ints, Ints, Ints],
    covariance: Floats,
    first: Pieces,
    second: Pieces,
    rows: tuple[Ints, Ints],
    same: bool,
) -> tuple[Floats, Bools]:
    """Those of pairs of rows, and whether each is kept. With `same`, a pair is one row twice."""
    pairptr, blocks, offsets = pairs
    out, kept = np.empty(len(rows[0])), np.ones(len(rows[0]), np.bool_)
    for k in range(len(out)):
        i, j, total = rows[0][k], rows[1][k], 0.0
        for a in range(first[0][i], first[0][i + 1]):
            for b in range(second[0][j], a + 1 if same else second[0][j + 1]):
                p, q = first[1][a, 0], second[1][b, 0]
                e = find_entry(pairptr, blocks, len(pairptr), p, q)
                if e < 0:
                    kept[k] = False
                    continue
                height, scale = starts[max(p, q) + 1] - starts[max(p, q)], first[4][a]
                if p == q:
                    form = _within(covariance, offsets[e], height, first, a, second, b, same)
                elif p > q:
                    form = _form(covariance, offsets[e], height, first, a, second, b, starts)
                else:
                    form = _form(covariance, offsets[e], height, second, b, first, a, starts)
                total += (2.0 if same and a != b else 1.0) * scale * second[4][b] * form
        out[k] = total
    return out, kept


@kernel(fastmath=True, _nrt=False)
def _form(
    block: Floats,
    offset: int,
    height: int,
    left: Pieces,
    a: int,
    right: Pieces,
    b: int,
    starts: Ints,
) -> float:
    """uᵀMv, for the pieces u on a block's rows and v on its columns."""
    low, length = left[1][a, 1], left[1][a, 2] - left[1][a, 1]
    q, first, count = right[1][b, 0], right[1][b, 1], right[1][b, 2] - right[1][b, 1]
    nodes, values, total = left[2], left[3], 0.0
    for k in range(count):
        j = k if count == starts[q + 1] - starts[q] else right[2][first + k]
        column, inner = offset + j * height, 0.0
        if length == height:
            for i in range(length):
                inner += block[np.uint64(column + i)] * values[np.uint64(low + i)]
        else:
            for i in range(low, low + length):
                inner += block[column + nodes[i]] * values[i]
        total += inner * right[3][first + k]
    return total


@kernel(fastmath=True, _nrt=False)
def _within(
    block: Floats, offset: int, size: int, left: Pieces, a: int, right: Pieces, b: int, same: bool
) -> float:
    """The same, for a block with itself."""
    low, length = left[1][a, 1], left[1][a, 2] - left[1][a, 1]
    first, count = right[1][b, 1], right[1][b, 2] - right[1][b, 1]
    values, total = left[3], 0.0
    if same and length == size:
        for j in range(size):
            column = offset + j * size - j * (j + 1) // 2
            inner = 0.5 * block[column + j] * values[low + j]
            for i in range(j + 1, size):
                inner += block[np.uint64(column + i)] * values[np.uint64(low + i)]
            total += 2 * inner * values[low + j]
        return total
    for k in range(count):
        for h in range(length):
            i = h if length == size else left[2][low + h]
            j = k if count == size else right[2][first + k]
            i, j = max(i, j), min(i, j)
            entry = block[offset + j * size - j * (j + 1) // 2 + i]
            total += entry * values[low + h] * right[3][first + k]
    return total
