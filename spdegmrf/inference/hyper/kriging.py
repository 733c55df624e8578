"""A Gaussian process through values and their slopes (Morris, Mitchell & Ylvisaker 1993).

Its covariance is the multiquadric, amplitude² × (constant − √(1 + |x − x′|²)). Over distances well
below one that gives polynomials, each degree smaller than the last; and far from the data it stays
where they left it, without returning to a mean.

Observations are laid out as (1 + m, nodes): the values, and then the derivatives along each of a
node's m `directions`.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import lapack

from spdegmrf._types import Floats, Ints

#: Points at a time, so that their distances to the nodes stay in the cache.
_BATCH = 512
#: So many numbers do.
_CACHED = 30_000
#: Added to the diagonal, as a share of it, against rounding.
_JITTER = 1e-13


def squared_distances(z: Floats, nodes: Floats) -> Floats:
    """From each point to each node, as one matrix product: `cdist` takes several times as long."""
    left, right = np.ones((z.shape[1] + 2, len(z))), np.ones((z.shape[1] + 2, len(nodes)))
    left[:-2], left[-2] = z.T, np.einsum("ij,ij->i", z, z)
    right[:-2], right[-1] = -2 * nodes.T, np.einsum("ij,ij->i", nodes, nodes)
    squared = left.T @ right
    return np.abs(squared, out=squared)


def nearest_nodes(z: Floats, nodes: Floats) -> Ints:
    """The position of the node that is nearest to each point."""
    batches = np.array_split(z, 1 + len(z) // _BATCH)
    return np.concatenate([squared_distances(batch, nodes).argmin(axis=1) for batch in batches])


@dataclass(frozen=True)
class Kriging:
    """The process given its observations.

    Attributes:
        nodes: (nodes, d).
        directions: (m, nodes, d).
        known, noise: the observations, and the sds of their errors.
        amplitude: the process's scale.
    """

    nodes: Floats
    directions: Floats
    known: Floats
    noise: Floats
    amplitude: float

    @cached_property
    def _radii(self) -> Floats:
        return np.sqrt(1 + squared_distances(self.nodes, self.nodes))

    @cached_property
    def _constant(self) -> float:
        """Large enough to make the covariance positive definite, and to leave the level free."""
        return 10.0 * float(self._radii.max())

    def _along(self, x: Floats) -> Floats:
        """(nodeᵢ − xⱼ) · directionₐᵢ, as (m, nodes, points)."""
        return (self.directions * self.nodes).sum(axis=2)[..., None] - self.directions @ x.T

    @cached_property
    def _pairs(self) -> tuple[Floats, Floats]:
        """`_along` the nodes themselves, and the directions' products as (m, nodes, m, nodes)."""
        m, count, d = self.directions.shape
        flat = self.directions.reshape(-1, d)
        return self._along(self.nodes), (flat @ flat.T).reshape(m, count, m, count)

    @cached_property
    def _factor(self) -> Floats:
        """The Cholesky factor of the observations' covariance, over amplitude²."""
        (m, count, _), r, (along, products) = self.directions.shape, self._radii, self._pairs
        matrix = np.empty((m + 1, count, m + 1, count))
        matrix[0, :, 0] = self._constant - r
        matrix[1:, :, 0] = mixed = along / -r
        matrix[0, :, 1:] = back = mixed.transpose(2, 0, 1)
        both = matrix[1:, :, 1:]
        np.multiply(mixed[:, :, None], back, out=both)
        both += products
        both /= r[:, None]
        flat = matrix.reshape(self.known.size, -1)
        diagonal = flat.reshape(-1)[:: len(flat) + 1]
        diagonal += _JITTER * len(flat) * diagonal + (self.noise.ravel() / self.amplitude) ** 2
        factor, failed = lapack.dpotrf(flat.T, lower=True, overwrite_a=True)
        if failed:
            raise np.linalg.LinAlgError("The surrogate's covariance is not positive definite.")
        return factor

    @cached_property
    def _coefficients(self) -> Floats:
        solved = lapack.dpotrs(self._factor, self.known.ravel(), lower=True)[0]
        return solved.reshape(self.known.shape)

    def mean(self, x: Floats) -> tuple[Floats, Floats]:
        """The prediction at each row of x, and its squared distance to the nearest node."""
        nodes, own = self.nodes, self._coefficients[0]
        slopes = np.einsum("ai,aid->id", self._coefficients[1:], self.directions)
        # Each node adds a quadratic in x over its radius, so that one product sums them all.
        right = np.column_stack([-2 * nodes, np.ones(len(nodes)), 1 + (nodes * nodes).sum(axis=1)])
        tops = np.column_stack([slopes, 0 * own, -(slopes * nodes).sum(axis=1)])
        tops -= own[:, None] * right
        left = np.vstack([x.T, (x * x).sum(axis=1), np.ones(len(x))])
        values, nearest = np.empty((2, len(x)))
        for low in range(0, len(x), _BATCH):
            part = slice(low, low + _BATCH)
            radii = right @ left[:, part]
            nearest[part] = radii.min(axis=0) - 1
            np.reciprocal(np.sqrt(radii, out=radii), out=radii)
            np.einsum("ij,ij->j", tops.T @ radii, left[:, part], out=values[part])
        return values + self._constant * own.sum(), np.maximum(nearest, 0)

    def covariance(self, x: Floats) -> Floats:
        """Of the prediction's errors at the rows of x."""
        r = np.sqrt(1 + squared_distances(self.nodes, x))
        across = np.vstack([self._constant - r, (self._along(x) / -r).reshape(-1, len(x))])
        half = lapack.dtrtrs(self._factor, across, lower=True)[0]
        prior = self._constant - np.sqrt(1 + squared_distances(x, x))
        return self.amplitude**2 * (prior - half.T @ half)

    def evidence(self) -> float:
        """The log density of the observations, up to a constant."""
        misfit = (self.known * self._coefficients).sum() / self.amplitude**2
        volume = np.log(self._factor.diagonal()).sum() + self.known.size * np.log(self.amplitude)
        return float(-0.5 * misfit - volume)

    def misfit(self) -> float:
        """The multiple of the amplitude that the observations would suit best, were the noise
        to grow along with it."""
        return float(np.sqrt((self.known * self._coefficients).mean())) / self.amplitude

    def information(self, moved: Floats, step: float) -> Floats:
        """The average information ½ vᵀK⁻¹v with v = dK α (Gilmour, Thompson & Cullis 1995).

        It is for log amplitude, the log of all the noise, and then some parameters of the nodes.
        `moved` holds the nodes and their directions as they are, and after a step in each of those.
        """
        size = max(_CACHED // self._radii.size, 1)
        batches = (moved[low : low + size] for low in range(0, len(moved), size))
        fitted = np.vstack([self._fitted(batch[:, 0], batch[:, 1:]) for batch in batches])
        left = (self._coefficients * (self.noise / self.amplitude) ** 2)[None]
        changes = np.vstack([2 * (self.known - left), 2 * left, (fitted[1:] - fitted[0]) / step])
        half = lapack.dtrtrs(self._factor, changes.reshape(len(changes), -1).T, lower=True)[0]
        return half.T @ half / (2 * self.amplitude**2)

    def _fitted(self, nodes: Floats, directions: Floats) -> Floats:
        """Kα without the noise or the constant, for several sets of nodes and directions."""
        own = self._coefficients[0]
        slopes = (self._coefficients[1:, :, None] * directions).sum(axis=1)
        lengths = (nodes * nodes).sum(axis=2)
        radii = nodes @ (-2 * nodes.swapaxes(1, 2))
        radii += lengths[:, None]
        radii += 1 + lengths[..., None]
        inverse = 1 / np.sqrt(radii, out=radii)
        rises = nodes @ slopes.swapaxes(1, 2) - (nodes * slopes).sum(axis=2)[:, None]
        rises *= inverse
        pulls = (own + rises * inverse) * inverse
        gradients = inverse @ slopes + pulls @ nodes - pulls.sum(axis=2)[..., None] * nodes
        values = (rises.sum(axis=2) - radii @ own)[:, None]
        return np.hstack([values, (gradients[:, None] * directions).sum(axis=3)])

    def evidence_slopes(self) -> tuple[Floats, Floats, float, float]:
        """Its gradients in the nodes, the directions, log amplitude and the log of all the noise.

        Each is ½ tr(G dK), with G = ααᵀ − K⁻¹ (Rasmussen & Williams 2006, §5.4.1).
        """
        (m, count, d), r, (along, products) = self.directions.shape, self._radii, self._pairs
        alpha = self._coefficients.ravel() / self.amplitude
        lower = lapack.dpotri(self._factor, lower=True)[0]
        G = np.outer(alpha, alpha)
        G -= lower
        G -= lower.T
        G.reshape(-1)[:: len(G) + 1] += lower.diagonal()
        of_noise = float(G.diagonal() @ (self.noise.ravel() / self.amplitude) ** 2)
        of_both = float(alpha @ self.known.ravel()) / self.amplitude - len(G)

        blocks = G.reshape(m + 1, count, m + 1, count)
        mixed, both = blocks[1:, :, 0], blocks[1:, :, 1:] / r[:, None]
        turned = np.einsum("aibj,bji->aij", both, along) / r**2
        of_along = turned - mixed / r
        first = (mixed * along).sum(axis=0)
        of_radii = (first + first.T) / r - 3 * (turned * along).sum(axis=0)
        of_radii -= np.einsum("aibj,aibj->ij", both, products)
        of_radii = of_radii / r**2 - blocks[0, :, 0] / r

        totals, flat = of_along.sum(axis=2)[..., None], self.directions.reshape(-1, d)
        of_nodes = of_radii.sum(axis=1)[:, None] * self.nodes - of_radii @ self.nodes
        of_nodes += (totals * self.directions).sum(axis=0) - of_along.reshape(-1, count).T @ flat
        of_directions = totals * self.nodes - of_along @ self.nodes
        of_directions += (both.reshape(len(flat), -1) @ flat).reshape(m, count, d)
        return of_nodes, of_directions, of_both - of_noise, of_noise
