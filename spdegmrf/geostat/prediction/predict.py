"""Marginal summaries of the predictor at any rows."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from spdegmrf import linalg
from spdegmrf._types import Floats
from spdegmrf.errors import Remarks, remarks, warn
from spdegmrf.geostat.arguments import NewData, Terms, Thresholds
from spdegmrf.geostat.prediction.measured import Measured
from spdegmrf.geostat.prediction.reporting import Reporting, sampled
from spdegmrf.geostat.prediction.rows.targets import kept_columns
from spdegmrf.geostat.prediction.thresholds import review_thresholds
from spdegmrf.geostat.state import FitState
from spdegmrf.geostat.summaries import scales, tails
from spdegmrf.geostat.summaries.tables import QUANTILES, summary_columns
from spdegmrf.inference.contract import Posterior
from spdegmrf.inference.marginals.contract import Marginals
from spdegmrf.inference.predictors import Predictors
from spdegmrf.model.latent import Projection
from spdegmrf.model.layout import Layout
from spdegmrf.model.measure import Measure

#: A chunk has about this many rows × mixture components or draws, so that it stays in the cache.
_CHUNK_ENTRIES = 400_000
_FEWEST_ROWS, _MOST_ROWS = 256, 16_384


def predict(
    state: FitState,
    newdata: NewData = None,
    *,
    scale: str = "response",
    exceed: Thresholds = None,
    quantiles: Sequence[float] = QUANTILES,
    terms: Terms = None,
    likelihood: str | None = None,
    keep: str | Sequence[str] | None = None,
) -> pd.DataFrame:
    """Marginal summaries at the fitted rows or at new ones. See `Fit.predict`."""
    reporting = Reporting.of(state, likelihood, scale)
    cuts = {name: reporting.cut(value) for name, value in scales.thresholds(exceed).items()}
    summary = Summary(reporting.transform, scales.probabilities(quantiles), cuts)
    with remarks() as said:
        asked = reporting.targets(newdata, terms)
        kept = kept_columns(asked, keep)
        if not reporting.on_link and terms is None:
            review_thresholds(asked.part, scales.thresholds(exceed).values())
        columns = in_chunks(state, asked.drawn, summary)
        tails.note_infinite(columns)
    if cuts and not reporting.on_link and terms is None:
        _doubt_threshold(asked.part.layout, columns, min(scales.thresholds(exceed).values()))
    return noted(asked.table(columns, kept), said)


def _doubt_threshold(layout: Layout, columns: Mapping[str, Floats], exceed: float) -> None:
    """A relative risk, or a rate per 1,000, is easily given where a rate per one is meant."""
    y, exposure = layout.response.y, layout.response.exposure
    if not layout.family.quantity.startswith("rate") or not y.any():
        return
    overall = y.sum() / exposure.sum()
    highest = np.max(columns["mean"] + 2 * columns["sd"], initial=overall)
    if exceed > 20 * highest:
        warn(
            f"The threshold {exceed:g} is far above every rate: none is likely to pass "
            f"{highest:.2g}. For {exceed:g} per 1,000, write {exceed / 1000:g}; for a relative "
            f"risk of {exceed:g}, write {exceed * overall:.3g}."
        )


def noted(table: pd.DataFrame, said: Remarks) -> pd.DataFrame:
    """The table, with the choices that were made for it in its `attrs`."""
    table.attrs["notes"] = tuple(said.notes)
    return table


@dataclass(frozen=True)
class Summary:
    """Turns marginals into columns.

    Attributes:
        transform: what takes η to the scale of the columns.
        quantiles: the levels of the quantile columns.
        cuts: thresholds for η, by their columns' names.
        may_diverge: whether to look for moments that do not exist.
    """

    transform: scales.Transform
    quantiles: tuple[float, ...]
    cuts: dict[str, float]
    may_diverge: bool = False

    def __call__(self, marginals: Marginals) -> dict[str, Floats]:
        with np.errstate(over="ignore", invalid="ignore"):
            columns = summary_columns(marginals, self.transform, self.quantiles)
        if self.may_diverge:
            columns = tails.with_infinite_moments(columns, marginals, self.transform)
        above = {name: np.clip(1 - marginals.cdf(cut), 0, 1) for name, cut in self.cuts.items()}
        return columns | above


def in_chunks(
    state: FitState, predictors: Predictors | Measured, summary: Summary
) -> dict[str, Floats]:
    """Columns made from the marginals of any number of rows, a bounded number at a time."""
    if isinstance(predictors, Measured):
        return _from_draws(state, predictors, summary)
    distinct, which = predictors.distinct()
    return {name: values[which] for name, values in _in_chunks(state, distinct, summary).items()}


def _in_chunks(state: FitState, predictors: Predictors, summary: Summary) -> dict[str, Floats]:
    projection, count = predictors.projection, len(predictors)
    liable = tails.may_diverge(state.posterior.model, projection, summary.transform)
    summary = replace(summary, may_diverge=liable)
    with linalg.blas_threads(1):
        if predictors.aggregation is not None:
            return summary(state.posterior.aggregated_marginals(projection, predictors.aggregation))
        posterior = state.posterior.covering(projection)
        if count <= _FEWEST_ROWS:
            return summary(posterior.marginals(projection))
        # One row first: it shows what a row costs, and fills the caches that threads will share.
        first = posterior.marginals(projection.take(slice(0, 1)))
        columns = {name: np.empty(count) for name in summary(first)}
        width = max(np.size(value) for value in vars(first).values())
        step = int(np.clip(_CHUNK_ENTRIES // width, _FEWEST_ROWS, _MOST_ROWS))
        spans = [slice(low, min(low + step, count)) for low in range(0, count, step)]
        chunks = [projection.take(span) for span in spans]
        found = state.workers.map(_summarise, (posterior, summary), chunks, 200.0 * step * width)
        with state.workers.bar("Predicting", "rows", count) as advance:
            for span, part in zip(spans, found, strict=True):
                for name, values in part.items():
                    columns[name][span] = values
                advance(span.stop - span.start)
    return columns


def _from_draws(state: FitState, measured: Measured, summary: Summary) -> dict[str, Floats]:
    """A measure that grows with exp η lacks any moment that exp η lacks."""
    pieces = [summary(some) for some in sampled(state, measured)]
    columns = {name: np.concatenate([piece[name] for piece in pieces]) for name in pieces[0]}
    wide = np.flatnonzero(~(columns["sd"] < columns["mean"]))
    if len(wide) and may_diverge(state, measured, None):
        bare = Measure("exp η", lambda given: np.exp(given.eta))
        bare_rows = replace(measured.take(wide), measure=bare, presence=None)
        own = [Summary(None, (), {}, True)(some) for some in sampled(state, bare_rows)]
        for name in ("mean", "sd"):
            columns[name][wide[np.isinf(np.concatenate([piece[name] for piece in own]))]] = np.inf
    return columns


def may_diverge(state: FitState, drawn: Predictors | Measured, transform: scales.Transform) -> bool:
    """Whether the moments of a measure, or of this function of predictors, can be infinite."""
    model = state.posterior.model
    if isinstance(drawn, Predictors):
        return tails.may_diverge(model, drawn.projection, transform)
    low, high = drawn.measure.bounds
    return low >= 0 and high == np.inf and tails.has_free_scale(model, drawn.predictors.projection)


def _summarise(shared: tuple[Posterior, Summary], chunk: Projection) -> dict[str, Floats]:
    posterior, summary = shared
    return summary(posterior.marginals(chunk))
