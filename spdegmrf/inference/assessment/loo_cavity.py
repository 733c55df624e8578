"""How well each observation is fitted and predicted, from the cavities of a nested approximation.

Taking an observation's site out of its predictor's marginal leaves the cavity, which stands for
p(η | θ, the other observations) (Held, Schrödle & Rue 2010; Vehtari et al. 2016).
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np

from spdegmrf._types import Bools, Floats
from spdegmrf.inference.assessment.loo_groups import GroupScores
from spdegmrf.inference.assessment.predictive_density import (
    LEAST_SHARE,
    Forecast,
    log_sum,
    reweighted,
)
from spdegmrf.inference.latent.conditional import NO_VARIANCE, Conditional
from spdegmrf.inference.latent.ep_moments import Run, Tilted, runs, tilt
from spdegmrf.inference.posterior import NestedPosterior
from spdegmrf.inference.system.contract import System
from spdegmrf.linalg import passes

#: A cavity with less than this share of its marginal's precision is taken to be improper.
_LEAST_CAVITY = 1e-10
#: A mean with less of the posterior above it is set by the far tail.
_LEAST_ABOVE_MEAN = 0.1


class Fitness(NamedTuple):
    """For each observation's log likelihood ℓ: its posterior mean and variance, log E exp ℓ, and
    its value at the posterior means."""

    mean: Floats
    variance: Floats
    log_mean: Floats
    plugged: Floats


class Pointwise(Protocol):
    """One block's observations, each judged alone. Of a weighted row, one copy is judged."""

    @property
    def fitness(self) -> Fitness: ...

    @property
    def log_cpo(self) -> Floats:
        """log p(y | the rest)."""

    @property
    def cdf(self) -> Floats:
        """P(Y ≤ y | the rest)."""

    @property
    def reliable(self) -> Bools:
        """Whether those two can be trusted."""


@dataclass(frozen=True)
class Fitted:
    """At one θ, each row's marginal N(centre, variance) and its site's gradient and weight."""

    values: Floats
    centre: Floats
    variance: Floats
    gradient: Floats
    weight: Floats

    @staticmethod
    def at(system: System, point: Conditional) -> "Fitted":
        """An aggregated observation's site is that of its linearised predictor."""
        likelihood, sites = system.likelihood, point.sites
        values, weight = system.model.values(point.theta), sites.weight
        entries = likelihood.entries(values)
        if likelihood.aggregated:
            entries, eta = likelihood.linearise(entries, point.linearised_at)
            weight = likelihood.linearised_weight(eta, sites.gradient, weight)
        variance = np.maximum(point.covariance.variances(system.rows, entries), NO_VARIANCE)
        return Fitted(values, sites.centre, variance, sites.gradient, weight)

    def tilted(self, run: Run) -> Tilted:
        r = run.rows
        sd = np.sqrt(self.variance[r])
        with np.errstate(all="ignore"):
            return tilt(run, self.values, self.centre[r], sd, self.gradient[r], self.weight[r], 1)

    def remainder(self, run: Run) -> Floats:
        """The share of each marginal's precision that is not that of one copy of its row."""
        return 1 - self.weight[run.rows] * run.response.share * self.variance[run.rows]

    def cavity(self, run: Run) -> Forecast:
        r, block = run.rows, run.block
        variance = self.variance[r] / np.maximum(self.remainder(run), _LEAST_CAVITY)
        mean = self.centre[r] - self.gradient[r] * run.response.share * variance
        params, one = self.values[block.params], run.response.single
        return Forecast(block.family, one, params, mean, np.sqrt(variance), self.centre[r])


def mean_values(posterior: NestedPosterior) -> Floats:
    """Every hyperparameter's posterior mean, or its mode if it was held there.

    Where a far tail sets the mean, as for the precision of noise that may be nil, it is the median.
    """
    if posterior.integration.design == "mode":
        return posterior.model.values(posterior.integration.points[0].theta)
    values, weights = posterior.hyper_marginals()
    means = weights @ values
    for k in np.flatnonzero(weights @ (values > means) < _LEAST_ABOVE_MEAN):
        order = np.argsort(values[:, k])
        means[k] = values[order[np.searchsorted(np.cumsum(weights[order]), 0.5)], k]
    return means


