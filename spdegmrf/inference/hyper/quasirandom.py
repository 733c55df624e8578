"""Evenly spread points for importance sampling over θ. Nothing here is random.

`scipy.stats.qmc` would serve, but importing `scipy.stats` takes several times as long as a small
fit, which needs nothing else from it.
"""

from functools import cache

import numpy as np
from scipy.special import ndtri

from spdegmrf._types import Floats, Ints

#: 1 − 1/φ for the golden ratio φ, whose multiples are the most evenly spread.
_GOLDEN = 0.382


def _radical_inverse(indices: Ints, base: int) -> Floats:
    """Van der Corput's sequence, its digits multiplied through to break up its long runs."""
    multiplier = max(1, round(base * _GOLDEN))
    out, scale = np.zeros(len(indices)), 1.0
    while indices.any():
        scale /= base
        indices, digits = np.divmod(indices, base)
        out += scale * (digits * multiplier % base)
    return out


@cache
def normal_points(m: int, count: int) -> Floats:
    """Hammersley's points, made standard normal.

    Each coordinate is contiguous, as sums and broadcasts over a short last axis are slow.
    """
    primes = [p for p in range(2, 20 * m) if all(p % q for q in range(2, p))][: m - 1]
    indices = np.arange(1, count + 1)
    uniform = [(indices - 0.5) / count, *(_radical_inverse(indices, p) for p in primes)]
    return ndtri(np.array(uniform)).T
