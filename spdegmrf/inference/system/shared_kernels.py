"""The compiled loops of `shared`, in its notation. X has a covariate in each row."""

from functools import partial

import numpy as np

from spdegmrf._types import Floats, Ints
from spdegmrf.linalg.jit import bare_kernel, kernel

#: Rows at a time, so that their covariates stay in the nearest cache.
TILE = 512
#: Consecutive rows at one site are taken in vectors if there are so many on average.
_STRETCH = 16

_vectorised = partial(bare_kernel, fastmath=True)


@kernel
def count_columns(indices: Ints, first: int, counts: Ints) -> None:
    for column in indices:
        if column >= first:
            counts[column - first] += 1


# place: for each node, its row of X or −1. Counts each row's other entries.
@kernel
def count_rest(first: int, last: int, indptr: Ints, indices: Ints, place: Ints, out: Ints) -> None:
    for i in range(first, last):
        count = 0
        for a in range(np.uint64(indptr[i]), np.uint64(indptr[i + 1])):
            count += place[np.uint64(indices[a])] < 0
        out[i] = count


# Fills X, and the CSR triple `rest` with those other entries.
@kernel
def split(
    first: int,
    last: int,
    indptr: Ints,
    indices: Ints,
    place: Ints,
    data: Floats,
    X: Floats,
    rest: tuple[Ints, Ints, Floats],
) -> None:
    for i in range(first, last):
        kept = rest[0][i]
        for a in range(np.uint64(indptr[i]), np.uint64(indptr[i + 1])):
            k = place[np.uint64(indices[a])]
            if k >= 0:
                X[k, i] = data[a]
            else:
                rest[1][kept], rest[2][kept] = indices[a], data[a]
                kept += 1


@kernel
def is_steady(x: Floats, firsts: Ints, which: Ints) -> bool:
    i = 0
    while i < len(x) and x[i] == x[firsts[which[i]]]:
        i += 1
    return i == len(x)


# out += Σₖ scales[k] X[k], over the first `count` covariates and the rows from `low` on.
@_vectorised
def _add_multiples(X: Floats, low: int, scales: Floats, count: int, out: Floats) -> None:
    for k in range(0, count - 3, 4):
        x0, x1, x2, x3 = X[k, low:], X[k + 1, low:], X[k + 2, low:], X[k + 3, low:]
        s0, s1, s2, s3 = scales[k], scales[k + 1], scales[k + 2], scales[k + 3]
        for i in range(len(out)):
            out[i] += s0 * x0[i] + s1 * x1[i] + s2 * x2[i] + s3 * x3[i]
    for k in range(count - count % 4, count):
        x0, s0 = X[k, low:], scales[k]
        for i in range(len(out)):
            out[i] += s0 * x0[i]


# sums[k] += X[k] · y, over the same.
@_vectorised
def _add_products(X: Floats, low: int, y: Floats, count: int, sums: Floats) -> None:
    for k in range(0, count - 3, 4):
        x0, x1, x2, x3 = X[k, low:], X[k + 1, low:], X[k + 2, low:], X[k + 3, low:]
        s0 = s1 = s2 = s3 = 0.0
        for i in range(len(y)):
            s0, s1, s2, s3 = (
                s0 + x0[i] * y[i],
                s1 + x1[i] * y[i],
                s2 + x2[i] * y[i],
                s3 + x3[i] * y[i],
            )
        sums[k], sums[k + 1] = sums[k] + s0, sums[k + 1] + s1
        sums[k + 2], sums[k + 3] = sums[k + 2] + s2, sums[k + 3] + s3
    for k in range(count - count % 4, count):
        x0, s0 = X[k, low:], 0.0
        for i in range(len(y)):
            s0 += x0[i] * y[i]
        sums[k] += s0


@_vectorised
def _add_by_site(sites: Ints, y: Floats, at_sites: Floats) -> None:
    site, total = sites[0], 0.0
    for i in range(len(y)):
        if sites[i] != site:
            at_sites[np.uint64(site)] += total
            site, total = sites[i], 0.0
        total += y[i]
    at_sites[site] += total


@_vectorised
def _together(sites: Ints, count: int) -> bool:
    changes = 0
    for i in range(count - 1):
        changes += sites[i] != sites[i + 1]
    return changes * _STRETCH < count


@_vectorised
def _end_of_site(sites: Ints, start: int, count: int) -> int:
    stop = start + 1
    while stop < count and sites[stop] == sites[start]:
        stop += 1
    return stop


# The four passes take the rows from `first` to `last`.
@_vectorised
def predict(
    first: int, last: int, which: Ints, X: Floats, at_sites: Floats, beta: Floats, out: Floats
) -> None:
    for low in range(first, last, TILE):
        sites, part = which[low:], out[low : min(low + TILE, last)]
        for i in range(len(part)):
            part[i] = at_sites[np.uint64(sites[i])]
        _add_multiples(X, low, beta, len(X), part)


@_vectorised
def collect(
    first: int, last: int, which: Ints, X: Floats, y: Floats, at_sites: Floats, sums: Floats
) -> None:
    for low in range(first, last, TILE):
        part = y[low : min(low + TILE, last)]
        _add_by_site(which[low:], part, at_sites)
        _add_products(X, low, part, len(X), sums)


# sums: (sites + covariates, covariates + 1). It takes GᵀWX above the lower triangle of XᵀWX, and
# Gᵀw in its last column.
@_vectorised
def weigh(
    first: int, last: int, which: Ints, X: Floats, w: Floats, sums: Floats, room: Floats
) -> None:
    p = len(X)
    for low in range(first, last, TILE):
        sites, part = which[low:], w[low : min(low + TILE, last)]
        together, start = _together(sites, len(part)), 0
        while together and start < len(part):
            stop, own = _end_of_site(sites, start, len(part)), sums[sites[start]]
            _add_products(X, low + start, part[start:stop], p, own)
            start = stop
        _add_by_site(sites, part, sums[:, p])
        for k in range(p):
            x, weighted = X[k, low:], room[: len(part)]
            for i in range(len(part)):
                weighted[i] = part[i] * x[i]
            for i in range(0 if together else len(part)):
                sums[np.uint64(sites[i]), k] += weighted[i]
            _add_products(X, low, weighted, k + 1, sums[len(sums) - p + k])


# by_site: 2SΣ on the covariates. lower: twice their covariance, but once on the diagonal.
@_vectorised
def spread(
    first: int,
    last: int,
    which: Ints,
    X: Floats,
    at_sites: Floats,
    by_site: Floats,
    lower: Floats,
    out: Floats,
    room: Floats,
) -> None:
    p = len(X)
    for low in range(first, last, TILE):
        sites, part = which[low:], out[low : min(low + TILE, last)]
        together, start = _together(sites, len(part)), 0
        for i in range(len(part)):
            part[i] = at_sites[np.uint64(sites[i])]
        while together and start < len(part):
            stop = _end_of_site(sites, start, len(part))
            _add_multiples(X, low + start, by_site[sites[start]], p, part[start:stop])
            start = stop
        for k in range(p):
            x, inner = X[k, low:], room[: len(part)]
            for i in range(len(part)):
                inner[i] = 0.0 if together else by_site[np.uint64(sites[i]), k]
            _add_multiples(X, low, lower[k], k + 1, inner)
            for i in range(len(part)):
                part[i] += x[i] * inner[i]
