"""The rows at which something is asked of a fit, and their linear predictors."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import scipy.sparse as sp

from spdegmrf._types import Bools, Floats, Ints
from spdegmrf.errors import (
    InputError,
    MissingColumnError,
    MissingGeometryError,
    UndefinedValueError,
    counted,
    listed,
    note,
    option,
    unknown,
    warn,
    worded,
)
from spdegmrf.geometry import crs as crs_
from spdegmrf.geometry.ids import find_ids
from spdegmrf.geometry.lattice import Lattice
from spdegmrf.geostat.arguments import NewData, Terms
from spdegmrf.geostat.prediction.measured import Measured
from spdegmrf.geostat.prediction.rows.completion import completed
from spdegmrf.geostat.prediction.rows.places import (
    fitted_holders,
    fitted_rows,
    placed_like,
    polygon_shapes,
    with_regions,
)
from spdegmrf.geostat.state import FitState
from spdegmrf.geostat.summaries.estimates import output_predictors
from spdegmrf.geostat.summaries.tables import beside
from spdegmrf.inference.predictors import Predictors
from spdegmrf.model.assembly import FIXED, Part, blaming
from spdegmrf.model.columns import column, has_column
from spdegmrf.model.inspection import unseen_prior
from spdegmrf.model.latent import Projection
from spdegmrf.model.terms.iid import IID


@dataclass(frozen=True, eq=False)
class Targets:
    """Rows, with a predictor for those that are `known`; None means all of them.

    `measured` is there if what is asked is not a function of that predictor alone.
    """

    part: Part
    rows: pd.DataFrame
    predictors: Predictors
    known: Bools | None = None
    measured: Measured | None = None

    @property
    def drawn(self) -> Predictors | Measured:
        """What joint draws are to be taken of."""
        return self.predictors if self.measured is None else self.measured

    def spread(self, values: Floats | Bools, fill: float = np.nan) -> Floats | Bools:
        """Values for the known rows, along the last axis, as values for all."""
        if self.known is None:
            return values
        full = np.full((*values.shape[:-1], len(self.known)), fill, dtype=values.dtype)
        full[..., self.known] = values
        return full

    def table(self, columns: Mapping[str, Floats], keep: Sequence[Hashable] = ()) -> pd.DataFrame:
        """Columns for the known rows, after those to `keep`, with the index and geometry of all."""
        table = beside({name: self.spread(values) for name, values in columns.items()}, self.rows)
        for place, name in enumerate(keep):
            if name in table.columns:
                raise InputError(
                    f"The result has its own column {name!r}, so it cannot keep that of the rows. "
                    "Rename it."
                )
            table.insert(place, name, column(self.rows, name, missing=True).array)
        return table


def kept_columns(asked: Targets, keep: Hashable | Sequence[Hashable]) -> list[Hashable]:
    """The rows' own spellings of these columns. The geometry is kept in any case."""
    names = [] if keep is None else list(keep) if pd.api.types.is_list_like(keep) else [keep]  # type: ignore[call-overload]
    if not all(isinstance(name, Hashable) and not isinstance(name, bool) for name in names):
        raise InputError(f"keep= takes the names of columns, not {keep!r}.")
    found = dict.fromkeys(column(asked.rows, name, missing=True).name for name in names)
    geometry = crs_.geometry_of(asked.rows)
    return [name for name in found if geometry is None or name != geometry.name]


