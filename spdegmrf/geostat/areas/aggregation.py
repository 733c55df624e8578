"""Population-weighted means and totals over polygons."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
import scipy.sparse as sp
import shapely
from geopandas import GeoDataFrame, GeoSeries

from spdegmrf._checks import refuse_rows, whole_number
from spdegmrf._types import Floats, Seed
from spdegmrf.errors import InputError, counted, listed, note, option, remarks, unknown, warn
from spdegmrf.geometry import crs as crs_
from spdegmrf.geometry.grid_cells import GridCells, inferred
from spdegmrf.geometry.lattice import Lattice
from spdegmrf.geometry.parts import valid
from spdegmrf.geometry.polygons import polygons_of
from spdegmrf.geometry.population import Residents
from spdegmrf.geometry.reprojection import Shapes
from spdegmrf.geometry.zonal import GridValues
from spdegmrf.geostat.areas import apportion, sums
from spdegmrf.geostat.areas.apportion import Weights
from spdegmrf.geostat.areas.fitted_areas import places_like_fitted
from spdegmrf.geostat.areas.times import Held, durations, over_window
from spdegmrf.geostat.arguments import NewData, PerRow, Terms, Thresholds
from spdegmrf.geostat.prediction.predict import noted
from spdegmrf.geostat.prediction.reporting import Reporting
from spdegmrf.geostat.prediction.rows.places import fitted_rows, located
from spdegmrf.geostat.prediction.rows.sizes import fitted_sizes, given_sizes
from spdegmrf.geostat.prediction.rows.targets import Targets, as_table
from spdegmrf.geostat.prediction.sampling import generator
from spdegmrf.geostat.prediction.thresholds import review_thresholds
from spdegmrf.geostat.state import FitState
from spdegmrf.geostat.summaries import scales, tails
from spdegmrf.geostat.summaries.tables import QUANTILES, beside
from spdegmrf.inference.marginals.empirical import Sampled
from spdegmrf.model.columns import column, has_column, numbers
from spdegmrf.model.layout import Layout
from spdegmrf.model.measure import offers

#: Less of a polygon than this is covered: the user is warned.
_ENOUGH = 0.98


def aggregate(
    state: FitState,
    polygons: GeoDataFrame | GeoSeries | str,
    *,
    population: GridValues | PerRow = None,
    newdata: NewData = None,
    statistic: str = "mean",
    exceed: Thresholds = None,
    quantiles: Sequence[float] = QUANTILES,
    terms: Terms = None,
    likelihood: str | None = None,
    draws: int = 2000,
    seed: Seed = None,
    scale: str = "response",
    at: Mapping[str, object] | None = None,
) -> pd.DataFrame:
    """The rate or prevalence of each polygon, Σ nᵢrᵢ / Σ nᵢ, or its expected cases, Σ nᵢrᵢ.

    rᵢ is the predictor on the response scale at place i, and nᵢ the people there. The uncertainty
    comes from joint draws. The arguments not described here are as in `predict`.

    Args:
        polygons: a layer, in any CRS; they may overlap. Or the name of a column that groups rows.
        population: a `Raster` of people per cell; or, for the rows of `newdata`, a column's name,
            one number or a value each. By default, regions weigh by their exposure or trials, and
            a surface by area.
        newdata: the places: a `Lattice`, or a layer of cells, points or regions with any
            covariates. By default they are the fitted regions or, for a continuous surface, the
            population's cells.
        statistic: "mean" or "total". A point pattern's total is its expected number of points,
            in each period if it has any. The periods' column, in place of polygons, gives those
            of the whole window, beside the numbers ``observed``.
        exceed: a threshold for that statistic, or several.
        draws: how many joint draws.
        seed: a whole number or a NumPy generator; by default, the fit's seed.
        scale: what rᵢ is, as in `predict`. "mean" counts a zero-inflated family's zeros too.
        at: values at which to hold columns that the places lack. A list, as in
            ``{"year": [2011, 2012]}``, gives a row for each value and polygon.

    Returns:
        The summaries for each polygon; its ``population``, unless it was weighed by area; and
        ``coverage``, the share of it that has predictions.
    """
    reporting = Reporting.of(state, likelihood, scale)
    if statistic not in ("mean", "total"):
        raise unknown("statistic", statistic, ("mean", "total"))
    levels, cuts = scales.probabilities(quantiles), scales.thresholds(exceed)
    for cut in cuts.values() if statistic == "mean" else ():
        reporting.cut(cut)
    count, rng = whole_number("draws=", draws, 2), generator(state, seed)
    with remarks() as said:
        layout, observed = reporting.part.layout, {}
        own_cells = isinstance(polygons, str) and newdata is None and population is None
        if own_cells := own_cells and layout.periods is not None and not at:
            labels, cells, weights = over_window(layout, str(polygons))
            asked, peopled = reporting.targets(cells, terms), False
            observed = {"observed": labels["observed"].to_numpy()}
        else:
            held = Held.of(reporting, at, own_rows=newdata is not None)
            labels, asked, weights, peopled = _weigh(
                reporting, polygons, population, newdata, terms, held
            )
            labels = held.labels(labels)
            if len(held.values) > 1:
                asked = reporting.targets(held.rows(asked.rows), terms, gaps=True)
                weights = held.weights(weights)
        matrix, covered = _known_part(weights, asked)
        if statistic == "total" and not (peopled or own_cells):
            matrix = _as_areas(matrix, covered, labels, layout)
            matrix = sp.csr_array(sp.diags_array(durations(asked, matrix)) @ matrix)
        _review(labels, matrix, covered, asked, statistic)
        if statistic == "mean" and terms is None:
            review_thresholds(asked.part, cuts.values())
        _review_quantity(reporting, statistic)

        people = matrix.sum(axis=1)
        values = sums.totals(reporting, asked, matrix, count, rng)
        if statistic == "mean":
            values /= np.where(people > 0, people, 1.0)
        columns = sums.summaries(reporting, asked, matrix, Sampled(values), levels)
        tails.note_infinite(columns, "polygon")
    columns |= {name: (values > cut).mean(axis=0) for name, cut in cuts.items()}
    defined = (people > 0) | ((covered > 0) & (statistic == "total"))
    columns = {name: np.where(defined, found, np.nan) for name, found in columns.items()}
    columns |= {"population": people} if peopled else observed
    return noted(beside(columns | {"coverage": covered}, labels), said)


def _review_quantity(reporting: Reporting, statistic: str) -> None:
    """A median, or the rate of one part, does not add up to what will be observed."""
    family = reporting.part.layout.family
    cure = f" For that, pass {option('scale', 'mean')}." if "mean" in offers(family) else ""
    if reporting.is_plain and statistic == "total" and (cure or " of " in family.quantity):
        warn(f"The total sums the {family.quantity}, which is not the expected outcome.{cure}")
    elif reporting.is_plain and cure:
        note(f"This averages the {family.quantity}, which is not the expected outcome.{cure}")


def _weigh(
    reporting: Reporting,
    polygons: GeoDataFrame | GeoSeries | str,
    population: GridValues | PerRow,
    newdata: NewData,
    terms: Terms,
    held: Held,
) -> tuple[pd.DataFrame, Targets, Weights, bool]:
    """At the first values held: the result's rows, the places, their weights, and whether those
    are people."""
    state, part = reporting.state, reporting.part

    def own_rows(gaps: bool) -> Targets:
        if held.values.empty:
            return reporting.targets(newdata, terms, gaps)
        if newdata is None:
            raise InputError(
                "at= does not apply to the fitted rows. Give polygons over a surface, or give "
                "each place once as newdata=."
            )
        if both := [name for name in held.values if has_column(as_table(newdata), name)]:
            raise InputError(f"{both[0]!r} is both in at= and in the new data; drop one.")
        gaps = gaps or isinstance(newdata, Lattice)
        return reporting.targets(held.first(as_table(newdata)), terms, gaps)

    if isinstance(polygons, str):
        asked = own_rows(gaps=False)
        people = _people(asked, population, newdata is None)
        labels, matrix = _groups(asked.rows, polygons, people)
        return labels, asked, apportion.Weights(matrix, np.ones(len(labels))), people is not None
    shapes = _sound_polygons(polygons)
    layer, residents = polygons.geometry.to_frame("geometry"), None
    if isinstance(population, GridValues):
        residents = Residents.of(population, shapes, layer.index)
    areal = part.layout.aggregation is None and polygons_of(fitted_rows(state, part)) is not None
    if newdata is None and not areal:
        if population is not None and residents is None:
            raise InputError(
                "population= is a Raster of people per cell, or else describes the rows of "
                "newdata=. Give the cells or points that hold the people as newdata=."
            )
        wanted = int(np.clip(3 * state.posterior.model.size, 20_000, 400_000))
        wanted = max(wanted // len(held.values), 4_000)
        if part.layout.aggregation is None:
            places, weights = apportion.own_places(shapes, residents, wanted)
        else:
            places, weights = places_like_fitted(part.layout, shapes, residents, wanted)
        if residents is not None and not len(places):
            raise _apart(
                layer,
                "population raster's people",
                np.reshape(residents.raster.grid.bounds, (2, 2)),
            )
        if residents is None:
            note("With no population=, the mean over each polygon is by area.")
        return (
            layer,
            reporting.targets(held.first(places), terms, True),
            weights,
            residents is not None,
        )
    # The coverage reports points that cannot be predicted, so they need not be refused.
    points = crs_.geometry_of(newdata) is not None and polygons_of(newdata) is None
    asked = own_rows(gaps=points)
    return layer, asked, *_at_rows(state, shapes, asked, residents or population, newdata)


def _at_rows(
    state: FitState,
    polygons: Shapes,
    asked: Targets,
    population: Residents | GridValues | PerRow,
    newdata: NewData,
) -> tuple[Weights, bool]:
    rows = located(state, asked.rows)
    if crs_.geometry_of(rows) is None:
        raise InputError(
            "The rows have no geometry, so they cannot be placed in polygons. Give a layer, or "
            "name a column that groups them in place of the polygons."
        )
    people = (
        population
        if isinstance(population, Residents)
        else _people(asked, population, newdata is None)
    )
    if isinstance(newdata, Lattice):
        cells: GridCells | None = GridCells(newdata.grid, newdata.active)
    elif polygons_of(rows) is not None:
        regions = _sound_polygons(rows)
        sizes = _areas(regions) if people is None else people
        return apportion.among_regions(polygons, regions, sizes), people is not None
    else:
        cells = _as_cells(rows)
    if cells is not None and isinstance(people, Residents):
        return apportion.residents_among_cells(polygons, cells, people), True
    if isinstance(people, Residents):
        raise InputError(
            "A raster's people cannot be shared among scattered points. Give a Lattice or its "
            "cells as newdata=, or name a column of the points as population=."
        )
    if cells is not None:
        weights = cells.grid.areas(cells.centres()[:, 1]) if people is None else people
        return apportion.among_cells(polygons, cells, weights), people is not None
    weights = np.ones(len(rows)) if people is None else people
    return apportion.among_points(polygons, *crs_.coordinates(rows), weights), people is not None


def _as_cells(points: GeoDataFrame) -> GridCells | None:
    """The cells of which these points are the centres, if they are regular."""
    cells = inferred(*crs_.coordinates(points))
    if cells is None or min(cells.grid.shape) < 2:
        return None
    note("The points lie on a regular grid, so each stands for the cell around it.")
    return cells


def _areas(shapes: Shapes) -> Floats:
    return np.nan_to_num(shapely.area(shapes.to(shapes.plane()).items))


def _sound_polygons(polygons: GeoDataFrame | GeoSeries) -> Shapes:
    geometry = crs_.geometry_of(polygons)
    if geometry is None or not len(geometry):
        raise InputError(
            "Aggregate over a layer with at least one polygon, such as sg.read('districts.shp'),"
            " or over the groups in a named column."
        )
    shapes = valid(Shapes.of(geometry).items)
    refuse_rows(geometry.index, ~(shapely.area(shapes) > 0), "no area", "drop them, or mend them")
    return Shapes(shapes, geometry.crs)


def _people(asked: Targets, population: GridValues | PerRow, fitted: bool) -> Floats | None:
    """The people at each row, or None if nothing says."""
    layout, every_row = asked.part.layout, (asked.part.halves or [asked.part])[0].layout
    if isinstance(population, GridValues):
        if polygons_of(asked.rows) is None:
            raise InputError("To group points, name a column of theirs as population=.")
        population = Residents.of(population, _sound_polygons(asked.rows), asked.rows.index).totals
    if population is not None:
        return given_sizes(asked.rows, "population", population)
    for role in ("exposure", "trials") if fitted else ():
        if role in layout.family.takes and (layout.table is None or layout.aggregation is not None):
            note(f"With no population=, each row weighs by its {role}.")
            return fitted_sizes(layout, role, None, "population") * _copies(every_row)
    note("With no population=, places weigh by their areas, or equally if they are not mapped.")
    return None


def _copies(layout: Layout) -> Floats:
    """How many times each output row counts."""
    copies = np.ones(len(layout.output_rows))
    if (name := layout.size_columns.get("weights")) is not None:
        copies = np.nan_to_num(numbers(layout.output_rows, name, missing=True), nan=1.0)
    copies[layout.units] = layout.response.copies
    return copies


def _groups(
    rows: pd.DataFrame, name: str, people: Floats | None
) -> tuple[pd.DataFrame, sp.csr_array]:
    """A row for each value of a column, with the union of its polygons, and the rows' weights."""
    codes, names = pd.factorize(column(rows, name), sort=True)
    labels, regions = pd.DataFrame(index=pd.Index(np.asarray(names), name=name)), polygons_of(rows)
    if regions is not None:
        shapes = Shapes(valid(Shapes.of(regions).items), regions.crs)
        union = GeoDataFrame(geometry=shapes.items, crs=shapes.crs).dissolve(by=codes)
        labels = union.set_axis(labels.index)
        if people is None:
            people = _areas(shapes)
    sizes = np.ones(len(rows)) if people is None else people
    return labels, sp.csr_array((sizes, (codes, np.arange(len(rows)))), (len(names), len(rows)))


