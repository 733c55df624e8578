"""A smooth stand-in for log p(θ | y), cheap enough to integrate by thousands of points."""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np

from spdegmrf._types import Floats, Ints
from spdegmrf.linalg.jit import bare_kernel

#: The log density is taken at face value down to this far below the top, where no mass is left.
#: Below that it is compressed logarithmically, on this scale.
_DEPTH, _SOFTENING = 12.0, 4.0
#: A little smoothing, as the inner iterations stop short and close points would otherwise conflict.
#: It is doubled halfway down to that depth, and grows fast below.
_VALUE_NUGGET, _GRADIENT_NUGGET = 0.01, 0.05
#: Points at a time, so that their distances to the nodes stay in the cache.
_BATCH = 256


def _quadratic_basis(z: Floats) -> tuple[Floats, Floats]:
    """The monomials up to degree two, (points, terms), and their gradients, (points, m, terms)."""
    count, m = z.shape
    a, b = np.triu_indices(m + 1)
    padded, unit = np.column_stack([np.ones(count), z]), np.eye(m + 1)[1:]
    slopes = unit[:, a] * padded[:, None, b] + unit[:, b] * padded[:, None, a]
    return padded[:, a] * padded[:, b], slopes


# z: (nodes, m). Rows and columns of `out`: each node's value, then each node's m slopes.
@bare_kernel
def _fill_spline_matrix(z: Floats, out: Floats) -> None:
    """The values and gradients, at the nodes, of |z − zⱼ|³ and of its gradient in zⱼ."""
    count, m = z.shape
    for i in range(count):
        for j in range(count):
            squared = 0.0
            for k in range(m):
                squared += (z[i, k] - z[j, k]) ** 2
            r = math.sqrt(squared)
            out[i, j], inverse = r * squared, 1 / r if r > 0 else 0.0
            for k in range(m):
                d, row = z[i, k] - z[j, k], count + i * m + k
                out[i, count + j * m + k], out[row, j] = -3 * r * d, 3 * r * d
                for h in range(m):
                    second = inverse * d * (z[i, h] - z[j, h]) + r * (h == k)
                    out[row, count + j * m + h] = -3 * second


# z: (m, points). nodes, b: (nodes, m). work: (2, points at a time).
@bare_kernel
def _add_spline(
    z: Floats,
    nodes: Floats,
    a: Floats,
    b: Floats,
    work: Floats,
    values: Floats,
    nearest: Ints,
    least: Floats,
) -> None:
    """Add the spline to `values`, and find each point's nearest node and squared distance."""
    for low in range(0, z.shape[1], work.shape[1]):
        high = min(low + work.shape[1], z.shape[1])
        squared, slope = work[0], work[1]
        total, which, best = values[low:high], nearest[low:high], least[low:high]
        for j in range(len(nodes)):
            for i in range(high - low):
                squared[i] = slope[i] = 0.0
            for k in range(len(z)):
                row, centre, along = z[k, low:high], nodes[j, k], -3 * b[j, k]
                for i in range(high - low):
                    d = row[i] - centre
                    squared[i] += d * d
                    slope[i] += along * d
            weight = a[j]
            for i in range(high - low):
                total[i] += math.sqrt(squared[i]) * (weight * squared[i] + slope[i])
            for i in range(high - low):
                which[i] = j if squared[i] < best[i] else which[i]
                best[i] = min(squared[i], best[i])


def _spline(z: Floats, nodes: Floats, a: Floats, b: Floats) -> tuple[Floats, Ints, Floats]:
    found = np.zeros(len(z)), np.zeros(len(z), np.int64), np.full(len(z), np.inf)
    arrays = (np.require(array, float, ("C", "W")) for array in (z.T, nodes, a, b))
    _add_spline(*arrays, np.empty((2, _BATCH)), *found)
    return found


@dataclass(frozen=True)
class Surrogate:
    """A quadratic plus a cubic spline, Σ (aⱼ + bⱼ·∇)|z − zⱼ|³, through values and gradients.

    It is exact for a Gaussian, has no length scale to tune, and follows skew and curved ridges
    wherever there are points (Hermite interpolation by a polyharmonic spline; Duchon 1977).
    """

    nodes: Floats
    a: Floats
    b: Floats
    quadratic: Floats

    @classmethod
    def through(cls, z: Floats, values: Floats, gradients: Floats) -> Self:
        """`values` are relative to the highest. Cliffs are softened, or they would ring."""
        count, m = z.shape
        excess = np.maximum(-values - _DEPTH, 0) / _SOFTENING
        values = np.maximum(values, -_DEPTH) - _SOFTENING * np.log1p(excess)
        gradients = gradients / (1 + excess[:, None])

        slack = 1 + (2 * values / _DEPTH) ** 4
        nugget = np.append(_VALUE_NUGGET * slack, np.repeat(_GRADIENT_NUGGET * slack, m))
        at_nodes, slopes = _quadratic_basis(z)
        basis = np.vstack([at_nodes, slopes.reshape(count * m, -1)])
        size, terms = basis.shape
        matrix = np.zeros((size + terms, size + terms))
        _fill_spline_matrix(np.ascontiguousarray(z), matrix)
        matrix[np.diag_indices(size)] += nugget
        matrix[:size, size:], matrix[size:, :size] = basis, basis.T
        known = np.concatenate([values, gradients.ravel(), np.zeros(terms)])
        found = np.linalg.solve(matrix, known)

        quadratic = np.zeros((m + 1, m + 1))
        quadratic[np.triu_indices(m + 1)] = found[size:]
        return cls(z, found[:count], found[count:size].reshape(count, m), quadratic)

    def __call__(self, z: Floats) -> tuple[Floats, Ints, Floats]:
        """The values at these points; and each one's nearest node, with its squared distance."""
        values, nearest, squared = _spline(z, self.nodes, self.a, self.b)
        constant, linear = self.quadratic[0, 0], self.quadratic[0, 1:, None]
        values += constant + ((self.quadratic[1:, 1:] @ z.T + linear) * z.T).sum(axis=0)
        return values, nearest, squared


def squared_distances(z: Floats, nodes: Floats) -> Floats:
    """From each point to each node, as one matrix product: `cdist` takes several times as long."""
    left = np.vstack([z.T, (z * z).sum(axis=1), np.ones(len(z))])
    right = np.column_stack([-2 * nodes, np.ones(len(nodes)), (nodes * nodes).sum(axis=1)])
    squared = right @ left
    return np.abs(squared, out=squared).T


def nearest_nodes(z: Floats, nodes: Floats) -> Ints:
    """The position of the node that is nearest to each point."""
    return _spline(z, nodes, np.zeros(len(nodes)), np.zeros(nodes.shape))[1]
