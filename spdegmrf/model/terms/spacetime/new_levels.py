"""Unseen values of a spatial term, such as a new level, as they evolve over time."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Protocol, Self

import numpy as np
import scipy.sparse as sp

from spdegmrf._types import Floats, Ints
from spdegmrf.model.terms.spacetime.kronecker import Rebased, row_products
from spdegmrf.model.terms.time.bridge import square_root
from spdegmrf.model.unseen import Dependent, UnseenPrior, dependent

#: The most values drawn at once.
_BATCH_ENTRIES = 4_000_000


class InTime(Protocol):
    """A covariance over times."""

    @property
    def parameters(self) -> int:
        """How many it has."""

    def among(self, params: Floats, chosen: Ints) -> Floats:
        """That among some times, listed in increasing order."""


@dataclass(frozen=True)
class OverTime:
    """An `UnseenPrior` with covariance K_time ⊗ K_space, at some pairs of a time and a level.

    Attributes:
        time: the covariance over time. Its parameters come last.
        space: the prior of the levels.
        times: each value's time.
        levels: each value's level.
    """

    time: InTime
    space: UnseenPrior
    times: Ints
    levels: Ints

    def split(self, params: Floats) -> tuple[Floats, Floats]:
        """The parameters in space and those in time, along the last axis."""
        cut = params.shape[-1] - self.time.parameters
        return params[..., :cut], params[..., cut:]

    @cached_property
    def _times(self) -> tuple[Ints, Ints]:
        return np.unique(self.times, return_inverse=True)

    @cached_property
    def _levels(self) -> tuple[UnseenPrior, int, Ints]:
        levels, which = np.unique(self.levels, return_inverse=True)
        return self.space.take(levels), len(levels), which

    def covariance(self, params: Floats, i: Ints, j: Ints) -> Floats:
        (in_space, in_time), (times, when) = self.split(params), self._times
        spatial = self.space.covariance(in_space, self.levels[i], self.levels[j])
        return self.time.among(in_time, times)[when[i], when[j]] * spatial

    def draw(self, params: Floats, count: int, rng: np.random.Generator) -> Floats:
        """Independent draws in space, mixed by a square root of K_time."""
        (in_space, in_time), (times, when) = self.split(params), self._times
        root, (space, levels, which) = square_root(self.time.among(in_time, times)), self._levels
        step, batches = max(1, _BATCH_ENTRIES // (len(times) * levels)), []
        for low in range(0, count, step):
            shocks = space.draw(in_space, len(times) * min(step, count - low), rng)
            batches.append((root @ shocks.reshape(levels, len(times), -1))[which, when])
        return np.hstack(batches)

    def take(self, values: Ints) -> Self:
        return replace(self, times=self.times[values], levels=self.levels[values])


@dataclass(frozen=True)
class _DependentOverTime(OverTime):
    """The same, if at each time the levels are `Dependent` on the spatial nodes of that time."""

    time: Rebased
    space: Dependent
    basis: sp.csr_array

    @cached_property
    def links(self) -> sp.csr_array:
        in_space = self.space.links[self.levels] @ abs(self.basis)
        return row_products(abs(self.time.basis[self.times]), in_space)

    def regression(self, params: Floats) -> sp.csr_array:
        in_space = self.space.regression(self.split(params)[0])[self.levels] @ self.basis
        return row_products(self.time.basis[self.times], in_space)

    def review(self, params: Floats, weights: Floats) -> None:
        self.space.review(self.split(params)[0], weights)


def over_time(
    time: Rebased, space: UnseenPrior, basis: sp.csr_array, times: Ints, levels: Ints
) -> OverTime:
    """The prior of these pairs, for a spatial term whose nodes are `basis` times each copy's."""
    if dependent(space):
        return _DependentOverTime(time, space, times, levels, basis)
    return OverTime(time, space, times, levels)
