"""What leave-one-out residuals look like in data that are drawn from the model.

Each is standard normal, but they are not independent: two neighbours, each predicted from the
other, have errors of opposite sign. So permuting them gives the wrong reference. The right one
comes from the Gaussian model that the sites define at θ's mode, ỹ = Ax + W^(−½)z. In it, row i left
out has the standardised error vᵢ/sd(vᵢ), where v = W(ỹ − Ax̂) and x̂ = ΣAᵀWỹ: one solve for each
data set, and no refit.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from spdegmrf import linalg
from spdegmrf._types import Floats, Ints
from spdegmrf.inference.assessment.loo_cavity import Fitted
from spdegmrf.inference.posterior import NestedPosterior
from spdegmrf.inference.system.contract import System, Workspace
from spdegmrf.inference.system.likelihood import Span
from spdegmrf.model.family import is_concave

#: The prior is drawn from with the data at this weight, which makes it proper.
_FAINT = 1e-4
_STEP, _INFORMATION_DRAWS, _TINY = 1e-4, 100, 1e-12


class Replicates(NamedTuple):
    """With a column for each data set: the residuals, and the slopes of log p(ỹ | θ) in θ."""

    residuals: Floats
    scores: Floats


@dataclass(frozen=True, eq=False)
class NullResiduals:
    """A source of replicates. The block's own rows come first in each array.

    Attributes:
        prior, posterior: factors of Q + εAᵀWA, and of Q + AᵀWA.
        matrix, weight: A and W, with a row for each copy of a weighted row.
        units: takes v to the block's standardised residuals.
        precisions: the system's Q, and then the same a step along each θ of a term.
        noise_slopes: for each θ of a family, ∂(1/w)/∂θ.
        observed: the data's own residuals in this approximation.
    """

    prior: Workspace
    posterior: Workspace
    matrix: sp.csr_array
    weight: Floats
    units: sp.csr_array
    precisions: list[Floats]
    noise_slopes: Floats
    observed: Floats

    def draw(self, count: int, rng: np.random.Generator) -> Replicates:
        A, w = self.matrix, self.weight[:, None]
        x = self.prior.colour(rng.standard_normal((self.prior.noise_size, count)))
        v = w * (A @ x) + np.sqrt(w) * rng.standard_normal((len(w), count))
        fitted = self.posterior.solve(A.T @ v)
        v -= w * (A @ fitted)
        times, fields = self.posterior.system.prior_times, np.ascontiguousarray(fitted.T)
        energies = np.array([[times(Q, x) @ x for x in fields] for Q in self.precisions])
        scores = (energies[0] - energies[1:]) / (2 * _STEP)
        return Replicates(self.units @ v, np.vstack([*scores, 0.5 * self.noise_slopes @ v**2]))


@contextmanager
def null_residuals(
    posterior: NestedPosterior, block: int, repeats: Ints, owners: Ints | None
) -> Iterator[NullResiduals]:
    """For the block at this position, whose factors are written out as `repeats`.

    `owners` gives each factor's observation, if observations have several.
    """
    system, point = posterior.system, posterior.integration.points[0]
    likelihood, fitted = system.likelihood, Fitted.at(system, point)
    weight = np.zeros(len(fitted.weight))
    for span in likelihood.spans:
        weight[span.observed] = np.maximum(_information(span, fitted), _TINY)
    Q, entries = system.precision(fitted.values), likelihood.entries(fitted.values)
    if likelihood.aggregated:
        entries = likelihood.linearise(entries, point.linearised_at)[0]
    own = likelihood.spans[block].observed
    rows = np.concatenate([own.start + repeats, np.delete(np.arange(len(weight)), own)])
    share = 1 / np.bincount(rows)[rows]
    spread = max(float(np.var(fitted.centre[own])), float(np.mean(fitted.variance[own])))
    with linalg.blas_threads(1), system.workspace() as prior, system.workspace() as whole:
        prior.update(Q, entries, _FAINT * np.minimum(weight, 1 / spread))
        whole.update(Q, entries, weight)
        w, count = weight[rows] * share, len(repeats)
        leverage = (w * whole.covariance().variances(system.rows, entries)[rows])[:count]
        unit = np.arange(count) if owners is None else owners
        # The factors of one observation share nearly all of their predictor.
        rest = np.maximum(1 - np.bincount(unit, leverage), _TINY if owners is None else 0.05)
        scale = (np.bincount(unit, w[:count]) * rest) ** -0.5
        units = sp.csr_array((scale[unit], (unit, np.arange(count))), (len(scale), len(rows)))
        yield NullResiduals(
            prior,
            whole,
            system.rows.matrix(entries)[rows],
            w,
            units,
            [Q, *_stepped_precisions(system, point.theta)],
            -_log_weight_slopes(system, point.theta, fitted.centre)[:, rows] / w,
            units @ (fitted.gradient[rows] * share),
        )


def _information(span: Span, fitted: Fitted) -> Floats:
    """The sites' weights or, where an outlier can make those negative, E(∂ℓ/∂η)² by simulation."""
    block = span.block
    if is_concave(block.family):
        return fitted.weight[span.observed]
    eta, params, rng = fitted.centre[span.observed], fitted.values[block.params], _fixed_rng()
    exact, total = block.response.exact, np.zeros(len(eta))
    for _ in range(_INFORMATION_DRAWS):
        drawn = replace(exact, y=block.family.draw(exact, eta, params, rng))
        total += block.family.derivatives(drawn, eta, params)[0] ** 2
    return total * block.response.copies / _INFORMATION_DRAWS


def _fixed_rng() -> np.random.Generator:
    return np.random.default_rng(0).spawn(1)[0]


def _stepped_precisions(system: System, theta: Floats) -> Iterator[Floats]:
    model = system.model
    for step, k in zip(_STEP * np.eye(len(theta)), model.free, strict=True):
        if any(part.params.start <= k < part.params.stop for part in model.components.values()):
            yield system.precision(model.values(theta + step))


def _log_weight_slopes(system: System, theta: Floats, centre: Floats) -> Floats:
    """∂ log(−ℓ″)/∂θ in each row, for each θ that acts on a likelihood."""
    model, thetas = system.model, system.likelihood.thetas
    slopes = np.zeros((len(thetas), len(centre)))
    for span in (span for span in system.likelihood.spans if is_concave(span.block.family)):
        block, eta = span.block, centre[span.observed]
        for slope, step in zip(slopes, _STEP * np.eye(len(theta))[thetas], strict=True):
            params = (model.values(theta + sign * step)[block.params] for sign in (1, -1))
            up, down = (block.family.derivatives(block.response, eta, p)[1] for p in params)
            with np.errstate(all="ignore"):
                slope[span.observed] = np.log(up / down) / (2 * _STEP)
    return np.nan_to_num(slopes, posinf=0.0, neginf=0.0)


def refitted(statistics: Floats, scores: Floats, rng: np.random.Generator) -> Floats:
    """Statistics of the replicates, a row for each, as if θ had been fitted to every replicate.

    Fitting θ takes up the part of a statistic that its scores predict (Neyman 1959). The prior
    holds θ back, as would one more score of unit variance.
    """
    if not len(scores):
        return statistics
    scores = scores + rng.standard_normal(scores.shape)
    scores = (scores - scores.mean(axis=1, keepdims=True)).T
    mean = statistics.mean(axis=1, keepdims=True)
    centred = (statistics - mean).T
    rest = centred - scores @ np.linalg.lstsq(scores, centred, rcond=None)[0]
    return mean + rest.T * np.sqrt((len(scores) - 1) / max(len(scores) - 1 - scores.shape[1], 1))
