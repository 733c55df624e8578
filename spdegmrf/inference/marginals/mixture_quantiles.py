"""The quantiles of mixtures of shifted log-normals, by Halley's method.

Nearly all the time of a large table goes on a logarithm, an exponential and Φ for each component.
Numba calls those one number at a time, so here they are polynomials, good to nine digits, which it
evaluates for several components at once.
"""

import math

import numpy as np
from scipy.special import erfcx

from spdegmrf._types import Floats
from spdegmrf.linalg.jit import inner_kernel, kernel

#: A quantile's search takes at most this many steps, of at most this many sds.
_MAX_STEPS, _LONGEST_STEP = 100, 2.0
#: Halley's correction to Newton's step is used while it is below this share of the step. The next
#: error is about step³, so a correction and a step (in sds) below these end the search at 10⁻⁵.
_HALLEY, _LAST_CORRECTION, _LAST_STEP = 0.5, 0.05, 0.025
#: A component has no density beyond this normal score, nor where 1 + qu is below this.
_FARTHEST, _LEAST_BASE = 30.0, 1e-12
#: The components are padded to a multiple of this, so that they fill whole vectors.
_LANES = 8
_ROOT_TWO_PI = math.sqrt(2 * math.pi)


def _tail_series() -> tuple[float, ...]:
    """Φ(−z) exp(z²/2) / y as a polynomial in y = 4/(4 + z), on which it is nearly flat."""
    series = np.polynomial.Chebyshev.interpolate(
        lambda y: erfcx((4 / y - 4) / math.sqrt(2)) / (2 * y), 12, [4 / (4 + _FARTHEST), 1]
    )
    return tuple(series.convert(kind=np.polynomial.Polynomial).coef[::-1].tolist())


# Coefficients, the highest first.
_TAIL = _tail_series()
_EXP = tuple(1 / math.factorial(k) for k in range(11, -1, -1))
_ARTANH = tuple(1 / k for k in range(15, 0, -2))


@inner_kernel
def _polynomial(coefficients: tuple[float, ...], x: float) -> float:
    total = 0.0
    for coefficient in coefficients:
        total = total * x + coefficient
    return total


@kernel(fastmath=True)
def _at(work: Floats, q: float, t: float, x: float) -> tuple[float, float, float]:
    """The CDF, density and its slope. The rows of `work` are the means, 1/sds and weights."""
    mass, density, slope = 0.0, 0.0, 0.0
    for k in range(work.shape[1]):
        z, dz = (x - work[0, k]) * work[1, k], work[1, k]
        if t != 0:  # log b = 32 artanh((r − 1)/(r + 1)), where r is b's sixteenth root.
            base = max(1 + q * z, _LEAST_BASE)
            root = math.sqrt(math.sqrt(math.sqrt(math.sqrt(base))))
            s = (root - 1) / (root + 1)
            z, dz = 32 / t * s * _polynomial(_ARTANH, s * s) + t / 2, dz * (q / t) / base
        size = min(abs(z), _FARTHEST)
        bell, y = _polynomial(_EXP, -size * size / 2048), 4 / (4 + size)
        for _ in range(10):
            bell *= bell
        bell = bell if size < _FARTHEST else 0.0
        tail, height = bell * y * _polynomial(_TAIL, y), work[2, k] / _ROOT_TWO_PI * bell * dz
        mass += work[2, k] * (tail if z < 0 else 1 - tail)
        density += height
        slope -= height * dz * (z + t)
    return mass, density, slope


# means, sds: (quantities, components). x: (probabilities, quantities), the guesses on entry.
@kernel
def solve_quantiles(
    means: Floats,
    sds: Floats,
    q: Floats,
    t: Floats,
    weights: Floats,
    p: Floats,
    sd: Floats,
    x: Floats,
) -> None:
    """Move each x to its quantile. `q` and `t` give each quantity's shape, and `sd` its scale."""
    work = np.zeros((3, -(-len(weights) // _LANES) * _LANES))
    for i in range(means.shape[0]):
        for k in range(len(weights)):
            work[0, k], work[1, k], work[2, k] = means[i, k], 1 / sds[i, k], weights[k]
        for j in range(len(p)):
            low, high, here = -math.inf, math.inf, x[j, i]
            for _ in range(_MAX_STEPS if sd[i] > 0 else 0):
                mass, density, slope = _at(work, q[i], t[i], here)
                if mass < p[j]:
                    low = here
                else:
                    high = here
                step = (p[j] - mass) / density
                correction = step * slope / density
                if abs(correction) < _HALLEY:
                    step /= 1 + 0.5 * correction
                    if abs(correction) < _LAST_CORRECTION and abs(step) < _LAST_STEP * sd[i]:
                        here += step
                        break
                longest = _LONGEST_STEP * sd[i]
                here += step if abs(step) < longest else math.copysign(longest, p[j] - mass)
                if not low < here < high:
                    here = 0.5 * (low + high)
            x[j, i] = here