class CavityLOO:
    """`Pointwise` for the block at this position, whose observations have one factor each."""

    def __init__(self, posterior: NestedPosterior, block: int) -> None:
        self._posterior, self._weights = posterior, posterior.integration.weights
        likelihood = posterior.system.likelihood
        self._runs = [r for r in runs(likelihood) if r.block is likelihood.spans[block].block]

    @cached_property
    def _points(self) -> list[Fitted]:
        posterior = self._posterior
        return [Fitted.at(posterior.system, point) for point in posterior.integration.points]

    @cached_property
    def _grouped(self) -> GroupScores | None:
        return GroupScores.of(self._posterior.system, self._posterior.integration.points)

    def _over_runs(self, score: Callable[[Run], Floats]) -> Floats:
        """The runs' scores side by side. The first fills the caches that threads then share."""
        first, *others = self._runs
        rows = sum(len(run.response) for run in others) * len(self._weights)
        with passes.row_threads(self._posterior.workers.count):
            return np.hstack([score(first), *passes.each(score, others, rows)])

    def _each(self, run: Run, by_cavity: Callable[[Fitted], Floats], name: str) -> Floats:
        """A score of the run's rows at each θ. Rows that share a group take the group's `name`."""
        found = np.array([by_cavity(point) for point in self._points])
        if self._grouped is not None:
            rows = self._grouped.rows
            inside = (rows >= run.rows.start) & (rows < run.rows.stop)
            found[..., rows[inside] - run.rows.start] = self._grouped.scores[name][..., inside]
        return found

    @cached_property
    def fitness(self) -> Fitness:
        values = mean_values(self._posterior)
        return Fitness(*self._over_runs(lambda run: self._fitness(run, values)))

    def _fitness(self, run: Run, values: Floats) -> Floats:
        moments = self._each(run, lambda point: _moments(run, point), "moments")
        eta, mean, variance, log_mean = moments.transpose(1, 0, 2)
        w = self._weights
        overall, log_w = w @ mean, np.log(np.maximum(w, np.finfo(float).tiny))[:, None]
        spread = w @ (variance + (mean - overall) ** 2)
        plugged = run.log_likelihood(values, w @ eta) / run.response.copies
        return np.array([overall, spread, log_sum(log_mean + log_w), plugged])

    def _log_density(self, run: Run) -> Floats:
        return self._each(run, lambda point: point.cavity(run).log_density(), "log_density")

    @cached_property
    def _log_densities(self) -> Floats:
        return self._over_runs(self._log_density)

    @cached_property
    def _reweighted(self) -> tuple[Floats, Floats]:
        gone = np.concatenate([np.minimum(run.response.copies, 1) for run in self._runs])
        return reweighted(self._weights, gone * self._log_densities)

    @cached_property
    def log_cpo(self) -> Floats:
        return log_sum(self._reweighted[0] + self._log_densities)

    def _cdf(self, run: Run) -> Floats:
        return self._each(run, lambda point: point.cavity(run).cdf(), "cdf")

    @cached_property
    def cdf(self) -> Floats:
        each = self._over_runs(self._cdf)
        return (np.exp(self._reweighted[0]) * each).sum(axis=0)

    def _proper(self, run: Run) -> Floats:
        return self._each(run, lambda point: point.remainder(run) > _LEAST_CAVITY, "proper")

    @cached_property
    def reliable(self) -> Bools:
        proper = self._over_runs(self._proper).all(axis=0)
        return proper & (self._reweighted[1] > LEAST_SHARE) & np.isfinite(self.log_cpo)


def _moments(run: Run, point: Fitted) -> Floats:
    """E η, E ℓ, Var ℓ and log E exp ℓ under the tilted distributions."""
    tilted = point.tilted(run)
    with np.errstate(all="ignore"):
        logs = run.log_likelihood(point.values, tilted.eta) / run.response.copies
        mean = tilted.expect(logs)
        log_mean = log_sum(logs + np.log(tilted.mass / tilted.total))
        return np.array(
            [tilted.expect(tilted.eta), mean, tilted.expect((logs - mean) ** 2), log_mean]
        )
