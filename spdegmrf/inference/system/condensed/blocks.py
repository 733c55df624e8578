"""The reduced model's nodes as blocks, and rows as pieces on those.

The functionals of one term at one time are a block, and so are the coefficients. Any other node is
a block of its own. The reduced covariance is kept for whole pairs of blocks, so rows at new places
are covered wherever rows at the data's places are.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
import scipy.sparse as sp

from spdegmrf._types import Floats, Ints
from spdegmrf.inference.system.condensed.kriging import Condensed
from spdegmrf.inference.system.condensed.places import Products
from spdegmrf.inference.system.rows import index_array
from spdegmrf.model.latent import LatentModel


@dataclass(frozen=True)
class Blocks:
    """The reduced nodes.

    Attributes:
        nodes: each term's.
        starts: the first of each block, and then their end.
        first: the first block of each condensed term.
        plain: for each other term, its nodes in the model and its reduced ones.
        dense: how many of the last are coefficients.
    """

    nodes: Mapping[str, slice]
    starts: Ints
    first: Mapping[str, int]
    plain: tuple[tuple[slice, slice], ...]
    dense: int

    @classmethod
    def of(cls, model: LatentModel, condensed: Mapping[str, Condensed]) -> Self:
        nodes, starts, first, plain, size = {}, list[Ints](), {}, [], 0
        for name, part in model.components.items():
            count, width = part.field.size, 1
            if name in condensed:
                count, width = condensed[name].term.time.size, condensed[name].functionals.count
                first[name] = sum(map(len, starts))
            nodes[name] = slice(size, size + count * width)
            if name not in condensed:
                plain.append((part.nodes, nodes[name]))
            starts.append(size + width * np.arange(count))
            size += count * width
        every = np.concatenate(starts)
        every = index_array(np.append(every[every <= size - model.dense], size))
        return cls(nodes, every, first, tuple(plain), model.dense)

    @property
    def count(self) -> int:
        return len(self.starts) - 1

    @property
    def size(self) -> int:
        return int(self.starts[-1])


@dataclass(frozen=True)
class Pieces:
    """Rows on the reduced nodes, each as a run of pieces: one for each block that it meets.

    The pieces' values are runs of one array. It holds the rows' own entries, then `known`, and
    last the kriging weights of the `new` places, which depend on θ.

    Attributes:
        indptr: each row's run.
        layout: each piece's block, and the start and the stop of its values.
        nodes: for each value but the kriging weights, its node within its block.
        known: the coefficients of the data's places on the functionals.
        scaled, weights: the pieces of condensed terms, and the entries that multiply them.
        new: for each condensed term, which of its `Products.places` are not the data's.
    """

    indptr: Ints
    layout: Ints
    nodes: Ints
    known: Floats
    scaled: Ints
    weights: Ints
    new: Mapping[str, Ints]

    @classmethod
    def of(
        cls,
        matrix: sp.csr_array,
        blocks: Blocks,
        condensed: Mapping[str, Condensed],
        products: Mapping[str, Products],
    ) -> Self:
        plain, within = _plain_pieces(matrix, blocks)
        parts, nodes, known, new = [plain], [within], [np.empty(0)], {}
        sparse = len(within)
        dense = sparse + sum(each.functionals.coefficients.nnz for each in condensed.values())
        for name, own in products.items():
            functionals = condensed[name].functionals
            C, found = functionals.coefficients, functionals.find(own.places)
            new[name] = np.flatnonzero((found < 0) & (np.diff(own.places.indptr) > 0))
            start, stop = (sparse + index_array(C.indptr)[found + k] for k in (0, 1))
            start[new[name]] = dense + functionals.count * np.arange(len(new[name]))
            stop[new[name]] = start[new[name]] + functionals.count
            rows = own.rows
            place, block = own.place[rows], blocks.first[name] + own.times
            parts.append(np.column_stack([rows, block, start[place], stop[place], own.weights]))
            nodes.append(C.indices)
            known.append(C.data)
            sparse, dense = sparse + C.nnz, dense + functionals.count * len(new[name])
        table = np.concatenate(parts)
        table = table[np.argsort(table[:, 0] * blocks.count + table[:, 1], kind="stable")]
        scaled = np.flatnonzero(table[:, 4] >= 0)
        return cls(
            index_array(np.searchsorted(table[:, 0], np.arange(matrix.shape[0] + 1))),
            index_array(table[:, 1:4]),
            index_array(np.concatenate(nodes)),
            np.concatenate(known),
            scaled,
            table[scaled, 4],
            new,
        )

    def filled(
        self, entries: Floats, kriging: Sequence[Floats] = ()
    ) -> tuple[Ints, Ints, Ints, Floats, Floats]:
        """As the kernels take them."""
        scales = np.ones(len(self.layout))
        scales[self.scaled] = entries[self.weights]
        values = np.concatenate([entries, self.known, *(each.ravel() for each in kriging)])
        return self.indptr, self.layout, self.nodes, values, scales

    def links(self, blocks: Blocks) -> Ints:
        """The pairs of blocks p ≥ q that share a row, as q·count + p."""
        shape = len(self.indptr) - 1, blocks.count
        met = sp.csr_array(
            (np.ones(len(self.layout)), self.layout[:, 0].copy(), self.indptr), shape
        )
        lower = sp.tril(met.T @ met, format="coo")
        return lower.col.astype(np.int64) * blocks.count + lower.row

    def reduced(self, blocks: Blocks) -> tuple[sp.csr_array, Ints]:
        """Rows at the data's places as a matrix, whose data multiply the entries at these spots."""
        block, start, stop = self.layout.T
        ends = np.append(0, np.cumsum(stop - start))
        piece, source = _runs(start, stop - start)
        weights = np.full(len(block), -1)
        weights[self.scaled] = self.weights
        factors = np.append(np.ones(len(self.nodes) - len(self.known)), self.known)[source]
        columns = blocks.starts[block[piece]] + self.nodes[source]
        shape = len(self.indptr) - 1, blocks.size
        matrix = sp.csr_array((factors, columns, ends[self.indptr]), shape=shape)
        return matrix, np.where(weights[piece] < 0, source, weights[piece])


