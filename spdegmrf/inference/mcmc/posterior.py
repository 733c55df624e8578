"""The posterior as draws."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from spdegmrf._types import Floats, Ints
from spdegmrf.errors import InputError, note
from spdegmrf.inference.inla import approximate
from spdegmrf.inference.marginals.contract import Marginals
from spdegmrf.inference.marginals.empirical import Sampled
from spdegmrf.inference.mcmc.convergence import Convergence
from spdegmrf.inference.parallel.workers import Workers
from spdegmrf.inference.posterior import NestedPosterior
from spdegmrf.inference.predictors import Draws, Predictors
from spdegmrf.inference.system.contract import System
from spdegmrf.model.latent import Aggregation, LatentModel, Projection

#: The most draws of unseen values, and of predictors, that are held at once: 32 MB of each.
_UNSEEN_ENTRIES = 4_000_000
_BATCH_ENTRIES = 4_000_000


@dataclass(frozen=True, eq=False)
class SampledPosterior:
    """A `Posterior` from Markov chains. The arrays begin with the axes (chains, draws).

    Attributes:
        system: the model, analysed.
        hyper_chains: every hyperparameter's value at each iteration after warm-up.
        x: the latent field at every `stride`-th of those iterations, from the first.
        stride: 1, unless the field was thinned to fit in memory.
        log_likelihood: log p(y | x, θ) at each iteration.
        convergence: the diagnostics.
        nested_log_marginal_likelihood: log p(y) by the nested approximations, not by the chains.
            NaN if those were not of this model.
        workers: where further work runs.
        unseen: the rows that it was last made to cover, and their unseen values in every draw.
    """

    system: System
    hyper_chains: Floats
    x: Floats
    stride: int
    log_likelihood: Floats
    convergence: Convergence
    nested_log_marginal_likelihood: float
    workers: Workers
    unseen: tuple[Projection, list[Floats]] | None = None

    @property
    def model(self) -> LatentModel:
        return self.system.model

    @property
    def chains(self) -> Self:
        return self

    def nested(self) -> NestedPosterior:
        if np.isnan(self.nested_log_marginal_likelihood):
            raise InputError(
                "This needs the nested approximation, and only MCMC can fit this model. "
                "Use fit.criteria, which works from the draws."
            )
        return approximate(self.system, self.workers)

    @property
    def log_marginal_likelihood(self) -> float:
        return float(self.nested_log_marginal_likelihood)

    @cached_property
    def draws(self) -> Draws:
        """Every stored draw, chain after chain."""
        count = self.x.shape[0] * self.x.shape[1]
        values = self.hyper_chains[:, :: self.stride].reshape(count, len(self.model.hypers))
        return Draws(self.model, values, values, self.x.reshape(count, self.model.size))

    def hyper_marginals(self) -> tuple[Floats, Floats]:
        """As in the contract. A hyperparameter that drifts has no posterior, and is NaN."""
        count = self.log_likelihood.size
        values = self.hyper_chains.reshape(count, len(self.model.hypers)).copy()
        values[:, [h.name in self.convergence.drifting for h in self.model.hypers]] = np.nan
        return values, np.full(count, 1 / count)

    def covering(self, projection: Projection) -> Self:
        """With the unseen values drawn once, if they take no more room than the chains."""
        size = sum(part.loadings.shape[1] for part in projection.unseen) * len(self.draws)
        if not 0 < size <= max(_UNSEEN_ENTRIES, self.x.size):
            return self
        drawn = projection.draw_unseen(self.draws.given, self.draws.at, np.random.default_rng(0))
        return replace(self, unseen=(projection, drawn))

    def predictors(self, projection: Projection) -> Floats:
        """These rows in every stored draw, with the shape (draws of all chains, rows)."""
        if self.unseen is not None and _same_unseen(self.unseen[0], projection):
            eta = Predictors(replace(projection, unseen=())).drawn(self.draws)
            for part, values in zip(projection.unseen, self.unseen[1], strict=True):
                eta += (part.loadings @ values).T
            return eta
        # All unseen values are drawn, unless they are very many, so that batches of rows agree.
        unseen = sum(part.loadings.shape[1] for part in projection.unseen)
        if unseen * len(self.draws) > _UNSEEN_ENTRIES:
            projection = projection.trimmed()
        return Predictors(projection).drawn(self.draws)

    def batches(self, projection: Projection) -> Iterator[tuple[slice, Floats]]:
        """`predictors`, for as many rows at a time as take little memory."""
        step = max(1, _BATCH_ENTRIES // len(self.draws.x))
        for low in range(0, len(projection), step):
            rows = slice(low, low + step)
            yield rows, self.predictors(projection.take(rows))

    def marginals(self, projection: Projection) -> Marginals:
        if len(projection) * len(self.draws.x) <= 2 * _BATCH_ENTRIES:
            return Sampled(self.predictors(projection))
        return _Batched(self, projection)

    def aggregated_marginals(self, inner: Projection, aggregation: Aggregation) -> Sampled:
        return Sampled(Predictors(inner, aggregation).drawn(self.draws))

    def draw(self, count: int, rng: np.random.Generator, nodes: Ints | None = None) -> Draws:
        """Stored draws in random order. None is used again until all have been."""
        draws, stored = self.draws, len(self.draws.x)
        if count > stored:
            note(f"The chains hold {stored:,} draws, so some of these {count:,} are repeats.")
        return draws.take(np.resize(rng.permutation(stored), count))


def _same_unseen(first: Projection, second: Projection) -> bool:
    priors = ([id(part.prior) for part in rows.unseen] for rows in (first, second))
    return first.scalings == second.scalings and next(priors) == next(priors)


@dataclass(frozen=True, eq=False)
class _Batched:
    """`Marginals` of more rows than can be held for every draw at once."""

    posterior: SampledPosterior
    projection: Projection

    def _each(self, measure: Callable[[Sampled, slice], Floats]) -> Floats:
        batches = self.posterior.batches(self.projection)
        return np.concatenate([measure(Sampled(eta), rows) for rows, eta in batches], axis=-1)

    @cached_property
    def _moments(self) -> tuple[Floats, Floats]:
        return self.moments(lambda eta: eta)

    @property
    def mean(self) -> Floats:
        return self._moments[0]

    @property
    def sd(self) -> Floats:
        return self._moments[1]

    def quantiles(self, probabilities: Sequence[float] | Floats) -> Floats:
        return self._each(lambda part, _: part.quantiles(probabilities))

    def cdf(self, value: Floats | float) -> Floats:
        values = np.broadcast_to(value, len(self.projection))
        return self._each(lambda part, rows: part.cdf(values[rows]))

    def moments(self, function: Callable[[Floats], Floats]) -> tuple[Floats, Floats]:
        mean, sd = self._each(lambda part, _: np.array(part.moments(function)))
        return mean, sd

    def take(self, rows: Ints | slice) -> Self:
        return replace(self, projection=self.projection.take(rows))
