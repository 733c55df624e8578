"""Which terms are worth condensing, and what the solver would then cost."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
import scipy.sparse as sp

from spdegmrf.inference.system.condensed.kriging import Separable
from spdegmrf.inference.system.condensed.places import Functionals, Products
from spdegmrf.inference.system.offers import Fill, direct_work
from spdegmrf.model.latent import LatentModel

#: A term is condensed if that leaves at most this share of its nodes, and this many at each time.
_MOST_LEFT, _MOST_FUNCTIONALS = 0.8, 4000
#: A steady term is condensed only if it has no more functionals than this many times those of one
#: time. Beyond that, their dense precision costs more than the term's own sparse one.
_STEADY = 2
#: Rows at more times than this are not worth the blocks that link each two of those.
_MOST_TIMES = 8
#: The work in products and solves with one field, for each entry of Q_space; and that of the steps
#: which each term takes whatever its size.
_AN_ENTRY, _A_TERM = 100.0, 2e7


@dataclass(frozen=True)
class Plan:
    """The terms to condense, each with its part of the likelihood's rows."""

    model: LatentModel
    terms: Mapping[str, Separable]
    products: Mapping[str, Products]

    @classmethod
    def of(cls, model: LatentModel, also: Sequence[sp.csr_array] = ()) -> Self | None:
        """None if the model has no field over time that is seen at few places."""
        if any(block.aggregation is not None for block in model.blocks):
            return None
        terms = {
            name: Separable.of(part)
            for name, part in model.components.items()
            if not (part.field.constraint_count or len(part.field.anchors) or part.field.flat)
            and part.nodes.stop <= model.size - model.dense
        }
        if all(term.time.size == 1 for term in terms.values()):
            return None
        matrices = [block.projection.matrix for block in model.blocks]
        stack = matrices[0] if len(matrices) == 1 else sp.vstack(matrices, format="csr")
        found: dict[str, Products] = {}
        for steady in (False, True):
            most = _STEADY * sum(own.span for own in found.values()) if steady else np.inf
            for name, term in terms.items():
                if (term.time.size == 1) != steady or not most:
                    continue
                own, size = products(stack, term), term.space.size
                few = own and 0 < own.span <= min(most, _MOST_LEFT * size, _MOST_FUNCTIONALS)
                if own and few and all(products(matrix, term) for matrix in also):
                    found[name] = own
        names = [name for name in terms if name in found]
        if not names:
            return None
        return cls(model, {n: terms[n] for n in names}, {n: found[n] for n in names})

    @cached_property
    def functionals(self) -> dict[str, Functionals]:
        return {name: Functionals.spanning(own.places) for name, own in self.products.items()}

    @property
    def work(self) -> float:
        """As in an `Offer`: the reduced model's factor, and the passes over the whole fields."""
        spans = {name: float(own.span) for name, own in self.products.items()}
        border = sum(m for name, m in spans.items() if self.terms[name].time.size == 1)
        total = direct_work(self.model, skipping=self.terms)
        for name, term in self.terms.items():
            m, T, n = spans[name], term.time.size, term.space.size
            linked = m * (term.time.precision.pattern.nnz / T - 1)
            below = linked + border * (T > 1) + self.model.dense
            flops = T * m * (m * m / 3 + m * below + below**2)
            total += Fill(flops, T * m * (m / 2 + below), T * m * (m / 2 + below)).work
            entries = term.space.precision.pattern.nnz
            total += _AN_ENTRY * (T + m) * entries + 2.0 * n * m * (m + 4 * T) + _A_TERM
        return total

    @property
    def growth(self) -> float:
        """As in an `Offer`. Where places share their nodes, a finer mesh has more functionals."""
        apart = all(own.span >= own.places.shape[0] - 1 for own in self.products.values())
        return 1.1 if apart else 3.0


def products(matrix: sp.csr_array, term: Separable) -> Products | None:
    """A term's part of some rows, if each of them is at one place and a few times."""
    found = Products.of(matrix, term.nodes, term.space.size)
    return found if found and np.diff(found.indptr).max(initial=0) <= _MOST_TIMES else None
