"""A process at times that have no node, given its nodes: in a gap, or past either end.

With Q the precision over the nodes k and the further times o together, x_o given x_k has mean
−Q_oo⁻¹Q_ok·x_k and precision Q_oo (Rue & Held 2005, theorem 2.5). The data bear on x_k alone, so
that is also its distribution given the data.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import splu

from spdegmrf._types import Floats, Ints
from spdegmrf.errors import InputError
from spdegmrf.model.precision import Field, mirrored_entries

#: The most times without a node in one request. Their covariance is dense.
MOST_NEW_TIMES = 2_000
#: Up to this many unknowns, a dense solve is the faster.
_DENSE = 200
#: The posterior probability that may lie where the process is not defined.
_NEGLIGIBLE = 0.01

#: Refuses parameters, given as weighted rows, at which a process is not defined.
Review = Callable[[Floats, Floats], None]


def solved(entries: Floats, i: Ints, j: Ints, b: Floats) -> Floats:
    """Q⁻¹b, from the entries of both triangles of Q."""
    if len(b) > _DENSE:
        return splu(sp.csc_array((entries, (i, j)), shape=(len(b), len(b)))).solve(b)
    Q = np.zeros((len(b), len(b)))
    Q[i, j] = entries
    return np.linalg.solve(Q, b)


def square_root(covariance: Floats) -> Floats:
    """R with RRᵀ equal to a covariance, which may be singular."""
    variances, vectors = np.linalg.eigh(covariance)
    return vectors * np.sqrt(np.maximum(variances, 0))


def require_few(count: int, index: str) -> None:
    if count > MOST_NEW_TIMES:
        raise InputError(
            f"These rows have {count:,} values of {index!r} that were not fitted, and at most "
            f"{MOST_NEW_TIMES:,} can be predicted at once; round them, or predict in parts."
        )


@dataclass(frozen=True)
class FractionalSteps:
    """The `Review` of an AR(1), whose last parameter is ρ: ρ^½ is not real if ρ is negative."""

    index: str
    example: str

    def __call__(self, params: Floats, weights: Floats) -> None:
        if (share := weights[params[:, -1] < 0].sum() / weights.sum()) > _NEGLIGIBLE:
            raise InputError(
                f"{self.index!r} = {self.example} is not a whole number of steps from the fitted "
                "times. Only a positive correlation defines the process there, and this one is "
                f"negative with probability {share:.2g}. Predict at whole steps, or fit again "
                "with correlation=Uniform(0, 1)."
            )


class Bridge:
    """Some values of a process over more times, given the nodes of the one that was fitted.

    Args:
        field: the process over all the times. Only its precision's values are used.
        known: those of its nodes that the fit has.
        values: the values, as combinations of all its nodes.
        basis: the known nodes as combinations of the fit's, if they are not the same.
        review: what refuses parameters at which there is no such process.
    """

    def __init__(
        self,
        field: Field,
        known: Ints,
        values: sp.csr_array,
        basis: sp.csr_array | None = None,
        review: Review | None = None,
    ) -> None:
        self.parameters, self.review, self._precision = len(field.hypers), review, field.precision
        basis = sp.eye_array(len(known), format="csr") if basis is None else basis
        others = np.setdiff1d(np.arange(field.size), known)
        is_other, position = np.ones(field.size, dtype=bool), np.empty(field.size, dtype=np.int64)
        is_other[known] = False
        position[known], position[others] = np.arange(len(known)), np.arange(len(others))

        i, j, entry = mirrored_entries(field.precision.pattern)
        among, across = is_other[i] & is_other[j], is_other[i] & ~is_other[j]
        i, j = position[i], position[j]
        near, column = np.unique(j[across], return_inverse=True)
        self._among = entry[among], i[among], j[among]
        self._across = entry[across], i[across], column
        self._picks = sp.csr_array(values[:, others])

        direct, basis_near = sp.csr_array(values[:, known] @ basis), basis[near]
        count, run = connected_components(_ones(*self._among[1:], (len(others),) * 2))
        in_run = _ones(np.arange(len(others)), run, (len(others), count))
        beside = _ones(run[i[across]], column, (count, len(near)))
        reach = abs(direct) + abs(self._picks) @ in_run @ beside @ abs(basis_near)
        #: The fit's nodes on which each value depends.
        self.links = sp.csr_array(reach).sorted_indices()
        touched, self._columns = np.unique(self.links.indices, return_inverse=True)
        self._rows = np.repeat(np.arange(values.shape[0]), np.diff(self.links.indptr))
        self._direct, self._near = direct[:, touched].toarray(), basis_near[:, touched].toarray()

    def weights(self, params: Floats) -> Floats:
        """The values' regression on the fit's nodes, at the entries of `links`."""
        Q, (entry, i, j) = self._precision.values(params), self._across
        across = np.zeros((self._picks.shape[1], len(self._near)))
        across[i, j] = Q[entry]
        dense = self._direct - self._picks @ self._solve(Q, across) @ self._near
        return dense[self._rows, self._columns]

    def among(self, params: Floats, chosen: Ints) -> Floats:
        """The covariance of these values, given the fit's nodes."""
        picks = self._picks if len(chosen) == self._picks.shape[0] else self._picks[chosen]
        return picks @ self._solve(self._precision.values(params), picks.toarray().T)

    def _solve(self, Q: Floats, b: Floats) -> Floats:
        entry, i, j = self._among
        return solved(Q[entry], i, j, b)


def _ones(i: Ints, j: Ints, shape: tuple[int, ...]) -> sp.csr_array:
    return sp.csr_array((np.ones(len(i)), (i, j)), shape=shape)


@dataclass(frozen=True)
class Bridged:
    """The `Dependent` prior of some of a bridge's values, listed in increasing order."""

    bridge: Bridge
    values: Ints

    def covariance(self, params: Floats, i: Ints, j: Ints) -> Floats:
        return self.bridge.among(params, self.values)[i, j]

    def draw(self, params: Floats, count: int, rng: np.random.Generator) -> Floats:
        root = square_root(self.bridge.among(params, self.values))
        return root @ rng.standard_normal((len(self.values), count))

    def take(self, values: Ints) -> Self:
        return replace(self, values=self.values[values])

    @cached_property
    def _entries(self) -> sp.csr_array:
        """`links`, holding one more than the position of each entry among the bridge's."""
        every = self.bridge.links
        numbered = np.arange(1, every.nnz + 1), every.indices, every.indptr
        return sp.csr_array(numbered, shape=every.shape)[self.values]

    @property
    def links(self) -> sp.csr_array:
        return self._entries

    def regression(self, params: Floats) -> sp.csr_array:
        own = self._entries
        weights = self.bridge.weights(params)[own.data - 1]
        return sp.csr_array((weights, own.indices, own.indptr), shape=own.shape)

    def review(self, params: Floats, weights: Floats) -> None:
        if self.bridge.review is not None:
            self.bridge.review(params, weights)
