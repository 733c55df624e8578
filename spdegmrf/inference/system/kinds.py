"""Rows that are alike in their predictor and in their response, and so in their likelihood."""

from dataclasses import dataclass, field
from typing import Self

import numpy as np
import scipy.sparse as sp

from spdegmrf._types import Floats, Ints
from spdegmrf.inference.system.rows import distinct_rows
from spdegmrf.model.family import Response
from spdegmrf.model.latent import Block

#: Kinds are worth their copying if there are at most this many to a row.
_FEW = 0.5

#: Consecutive rows or kinds, with their block and their response.
Piece = tuple[Block, slice, Response]


@dataclass(frozen=True)
class Kinds:
    """The rows at which the likelihood is evaluated. By default, each is a kind of its own.

    Attributes:
        blocks: each block's kinds.
        firsts: the first row of each kind.
        which: each row's kind.
        counts: how many rows each kind has, unless that is one.
    """

    blocks: list[Piece]
    firsts: Ints | slice = field(default_factory=lambda: slice(None))
    which: Ints | slice = field(default_factory=lambda: slice(None))
    counts: Floats | None = None
    _pieces: dict[int, list[Piece]] = field(default_factory=dict)

    def merged(self, predictors: Ints, offset: Floats) -> Self:
        """These rows in fewer kinds, if they repeat. `predictors` numbers the rows of A."""
        blocks, firsts, which, found = [], [], [], 0
        for block, rows, response in self.blocks:
            own, kinds = _alike(predictors[rows], offset[rows], response)
            blocks.append((block, slice(found, found + len(own)), response.take(own)))
            firsts.append(rows.start + own)
            which.append(found + kinds)
            found += len(own)
        if found > _FEW * len(offset):
            return self
        every = np.concatenate(which)
        return type(self)(blocks, np.concatenate(firsts), every, np.bincount(every).astype(float))

    def pieces(self, length: int) -> list[Piece]:
        """The kinds in runs of at most this length."""
        if length not in self._pieces:
            found = []
            for block, rows, response in self.blocks:
                for low in range(0, len(response), length):
                    high = min(low + length, len(response))
                    own = response if len(response) <= length else response.take(slice(low, high))
                    found.append((block, slice(rows.start + low, rows.start + high), own))
            self._pieces[length] = found
        return self._pieces[length]

    def counted(self, values: Floats, kinds: slice) -> Floats:
        """Each kind's total over its rows, from a value for each of a run of kinds."""
        return values if self.counts is None else values * self.counts[kinds]


def _alike(predictors: Ints, offset: Floats, response: Response) -> tuple[Ints, Ints]:
    columns = [offset, *(values for name, values in response.columns.items() if name != "ids")]
    varying = [column for column in columns if (column != column[:1]).any()]
    table = np.column_stack([predictors, *varying]).astype(float)
    count, width = table.shape
    places = np.tile(np.arange(width), count), width * np.arange(count + 1)
    return distinct_rows(sp.csr_array((table.ravel(), *places), shape=table.shape))
