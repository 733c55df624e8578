"""All observation blocks as one stack of rows, with the log likelihood's expansion in them.

With g and w from `expand`, the log likelihood has gradient Aᵀg and Hessian −AᵀWA in x. An
aggregated block, η = log Σ exp ζⱼ, fits the same form with two kinds of rows. Its inner rows are
the ζⱼ, with weights −ℓ′pⱼ, where pⱼ is ζⱼ's share of the sum. Its outer rows are η's Jacobian Σ
pⱼaⱼ, with weights ℓ′ − ℓ″. Under another link, ℓ′ is multiplied by the bend at ζⱼ or at η.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from spdegmrf._types import Floats, Ints
from spdegmrf.inference.system.kinds import Kinds, Piece
from spdegmrf.inference.system.pattern import OnPattern
from spdegmrf.inference.system.rows import Covariance, Rows
from spdegmrf.linalg import passes
from spdegmrf.model.latent import Aggregation, Block, LatentModel

#: Rows at a time, so that a family's temporary arrays stay in the cache.
_PIECE = 32768


class Expansion(NamedTuple):
    """The log likelihood, and each row's gradient, weight and third derivative."""

    total: float
    gradient: Floats
    weight: Floats
    third: Floats


@dataclass(frozen=True)
class Span:
    """A block's place in the stack: the rows of its `projection`, and those of its observations.

    The two are the same unless the block is aggregated; then `slots` says to which entry of the
    outer rows each entry of the inner rows adds.
    """

    block: Block
    inner: slice
    observed: slice
    slots: Ints | None = None


def _outer_rows(A: sp.csr_array, aggregation: Aggregation) -> tuple[sp.csr_array, Ints]:
    n, count = A.shape[1], len(aggregation.starts) - 1
    keys, slots = np.unique(
        np.repeat(aggregation.owner, np.diff(A.indptr)) * n + A.indices, return_inverse=True
    )
    indptr = np.searchsorted(keys, np.arange(count + 1) * n)
    return sp.csr_array((np.zeros(len(keys)), keys % n, indptr), shape=(count, n)), slots


