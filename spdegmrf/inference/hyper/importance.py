"""p(θ | y) as many weighted points, by importance sampling from the surrogate."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from spdegmrf._types import Bools, Floats
from spdegmrf.inference.hyper.design import Design
from spdegmrf.inference.hyper.kriging import nearest_nodes
from spdegmrf.inference.hyper.mixture_proposal import MixtureProposal
from spdegmrf.inference.hyper.standardise import Standardisation
from spdegmrf.inference.hyper.surrogate import Surrogate

#: Weights are flattened until they are worth this many points for each hyperparameter, as fewer
#: are too noisy to fit a proposal to.
_LEAST_EFFECTIVE_SIZE = 30
#: Each flattening raises them to this power. After the most, they are as good as equal.
_FLATTER, _MOST_FLATTENINGS = 0.7, 30
#: A design point this much, plus 2m, below the top rules out whatever is nearer to it than this
#: share of the way to any other.
_ABYSS, _NEARER = 50.0, 0.7
#: A mixture favours points as their squared scores, up to this score.
_FAVOURED = 4.0
#: A proposal is fitted again if its sample is worth less than this share of its
#: size. If that does not help it becomes a mixture, which spends more of its points on the tails.
_EFFICIENT, _EFFICIENT_MIXTURE = 0.5, 0.12


@dataclass(frozen=True)
class ImportanceSample:
    """p(θ | y) as many weighted points, with the log of its normalising constant."""

    theta: Floats
    weights: Floats
    log_normaliser: float

    @property
    def mean(self) -> Floats:
        return self.weights @ self.theta

    @property
    def covariance(self) -> Floats:
        centred = self.theta - self.mean
        return (centred.T * self.weights) @ centred


@dataclass(frozen=True)
class SurrogateSample:
    """An importance sample of a surrogate.

    Attributes:
        surrogate: what is sampled.
        coordinates, proposal: those in which the points were drawn, and from what.
        z, theta: the points.
        log_proposal: the log density of θ with which they were drawn.
        log_closed, log_likelihood: the two parts of the surrogate.
        lost: whether the nearest θ that was tried is one at which the approximation failed.
    """

    surrogate: Surrogate
    coordinates: Standardisation
    proposal: MixtureProposal
    z: Floats
    theta: Floats
    log_proposal: Floats
    log_closed: Floats
    log_likelihood: Floats
    lost: Bools

    @classmethod
    def of(
        cls,
        design: Design,
        surrogate: Surrogate,
        coordinates: Standardisation,
        proposal: MixtureProposal,
        count: int,
    ) -> Self:
        """About `count` quasi-random points."""
        z, log_proposal = proposal.points(count)
        theta, log_jacobian = coordinates.theta_and_volume(z)
        lost = _lost(design, coordinates, z)
        log_likelihood = surrogate.log_likelihood(theta) - _in_abyss(design, coordinates, z)
        logs = log_proposal - log_jacobian, surrogate.closed(theta), log_likelihood
        return cls(surrogate, coordinates, proposal, z, theta, *logs, lost)

    def under(self, design: Design, surrogate: Surrogate) -> Self:
        """The same points, weighted for another surrogate."""
        log_likelihood = surrogate.log_likelihood(self.theta)
        log_likelihood -= _in_abyss(design, self.coordinates, self.z)
        lost = _lost(design, self.coordinates, self.z)
        return replace(self, surrogate=surrogate, log_likelihood=log_likelihood, lost=lost)

    def again(self, design: Design, count: int, mixed: bool) -> Self:
        """A new sample, from a proposal that is fitted to this one.

        A mixture is made to favour the tails, which hold the limits and much of the variances.
        """
        m, weights = design.dimension, self.weights
        for _ in range(_MOST_FLATTENINGS):
            if weights @ weights * _LEAST_EFFECTIVE_SIZE * m <= 1:
                break
            weights = weights**_FLATTER / (weights**_FLATTER).sum()
        coordinates = Standardisation.fitted(self.theta, weights)
        proposal = MixtureProposal.standard(m)
        if mixed:
            scores = coordinates.scores(self.theta)
            chances = weights * (1 + np.minimum((scores**2).max(axis=1), _FAVOURED**2))
            proposal = MixtureProposal.fitted(coordinates.z(self.theta), chances)
        return self.of(design, self.surrogate, coordinates, proposal, count)

    def adapted(self, design: Design, count: int) -> Self:
        """The same, as often as it takes to be efficient."""
        found = self
        for mixed in (False, self.mixed, True):
            found = found.again(design, count, mixed)
            if found.efficient:
                break
        return found

    @property
    def mixed(self) -> bool:
        """Whether one normal did not serve as the proposal."""
        return len(self.proposal.means) > 1

    @property
    def efficient(self) -> bool:
        least = _EFFICIENT_MIXTURE if self.mixed else _EFFICIENT
        return self.size >= least * len(self.z)

    @cached_property
    def _log_weights(self) -> Floats:
        return self.log_closed + self.log_likelihood - self.log_proposal

    @cached_property
    def sample(self) -> ImportanceSample:
        logs = np.where(self.lost, -np.inf, self._log_weights)
        weights = np.exp(logs - logs.max())
        total = self.surrogate.level + logs.max() + np.log(weights.mean())
        return ImportanceSample(self.theta, weights / weights.sum(), float(total))

    @property
    def weights(self) -> Floats:
        return self.sample.weights

    @property
    def size(self) -> float:
        """How many equally weighted points it is worth."""
        return float(1 / (self.weights @ self.weights))

    @property
    def failed(self) -> float:
        """The mass that lay nearest to a θ at which the approximation failed."""
        weights = np.exp(self._log_weights - self._log_weights.max())
        return float(weights[self.lost].sum() / weights.sum())


def _in_abyss(design: Design, coordinates: Standardisation, z: Floats) -> Floats:
    """A fall in log density for the z that are near a design point far below the top, and 0 for
    the rest. The surrogate may take such a point for noise, and would ask for it again."""
    values = np.array([point.value for point in design.points])
    deep = values < values.max() - _ABYSS - 2 * design.dimension
    if not deep.any():
        return np.zeros(len(z))
    nodes = coordinates.z([point.theta for point in design.points])
    low, high = (own[nearest_nodes(z, own)] - z for own in (nodes[deep], nodes[~deep]))
    return _ABYSS * ((low * low).sum(axis=1) < _NEARER**2 * (high * high).sum(axis=1))


def _lost(design: Design, coordinates: Standardisation, z: Floats) -> Bools:
    if not design.failures:
        return np.zeros(len(z), dtype=bool)
    tried = [point.theta for point in design.points] + design.failures
    return nearest_nodes(z, coordinates.z(tried)) >= len(design.points)
