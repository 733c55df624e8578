"""A small covariance matrix Σ, in standard deviations and the partial correlations of a C-vine.

Those with the first variable come first, then those with the second given the first, and so on
(Lewandowski, Kurowicka & Joe 2009).
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations
from typing import ClassVar

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import betaln, xlog1py

from spdegmrf._types import Floats
from spdegmrf.model.hyper import CORRELATION, Hyper, Prior
from spdegmrf.model.precision import Analytic, Field


def between(
    names: Sequence[str], sigmas: Sequence[Hyper], correlation: Prior | float | None
) -> Field:
    """Σ⁻¹. With no prior for the partial correlations, all correlation matrices are alike."""
    count, hypers = len(names), list(sigmas)
    for k, i in combinations(range(count), 2):
        prior = _Symmetric((count - k) / 2) if correlation is None else correlation
        given = "|" + ",".join(names[:k]) if k else ""
        hypers.append(Hyper(f"correlation[{names[k]},{names[i]}{given}]", prior, 0, CORRELATION))

    def values(p: Floats) -> Floats:
        inverse = np.linalg.inv(_covariance_factor(p, count))
        return (inverse.T @ inverse)[np.triu_indices(count)]

    def logdet(p: Floats) -> ArrayLike:
        return -2 * np.log(p[:count]).sum() - np.log(1 - p[count:] ** 2).sum()

    return Field(Analytic(np.tri(count), values, logdet), tuple(hypers))


@dataclass(frozen=True)
class _Symmetric:
    """The density ∝ (1 − r²)^(shape − 1) of a partial correlation."""

    shape: float
    support: ClassVar[tuple[float, float]] = CORRELATION
    proper: ClassVar[bool] = True

    def logpdf(self, value: Floats) -> Floats:
        return xlog1py(self.shape - 1, -value * value) - betaln(0.5, self.shape)

    def describe(self, name: str) -> str:
        return f"({name} + 1)/2 ~ Beta({self.shape:g}, {self.shape:g})"


def _covariance_factor(params: Floats, count: int) -> Floats:
    """L with LLᵀ = Σ, from the standard deviations and the C-vine's partial correlations."""
    partial = np.zeros((count, count), dtype=params.dtype)
    partial[np.triu_indices(count, 1)] = params[count:]
    unexplained = np.vstack([np.ones(count), np.cumprod(1 - partial**2, axis=0)[:-1]])
    return ((partial + np.eye(count)) * np.sqrt(unexplained) * params[:count]).T
