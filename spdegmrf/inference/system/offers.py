"""What a solver is expected to cost before it is built, and that forecast for the direct one.

Laying out and ordering a product over time can take longer than a whole fit by another solver. So
the direct factor's size is foreseen from an analysis in space alone.
"""

from collections.abc import Callable, Container, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from spdegmrf import linalg
from spdegmrf.inference.system.contract import System
from spdegmrf.model.latent import LatentModel
from spdegmrf.model.precision import Kronecker

#: An evaluation of θ by a sparse factor, in operations at about 10¹⁰ a second: for each operation
#: of the factorisation, with its selected inverse; for each entry of the factor; and of Q.
_AN_OPERATION, _AN_ENTRY, _AN_ENTRY_OF_Q = 0.9, 150.0, 300.0
#: The links that the data add in space are taken from this many rows of each block.
_SAMPLED_ROWS = 20_000
#: A model with fewer nodes is analysed in seconds, which tells its memory exactly.
_LARGE = 100_000


@dataclass(frozen=True)
class Offer:
    """A solver that could take a model.

    Attributes:
        work: the operations in one evaluation of θ, at about 10¹⁰ a second. The pass over the rows,
            which is the same for every solver, is left out.
        build: makes its system.
        growth: the power of the number of nodes in space by which that work grows, at most.
    """

    work: float
    build: Callable[[], System]
    growth: float = 1.5


class Fill(NamedTuple):
    """A sparse Cholesky factor's operations and entries, and its matrix's entries."""

    flops: float
    entries: float
    matrix: float

    @property
    def work(self) -> float:
        """As in an `Offer`."""
        return _AN_OPERATION * self.flops + _AN_ENTRY * self.entries + _AN_ENTRY_OF_Q * self.matrix


def direct_work(model: LatentModel, skipping: Container[str] = ()) -> float:
    """The direct solver's `Offer.work` on the model's products over time, to a factor of two."""
    solves = model.constraints.shape[0] + len(model.anchors)
    fills = _fills(model, skipping)
    return sum(fill.work + solves * (8.0 * fill.entries + 4.0 * fill.matrix) for fill in fills)


def require_direct_room(model: LatentModel) -> None:
    """Refuse a large product whose direct factor could not be held, before it is laid out."""
    if model.size > _LARGE:
        entries = sum(fill.entries for fill in _fills(model, ()))
        linalg.require_memory(4 * entries, f"The factor of a matrix with {model.size:,} rows")


def _fills(model: LatentModel, skipping: Container[str]) -> Iterator[Fill]:
    local = [p for p in model.components.values() if p.nodes.stop <= model.size - model.dense]
    steady = [p.field.size for p in local if not isinstance(p.field.precision, Kronecker)]
    for name, part in model.components.items():
        if isinstance(product := part.field.precision, Kronecker) and name not in skipping:
            links = _links(model, part.nodes, product.inner.size)
            yield _fill(product, links, 4 * max(steady, default=0) > product.inner.size)


def _links(model: LatentModel, nodes: slice, size: int) -> sp.csr_array:
    """The pairs of a term's nodes in space that share a row."""
    samples = []
    for block in model.blocks:
        matrix = block.projection.matrix
        own = matrix[:: 1 + matrix.shape[0] // _SAMPLED_ROWS][:, nodes]
        entries = np.ones(own.nnz), own.indices % size, own.indptr
        samples.append(sp.csr_array(entries, shape=(own.shape[0], size)))
    rows = sp.vstack(samples, format="csr")
    return sp.csr_array(rows.T @ rows)


def _fill(product: Kronecker, links: sp.csr_array, beside_steady: bool) -> Fill:
    """With T linked times, nested dissection costs T³ times what it does in space.

    Or the times are taken in turn, each as a dense matrix. On meshes and graphs of 100 to 1,600
    nodes at 2 to 200 times, half the harmonic mean of the two is within a factor of 1.8.
    """
    time, space = product.outer.precision.pattern, product.inner.precision.pattern
    T, n = float(time.shape[0]), float(space.shape[0])
    ones = sp.csc_array((np.ones(space.nnz), space.indices, space.indptr), shape=space.shape)
    alone = linalg.analyse(sp.csc_array(ones + sp.tril(links)))
    matrix = (2 * time.nnz - T) * space.nnz
    band = min(time.nnz / T - 0.5, T) if time.nnz > T else 0.0
    dissected = 1.15 * T**3 * alone.flops, 1.1 * T**2 * alone.entries
    if band and space.nnz > n:
        in_turn = 0.62 * band**2 * T * n**3, 0.77 * band * T * n**2
    elif band:
        in_turn = band**2 * T * alone.flops, band * T * alone.entries
    else:
        # A steady field is then left for last, and is dense wherever the data touch it.
        seen = float(np.count_nonzero(links.diagonal())) * beside_steady
        in_turn = T * (alone.flops + seen**3), T * (alone.entries + seen**2)
    flops, entries = (1 / (1 / a + 1 / b) for a, b in zip(dissected, in_turn, strict=True))
    return Fill(flops, entries, matrix)
