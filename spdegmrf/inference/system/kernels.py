"""Compiled loops over sparse rows and symmetric patterns.

Rows are CSR arrays (`indptr`, `indices`, `data`) with sorted columns. A pattern is a lower triangle
in CSC form (`colptr`, `rowidx`). Its last nodes, from `local` on, are global: they are present in
every column, so entry (g, j) is at colptr[j + 1] − n + g and needs no search. `pairs` lists, row
after row, where each pair of local nodes (a ≤ b) is in the pattern.

The hottest loops index with unsigned integers, which Numba need not check for a negative sign.
"""

import numpy as np
from numpy import uint64

from spdegmrf._types import Floats, Ints
from spdegmrf.linalg.jit import kernel
from spdegmrf.linalg.machine import LANES, add_product, at, load, spread, store


@kernel
def multiply(indptr: Ints, indices: Ints, data: Floats, x: Floats) -> Floats:
    """Ax."""
    out = np.empty(len(indptr) - 1)
    for i in range(len(out)):
        total = 0.0
        for a in range(uint64(indptr[i]), uint64(indptr[i + 1])):
            total += data[a] * x[uint64(indices[a])]
        out[i] = total
    return out


@kernel(fastmath=True)
def multiply_stack(indptr: Ints, indices: Ints, data: Floats, X: Floats, out: Floats) -> None:
    """out[t] = AX[t], for a stack of matrices in C order."""
    k = X.shape[2]
    for t in range(len(X)):
        for i in range(len(indptr) - 1):
            if k == 1:
                total = 0.0
                for a in range(indptr[i], indptr[i + 1]):
                    total += data[a] * X[t, np.uint64(indices[a]), 0]
                out[t, i, 0] = total
                continue
            for low in range(0, k, LANES):
                sums, x = spread(0.0), at(X, t * X.shape[1] * k + low)
                for a in range(indptr[i], indptr[i + 1]):
                    sums = add_product(sums, spread(data[a]), load(x, indices[a] * k, k - low))
                store(at(out, (t * out.shape[1] + i) * k), low, k - low, sums)


@kernel
def add_transposed(indptr: Ints, indices: Ints, data: Floats, y: Floats, out: Floats) -> None:
    """out += Aᵀy."""
    for i in range(len(y)):
        scale = y[i]
        for a in range(uint64(indptr[i]), uint64(indptr[i + 1])):
            out[uint64(indices[a])] += data[a] * scale


@kernel
def add_symmetric(colptr: Ints, rowidx: Ints, values: Floats, x: Floats, out: Floats) -> None:
    """out += Qx, from Q's lower triangle."""
    for j in range(len(x)):
        own = x[j]
        total = values[colptr[j]] * own
        for e in range(uint64(colptr[j] + 1), uint64(colptr[j + 1])):
            value, i = values[e], uint64(rowidx[e])
            total += value * x[i]
            out[i] += value * own
        out[j] += total


@kernel(fastmath=True)
def add_outer(colptr: Ints, rowidx: Ints, U: Floats, V: Floats, values: Floats) -> None:
    """values += UVᵀ on the pattern."""
    for j in range(len(colptr) - 1):
        for e in range(uint64(colptr[j]), uint64(colptr[j + 1])):
            total, i = 0.0, uint64(rowidx[e])
            for k in range(U.shape[1]):
                total += U[i, k] * V[j, k]
            values[e] += total


@kernel
def find_entry(colptr: Ints, rowidx: Ints, local: int, a: int, b: int) -> int:
    """The position of entry (a, b), or −1 if the pattern lacks it."""
    column, row = (a, b) if a < b else (b, a)
    low, high = colptr[column], colptr[column + 1]
    if row >= local:
        return high - (len(colptr) - 1) + row
    while high - low > 1:
        middle = (low + high) >> 1
        if rowidx[middle] <= row:
            low = middle
        else:
            high = middle
    return low if rowidx[low] == row else -1


@kernel
def find_pairs(
    colptr: Ints, rowidx: Ints, local: int, indptr: Ints, indices: Ints, pairs: Ints
) -> None:
    """Fill `pairs`."""
    k = 0
    for i in range(len(indptr) - 1):
        for b in range(indptr[i], indptr[i + 1]):
            if indices[b] < local:
                for a in range(indptr[i], b + 1):
                    pairs[k] = find_entry(colptr, rowidx, local, indices[a], indices[b])
                    k += 1


