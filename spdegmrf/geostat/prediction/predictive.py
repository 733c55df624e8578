"""The distribution of observations that have not been made."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from spdegmrf import linalg
from spdegmrf._checks import whole_number
from spdegmrf._types import Floats, Seed
from spdegmrf.errors import InputError, remarks
from spdegmrf.geostat.arguments import NewData, PerRow, Thresholds
from spdegmrf.geostat.prediction.measured import Measured
from spdegmrf.geostat.prediction.predict import Summary, in_chunks, noted
from spdegmrf.geostat.prediction.reporting import Reporting, dispersion_covariates
from spdegmrf.geostat.prediction.rows.sizes import fitted_sizes, given_sizes
from spdegmrf.geostat.prediction.rows.targets import Targets, targets
from spdegmrf.geostat.prediction.sampling import generator
from spdegmrf.geostat.prediction.streams import BLOCK_ENTRIES, LATENT_ENTRIES, batches, held
from spdegmrf.geostat.prediction.thresholds import review_thresholds
from spdegmrf.geostat.state import FitState
from spdegmrf.geostat.summaries import scales, tails
from spdegmrf.geostat.summaries.tables import QUANTILES
from spdegmrf.inference.aligned import Alignment
from spdegmrf.inference.predictors import Draws, Predictors
from spdegmrf.model.families.hurdle import floor_of
from spdegmrf.model.family import Response
from spdegmrf.model.latent import Block

#: Latent draws are kept for every chunk of rows if they hold no more values than this.
_KEPT_ENTRIES = 3 * LATENT_ENTRIES


def predict_observations(
    state: FitState,
    newdata: NewData = None,
    *,
    exposure: PerRow = None,
    trials: PerRow = None,
    exceed: Thresholds = None,
    quantiles: Sequence[float] = QUANTILES,
    likelihood: str | None = None,
    draws: int = 4000,
    seed: Seed = None,
    se: PerRow = None,
) -> pd.DataFrame:
    """Predictive intervals for a new count or measurement at each row.

    Unlike `predict`, this includes the family's own noise. The quantiles of counts are counts.

    Args:
        newdata: as in `predict`.
        exposure: a column's name, one number, or a value for each row. By default, the column or
            the number that was fitted.
        trials: likewise.
        exceed: a threshold, or several, for the probability of an observation above it.
        quantiles: the levels of the quantile columns.
        likelihood: which of a joint model's likelihoods.
        draws: how many observations to simulate at each row.
        seed: a whole number or a NumPy generator; by default, the fit's seed.
        se: like `exposure`, if the fit had known standard errors.
    """
    part, model = state.assembly.whole(likelihood), state.posterior.model
    if part.layout.table is not None and part.layout.aggregation is None:
        raise InputError(
            "The rows of a Cox model or a point pattern are not observations of one number each, "
            "so there is no new one to predict. Use predict() for the hazard or the intensity."
        )
    levels, cuts = scales.probabilities(quantiles), scales.thresholds(exceed)
    count, rng = whole_number("draws=", draws, 2), generator(state, seed)
    with remarks() as said:
        if part.halves:
            asked = Reporting.of(state, likelihood, "mean").targets(newdata)
        else:
            asked = targets(state, newdata, None, likelihood)
        if not part.layout.family.discrete:
            review_thresholds(part, cuts.values())
        response = _response(asked, newdata is None, exposure=exposure, trials=trials, se=se)
        response = replace(response, dispersion=dispersion_covariates(asked))
        position = state.assembly.parts.index((part, *part.halves)[-1])
        block = replace(model.blocks[position], response=response)
        summary = partial(_summary, levels=levels, cuts=cuts, discrete=block.family.discrete)
        floor = floor_of(part.layout.family) if part.halves else 0.0
        pieces = [summary(y) for y in _outcomes(state, block, asked.drawn, count, rng, floor)]
        columns = {name: np.concatenate([piece[name] for piece in pieces]) for name in pieces[0]}
        columns |= _moments(state, asked, columns)
        tails.note_infinite(columns)
    return noted(asked.table(columns), said)


def _outcomes(
    state: FitState,
    block: Block,
    predictors: Predictors | Measured,
    count: int,
    rng: np.random.Generator,
    floor: float,
) -> Iterator[Floats]:
    """Simulated observations, with a row for each draw, for some of the rows at a time."""
    posterior, rows = state.posterior, len(predictors)
    with linalg.blas_threads(1), state.workers.bar("Simulating", "rows", rows) as advance:
        nodes = predictors.nodes
        keep = count * held(posterior, nodes) <= _KEPT_ENTRIES
        # In column order, they need not be transposed again for every chunk.
        drawn = batches(posterior, count, rng, nodes) if keep else ()
        kept = [replace(batch, x=np.asfortranarray(batch.x)) for batch in drawn]
        step = max((BLOCK_ENTRIES if keep else LATENT_ENTRIES) // count, 1)
        for low in range(0, rows, step):
            span = slice(low, low + step)
            some = replace(block, response=block.response.take(span))
            own = predictors.take(span).trimmed()
            yield _simulate(
                some, own, kept or batches(posterior, count, rng, own.nodes), rng, floor
            )
            advance(len(own))


def _moments(state: FitState, asked: Targets, columns: dict[str, Floats]) -> dict[str, Floats]:
    """The draws' mean and sd, with ∞ where those of the observations' expected value are."""
    moments = {name: columns[name] for name in ("mean", "sd")}
    transform = scales.transform_to("response", asked.part.layout.family)
    if not tails.may_diverge(state.posterior.model, asked.predictors.projection, transform):
        return moments
    expected = in_chunks(state, asked.predictors, Summary(transform, (), {}))
    varies = columns["sd"] != 0  # With no exposure, the outcome is 0 whatever the rate.
    return {k: np.where(varies & np.isinf(expected[k]), np.inf, v) for k, v in moments.items()}


def _response(asked: Targets, fitted: bool, **given: PerRow) -> Response:
    """The sizes of the new observations at the known rows."""
    layout, sizes = asked.part.layout, {}
    for role, value in given.items():
        if role == "se" and layout.response.se is None:
            if value is not None:
                raise InputError("The fit had no known standard errors, so se= has no use.")
        elif role not in layout.family.takes:
            if value is not None:
                raise InputError(f"The family ({layout.family.describe()}) has no use for {role}=.")
        elif value is not None:
            sizes[role] = given_sizes(asked.rows, role, value)
        else:
            sizes[role] = fitted_sizes(layout, role, None if fitted else asked.rows, role)
    response = Response.of(np.ones(len(asked.rows)), **sizes)
    return response if asked.known is None else response.take(np.flatnonzero(asked.known))


def _simulate(
    block: Block,
    predictors: Predictors | Measured,
    drawn: Iterable[Draws],
    rng: np.random.Generator,
    floor: float,
) -> Floats:
    """Outcomes, a row for each draw. One that fails a hurdle is `floor`."""
    found = []
    for draws in drawn:
        if isinstance(predictors, Measured):  # A hurdle.
            given = predictors.given(replace(predictors, alignment=Alignment()).inputs(draws, rng))
            eta, passes = given.eta, rng.random(given.eta.shape) < given.chance
        else:
            eta, passes = predictors.drawn(draws, rng), None
        params, groups = np.unique(draws.given[:, block.params], axis=0, return_inverse=True)
        order = np.argsort(groups, kind="stable")
        members = np.split(order, np.cumsum(np.bincount(groups))[:-1])
        for own, rows in zip(params, members, strict=True):
            y = block.family.draw(block.response, eta[rows], own, rng)
            found.append(y if passes is None else np.where(passes[rows], y, floor))
    return np.concatenate(found)


def _summary(
    y: Floats, levels: tuple[float, ...], cuts: dict[str, float], discrete: bool
) -> dict[str, Floats]:
    ordered = np.sort(y.T, axis=1)
    points = np.quantile(ordered, levels, axis=1, method="inverted_cdf" if discrete else "linear")
    columns = {"mean": ordered.mean(axis=1), "sd": ordered.std(axis=1, ddof=1)}
    columns |= {f"q{p:g}": q for p, q in zip(levels, points, strict=True)}
    return columns | {name: (ordered > cut).mean(axis=1) for name, cut in cuts.items()}
