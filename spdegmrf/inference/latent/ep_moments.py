"""Moments of each predictor when its Gaussian site is replaced by the true likelihood."""

from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import numpy as np

from spdegmrf._types import Floats
from spdegmrf.inference.system.likelihood import Likelihood
from spdegmrf.model.family import Response
from spdegmrf.model.latent import Block


class _Rule(NamedTuple):
    """A quadrature rule for a standard normal.

    Attributes:
        nodes: how many it has.
        skewness: the most that it is trusted with, in the tilted distribution.
        reach: None for Gauss–Hermite, which suits nearly Gaussian integrands; else how far out its
            evenly spaced nodes go, which suit those with a wall or a kink.
    """

    nodes: int
    skewness: float
    reach: float | None = None


_RULES = (
    _Rule(7, 0.15),
    _Rule(12, 0.35),
    _Rule(24, 0.7),
    _Rule(64, 1.3, 9),
    _Rule(160, np.inf, 11),
)
#: A log-gamma's skewness is this × the root of its excess kurtosis, so the two share a scale.
_KURTOSIS_AS_SKEWNESS = 0.7
#: A tilted variance below this share of the marginal's has fallen between the nodes.
LEAST_RATIO = 1e-8
#: Rows at a time, so that their nodes stay in the cache.
RUN_LENGTH = 4096


@cache
def rule(level: int) -> tuple[Floats, Floats]:
    """Nodes and log weights for a standard normal."""
    count, _, reach = _RULES[level]
    if reach is None:
        nodes, weights = np.polynomial.hermite_e.hermegauss(count)
    else:
        nodes = np.linspace(-1, 1, count) * reach
        weights = np.exp(-0.5 * nodes**2)
    return nodes, np.log(weights / weights.sum())


@cache
def _bases(level: int) -> tuple[Floats, Floats]:
    z, log_weights = rule(level)
    return np.column_stack([log_weights, -z, 0.5 * z * z]), z ** np.arange(5)[:, None]


@dataclass(frozen=True)
class Run:
    """Consecutive rows of one block, few enough for their quadrature to stay in the cache."""

    block: Block
    rows: slice
    response: Response

    def log_likelihood(self, values: Floats, eta: Floats) -> Floats:
        """A corner is kept. The end of a support is rounded off, so that differences are finite."""
        block = self.block
        function = block.smoothed if block.smooth else block.family.log_likelihood
        return function(self.response, eta, values[block.params])

    def derivatives(self, values: Floats, eta: Floats) -> tuple[Floats, Floats, Floats]:
        return self.block.family.derivatives(self.response, eta, values[self.block.params])


def runs(likelihood: Likelihood) -> list[Run]:
    return [Run(*piece) for piece in likelihood.apart.pieces(RUN_LENGTH)]


@dataclass(frozen=True)
class Tilted:
    """The tilted distributions of a run, in units of the present marginals N(m, s²).

    `eta` and `mass` are the quadrature's nodes and unnormalised weights, which sum to `total`.
    """

    log_normaliser: Floats
    shift: Floats
    ratio: Floats
    skewness: Floats
    level: int
    eta: Floats
    mass: Floats
    total: Floats

    def expect(self, at_nodes: Floats) -> Floats:
        return (self.mass * np.where(self.mass > 0, at_nodes, 0.0)).sum(axis=0) / self.total


def tilt(
    run: Run, values: Floats, m: Floats, s: Floats, g: Floats, w: Floats, level: int = 0
) -> Tilted:
    """Moments of N(η; m, s²) p(y | η) / exp(g(η − m) − ½w(η − m)²), by a rule that suits them."""
    if not run.block.smooth:
        level = len(_RULES) - 1
    site = np.array([np.ones_like(s), g * s, w * s * s])
    while True:
        basis, powers = _bases(level)
        eta = m + s * rule(level)[0][:, None]
        mass = run.log_likelihood(values, eta) + basis @ site
        top = mass.max(axis=0)
        mass -= top
        moments = powers @ np.exp(mass, out=mass)
        m1, m2, m3, m4 = moments[1:] / moments[0]
        ratio = np.maximum(m2 - m1 * m1, LEAST_RATIO)
        third = m3 - m1 * (3 * ratio + m1 * m1)
        fourth = m4 - m1 * (4 * third + m1 * (6 * ratio + m1 * m1))
        skewness = third / (ratio * np.sqrt(ratio))
        excess = np.abs(fourth / (ratio * ratio) - 3).max()
        departure = max(np.abs(skewness).max(), _KURTOSIS_AS_SKEWNESS * np.sqrt(excess))
        if not departure > _RULES[level].skewness:
            log_normaliser = top + np.log(moments[0])
            return Tilted(log_normaliser, m1, ratio, skewness, level, eta, mass, moments[0])
        level += 1
