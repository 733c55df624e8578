"""The precision of a stationary, isotropic Matérn field: a polynomial in κ²."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from spdegmrf._types import Floats, Ints
from spdegmrf.fem.assembly import mass, stiffness
from spdegmrf.fem.rational import Summand
from spdegmrf.geometry.mesh import Mesh
from spdegmrf.model.precision import FactorPool, Scalar, WeightedSum, jacobian


class OperatorLogdet:
    """log |sC + G| and its derivative in s, which is Σᵢ Cᵢᵢ (K⁻¹)ᵢᵢ."""

    def __init__(self, areas: Floats, G: sp.csc_array) -> None:
        self._areas, self._G = areas, G
        self._known: dict[float, tuple[float, float | None]] = {}

    @cached_property
    def _prepared(self) -> tuple[Floats, Ints, FactorPool]:
        """G's lower triangle, where its diagonal is, and the factors."""
        lower = sp.csc_array(sp.tril(self._G))
        lower.eliminate_zeros()
        lower.sort_indices()
        return lower.data, lower.indptr[:-1].astype(np.int64), FactorPool(lower)

    def __call__(self, shift: float, gradient: bool) -> tuple[float, float]:
        # Points of an integration design often differ in σ alone.
        value, slope = self._known.get(shift, (None, None))
        if value is None or (gradient and slope is None):
            lower, diagonal, pool = self._prepared
            values = lower.copy()
            values[diagonal] += shift * self._areas
            with pool.factor(values) as factor:
                value = factor.logdet()
                slope = (
                    float(self._areas @ factor.selected_inverse()[diagonal]) if gradient else None
                )
            if len(self._known) > 256:
                self._known.clear()
            self._known[shift] = value, slope
        return value, slope or 0.0


def operator_powers(C: sp.csc_array, G: sp.csc_array, degree: int) -> list[sp.csc_array]:
    """C, G, GC⁻¹G, …, as far as the one with G this many times."""
    step = sp.csc_array((G.data / C.data[G.indices], G.indices, G.indptr), shape=G.shape)
    matrices = [C, G]
    while len(matrices) <= degree:
        matrices.append(matrices[-1] @ step)
    return matrices


def stationary_precision(
    mesh: Mesh, alpha: float, parts: Sequence[Summand], scales: Callable[[Any], tuple[Any, Any]]
) -> WeightedSum:
    """Q = τ²κ^(2α) C Πⱼ (L + shiftⱼ) / weight for each summand, where L = I + C⁻¹G/κ².

    Multiplied out, Q is a weighted sum of C, G, GC⁻¹G, …, and log |Q| needs only factors of
    matrices with G's pattern. `scales` takes the parameters to κ and τ.
    """
    C, G = mass(mesh, lumped=True), stiffness(mesh)
    degree = max(len(part.shifts) for part in parts)
    matrices = operator_powers(C, G, degree)
    table = np.zeros((degree + 1, len(parts)))
    for column, part in zip(table.T, parts, strict=True):
        column[len(part.shifts) :: -1] = np.poly(-1 - np.array(part.shifts)) / part.weight
    if len(parts) == 1:
        coefficients = table[:, 0]
    else:
        coefficients = np.ones(degree + 1)
        blocks = [sp.coo_array(np.diag(row)) for row in table]
        matrices = [sp.kron(b, M, format="coo") for b, M in zip(blocks, matrices, strict=True)]
    exponents = 2.0 * (alpha - np.arange(degree + 1))

    def weights(params: Floats) -> ArrayLike:
        kappa, tau = scales(params)
        return coefficients * tau**2 * kappa**exponents

    return WeightedSum(matrices, weights, _logdet(C.data, G, alpha, parts, scales))


def _logdet(
    areas: Floats,
    G: sp.csc_array,
    alpha: float,
    parts: Sequence[Summand],
    scales: Callable[[Any], tuple[Any, Any]],
) -> Scalar:
    """log |Q|, from log |L + shift| = log |(1 + shift)κ²C + G| − log |κ²C|."""
    n, operator = len(areas), OperatorLogdet(areas, G)
    every = [1 + shift for part in parts for shift in part.shifts]
    factors = [(factor, every.count(factor)) for factor in sorted(set(every))]
    constant = (len(parts) - len(every)) * np.log(areas).sum()
    constant -= n * sum(np.log(part.weight) for part in parts)
    powers = 2.0 * n * np.array([alpha * len(parts) - len(every), len(parts)])

    def logdet(params: Floats, gradient: bool) -> tuple[float, Floats | None]:
        kappa, tau = scales(params)
        total, slopes = constant + powers @ np.log([kappa, tau]), powers / (kappa, tau)
        for factor, count in factors:
            value, slope = operator(float(factor * kappa**2), gradient)
            total += count * value
            slopes[0] += count * slope * 2 * factor * kappa
        return float(total), jacobian(scales, params) @ slopes if gradient else None

    return logdet