def _known_part(weights: Weights, asked: Targets) -> tuple[sp.csr_array, Floats]:
    """The weights of the places that have a prediction, and the coverage that is left."""
    if asked.known is None:
        return weights.matrix, weights.coverage
    matrix, before = sp.csr_array(weights.matrix[:, asked.known]), weights.matrix.sum(axis=1)
    left = np.divide(matrix.sum(axis=1), before, out=np.ones(len(before)), where=before > 0)
    return matrix, weights.coverage * left


def _as_areas(
    matrix: sp.csr_array, covered: Floats, labels: pd.DataFrame, layout: Layout
) -> sp.csr_array:
    """Weights that integrate a point pattern's intensity, in the square units that it is per."""
    if layout.cell is None or layout.aggregation is not None or crs_.geometry_of(labels) is None:
        raise InputError("A total needs the number of people at each place; give population=.")
    searched = Shapes.of(layout.boundary)
    plane = searched.plane()
    shapes = _sound_polygons(labels).assuming(searched.crs).to(plane).items
    window = searched.to(plane).items
    areas = shapely.area(shapes)
    beyond = shapely.area(shapes & shapely.union_all(window)) < _ENOUGH * areas
    if beyond.any():
        warn(
            f"The totals of {counted(int(beyond.sum()), 'polygon')} (ids "
            f"{listed(labels.index[beyond])}) include ground outside the window. To leave it out, "
            "clip the polygons."
        )
    factors = areas * covered / np.maximum(matrix.sum(axis=1), 1e-300)
    return sp.csr_array(sp.diags_array(factors) @ matrix)


