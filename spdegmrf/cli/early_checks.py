"""Refusals that need no posterior, made before a long fit rather than after it."""

from __future__ import annotations

import contextvars
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import pandas as pd
import shapely

from spdegmrf.cli.inputs import Surroundings
from spdegmrf.errors import InputError
from spdegmrf.geometry import crs as crs_
from spdegmrf.geometry.mesh.input import gather
from spdegmrf.geometry.polygons import polygons_of
from spdegmrf.geostat.maps.study_area import cell_size, study_area
from spdegmrf.geostat.prediction.rows.holding import NUMBER, not_held, typed
from spdegmrf.geostat.summaries import scales
from spdegmrf.model import families
from spdegmrf.model.columns import column, has_column
from spdegmrf.model.covariates import time_columns
from spdegmrf.model.families.hurdle import overall
from spdegmrf.model.formula.parsing import Formula, parse
from spdegmrf.model.inspection import nested, traits_of
from spdegmrf.model.measure import LINK_SCALES, Measure, measure_of
from spdegmrf.model.term import Context, Term
from spdegmrf.model.terms.sites import read_sites
from spdegmrf.model.traits import Role, Surface

if TYPE_CHECKING:
    from geopandas import GeoDataFrame, GeoSeries


def threshold(exceed: float | None, family: str, scale: str = "response") -> None:
    """Refuse an unknown family, a scale that it lacks, and a threshold beyond that scale."""
    resolved = families.resolve(family)
    if isinstance(resolved, families.Hurdle):
        measure: Measure | None = overall(resolved.positive, scale)
    else:
        measure = measure_of(resolved, scale)
    for value in scales.thresholds(exceed).values():
        if measure is not None:
            scales.within(value, measure.quantity, *measure.bounds)
        elif scale not in LINK_SCALES:
            scales.to_link(value, "response", resolved)


def held(
    at: Mapping[str, str],
    formula: str,
    data: pd.DataFrame,
    terms: Sequence[Term],
    places: Surroundings,
    further: Sequence[str] = (),
) -> None:
    """Refuse to hold a column that the model does not read, or at a value that it cannot have."""
    parsed, own = parse(formula), (k for term in terms for k in traits_of(term).columns)
    read = [*parsed.covariates, *(str(name) for k in own for name in parsed.sources(k))]
    for other in map(parse, further):  # The family's own formulas.
        keys = (key for term in other.terms().values() for key in traits_of(term).columns)
        read += [*other.covariates, *(str(name) for key in keys for name in other.sources(key))]
    read += time_columns(places.covariates or {}).values()
    for name, value in at.items():
        if name.casefold() not in map(str.casefold, read):
            raise not_held(name, dict.fromkeys(read))
        if has_column(data, name):
            typed(column(data, name, missing=True), value, NUMBER)


def _field(terms: Sequence[Term]) -> tuple[Term, Surface] | tuple[None, None]:
    """The first term that is placed on a map by its coordinates, without what wraps it."""
    for term in terms:
        if (surface := traits_of(term).surface) is not None and surface.on_map:
            return [*nested(term)][-1], surface
    return None, None


def _sites(
    data: pd.DataFrame, field: Surface, boundary: GeoDataFrame | GeoSeries | None
) -> GeoSeries:
    """The data's points, in the CRS that a mesh would take them to be in."""
    import geopandas

    xy, crs = read_sites(data, field.coords)
    crs = gather(xy, boundary, None, crs, field.coords).source
    return geopandas.GeoSeries(shapely.points(xy), crs=crs)


def grid(cell: str | None, data: pd.DataFrame, terms: Sequence[Term], places: Surroundings) -> None:
    """Refuse a cell size that makes too many cells or too few, or that has nothing to cover."""
    if cell is None:
        return
    field, boundary = _field(terms)[1], places.boundary
    if field is not None and not all(has_column(data, name) for name in field.coords or ()):
        return  # They are expressions, which the fit works out, or mistakes, which it names.
    polygons = polygons_of(data)
    polygons = polygons_of(places.regions) if polygons is None else polygons
    sites = polygons if field is None else _sites(data, field, boundary)
    sites = crs_.geometry_of(data) if sites is None else sites
    if sites is None:
        raise InputError("A grid needs coordinates or regions, and these rows have neither.")
    cell_size(cell, study_area(sites, polygons if boundary is None else boundary))


def new_rows(
    new: pd.DataFrame, formula: str, data: pd.DataFrame, terms: Sequence[Term], places: Surroundings
) -> None:
    """Refuse rows that lack a covariate, hold an unseen level, or lie off the mesh."""
    parsed, rasters, (field, surface) = parse(formula), places.covariates or {}, _field(terms)
    coords = () if surface is None else surface.coords or ()
    roles = Role.TIME, Role.COPY, Role.MULTIPLIER
    own = (k for term in terms for k in traits_of(term).named(*roles))
    needed = [*parsed.covariates, *(name for k in own for name in parsed.sources(k))]
    needed += [time for name, time in time_columns(rasters).items() if not has_column(new, name)]
    try:
        for name in needed:
            if name not in rasters and name not in coords:
                column(new, name)
        if all(has_column(data, name) and has_column(new, name) for name in parsed.covariates):
            complete = data.dropna(
                subset=[column(data, c, missing=True).name for c in parsed.covariates]
            )
            _same_levels(parsed, complete, new)
        if field is not None and (coords or crs_.geometry_of(data) is not None):
            _covered(new, data, field, places)
    except InputError as error:
        raise InputError(f"In the rows to predict at: {error}") from None


def _same_levels(parsed: Formula, data: pd.DataFrame, new: pd.DataFrame) -> None:
    try:
        state = parsed.design(data)[1]
    except InputError:  # The fit will say what is wrong with its own data.
        return
    parsed.design(new, state)


def _covered(new: pd.DataFrame, data: pd.DataFrame, field: Term, places: Surroundings) -> None:
    """Refuse rows that are off the mesh or lattice that the field is going to have."""
    context = Context((data,), regions=places.regions, id=places.id, boundary=places.boundary)
    try:  # The fit will say what it chose, and what is wrong with its own data.
        prepared = contextvars.Context().run(field.prepare, context)
    except InputError:
        return
    prepared.project(new)