def _runs(starts: Ints, lengths: Ints) -> tuple[Ints, Ints]:
    """The run and the value of each number in some runs of consecutive ones."""
    run = np.repeat(np.arange(len(starts)), lengths)
    return run, np.arange(len(run)) + (starts + lengths - np.cumsum(lengths))[run]


def _plain_pieces(matrix: sp.csr_array, blocks: Blocks) -> tuple[Ints, Ints]:
    """The table of the pieces of the terms that are not condensed; and `Pieces.nodes` so far."""
    reduced = np.full(matrix.nnz, -1)
    for whole, own in blocks.plain:
        inside = (matrix.indices >= whole.start) & (matrix.indices < whole.stop)
        reduced[inside] = matrix.indices[inside] + (own.start - whole.start)
    at = np.flatnonzero(reduced >= 0)
    rows = np.searchsorted(matrix.indptr, at, side="right") - 1
    block = np.searchsorted(blocks.starts, reduced[at], side="right") - 1
    within = np.zeros(matrix.nnz, dtype=np.int64)
    within[at] = reduced[at] - blocks.starts[block]
    heads = np.flatnonzero(np.diff(rows * blocks.count + block, prepend=-1))
    stops = at[heads] + np.diff(heads, append=len(at))
    unscaled = np.full(len(heads), -1)
    return np.column_stack([rows[heads], block[heads], at[heads], stops, unscaled]), within


@dataclass(frozen=True)
class Pairs:
    """The pairs of blocks whose covariances are kept.

    Attributes:
        blocks: the blocks.
        keys: the pairs, as in `Pieces.links` and in order.
        layout: the same as a lower triangle, with the offset of each pair's values.
    """

    blocks: Blocks
    keys: Ints
    layout: tuple[Ints, Ints, Ints]

    @classmethod
    def covering(cls, blocks: Blocks, links: Sequence[Ints]) -> Self:
        """Those links, and each block with itself and with the coefficients."""
        count, sizes = blocks.count, np.diff(blocks.starts)
        own = np.arange(count) * count
        last = [own + count - 1] if blocks.dense else []
        keys = np.unique(np.concatenate([own + np.arange(count), *last, *links]))
        q, p = np.divmod(keys, count)
        colptr = np.searchsorted(q, np.arange(count + 1))
        lengths = np.where(p == q, sizes[p] * (sizes[p] + 1) // 2, sizes[p] * sizes[q])
        offsets = np.append(0, np.cumsum(lengths))
        return cls(blocks, keys, (index_array(colptr), index_array(p), index_array(offsets)))

    @property
    def entries(self) -> int:
        return int(self.layout[2][-1])

    def cliques(self) -> sp.csr_array:
        """Rows that link all the nodes of each pair which a pattern would not hold anyway.

        A lone node gets a row with each node of the other block, as a row costs its length squared.
        """
        blocks, starts, widths = self.blocks, self.blocks.starts, np.diff(self.blocks.starts)
        q, p = np.divmod(self.keys, blocks.count)
        both = np.column_stack([q, p])[(p != q) & (starts[p] < blocks.size - blocks.dense)]
        lone = widths[both].min(axis=1) == 1
        pair, steps = _runs(np.zeros(lone.sum(), dtype=np.int64), widths[both[lone]].max(axis=1))
        each = starts[both[lone]][pair] + steps[:, None] * (widths[both[lone]] > 1)[pair]
        sizes = np.append(widths[both[~lone]], np.ones(each.size, dtype=np.int64))
        columns = _runs(np.append(starts[both[~lone]], each), sizes)[1]
        indptr = np.append(0, np.cumsum(sizes)[1::2])
        shape = len(indptr) - 1, blocks.size
        return sp.csr_array((np.ones(len(columns)), columns, indptr), shape=shape)

    def own(self, values: Floats, name: str) -> Floats:
        """The covariance of a condensed term's functionals: a packed triangle for each time."""
        blocks, (colptr, _, offsets) = self.blocks, self.layout
        first, nodes = blocks.first[name], blocks.nodes[name]
        width = int(blocks.starts[first + 1] - nodes.start)
        pairs = colptr[first : first + (nodes.stop - nodes.start) // width]
        return np.array([values[offsets[e] : offsets[e + 1]] for e in pairs])