class Likelihood:
    """The stack. `entries` always means those of its matrix, and `values` the hyperparameters."""

    def __init__(self, model: LatentModel, mapped: Callable[[sp.csr_array], Rows]) -> None:
        """`mapped` is given the stack, for the solver to lay itself out by."""
        self.spans: list[Span] = []
        matrices, offsets, first = [], [], 0
        for block in model.blocks:
            A, slots = block.projection.matrix, None
            inner = observed = slice(first, first + A.shape[0])
            matrices.append(A)
            offsets.append(block.projection.offset)
            if block.aggregation is not None:
                outer, slots = _outer_rows(A, block.aggregation)
                observed = slice(inner.stop, inner.stop + outer.shape[0])
                matrices.append(outer)
                offsets.append(np.zeros(outer.shape[0]))
            self.spans.append(Span(block, inner, observed, slots))
            first = observed.stop
        self.stack = stack = (
            matrices[0] if len(matrices) == 1 else sp.vstack(matrices, format="csr")
        )
        self.rows = mapped(stack)
        self.offset = np.concatenate(offsets)
        self._entries = np.require(stack.data, float, ("C", "W"))

        self.aggregated = [span for span in self.spans if span.block.aggregation is not None]
        self.apart = Kinds([(s.block, s.observed, s.block.response) for s in self.spans])
        self.quadratic = not self.aggregated and all(b.family.quadratic for b in model.blocks)
        self.scales = {s.hyper for b in model.blocks for s in b.projection.scalings}
        own = {k for b in model.blocks for k in range(b.params.start, b.params.stop)}
        #: The entries of θ that act on the likelihood, through a family or through A.
        self.thetas = [j for j, k in enumerate(model.free) if k in own | self.scales]

    @cached_property
    def kinds(self) -> Kinds:
        """The rows, with those that are wholly alike taken once."""
        form = self.rows.factored(self._entries)
        if form.inner is None or len(form.covariates):
            return self.apart
        return self.apart.merged(form.indices, self.offset)

    def _positions(self, rows: slice) -> slice:
        return slice(self.rows.indptr[rows.start], self.rows.indptr[rows.stop])

    def _lengths(self, rows: slice) -> Ints:
        return np.diff(self.rows.indptr[rows.start : rows.stop + 1])

    def entries(self, values: Floats) -> Floats:
        """The entries of A(θ). Those of outer rows are left to `linearise`."""
        if not self.scales:
            return self._entries
        entries = self._entries.copy()
        for span in self.spans:
            positions = self._positions(span.inner)
            entries[positions] *= span.block.projection.node_scales(values)[
                self.rows.indices[positions]
            ]
        return entries

    def linearise(self, entries: Floats, x: Floats) -> tuple[Floats, Floats]:
        """The rows' Jacobian at x, and their predictors."""
        eta = self.rows.times(entries, x)
        eta += self.offset
        if self.aggregated:
            entries = entries.copy()
        for span in self.aggregated:
            assert span.block.aggregation is not None and span.slots is not None
            eta[span.observed], shares = span.block.aggregation.aggregate(eta[span.inner])
            parts = entries[self._positions(span.inner)] * np.repeat(
                shares, self._lengths(span.inner)
            )
            entries[self._positions(span.observed)] = np.bincount(span.slots, parts)
        return entries, eta

    def total(self, values: Floats, eta: Floats) -> float:
        """log p(y | x, θ). A likelihood with a kink is rounded off, to match its derivatives."""
        kinds, at = self.kinds, eta[self.kinds.firsts]

        def over(piece: Piece) -> float:
            block, rows, response = piece
            logs = block.smoothed(response, at[rows], values[block.params])
            return float(kinds.counted(logs, rows).sum())

        return sum(passes.each(over, kinds.pieces(_PIECE), len(at)))

    def expand(self, values: Floats, eta: Floats, total: float | None = None) -> Expansion:
        """The expansion at these predictors. Pass `total` if it is already known."""
        kinds, at = self.kinds, eta[self.kinds.firsts]
        gradient, weight, third = np.empty(len(at)), np.empty(len(at)), np.empty(len(at))

        def over(piece: Piece) -> None:
            block, rows, response = piece
            d1, d2, d3 = block.family.derivatives(response, at[rows], values[block.params])
            gradient[rows], weight[rows], third[rows] = d1, -d2, d3

        passes.each(over, kinds.pieces(_PIECE), len(at))
        gradient, weight, third = gradient[kinds.which], weight[kinds.which], third[kinds.which]
        for span in self.aggregated:
            aggregation, inner, outer = span.block.aggregation, span.inner, span.observed
            assert aggregation is not None
            gradient[inner] = third[inner] = 0.0
            weight[outer] += gradient[outer] * aggregation.bend(eta[outer])
            shares = aggregation.aggregate(eta[inner])[1]
            weight[inner] = -gradient[outer][aggregation.owner] * shares
            weight[inner] *= aggregation.bend(eta[inner])
        return Expansion(
            self.total(values, eta) if total is None else total, gradient, weight, third
        )

    def linearised_weight(self, eta: Floats, gradient: Floats, weight: Floats) -> Floats:
        """The weights if each aggregate were linear in x: −ℓ″ for outer rows, and 0 for inner."""
        weight = weight.copy()
        for span in self.aggregated:
            assert span.block.aggregation is not None
            outer, weight[span.inner] = span.observed, 0.0
            weight[outer] -= gradient[outer] * span.block.aggregation.bend(eta[outer])
        return weight

    def safe_weight(self, eta: Floats, expansion: Expansion) -> Floats:
        """Weights that are never negative, for Newton steps where the Hessian is indefinite."""
        return np.abs(self.linearised_weight(eta, expansion.gradient, expansion.weight))

    def skew_force(
        self,
        entries: Floats,
        eta: Floats,
        expansion: Expansion,
        covariance: Covariance,
        variance: Floats,
    ) -> Floats:
        """The vector u for which Aᵀu is the gradient of −½ log|H| in x. Most often ½ v ℓ‴."""
        force = 0.5 * variance * expansion.third
        for span in self.aggregated:
            aggregation, inner, outer = span.block.aggregation, span.inner, span.observed
            assert aggregation is not None
            shares, owner = aggregation.aggregate(eta[inner])[1], aggregation.owner
            g, w, V = expansion.gradient[outer], expansion.weight[outer], variance[outer]
            c, C = aggregation.bend(eta[inner]), aggregation.bend(eta[outer])
            average = aggregation.total(shares * c * variance[inner])
            together = self._with_outer(span, entries, covariance)
            force[outer] -= 0.5 * (w - g * C) * (average - C * V)
            force[outer] -= 0.5 * g * aggregation.bend_slope(eta[outer]) * V
            own = (c * c + aggregation.bend_slope(eta[inner])) * variance[inner]
            force[inner] = shares * (
                0.5 * g[owner] * (own - (C * average)[owner])
                - w[owner] * (c * together - (C * V)[owner])
            )
        return force

    def _with_outer(self, span: Span, entries: Floats, covariance: Covariance) -> Floats:
        """The covariance of each inner row with its outer row."""
        assert isinstance(covariance, OnPattern), "Only the direct solver takes aggregates."
        products = covariance.times_rows(self.rows, entries, span.observed)
        lengths = self._lengths(span.inner)
        parts = entries[self._positions(span.inner)] * products[span.slots]
        return np.bincount(np.repeat(np.arange(len(lengths)), lengths), parts, len(lengths))
