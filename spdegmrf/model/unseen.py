"""What new rows may depend on beyond a field's nodes: new levels, and a curve past its ends.

These *unseen* values have mean zero and, given the hyperparameters, are independent of the nodes
and of the data. So their posterior is their prior, which is added to marginals and to draws. Those
that are `Dependent` have a regression on the nodes as well, whose weights may vary with θ.
"""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Protocol, Self, TypeAlias, TypeGuard, runtime_checkable

import numpy as np
import scipy.sparse as sp

from spdegmrf._types import Floats, Ints

#: Draws of unseen values that several sets of predictors have in common.
Shared: TypeAlias = dict[Hashable, Floats]


class UnseenPrior(Protocol):
    """The joint distribution of unseen values. `params` are those of the term's field."""

    def covariance(self, params: Floats, i: Ints, j: Ints) -> Floats:
        """The covariance of each pair of values."""

    def draw(self, params: Floats, count: int, rng: np.random.Generator) -> Floats:
        """A row for each value, and a column for each draw."""

    def take(self, values: Ints) -> Self:
        """The marginal distribution of some values, listed in increasing order."""


@runtime_checkable
class Dependent(UnseenPrior, Protocol):
    """Unseen values R(params)·x + e, for the term's nodes x. `covariance` and `draw` are e's."""

    @property
    def links(self) -> sp.csr_array:
        """A matrix that is positive wherever R can have an entry."""

    def regression(self, params: Floats) -> sp.csr_array:
        """R."""

    def review(self, params: Floats, weights: Floats) -> None:
        """Refuse a posterior, given as weighted rows, under which the values are not defined."""


def dependent(prior: UnseenPrior) -> TypeGuard[Dependent]:
    return isinstance(prior, Dependent)


@dataclass(frozen=True)
class IndependentLevels:
    """So many independent normal values, with one variance."""

    size: int
    variance: Callable[[Floats], float]

    def covariance(self, params: Floats, i: Ints, j: Ints) -> Floats:
        return self.variance(params) * (i == j)

    def draw(self, params: Floats, count: int, rng: np.random.Generator) -> Floats:
        return np.sqrt(self.variance(params)) * rng.standard_normal((self.size, count))

    def take(self, values: Ints) -> Self:
        return replace(self, size=len(values))


@dataclass(frozen=True)
class Unseen:
    """The part `loadings @ u` of some rows' predictors, where u are one term's unseen values.

    `nodes` and `params` are the term's places in the latent vector and among the hyperparameters.
    """

    term: str
    loadings: sp.csr_array
    prior: UnseenPrior
    nodes: slice
    params: slice

    @cached_property
    def dependence(self) -> Dependent | None:
        """The prior, if the values depend on the nodes."""
        return self.prior if dependent(self.prior) and self.prior.links.nnz else None

    def take(self, rows: Ints | slice) -> Self:
        return replace(self, loadings=self.loadings[rows])

    def trimmed(self) -> Self:
        """With only the values on which these rows load."""
        used = np.unique(self.loadings.indices)
        return replace(self, loadings=self.loadings[:, used], prior=self.prior.take(used))

    @cached_property
    def _pairs(self) -> tuple[Ints, Ints, sp.csr_array]:
        """The distinct pairs of values that meet in a row, and each row's products of loadings."""
        L = self.loadings
        rows = np.repeat(np.arange(L.shape[0]), np.diff(L.indptr))
        pairs = L[rows].tocoo()
        keys = L.indices[pairs.row].astype(np.int64) * L.shape[1] + pairs.col
        distinct, columns = np.unique(keys, return_inverse=True)
        entries = L.data[pairs.row] * pairs.data, (rows[pairs.row], columns)
        i, j = np.divmod(distinct, max(L.shape[1], 1))
        return i, j, sp.csr_array(entries, shape=(L.shape[0], len(distinct)))

    def variances(self, params: Floats) -> Floats:
        """diag(L K Lᵀ)."""
        i, j, products = self._pairs
        return (
            products @ self.prior.covariance(params, i, j)
            if len(i)
            else np.zeros(products.shape[0])
        )

    @property
    def parents(self) -> Ints:
        """The model's nodes on which the values depend."""
        if self.dependence is None:
            return np.empty(0, dtype=np.int64)
        return self.nodes.start + np.unique(self.dependence.links.indices).astype(np.int64)

    def draw(self, values: Floats, x: Callable[[Ints], Floats], rng: np.random.Generator) -> Floats:
        """u, with a column for each row of the hyperparameters' values, as `x` has at any nodes."""
        params, parents = values[:, self.params], self.parents
        known = x(parents)
        u = np.empty((self.loadings.shape[1], len(params)))
        if len(u):
            distinct, which = np.unique(params, axis=0, return_inverse=True)
            for k, own in enumerate(distinct):
                draws = np.flatnonzero(which.ravel() == k)
                u[:, draws] = self.prior.draw(own, len(draws), rng)
                if self.dependence is not None:
                    R = self.dependence.regression(own)[:, parents - self.nodes.start]
                    u[:, draws] += R @ known[:, draws]
        return u
