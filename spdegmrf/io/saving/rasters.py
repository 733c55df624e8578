"""Raster covariates, copied into a saved fit so that it needs no other file."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from spdegmrf._types import Floats, Ints
from spdegmrf.errors import InputError, warn
from spdegmrf.geometry import crs as crs_
from spdegmrf.geometry.longitudes import better_west, turned
from spdegmrf.geostat.prediction.rows.places import fitted_rows, located
from spdegmrf.geostat.state import FitState
from spdegmrf.io.rasters.raster import Raster
from spdegmrf.io.rasters.times import described, positions, times_of
from spdegmrf.io.saving.values import UnstorableError
from spdegmrf.model.layout import Layout
from spdegmrf.model.periods import ByPeriod

MOST_CELLS = 25_000_000
_MARGIN = 0.1


def embedded_covariates(layout: Layout, state: FitState) -> dict[str, Raster]:
    """The layout's rasters in memory, without the covariates that cannot be stored."""
    kept: dict[str, Raster] = {}
    for name, source in layout.covariates.items():
        if isinstance(source, ByPeriod):  # The periods are saved, and it is made from them.
            continue
        window = _part(source, layout, state) if isinstance(source, Raster) else None
        if window is None or not isinstance(source, Raster):
            why = "is too large a raster" if isinstance(source, Raster) else "is a function"
            warn(
                f"The covariate {name!r} {why}, and is not saved. To predict from the loaded fit, "
                f"give new data that have a column {name!r}."
            )
            continue
        kept[name] = _embedded(source, *window)
        if (times := kept[name].times) is not None and len(times) < _count(source):
            warn(f"Of the raster {name!r}, only the steps {described(times)} are saved.")
        if kept[name].shape != source.shape:
            warn(f"Of the raster {name!r}, only the part around the study area is saved.")
    return kept


def in_memory(raster: Raster) -> Raster:
    """The same raster, holding its values in place of a file's name."""
    if not isinstance(raster.source, str):
        return raster
    rows, columns = raster.shape
    if _count(raster) * rows * columns > MOST_CELLS:
        raise UnstorableError(f"a raster of more than {MOST_CELLS:,} cells")
    return _embedded(raster, np.arange(_count(raster)), slice(0, rows), slice(0, columns))


def _count(raster: Raster) -> int:
    return 1 if raster.times is None else len(raster.times)


def _part(raster: Raster, layout: Layout, state: FitState) -> tuple[Ints, slice, slice] | None:
    """The steps, rows and columns to keep: of all times, or else of those that were fitted."""
    choices = [np.arange(_count(raster))]
    if raster.times is not None:
        rows = layout.output_rows if layout.periods is None else layout.periods.table
        values = times_of(raster.times, rows, raster.time)
        fitted = positions(raster.times, values, raster.time_format)
        if len(used := np.unique(fitted[fitted >= 0])):
            choices += [np.arange(used[0], used[-1] + 1), used]
    for steps in choices:
        if (window := _window(raster, state, MOST_CELLS // len(steps))) is not None:
            return steps, *window
    return None


def _window(raster: Raster, state: FitState, most: int) -> tuple[slice, slice] | None:
    """The rows and columns to keep: all, or else those around the study area, if few enough."""
    rows, columns = raster.shape
    if rows * columns <= most:
        return slice(0, rows), slice(0, columns)
    try:
        xy = np.concatenate([np.empty((0, 2)), *_study_area(state, raster.crs)])
    except InputError:
        return None
    if not len(xy):
        return None
    pixels = raster.grid.pixels(xy)[:, ::-1]
    limits = np.array([(0, 0), raster.shape])
    west = better_west(pixels[:, 1], pixels[:, 1], columns) if raster.grid.circles else None
    if west is not None:  # The window runs over the seam, and on into the first columns.
        pixels[:, 1] = turned(pixels[:, 1], west, columns)
        limits[:, 1] += int(west)
    margin = _MARGIN * np.ptp(pixels, axis=0) + 2
    low = np.clip(pixels.min(axis=0) - margin, *limits).astype(int)
    high = np.clip(pixels.max(axis=0) + margin + 1, *limits).astype(int)
    if not 0 < (high - low).prod() <= most:
        return None
    return slice(low[0], high[0]), slice(low[1], high[1])


def _study_area(state: FitState, crs: Any) -> Iterator[Floats]:
    """Points that span the data, the regions, the boundary and any flat mesh."""
    import shapely

    layers = [state.context.regions, state.context.boundary]
    for part in state.assembly.parts:
        layers += [located(state, fitted_rows(state, part)), part.layout.boundary]
    for layer in map(crs_.geometry_of, layers):
        if layer is not None:
            yield crs_.transform(shapely.get_coordinates(np.asarray(layer.array)), layer.crs, crs)
    for traits in state.assembly.traits.values():
        mesh = None if traits.surface is None else traits.surface.mesh
        if mesh is not None and mesh.planar:
            yield crs_.transform(mesh.vertices, mesh.crs, crs)


def _embedded(raster: Raster, steps: Ints, rows: slice, columns: slice) -> Raster:
    width = raster.shape[1]
    turns = range(columns.start // width * width, columns.stop, width)
    blocks = [slice(max(columns.start - k, 0), min(columns.stop - k, width)) for k in turns]
    with raster.reading_steps() as read:
        values = np.stack([np.hstack([read(k, rows, block) for block in blocks]) for k in steps])
    if np.array_equal(single := values.astype(np.float32), values, equal_nan=True):
        values = single
    # Beyond a window, the nearest saved cell is not the nearest cell.
    missing = "nan" if values.shape[1:] != raster.shape and raster.missing == "nearest" else None
    return Raster(
        values[0] if raster.times is None else values,
        raster.grid.window(rows, columns).transform,
        raster.crs,
        method=raster.method,
        missing=missing or raster.missing,
        time=raster.time,
        times=None if raster.times is None else raster.times[steps],
        time_format=raster.time_format,
    )
