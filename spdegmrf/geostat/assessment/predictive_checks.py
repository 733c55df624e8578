"""Posterior predictive checks of the number of zeros, and of the dispersion.

At each posterior draw the data's statistic has a normal score z among those of data replicated from
that draw. The usual p-value averages over the draws, and is too seldom small because the draws were
fitted to the same data (Robins, van der Vaart & Ventura 2000). But under the model a single draw's
z is exactly standard normal (Johnson 2007). So the mean of z has the variance 1 − var(z | y), and
is judged on that scale.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy.special import betainc, gammainc, gammaincc, ndtr, ndtri

from spdegmrf import linalg
from spdegmrf._types import Floats, Ints
from spdegmrf.geostat.assessment.findings import Finding, Topic
from spdegmrf.geostat.assessment.observed import Observed
from spdegmrf.geostat.assessment.residuals import normal_scores
from spdegmrf.geostat.prediction.streams import BLOCK_ENTRIES, batches
from spdegmrf.inference.contract import Posterior
from spdegmrf.inference.predictors import Predictors
from spdegmrf.model.family import atoms, support
from spdegmrf.model.latent import Block

_FEWEST_DRAWS, _DRAWS, _MOST_ENTRIES = 100, 400, 2_000_000
#: Where the draws' scores vary more than this, the model can fit the statistic whatever it is.
#: Their mean is then left as it is, as scaling it would magnify the error of the approximation.
_FITTED = 0.75
#: A number of zeros with less variance is all but certain, and is shown only if it is missed.
_SURE = 0.25


def predictive_checks(
    posterior: Posterior, k: int, observed: Observed, repeats: Ints, rng: np.random.Generator
) -> list[Finding]:
    """Those that suit the likelihood at this position, whose rows are written out as `repeats`."""
    model = posterior.model
    block, family = model.blocks[k], observed.part.layout.family
    response, n = block.response.single, len(repeats)
    low, high = support(family, response)
    if observed.owners is not None or (family.discrete and (high - low <= 1).all()):
        return []
    free_scale = not family.discrete and not all(h.fixed for h in model.hypers[block.params])
    hidden = response.lower is not None and (response.lower <= 0).any()
    has_zeros = not hidden and (0 in atoms(family) or (family.discrete and (low <= 0).all()))
    if free_scale and not has_zeros:
        return []
    zero = replace(response.exact, y=np.zeros(len(response)))
    squares, means, variances, zeros = [], [], [], []
    count = int(np.clip(_MOST_ENTRIES // n, _FEWEST_DRAWS, _DRAWS))
    with linalg.blas_threads(1), np.errstate(all="ignore"):
        for eta, params in _predictors(posterior, block, count, n, rng):
            uniform = rng.random((len(eta), n))
            if not free_scale:
                logs = block.family.log_likelihood(response, eta, params)
                ends = observed.pit_range(logs, block.family.cdf(response, eta, params))
                scores = normal_scores(ends[0][:, repeats], ends[1][:, repeats], uniform)
                squares.append((scores**2).sum(axis=1))
            if has_zeros:
                chance = np.exp(block.family.log_likelihood(zero, eta, params))[:, repeats]
                means.append(chance.sum(axis=1))
                variances.append((chance * (1 - chance)).sum(axis=1))
                zeros.append((uniform < chance).sum(axis=1))
    found = [_dispersion(np.concatenate(squares), n, rng)] if squares else []
    if has_zeros:
        seen = float(((response.y == 0) & ~response.bounded)[repeats].sum())
        mean, variance = np.concatenate(means), np.concatenate(variances)
        if variance.mean() > _SURE or seen != round(mean.mean()):
            z = _count_scores(seen, mean, variance, rng)
            found.append(Finding(Topic.ZEROS, seen, np.concatenate(zeros), *_calibrated(z)))
    return found


def _predictors(
    posterior: Posterior, block: Block, count: int, width: int, rng: np.random.Generator
) -> Iterator[tuple[Floats, Floats]]:
    """Draws of η, a row for each, in sets that share the family's parameters."""
    predictors, step = Predictors(block.projection, block.aggregation), BLOCK_ENTRIES // width + 1
    for draws in batches(posterior, count, rng, predictors.nodes):
        distinct, groups = np.unique(draws.given[:, block.params], axis=0, return_inverse=True)
        for k, params in enumerate(distinct):
            own = np.flatnonzero(groups.ravel() == k)
            for low in range(0, len(own), step):
                eta = predictors.drawn(draws.take(own[low : low + step]), rng)
                yield np.ascontiguousarray(eta), params


def _dispersion(squares: Floats, n: int, rng: np.random.Generator) -> Finding:
    """The mean square of the quantile residuals, which in replicated data is χ²ₙ/n."""
    below, above = gammainc(n / 2, squares / 2), gammaincc(n / 2, squares / 2)
    z = np.where(below < above, 1, -1) * ndtri(np.maximum(np.minimum(below, above), 1e-300))
    replicated = rng.chisquare(n, len(squares)) / n
    return Finding(Topic.DISPERSION, float(squares.mean() / n), replicated, *_calibrated(z))


def _count_scores(seen: float, mean: Floats, variance: Floats, rng: np.random.Generator) -> Floats:
    """The normal scores of a count, in binomials with these means and variances."""
    mean = np.maximum(mean, 1e-300)
    p = np.clip(1 - variance / mean, 1e-12, 1 - 1e-12)

    def cdf(count: float) -> Floats:
        rest = mean / p - count
        tail = 1 - betainc(count + 1, np.maximum(rest, 1e-300), p) if count >= 0 else 0.0
        return np.where(rest > 0, tail, 1.0)

    return normal_scores(cdf(seen - 1), cdf(seen), rng.random(len(mean)))


def _calibrated(z: Floats) -> tuple[float, bool]:
    """The two-sided p-value of the draws' scores, and whether the check can fail."""
    variance = float(z.var(ddof=1))
    telling = variance < _FITTED
    return 2 * float(ndtr(-abs(z.mean()) / (np.sqrt(1 - variance) if telling else 1))), telling
