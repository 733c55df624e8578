"""Solves with L and Lᵀ, for a few right-hand sides and for many.

B and the result are C-ordered with one right-hand side a column. Column j of L takes row
``enter[j]`` of B and gives row ``leave[j]`` of the result.
"""

from spdegmrf._types import Floats, Ints
from spdegmrf.linalg.dense import BLOCK, ONE, add, combine, copy, dot
from spdegmrf.linalg.jit import bare_kernel, inner_kernel
from spdegmrf.linalg.machine import (
    LANES,
    IntPointer,
    Pointer,
    add_product,
    at,
    flush_to_zero,
    load,
    prefetch,
    scaled,
    spread,
    store,
)
from spdegmrf.linalg.product import gemm
from spdegmrf.linalg.supernodal.supernodes import Node, Nodes

# Steps, as bits. A whole solve takes them in this order.
LOAD, FORWARD, BACKWARD, STORE = 1, 2, 4, 8
_AHEAD = 2048  # doubles of L to ask the memory for in advance
_THIN = 4  # Up to this many columns are taken one by one, which spares a product's set-up.


@inner_kernel
def _forward(
    node: Node, panel: Pointer, scale: Pointer, rows: IntPointer, x: Pointer, below: Pointer
) -> None:
    w, m, own = node.width, node.height, at(x, node.column)
    for j0 in range(0, w, BLOCK):
        j1 = min(j0 + BLOCK, w)
        for j in range(j0, j1):
            value = own[j]
            for k in range(j0, j):
                value -= panel[k * m + j] * own[k]
            own[j] = value * scale[j]
        if j1 < w:
            combine(at(own, j1), w - j1, at(panel, j0 * m + j1), m, at(own, j0), ONE, j1 - j0, 1.0)
    if w == 1:
        for i in range(m - 1):
            x[rows[i]] -= panel[i + 1] * own[0]
        return
    for i in range(m - w):
        below[i] = 0.0
    for j in range(0, w, 2 * BLOCK):
        combine(below, m - w, at(panel, j * m + w), m, at(own, j), ONE, min(2 * BLOCK, w - j), 1.0)
    for i in range(m - w):
        x[rows[i]] += below[i]


@inner_kernel
def _backward(
    node: Node, panel: Pointer, scale: Pointer, rows: IntPointer, x: Pointer, front: Pointer
) -> None:
    w, m, own = node.width, node.height, at(x, node.column)
    if w == 1:
        value = own[0]
        for i in range(m - 1):
            value -= panel[i + 1] * x[rows[i]]
        own[0] = value * scale[0]
        return
    for i in range(m - w):
        front[w + i] = x[rows[i]]
    for j1 in range(w, 0, -BLOCK):
        j0 = max(0, j1 - BLOCK)
        for j in range(j0, j1):
            own[j] -= dot(at(panel, j * m + j1), at(front, j1), m - j1)
        for j in range(j1 - 1, j0 - 1, -1):
            value = own[j]
            for k in range(j1 - 1, j, -1):
                value -= panel[j * m + k] * own[k]
            own[j] = front[j] = value * scale[j]


@bare_kernel
def solve_few(
    steps: int,
    nodes: Nodes,
    rows: Ints,
    L: Floats,
    scales: Floats,
    enter: Ints,
    leave: Ints,
    B: Floats,
    result: Floats,
    work: Floats,
    s0: int,
    s1: int,
) -> None:
    """Vectors run down the columns of supernodes s0:s1.

    `work` holds each right-hand side in turn, then a front.
    """
    n = scales.size
    k = B.size // n
    for c in range(k if steps & LOAD else 0):
        x = at(work, c * n)
        for j in range(nodes[s0].column, nodes[s1].column):
            x[j] = at(B, enter[j] * k)[c]
    end = s0
    while end < s1:  # A tree at a time, so that its part of L is still in the cache going back.
        first, end = end, end + 1
        while end < s1 and nodes[end - 1].parent < nodes.size - 1:
            end += 1
        for t in range(
            first if steps & FORWARD else end, 2 * end - first if steps & BACKWARD else end
        ):
            node = nodes[t if t < end else 2 * end - 1 - t]
            panel, scale, below = at(L, node.panel), at(scales, node.column), at(rows, node.rows)
            ahead = at(panel, _AHEAD if t < end else -_AHEAD)
            for i in range(0, min(node.width * node.height, _AHEAD), LANES):
                prefetch(at(ahead, i))
            for c in range(k):
                if t < end:
                    _forward(node, panel, scale, below, at(work, c * n), at(work, k * n))
                else:
                    _backward(node, panel, scale, below, at(work, c * n), at(work, k * n))
    for c in range(k if steps & STORE else 0):
        x = at(work, c * n)
        for j in range(nodes[s0].column, nodes[s1].column):
            at(result, leave[j] * k)[c] = x[j]


