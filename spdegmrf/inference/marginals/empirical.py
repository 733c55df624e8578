"""Marginals known through weighted points."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from spdegmrf._types import Floats, Ints


@dataclass(frozen=True)
class Sampled:
    """`Marginals` from `values` of shape (points, quantities). Without weights, all count alike."""

    values: Floats
    weights: Floats | None = None

    def _average(self, values: Floats) -> Floats:
        return values.mean(axis=0) if self.weights is None else self.weights @ values

    @cached_property
    def mean(self) -> Floats:
        return self._average(self.values)

    @cached_property
    def sd(self) -> Floats:
        return np.sqrt(self._average((self.values - self.mean) ** 2))

    def take(self, rows: Ints | slice) -> Self:
        return type(self)(self.values[:, rows], self.weights)

    def quantiles(self, probabilities: Sequence[float] | Floats) -> Floats:
        if self.weights is None:
            return np.quantile(self.values, probabilities, axis=0)
        found = np.empty((len(probabilities), self.values.shape[1]))
        for j, (shares, values) in enumerate(self._ranked):
            found[:, j] = np.interp(probabilities, shares, values)
        return found

    @cached_property
    def _ranked(self) -> list[tuple[Floats, Floats]]:
        """For each quantity, the weight below each value's middle, and its values in order."""
        assert self.weights is not None
        ranked = []
        for column in np.ascontiguousarray(self.values.T):
            order = np.argsort(column)
            weights = self.weights[order]
            ranked.append((np.cumsum(weights) - weights / 2, column[order]))
        return ranked

    def cdf(self, value: Floats | float) -> Floats:
        return self._average(self.values <= value)

    def moments(self, function: Callable[[Floats], Floats]) -> tuple[Floats, Floats]:
        transformed = type(self)(function(self.values), self.weights)
        return transformed.mean, transformed.sd