@kernel
def add_gram(
    colptr: Ints,
    local: int,
    pairs: Ints,
    indptr: Ints,
    indices: Ints,
    data: Floats,
    weights: Floats,
    values: Floats,
) -> None:
    """values += AᵀWA."""
    n, k = len(colptr) - 1, 0
    for i in range(len(weights)):
        first = uint64(indptr[i])
        for b in range(first, uint64(indptr[i + 1])):
            scale, shift = weights[i] * data[b], indices[b] - n
            if indices[b] < local:
                for a in range(first, b + uint64(1)):
                    values[uint64(pairs[uint64(k)])] += scale * data[a]
                    k += 1
            else:
                for a in range(first, b + uint64(1)):
                    values[uint64(colptr[uint64(indices[a] + 1)] + shift)] += scale * data[a]


@kernel
def row_variances(
    colptr: Ints,
    local: int,
    pairs: Ints,
    indptr: Ints,
    indices: Ints,
    data: Floats,
    covariance: Floats,
) -> Floats:
    """The diagonal of AΣAᵀ."""
    n, k = len(colptr) - 1, 0
    out = np.empty(len(indptr) - 1)
    for i in range(len(out)):
        total, first = 0.0, uint64(indptr[i])
        for b in range(first, uint64(indptr[i + 1])):
            inner, term, shift = 0.0, 0.0, indices[b] - n
            if indices[b] < local:
                for a in range(first, b + uint64(1)):
                    term = covariance[uint64(pairs[uint64(k)])] * data[a]
                    inner += term
                    k += 1
            else:
                for a in range(first, b + uint64(1)):
                    term = covariance[uint64(colptr[uint64(indices[a] + 1)] + shift)] * data[a]
                    inner += term
            total += data[b] * (2 * inner - term)
        out[i] = total
    return out


@kernel
def row_covariances(
    colptr: Ints,
    rowidx: Ints,
    local: int,
    indptr: Ints,
    indices: Ints,
    data: Floats,
    covariance: Floats,
) -> Floats:
    """AΣ on A's own pattern."""
    out = np.empty(len(data))
    for i in range(len(indptr) - 1):
        for a in range(indptr[i], indptr[i + 1]):
            total = 0.0
            for b in range(indptr[i], indptr[i + 1]):
                entry = find_entry(colptr, rowidx, local, indices[a], indices[b])
                total += covariance[entry] * data[b]
            out[a] = total
    return out


@kernel
def pair_covariances(
    colptr: Ints,
    rowidx: Ints,
    local: int,
    covariance: Floats,
    first: tuple[Ints, Ints, Floats],
    second: tuple[Ints, Ints, Floats],
    i: Ints,
    j: Ints,
) -> Floats:
    """Those of rows i of one CSR triple with rows j of another; NaN beyond the pattern."""
    out = np.zeros(len(i))
    for k in range(len(i)):
        for a in range(first[0][i[k]], first[0][i[k] + 1]):
            for b in range(second[0][j[k]], second[0][j[k] + 1]):
                entry = find_entry(colptr, rowidx, local, first[1][a], second[1][b])
                out[k] += first[2][a] * second[2][b] * covariance[entry] if entry >= 0 else np.nan
    return out


@kernel
def distinct_rows(indptr: Ints, indices: Ints, bits: Ints) -> tuple[Ints, Ints]:
    """A hash table of rows, whose values are given as unsigned integers and rounded to 40 bits."""
    count, shift, half = len(indptr) - 1, np.uint64(12), np.uint64(1 << 11)
    mask = 1
    while mask < 2 * count:
        mask = 2 * mask + 1
    table, firsts, which = (
        np.full(mask + 1, -1),
        np.empty(count, np.int64),
        np.empty(count, np.int64),
    )
    found = 0
    for i in range(count):
        key, start, length = np.uint64(0), indptr[i], indptr[i + 1] - indptr[i]
        for a in range(start, start + length):
            for word in (np.uint64(indices[a]), (bits[a] + half) >> shift):
                key = (key ^ word) * np.uint64(0x9E3779B97F4A7C15)
                key ^= key >> np.uint64(29)
        slot = np.int64(key & np.uint64(mask))
        while table[slot] >= 0:
            other = firsts[table[slot]]
            same = indptr[other + 1] - indptr[other] == length
            for a in range(length if same else 0):
                b = indptr[other] + a
                same &= indices[start + a] == indices[b]
                same &= (bits[start + a] + half) >> shift == (bits[b] + half) >> shift
            if same:
                break
            slot = (slot + 1) & mask
        if table[slot] < 0:
            table[slot], firsts[found] = found, i
            found += 1
        which[i] = table[slot]
    return firsts[:found].copy(), which