def targets(
    state: FitState,
    newdata: NewData,
    terms: Terms = None,
    likelihood: str | None = None,
    gaps: bool = False,
) -> Targets:
    """Lay out the fitted rows, a table, a layer or a `Lattice` for prediction.

    With `gaps`, as on any lattice, places that a raster or the regions leave out are not refused.
    """
    part = state.assembly.part(likelihood)
    only = chosen_terms(part, terms)
    if newdata is None:
        return Targets(part, fitted_rows(state, part), _fitted_predictors(state, part, only))
    on_grid = isinstance(newdata, Lattice)
    rows = as_table(newdata)
    if _needs_geometry(state, part, rows, only):
        rows = placed_like(rows, part.layout.output_rows)
    data, known = completed(state, part, rows, only, gaps or on_grid)
    if not on_grid:
        _review_polygons(state, part, rows, only)
    while True:
        try:
            projection = _projection(state, part, part.derive(data, only), only, gaps or on_grid)
            return Targets(part, with_regions(state, rows), Predictors(projection), known)
        except UndefinedValueError as error:
            if not (gaps or on_grid) or len(error.rows) == len(data):
                raise
            note(
                f"No prediction at {counted(len(error.rows), 'place')} where the formula has no "
                "finite value, as with the log of zero."
            )
            known = np.ones(len(rows), dtype=bool) if known is None else known
            known[np.flatnonzero(known)[list(error.rows)]] = False
            data = data.iloc[np.delete(np.arange(len(data)), error.rows)]


def spellings(part: Part) -> dict[str, str]:
    """The full name of each piece of the predictor, by every name that it goes by."""
    choices = [FIXED, *(use.term for use in part.uses), *part.coefficients.names]
    spelled = {name.removeprefix(part.prefix): name for name in choices}
    spelled |= {part.prefix + name: name for name in (FIXED, *part.coefficients.names)}
    return spelled | {name: name for name in choices}


def chosen_terms(part: Part, terms: Terms) -> tuple[str, ...]:
    """The full names of the pieces of the predictor that are wanted."""
    if terms is None:
        return part.visible
    asked = list(terms) if pd.api.types.is_list_like(terms) else [terms]
    spelled = spellings(part)
    choices = list(dict.fromkeys(spelled.values()))
    if not asked:
        raise InputError(f"terms= is empty; name some of {listed(choices, 30)}, or leave it out.")
    for name in asked:
        if not isinstance(name, str) or name not in spelled:
            raise unknown("term or coefficient", name, choices)
    return tuple(dict.fromkeys(spelled[str(name)] for name in asked))


def as_table(newdata: NewData) -> pd.DataFrame:
    """New data of any accepted kind as a table with at least one row."""
    if isinstance(newdata, Lattice):
        return newdata.cells()
    if isinstance(newdata, Mapping):
        try:
            scalars = not any(map(pd.api.types.is_list_like, newdata.values()))
            newdata = pd.DataFrame(dict(newdata), index=[0] if scalars else None)
        except ValueError as error:
            raise InputError(f"The new data do not make a table: {error}.") from None
    elif isinstance(newdata, pd.Series) and crs_.geometry_of(newdata) is not None:
        newdata = newdata.to_frame("geometry")
    if not isinstance(newdata, pd.DataFrame):
        raise InputError(
            f"The new data must be a table, a layer or a Lattice, not {type(newdata).__name__}. "
            "spdegmrf.read(path) makes one from a file."
        )
    if not len(newdata):
        raise InputError("The new data have no rows.")
    return newdata


def _needs_geometry(state: FitState, part: Part, rows: pd.DataFrame, only: tuple[str, ...]) -> bool:
    """Whether a term or a raster must find these rows by their shapes, having no column to read."""
    return not all(has_column(rows, name) for name in part.layout.covariates) or any(
        traits.geometry
        or (traits.regions is not None and not has_column(rows, traits.regions.index))
        for traits in state.assembly.traits_among(only)
    )


def _fitted_predictors(state: FitState, part: Part, only: tuple[str, ...]) -> Predictors:
    if set(only) == set(part.visible):
        return output_predictors(state.assembly, part)
    if part.layout.aggregation is not None:
        raise InputError(
            "Each of these observations sums the surface over an area, and that sum does not split "
            "into terms. Give points or a Lattice as new data."
        )
    return Predictors(state.assembly.project(part, part.layout.output_rows, only))


