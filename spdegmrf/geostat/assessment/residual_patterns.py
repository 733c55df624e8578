"""Patterns in the leave-one-out residuals, against those of data drawn from the model."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import gammaincc, ndtr, ndtri

from spdegmrf._types import Floats, Ints
from spdegmrf.errors import InputError
from spdegmrf.geostat.assessment.findings import Finding, Topic
from spdegmrf.geostat.assessment.neighbours import Neighbourhood, moran
from spdegmrf.geostat.assessment.observed import Observed
from spdegmrf.geostat.assessment.residuals import normal_scores
from spdegmrf.geostat.prediction.rows.holding import LEVEL, Columns
from spdegmrf.geostat.prediction.streams import BLOCK_ENTRIES
from spdegmrf.geostat.state import FitState
from spdegmrf.inference.assessment.null_residuals import null_residuals, refitted
from spdegmrf.inference.posterior import NestedPosterior
from spdegmrf.model.columns import column, has_column

_FEWEST_REPLICATES, _REPLICATES, _MOST_ENTRIES = 200, 1000, 4_000_000
#: A curve is sought among the polynomials of this degree in a covariate's ranks (Neyman 1937).
_DEGREE = 4
#: Residuals that owe more of their variance to the randomisation have no shape worth a check.
_MOST_RANDOM = 0.3
_FEWEST_CELLS, _QQ_POINTS, _NODES = 5, 200, 32

#: Takes residuals, with a column for each data set, to a row of statistics or several.
_Statistic = Callable[[Floats], Floats]


@dataclass(frozen=True, eq=False)
class Patterns:
    """One likelihood's residuals, and what was found in them.

    Attributes:
        residuals: one for each observation, or for each copy of a weighted one.
        qq: at some ranks, the `normal` quantile, and the envelope from `low` to `high`.
        variogram: for points, the `semivariance` at each `distance`, with `low` and `high`.
        covariates: the values of each column in which a curve was sought.
    """

    residuals: Floats
    findings: list[Finding]
    neighbourhood: Neighbourhood | None
    qq: pd.DataFrame
    variogram: pd.DataFrame
    covariates: dict[str, pd.Series]


def patterns(
    state: FitState,
    nested: NestedPosterior | None,
    k: int,
    ends: Floats,
    residuals: Floats,
    repeats: Ints,
    near: Neighbourhood | None,
    rng: np.random.Generator,
) -> Patterns:
    """For the likelihood at position k. `ends` are those of each residual's step in the CDF.

    Without a nested approximation the replicates are independent, which errs towards no alarm.
    """
    observed, n = Observed(state.assembly.parts[k]), len(residuals)
    centre, noise = _randomisation(ends)
    covariates = _covariates(state, observed, observed.rows[repeats])
    checks = dict(_statistics(n, float(noise.mean()), near, covariates))
    ranks = np.unique(_spread_ranks(n))
    distances, classes = (np.empty(0), []) if near is None else near.distance_classes()

    def measured(r: Floats) -> Floats:
        ordered, cells = np.sort(r, axis=0), r[:0] if near is None else near.pooling @ r
        rows = [s(ordered if key[0] is Topic.SHAPE else r) for key, s in checks.items()]
        semivariances = [(cells * (M @ cells)).sum(axis=0) / cells.var(axis=0) for M in classes]
        return np.vstack([*rows, *semivariances, ordered[ranks]])

    model = state.posterior.model
    fitted_scale = not all(hyper.fixed for hyper in model.hypers[model.blocks[k].params])
    width = max(n, model.size)
    count = int(np.clip(_MOST_ENTRIES // width, _FEWEST_REPLICATES, _REPLICATES))
    step, found, scores = max(BLOCK_ENTRIES // width, 1), [], []
    with ExitStack() as stack:
        source, loading = None, np.zeros((n, 1))
        if nested is not None:
            factors = repeats if observed.owners is None else np.arange(len(observed.owners))
            source = stack.enter_context(null_residuals(nested, k, factors, observed.owners))
            # The approximation's residual is the score, with which a quantile residual correlates.
            with np.errstate(all="ignore"):
                agreement = np.nan_to_num(abs(np.corrcoef(centre, source.observed)[0, 1]))
            loading = agreement * np.sqrt(1 - noise)[:, None]
        for size in np.diff([*range(0, count, step), count]):
            r = np.sqrt(np.maximum(1 - loading**2, 0)) * rng.standard_normal((n, size))
            drawn = None if source is None else source.draw(size, rng)
            r = r if drawn is None else r + loading * drawn.residuals
            if fitted_scale:  # Leaving out a row refits the scale, as in a studentised residual.
                r *= 1 + (r**2 / (r**2).mean(axis=0) - 3) / (4 * n)
            found.append(measured(r))
            scores.append(np.empty((0, size)) if drawn is None else drawn.scores)
    null = refitted(np.hstack(found), np.hstack(scores), rng)
    seen = measured(residuals[:, None])[:, 0]
    traits = state.assembly.traits_among(observed.part.visible)
    has_field, findings = any(own.surface or own.regions for own in traits), []
    for j, (topic, name) in enumerate(checks):
        p = _upper_tail(seen[j], null[j])
        if topic is Topic.SPACE and has_field:  # A field that chases noise leaves a chequerboard.
            p = 2 * min(p, 1 - p)
        findings.append(Finding(topic, float(seen[j]), null[j], p, covariate=name))
    low, high = np.quantile(null, [0.025, 0.975], axis=1)
    lags, order = (
        slice(len(checks), len(checks) + len(classes)),
        slice(len(seen) - len(ranks), None),
    )
    qq = {"normal": normal_quantiles(n)[ranks], "low": low[order], "high": high[order]}
    variogram = {
        "distance": distances,
        "semivariance": seen[lags],
        "low": low[lags],
        "high": high[lags],
    }
    return Patterns(
        residuals, findings, near, pd.DataFrame(qq), pd.DataFrame(variogram), covariates
    )


def normal_quantiles(n: int) -> Floats:
    """Where the n ordered values of a normal sample are expected (Blom 1958)."""
    return ndtri((np.arange(n) + 0.625) / (n + 0.25))


def _spread_ranks(n: int) -> Ints:
    normal = normal_quantiles(n)
    return np.searchsorted(normal, np.linspace(normal[0], normal[-1], _QQ_POINTS)).clip(0, n - 1)


def _randomisation(ends: Floats) -> tuple[Floats, Floats]:
    """Each residual's mean and variance over its randomisation."""
    total, squares = np.zeros((2, ends.shape[1]))
    for u in (np.arange(_NODES) + 0.5) / _NODES:
        z = normal_scores(ends[0], ends[1], u)
        total, squares = total + z / _NODES, squares + z * z / _NODES
    return total, np.clip(squares - total**2, 0, 1)


