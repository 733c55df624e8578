"""From a preconditioner's answers to H's: conjugate gradients, and a polynomial for draws."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.polynomial import Chebyshev
from scipy.linalg import eigh_tridiagonal

from spdegmrf._types import Floats
from spdegmrf.errors import ConvergenceError
from spdegmrf.linalg.contract import NotPositiveDefiniteError
from spdegmrf.linalg.jit import kernel

#: A matrix, as its product with an array of shape (n, k).
Operator = Callable[[Floats], Floats]

#: Three to ten steps are usual.
_MOST_STEPS = 150
#: The relative error left in a draw's sd along the worst direction. Nearly all have far less.
_DRAW_ERROR = 0.01
#: That for a straight line. It saves a third of the time, and few directions are near the ends of
#: so narrow a spectrum.
_LINEAR_ERROR = 0.03
_HIGHEST_DEGREE = 60


@kernel(fastmath=True)
def dots(A: Floats, B: Floats) -> Floats:
    """Those of corresponding columns."""
    out = np.zeros(A.shape[1])
    if len(out) == 1:
        total = 0.0
        for i in range(len(A)):
            total += A[i, 0] * B[i, 0]
        out[0] = total
        return out
    for i in range(len(A)):
        for c in range(len(out)):
            out[c] += A[i, c] * B[i, c]
    return out


# Y = keep·Y + step·X, with one of each number for each column.
@kernel(fastmath=True)
def _combine(keep: Floats, Y: Floats, step: Floats, X: Floats) -> None:
    if len(step) == 1:
        a, b = keep[0], step[0]
        for i in range(len(Y)):
            Y[i, 0] = a * Y[i, 0] + b * X[i, 0]
        return
    for i in range(len(Y)):
        for c in range(len(step)):
            Y[i, c] = keep[c] * Y[i, c] + step[c] * X[i, c]


@dataclass(frozen=True)
class Solution:
    """What conjugate gradients found, with a column for each right-hand side b.

    Attributes:
        x: H⁻¹b.
        first: M⁻¹b.
        energies: rᵀM⁻¹r for the residual r, before each step and after the last.
        lengths: those of the steps.
    """

    x: Floats
    first: Floats
    energies: Floats
    lengths: Floats

    def spectrum(self, column: int) -> tuple[Floats, Floats]:
        """Ritz values of M⁻¹H, and the Gauss weights that they have in bᵀM⁻¹b."""
        steps = np.count_nonzero(self.lengths[:, column])
        if not steps:
            return np.ones(1), np.zeros(1)
        alpha, energy = self.lengths[:steps, column], self.energies[:steps, column]
        beta = energy[1:] / energy[:-1]
        diagonal = 1 / alpha + np.append(0.0, beta / alpha[:-1])
        values, vectors = eigh_tridiagonal(diagonal, np.sqrt(beta) / alpha[:-1])
        return values, energy[0] * vectors[0] ** 2


def conjugate_gradients(
    H: Operator, M_inverse: Operator, b: Floats, enough: Callable[[Floats, Floats], Floats]
) -> Solution:
    """Solve Hx = b, overwriting b with the residual.

    `enough(first, gained)` is the energy of a residual at which a column may stop, given its first
    energy and bᵀx so far. An energy is about the squared error, in sds.
    """
    first = z = M_inverse(b)
    energy, ones = dots(b, z), np.ones(b.shape[1])
    x, direction, energies, lengths = np.zeros(b.shape), z.copy(), [energy], list[Floats]()
    gained, last, active = np.zeros(len(ones)), ones, ones > 0
    while (active := active & (energy > np.maximum(enough(energies[0], gained), 0.0))).any():
        if len(lengths) == _MOST_STEPS:
            raise ConvergenceError("Conjugate gradients did not settle on the space-time field.")
        pushed = H(direction)
        curvature = dots(direction, pushed)
        if not (curvature[active] > 0).all():
            raise NotPositiveDefiniteError("The posterior precision curves downwards.")
        length = np.divide(energy, curvature, out=np.zeros(len(ones)), where=active)
        _combine(ones, x, length, direction)
        _combine(ones, b, -length, pushed)
        gained, last = gained + length * energy, np.where(active, length, last)
        z = M_inverse(b)
        before, energy = energy, dots(b, z)
        growth = np.divide(energy, before, out=np.zeros(len(ones)), where=active)
        _combine(growth, direction, ones, z)
        energies.append(energy)
        lengths.append(length)
    # The next step's length is much like the last's, so most of it comes free.
    _combine(ones, x, last, direction)
    return Solution(x, first, np.array(energies), np.reshape(lengths, (-1, len(ones))))


def inverse_root_polynomial(low: float, high: float) -> Chebyshev:
    """A p near λ^−½ between these limits, and exact at 1, where most eigenvalues of M⁻¹H are."""
    domain = min(low, 1 - _DRAW_ERROR), max(high, 1 + _DRAW_ERROR)
    if max(1 - low, high - 1) <= _DRAW_ERROR:
        return Chebyshev([1.0], domain)
    grid, one = np.geomspace(*domain, 200), Chebyshev.identity(domain) - 1
    for degree in range(_HIGHEST_DEGREE):
        slope = Chebyshev.interpolate(lambda x: -1 / (np.sqrt(x) + x), degree, domain)
        found = 1 + one * slope
        if np.abs(found(grid) * np.sqrt(grid) - 1).max() <= (
            _DRAW_ERROR if degree else _LINEAR_ERROR
        ):
            break
    return found


def applied(
    polynomial: Chebyshev, H: Operator, M_inverse: Operator, x: Floats, force: Floats | None = None
) -> Floats:
    """p(M⁻¹H)x + M⁻¹ force, by Clenshaw's recurrence, whose last solve takes the force with it."""
    (shift, scale), ones, c = polynomial.mapparms(), np.ones(x.shape[1]), polynomial.coef
    total, before = c[-1] * x, None
    if len(c) == 1 and force is not None:
        total += M_inverse(force)
    for k in range(len(c) - 2, -1, -1):
        pushed, twice = H(total), 2 if k else 1
        if not k and force is not None:
            _combine(ones, pushed, ones / scale, force)
        after = M_inverse(pushed)
        _combine(twice * scale * ones, after, twice * shift * ones, total)
        _combine(ones, after, c[k] * ones, x)
        if before is not None:
            after -= before
        before, total = total, after
    return total
