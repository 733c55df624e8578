"""The order of regions, and how little the data may settle it."""

from collections.abc import Hashable, Sequence

import numpy as np
import pandas as pd

from spdegmrf import linalg
from spdegmrf._checks import whole_number
from spdegmrf._types import Floats, Ints, Seed
from spdegmrf.errors import InputError, counted, note, remarks, warn
from spdegmrf.geostat.arguments import NewData, Terms
from spdegmrf.geostat.maps.locations import places_of
from spdegmrf.geostat.prediction.predict import noted
from spdegmrf.geostat.prediction.reporting import Reporting
from spdegmrf.geostat.prediction.rows.holding import AXIS, LEVEL, TIME, Columns
from spdegmrf.geostat.prediction.rows.targets import Targets, kept_columns
from spdegmrf.geostat.prediction.sampling import generator
from spdegmrf.geostat.prediction.streams import stream
from spdegmrf.geostat.state import FitState
from spdegmrf.geostat.summaries import scales
from spdegmrf.geostat.summaries.tables import QUANTILES
from spdegmrf.model.columns import column


def ranks(
    state: FitState,
    newdata: NewData = None,
    *,
    by: str | None = None,
    top: int = 10,
    keep: str | Sequence[str] | None = None,
    terms: Terms = None,
    quantiles: Sequence[float] = QUANTILES,
    likelihood: str | None = None,
    draws: int = 2000,
    seed: Seed = None,
) -> pd.DataFrame:
    """Each region's rank by its rate, probability or mean, with 1 for the highest.

    The rows are ranked in every joint draw from the posterior (Goldstein & Spiegelhalter 1996).
    Rows with one and the same predictor share the mean of their ranks.

    Args:
        newdata: the rows to rank, as in `predict`; by default the fitted ones.
        by: a column, such as the year, within each of whose values the rows are ranked. If the
            fitted regions repeat, the default is the model's column that tells their rows apart.
        top: the size of the group for whose membership ``p_top`` is the probability.
        keep: columns of the rows to carry into the result, besides `by` and the regions' ids.
        terms: the pieces of the predictor to rank by, as in `predict`.
        quantiles: the levels of the quantile columns.
        likelihood: which of a joint model's likelihoods.
        draws: how many joint draws to rank.
        seed: a whole number or a NumPy generator; by default, the fit's seed.

    Returns:
        For each row, with its geometry: ``rank``, the order of the expected ranks; the rank's
        posterior ``mean, sd, q0.025, q0.5, q0.975``; and ``p_top``.
    """
    count, top = whole_number("draws=", draws, 2), whole_number("top=", top)
    levels, rng = scales.probabilities(quantiles), generator(state, seed)
    with remarks() as said:
        asked = Reporting.of(state, likelihood).targets(newdata, terms)
        key, within = _of_fitted(state, asked, by) if newdata is None else (None, by)
        names = [k for k in (key, within) if k is not None and k not in asked.rows.index.names]
        kept = list(dict.fromkeys(kept_columns(asked, names) + kept_columns(asked, keep)))
        groups = _groups(asked, within)
        size = len(asked.drawn)
        linalg.require_memory(16 * count * size, f"Ranking {counted(size, 'row')}", "Lower draws=.")
        with linalg.blas_threads(1):
            inputs = stream(state.posterior, asked.drawn, count, rng)
            drawn = np.hstack([_ranked(asked.drawn.at(z), groups) for z in inputs])
    mean = drawn.mean(axis=1, dtype=float)
    points = np.quantile(drawn, levels, axis=1, method="inverted_cdf").astype(float)
    columns = {
        "rank": _ranked(-mean[:, None], groups)[:, 0].astype(float),
        "mean": mean,
        "sd": drawn.std(axis=1, ddof=1, dtype=float),
        **{f"q{p:g}": q for p, q in zip(levels, points, strict=True)},
        "p_top": (drawn <= top).mean(axis=1),
    }
    return noted(asked.table(columns, kept), said)


def _of_fitted(state: FitState, asked: Targets, by: str | None) -> tuple[Hashable, Hashable]:
    """The column of the regions' ids, and the one within which each region has one row."""
    places = places_of(state, asked.part)
    if places is None or not places.are_regions:
        return None, by

    def once(name: Hashable) -> bool:
        within = 0 if name is None else column(asked.rows, name, missing=True).to_numpy()
        pairs = pd.DataFrame({"place": places.holders, "within": within})
        return not pairs[places.holders >= 0].duplicated().any()

    if once(by):
        return places.key, by
    roles = Columns.of(state.assembly, asked.part).roles if by is None else {}
    for name in (k for role in (TIME, AXIS, LEVEL) for k, own in roles.items() if own == role):
        if column(asked.rows, name, missing=True).nunique() <= np.bincount(
            places.holders[places.holders >= 0]
        ).max() and once(name):
            note(f"The regions are ranked within each {name!r}.")
            return places.key, name
    warn(
        "Some regions have several rows, and it is the rows that are ranked. To rank regions, give "
        "by= the column that tells their rows apart, or new data with one row for each."
    )
    return places.key, by


def _groups(asked: Targets, by: Hashable) -> list[Ints]:
    """The positions, among the known rows, of each set that is ranked."""
    codes = (
        np.zeros(len(asked.rows), int) if by is None else pd.factorize(column(asked.rows, by))[0]
    )
    codes = codes if asked.known is None else codes[asked.known]
    sizes = np.bincount(codes)
    if sizes.max() < 2:
        alone = "There is only one row" if by is None else f"Each {by!r} has only one row"
        raise InputError(f"{alone}, so there is nothing to rank.")
    return np.split(np.argsort(codes, kind="stable"), np.cumsum(sizes)[:-1])


def _ranked(values: Floats, groups: list[Ints]) -> Floats:
    """Ranks from the top of each column, within each group of rows."""
    from scipy.stats import rankdata

    found = np.empty(values.shape, dtype=np.float32)
    for rows in filter(len, groups):
        found[rows] = rankdata(-values[rows], axis=0)
    return found  # type: ignore[return-value]
