"""Evenly spread points for importance sampling over θ. Nothing here is random.

`scipy.stats.qmc` would serve, but importing `scipy.stats` takes several times as long as a small
fit, which needs nothing else from it.
"""

from functools import cache

import numpy as np
from scipy.special import ndtri

from spdegmrf._types import Floats, Ints
from spdegmrf.inference.hyper.surrogate import squared_distances

#: The sds of the core and of the halo exceed one by these over √m, which keeps the variance of the
#: weights about the same in any dimension.
_CORE, _HALO = 0.2, 1.5
#: The component on a tail point has this sd, to reach the next one, and at least this many points.
_TAIL_SD, _LEAST_POINTS = 1.5, 16
#: Exponentials of less than this count for nothing, and are slow where they underflow.
_LEAST_EXPONENT = -100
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


def proposal(m: int, count: int, tail_points: Floats) -> tuple[Floats, Floats]:
    """Points from a mixture of normals, and the log of its density there.

    A core and a wider halo lie on the origin, and a small component on each tail point, so that an
    arm of the posterior is sampled however far it runs.
    """
    core, halo = 1 + _CORE / np.sqrt(m), 1 + _HALO / np.sqrt(m)
    each = max(_LEAST_POINTS, count // (4 * len(tail_points))) if len(tail_points) else 0
    local = normal_points(m, max(each, 1))[:each]
    z = np.hstack(
        [
            core * normal_points(m, 3 * count // 4).T,
            halo * normal_points(m, count // 4).T,
            np.add(tail_points.T[:, :, None], _TAIL_SD * local.T[:, None], order="C").reshape(
                m, -1
            ),
        ]
    ).T
    radii = (z * z).sum(axis=1)
    density = 3 * count // 4 * core**-m * np.exp(radii * (-0.5 / core**2))
    density += count // 4 * halo**-m * np.exp(radii * (-0.5 / halo**2))
    if each:
        near = squared_distances(z, tail_points)
        near *= -0.5 / _TAIL_SD**2
        np.exp(np.maximum(near, _LEAST_EXPONENT, out=near), out=near)
        density += each * _TAIL_SD**-m * near.sum(axis=1)
    return z, np.log(density / len(z)) - 0.5 * m * np.log(2 * np.pi)