def _covariates(state: FitState, observed: Observed, rows: Ints) -> dict[str, pd.Series]:
    """The numbers and dates that the predictor reads, and that have enough values to bend."""
    data = observed.part.layout.output_rows
    try:
        roles = Columns.of(state.assembly, observed.part).roles
    except InputError:  # A coordinate is worked out from a covariate.
        roles = dict.fromkeys(observed.part.formula.covariates, "")
    names = [name for name, role in roles.items() if role != LEVEL and has_column(data, name)]
    values = {str(name): column(data, name, missing=True).iloc[rows] for name in names}
    return {
        name: own
        for name, own in values.items()
        if own.dtype.kind in "fiuM" and own.notna().all() and own.nunique() > 2
    }


def _statistics(
    n: int, random: float, near: Neighbourhood | None, covariates: dict[str, pd.Series]
) -> Iterator[tuple[tuple[Topic, str], _Statistic]]:
    """Each is large if the model is wrong, and none depends on the residuals' level or scale."""
    if random < _MOST_RANDOM:
        normal = normal_quantiles(n) / np.linalg.norm(normal_quantiles(n))
        # The log of one less Shapiro and Francia's (1972) statistic, which is nearly normal.
        yield (Topic.SHAPE, ""), lambda r: np.log1p(-((normal @ r) ** 2) / (n * r.var(axis=0)))
    if near is not None and near.weights.nnz and near.weights.shape[0] >= _FEWEST_CELLS:
        yield (Topic.SPACE, ""), lambda r: moran(near.pooling @ (r - r.mean(axis=0)), near.weights)
    if near is not None and len(near.shared) >= _FEWEST_CELLS:
        sums = near.pooling[near.shared]
        yield (Topic.PLACE, ""), lambda r: ((sums @ _standardised(r)) ** 2).mean(axis=0)
    for name, values in covariates.items():
        ranks = 2 * values.rank().to_numpy(float) / (n + 1) - 1
        degree = min(_DEGREE, values.nunique() - 1)
        basis = np.linalg.qr(np.polynomial.legendre.legvander(ranks, degree))[0][:, 1:]
        yield (Topic.CURVE, name), lambda r, B=basis: ((B.T @ r) ** 2).sum(axis=0) / r.var(axis=0)  # type: ignore[misc]


def _standardised(r: Floats) -> Floats:
    return (r - r.mean(axis=0)) / r.std(axis=0)


def _upper_tail(seen: float, null: Floats) -> float:
    """From the shifted gamma with the replicates' first three moments, to reach beyond them."""
    mean, sd = null.mean(), null.std(ddof=1)
    if not sd > 1e-8:  # The model fits this statistic exactly.
        return 0.5
    z, skewness = (seen - mean) / sd, np.mean(((null - mean) / sd) ** 3)
    if skewness < 0.01:
        return float(ndtr(-z))
    shape = 4 / skewness**2
    return float(gammaincc(shape, max(shape + z * np.sqrt(shape), 0.0)))