@inner_kernel
def _forward_thin(
    node: Node, panel: Pointer, scale: Pointer, rows: IntPointer, X: Pointer, k: int
) -> None:
    w, m = node.width, node.height
    for low in range(0, k, LANES):
        x = at(X, low)
        for j in range(w):
            column, own = at(panel, j * m), (node.column + j) * k
            value = scaled(load(x, own, LANES), scale[j])
            store(x, own, LANES, value)
            value = scaled(value, -1.0)
            for i in range(j + 1, m):
                row = (node.column + i if i < w else rows[i - w]) * k
                store(x, row, LANES, add_product(load(x, row, LANES), spread(column[i]), value))


@inner_kernel
def _backward_thin(
    node: Node, panel: Pointer, scale: Pointer, rows: IntPointer, X: Pointer, k: int
) -> None:
    w, m = node.width, node.height
    for low in range(0, k, LANES):
        x = at(X, low)
        for j in range(w - 1, -1, -1):
            column, own = at(panel, j * m), (node.column + j) * k
            sums = scaled(load(x, own, LANES), -1.0)
            for i in range(m - 1, j, -1):
                row = (node.column + i if i < w else rows[i - w]) * k
                sums = add_product(sums, spread(column[i]), load(x, row, LANES))
            store(x, own, LANES, scaled(sums, -scale[j]))


@inner_kernel
def _forward_many(
    node: Node, panel: Pointer, scale: Pointer, rows: IntPointer, X: Pointer, k: int, T: Pointer
) -> None:
    w, m, own, first = node.width, node.height, at(X, node.column * k), 0
    while first < w * k and own[first] == 0.0:
        first += 1
    if first == w * k:  # A sparse right-hand side never reaches most supernodes.
        return
    if w <= _THIN:
        _forward_thin(node, panel, scale, rows, X, k)
        return
    for j0 in range(0, w, BLOCK):
        j1, block = min(j0 + BLOCK, w), at(own, j0 * k)
        if j0 > 0:
            gemm(1.0, block, k, own, k, at(panel, j0), m, True, (k, j1 - j0, j0))
        for j in range(j0, j1):
            combine(at(own, j * k), k, block, k, at(panel, j0 * m + j), m, j - j0, scale[j])
    gemm(0.0, T, k, own, k, at(panel, w), m, True, (k, m - w, w))
    for i in range(m - w):
        add(at(X, rows[i] * k), at(T, i * k), k)


@inner_kernel
def _backward_many(
    node: Node, panel: Pointer, scale: Pointer, rows: IntPointer, X: Pointer, k: int, T: Pointer
) -> None:
    w, m, own = node.width, node.height, at(X, node.column * k)
    if w <= _THIN:
        _backward_thin(node, panel, scale, rows, X, k)
        return
    for i in range(m - w):
        copy(at(T, i * k), at(X, rows[i] * k), k)
    gemm(1.0, own, k, T, k, at(panel, w), m, False, (k, w, m - w))
    for j1 in range(w, 0, -BLOCK):
        j0 = max(0, j1 - BLOCK)
        if j1 < w:
            A, B = at(own, j1 * k), at(panel, j0 * m + j1)
            gemm(1.0, at(own, j0 * k), k, A, k, B, m, False, (k, j1 - j0, w - j1))
        for j in range(j1 - 1, j0 - 1, -1):
            A, x = at(own, (j + 1) * k), at(panel, j * m + j + 1)
            combine(at(own, j * k), k, A, k, x, ONE, j1 - j - 1, scale[j])


@bare_kernel
def solve_many(
    halves: int,
    nodes: Nodes,
    rows: Ints,
    L: Floats,
    scales: Floats,
    enter: Ints,
    leave: Ints,
    B: Floats,
    result: Floats,
    work: Floats,
    first: int,
    k: int,
) -> None:
    """Vectors run across the k right-hand sides from `first`. `work` holds them, then a front.

    There they are padded to whole vectors, as a load stalls after a partial store. The trees of a
    forest are taken in turn, each in the same part of `work`, which so stays in the cache.
    """
    n, count, mode = scales.size, nodes.size - 1, flush_to_zero(True)
    wide = (k + LANES - 1) // LANES * LANES
    stride, T, s0 = B.size // n, at(work, n * wide), 0
    while s0 < count:
        s1 = s0 + 1
        while nodes[s1 - 1].parent < count:
            s1 += 1
        j0, j1 = nodes[s0].column, nodes[s1].column
        X = at(work, -j0 * wide)
        for j in range(j0, j1):
            source = at(B, enter[j] * stride + first)
            for low in range(0, k, LANES):
                store(X, j * wide + low, LANES, load(source, low, k - low))
        for t in range(s0 if halves & FORWARD else s1, 2 * s1 - s0 if halves & BACKWARD else s1):
            node = nodes[t if t < s1 else 2 * s1 - 1 - t]
            panel, scale, below = at(L, node.panel), at(scales, node.column), at(rows, node.rows)
            if t < s1:
                _forward_many(node, panel, scale, below, X, wide, T)
            else:
                _backward_many(node, panel, scale, below, X, wide, T)
        for j in range(j0, j1):
            copy(at(result, leave[j] * stride + first), at(X, j * wide), k)
        s0 = s1
    flush_to_zero(mode)