def _apart(layer: GeoDataFrame, what: str, points: Floats) -> InputError:
    spans = crs_.extent(np.reshape(layer.total_bounds, (2, 2))), crs_.extent(points)
    return InputError(
        f"None of the {what} are in any polygon. The polygons span {spans[0]}, and they span "
        f"{spans[1]}. Check their units, and give both a CRS."
    )


def _review(
    labels: pd.DataFrame, matrix: sp.csr_array, covered: Floats, asked: Targets, statistic: str
) -> None:
    if not covered.any() and crs_.geometry_of(asked.rows) is not None:
        raise _apart(labels, "places", np.reshape(asked.rows.total_bounds, (2, 2)))
    if not covered.any():
        raise InputError("None of the places are in any polygon. Check their units and CRS.")
    empty = matrix.sum(axis=1) == 0
    troubles = {
        "no place with a prediction, and so NaN. A Lattice as newdata= reaches polygons of any "
        "size, if it covers them": covered == 0,
        "no people, and so no mean": (covered > 0) & empty & (statistic == "mean"),
        "predictions or people for only a part, which is what the result describes; the column "
        "'coverage' gives its share": (covered > 0) & (covered < _ENOUGH),
    }
    for trouble, bad in troubles.items():
        if bad.any():
            which = f"{counted(int(bad.sum()), 'polygon')} (ids {listed(labels.index[bad])})"
            warn(f"{which} {'has' if bad.sum() == 1 else 'have'} {trouble}.")
