"""What every method of inference returns, so that summaries and maps need not know which ran."""

from typing import Protocol, Self

import numpy as np

from spdegmrf._types import Floats, Ints
from spdegmrf.inference.marginals.contract import Marginals
from spdegmrf.inference.mcmc.posterior import SampledPosterior
from spdegmrf.inference.posterior import NestedPosterior
from spdegmrf.inference.predictors import Draws
from spdegmrf.inference.system.contract import System
from spdegmrf.model.latent import Aggregation, LatentModel, Projection


class Posterior(Protocol):
    """p(x, θ | y)."""

    @property
    def model(self) -> LatentModel: ...

    @property
    def system(self) -> System: ...

    @property
    def chains(self) -> SampledPosterior | None:
        """The Markov chains behind it, or None if it is a nested approximation."""

    def nested(self) -> NestedPosterior:
        """The nested approximation of the model. After MCMC it is made afresh, if there is one."""

    @property
    def log_marginal_likelihood(self) -> float:
        """log p(y) by the nested approximation, or NaN if the model has none."""

    def hyper_marginals(self) -> tuple[Floats, Floats]:
        """Weighted points: every hyperparameter's value in each row, and the rows' weights."""

    def covering(self, projection: Projection) -> Self:
        """The same posterior, made ready for `marginals` of these rows or any part of them."""

    def marginals(self, projection: Projection) -> Marginals:
        """The marginals of these linear predictors."""

    def aggregated_marginals(self, inner: Projection, aggregation: Aggregation) -> Marginals:
        """The marginals of log Σ w exp ζ, over each run of the linear predictors ζ."""

    def draw(self, count: int, rng: np.random.Generator, nodes: Ints | None = None) -> Draws:
        """Joint draws, whose margins are those of `marginals` and `aggregated_marginals`.

        Given `nodes`, in increasing order, they may hold x only at those.
        """