def _review_polygons(
    state: FitState, part: Part, rows: pd.DataFrame, only: tuple[str, ...]
) -> None:
    """A surface's value at one point is easily mistaken for its mean over the polygon."""
    surface = any(traits.surface for traits in state.assembly.traits_among(only))
    if not surface or polygon_shapes(rows) is None:
        return
    if part.layout.aggregation is not None or polygon_shapes(fitted_rows(state, part)) is None:
        warn(
            "Each polygon is predicted at one point inside it. For the mean over all of it, "
            + worded("use aggregate().", "use fit.aggregate() in Python.")
        )


def _projection(
    state: FitState, part: Part, data: pd.DataFrame, only: tuple[str, ...], quiet: bool
) -> Projection:
    assembly = state.assembly
    terms = {name: assembly.terms[name] for name in only if name in assembly.terms}
    unnamed = {
        k: t for k, t in terms.items() if isinstance(t, IID) and not has_column(data, t.index)
    }
    try:
        total = assembly.project(part, data, [name for name in only if name not in unnamed])
    except MissingColumnError as error:
        instead = worded(f", or choose among {listed(part.visible, 30)} with terms=")
        raise MissingColumnError(f"{error} Add it to the new data{instead}.") from None
    except MissingGeometryError:
        cure = worded(
            "Give a GeoDataFrame, such as spdegmrf.read(path, coords=('x', 'y'), crs=...) makes",
            f"Give a layer, or name their coordinates with {option('coords')}",
        )
        raise MissingGeometryError(
            f"The new data have no geometry, and their columns ({listed(data, 30)}) are not "
            f"those that placed the fitted rows. {cure}."
        ) from None
    for name, term in unnamed.items():
        one = _unnamed_levels(state, part, data, name, term, quiet)
        total = Projection(
            sp.csr_array(total.matrix + one.matrix) if one.matrix.nnz else total.matrix,
            total.offset,
            total.scalings + one.scalings,
            total.unseen + one.unseen,
        )
    for own in total.unseen:
        if own.dependence is not None:
            values, weights = state.posterior.hyper_marginals()
            with blaming(own.term):
                own.dependence.review(values[:, own.params], weights)
    return total


def _unnamed_levels(
    state: FitState, part: Part, data: pd.DataFrame, name: str, term: IID, quiet: bool
) -> Projection:
    """An independent effect at rows that name no level: that of their region, or a new one."""
    assert term.levels is not None
    lookups = {term.index: term.levels, **dict.fromkeys(part.layout.covariates, 0.0)}
    levels = state.assembly.project(part, pd.DataFrame(lookups), [name])
    found = _levels_by_place(fitted_rows(state, part), data, term)
    seen, new = np.flatnonzero(found >= 0), np.flatnonzero(found < 0)
    pick = sp.csr_array((np.ones(len(seen)), (seen, found[seen])), (len(data), len(levels)))
    known = replace(levels, matrix=sp.csr_array(pick @ levels.matrix), offset=np.zeros(len(data)))
    if len(seen):
        note(f"Rows took the {term.index!r} of the fitted region in which they lie.")
    if not len(new):
        return known
    (note if quiet or len(seen) else warn)(
        f"The new data have no {term.index!r}, so {counted(len(new), 'row')} got a new level each, "
        "drawn from the prior."
        + worded(f" To leave {name!r} out, pass terms={[k for k in part.visible if k != name]}.")
    )
    own = sp.csr_array((np.ones(len(new)), (new, np.arange(len(new)))), (len(data), len(new)))
    prior = unseen_prior(term, term.field(), data, len(new))
    return replace(known, unseen=(state.assembly.unseen(name, own, prior),))


def _levels_by_place(fitted: pd.DataFrame, data: pd.DataFrame, term: IID) -> Ints:
    """Each row's level, if the levels belong to fitted polygons and one holds the row; else −1."""
    found = fitted_holders(fitted, data, [term.index])
    if found is None:
        return np.full(len(data), -1)
    return np.append(find_ids(column(fitted, term.index), term.levels), -1)[found]
