"""One term of a fit: a map, a curve, ranked levels, or a panel of these for each time."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from spdegmrf.errors import InputError, unknown
from spdegmrf.geometry import crs as crs_
from spdegmrf.geometry.ids import find_ids
from spdegmrf.geometry.lattice import Lattice
from spdegmrf.geometry.mesh import Mesh
from spdegmrf.geostat.maps.locations import places_of
from spdegmrf.geostat.maps.periods import in_order, is_time, spelled
from spdegmrf.geostat.maps.request import boundary_of
from spdegmrf.geostat.maps.study_area import sites_of, study_area
from spdegmrf.geostat.prediction.rows.holding import typed
from spdegmrf.geostat.results import Results
from spdegmrf.geostat.summaries.estimates import effect_marginals
from spdegmrf.model.assembly import Part
from spdegmrf.model.columns import column, has_column
from spdegmrf.model.measurements import Measuring
from spdegmrf.model.traits import Role, Traits
from spdegmrf.plot import canvas, charts, maps, scales
from spdegmrf.plot.estimates import Style
from spdegmrf.plot.panels import Look
from spdegmrf.plot.scene import stage
from spdegmrf.plot.series import side_by_side

if TYPE_CHECKING:
    from geopandas import GeoSeries
    from matplotlib.axes import Axes

    from spdegmrf.plot.canvas import Panels
    from spdegmrf.plot.view import Drawable

#: The most panels that are drawn unasked, and when by= asks for them.
_MOST_PANELS, MOST_ASKED = 12, 36


def _support(traits: Traits) -> Mesh | Lattice | None:
    """The mesh or the lattice at whose nodes a term's effects lie."""
    surface = traits.surface
    if surface is None:
        return traits.cells
    return surface.lattice if surface.mesh is None else surface.mesh


def _is_map(fit: Results, name: str) -> bool:
    traits = fit.state.assembly.traits[name]
    if traits.regions is not None and traits.regions.on_map:
        return True
    if _support(traits) is not None:
        return traits.surface is None or traits.surface.on_map
    return _shapes_of_levels(fit, name) is not None


def _part(fit: Results, name: str) -> Part:
    return next(p for p in fit.state.assembly.parts if name in [use.term for use in p.uses])


def _shapes_of_levels(fit: Results, name: str) -> GeoSeries | None:
    """For a coefficient or a course in time that has a level for each region: their polygons."""
    traits, part = fit.state.assembly.traits[name], _part(fit, name)
    groups, rows = traits.named(Role.GROUP), part.layout.output_rows
    if len(groups) != 1 or not traits.named(Role.MULTIPLIER, Role.TIME, Role.COPY):
        return None
    places = places_of(fit.state, part) if has_column(rows, groups[0]) else None
    if places is None or not places.are_regions:
        return None
    pairs = pd.DataFrame({"level": column(rows, groups[0]).to_numpy(), "place": places.holders})
    pairs = pairs[pairs["place"] >= 0].drop_duplicates()
    if not pairs["place"].is_unique or len(pairs) < 2:
        return None
    return places.shapes.iloc[pairs["place"]].set_axis(pairs["level"].to_numpy())


def is_chart(fit: Results, name: str) -> bool:
    """Whether a term is drawn as a single curve or a single set of intervals."""
    return not _is_map(fit, name) and fit.effects[name].index.nlevels == 1


def range_unit(fit: Results, hyper: str) -> str | None:
    """The unit of a hyperparameter that is a distance, if it is known."""
    name, _, own = hyper.rpartition(".")
    if own != "range" or name not in fit.terms:
        return None
    support = _support(fit.state.assembly.traits[name])
    if support is None:
        return None
    return support.unit if isinstance(support, Mesh) else crs_.unit_name(support.crs)


def term(
    fit: Results,
    name: str,
    style: Style,
    *,
    exceed: float | None = None,
    at: Mapping[str, object] | None = None,
    by: Hashable = None,
    ax: Axes | None = None,
) -> Axes | Panels:
    """A term's posterior mean, or on a map the probability that it is above `exceed`."""
    table, on_map = fit.effects[name], _is_map(fit, name)
    quantity = maps.Quantity.of(style.label) if style.label else _quantity(fit, name)
    for option, value in (("exceed", exceed), ("cmap", style.cmap)):
        if value is not None and not on_map:
            raise InputError(f"{option}= is for maps, and {name!r} is not drawn as one.")
    if by is not None and by not in table.index.names[:-1]:
        raise unknown("time or group of this term", by, table.index.names[:-1])
    if exceed is not None:
        above = 1 - effect_marginals(fit.state.assembly, fit.state.posterior, name)[0].cdf(exceed)
        table = table.assign(mean=np.clip(above, 0, 1))
    pieces, caption = _pieces(table, at, _MOST_PANELS if by is None else MOST_ASKED)
    if on_map:
        return _maps(fit, name, pieces, quantity, exceed, style, ax, caption)
    given = (
        [ax] if len(pieces) == 1 else canvas.sheet(len(pieces), 3, (2.9, 2.4), ax, "constrained")
    )
    axes = []
    for panel, (title, piece) in zip(given, pieces.items(), strict=True):
        axes.append(_chart(fit, name, piece, quantity.title, style.limits, panel))
        if title:
            canvas.drop_legend(axes[-1])
            maps.subtitle(axes[-1], title)
    if len(pieces) > 1 and caption:
        axes[0].figure.supxlabel(caption, fontsize=7, color="0.3")
    canvas.entitle(canvas.panels(axes), style.title, own=ax is None)
    return canvas.panels(axes)


def _quantity(fit: Results, name: str) -> maps.Quantity:
    """A varying coefficient is a departure from its average, if the formula has that."""
    multipliers = fit.state.assembly.traits[name].named(Role.MULTIPLIER)
    if isinstance(fit.terms[name], Measuring):
        return maps.Quantity.common(f"True value of {multipliers[0]}")
    if len(multipliers) != 1 or "coefficient" in fit.effects[name].index.names[:-1]:
        return maps.Quantity.common(f"Effect of {name}")
    covariate, words = str(multipliers[0]), f"Coefficient of {multipliers[0]}"
    if (average := _part(fit, name).prefix + covariate) in fit.fixed.index:
        words += f", minus its average ({scales.number(fit.fixed.at[average, 'mean'], 3)})"
    return maps.Quantity.common(words)


def _chart(
    fit: Results,
    name: str,
    piece: pd.DataFrame,
    label: str,
    limits: tuple[float, float] | None,
    ax: Axes | None,
) -> Axes:
    """A curve; or levels, which are ranked unless they are times or ordered categories."""
    traits, rows = fit.state.assembly.traits[name], _part(fit, name).layout.output_rows
    line = traits.surface.coords if traits.surface and _support(traits) else None
    if line is not None and len(line) == 1:
        piece = piece.set_index("x").rename_axis(line[0])
    levels, key = traits.regions is not None or bool(traits.named(Role.GROUP)), piece.index.name
    source = column(rows, key, missing=True) if has_column(rows, key) else piece.index.to_series()
    ordered = isinstance(source.dtype, pd.CategoricalDtype) and source.dtype.ordered
    along = piece.index.dtype.kind in "fiuM" or isinstance(piece.index, pd.PeriodIndex)
    if (levels or not along) and (ordered or is_time(source)) and traits.regions is None:
        order = piece.index.get_indexer(in_order(source if ordered else piece.index.to_series()))
        unseen = np.setdiff1d(np.arange(len(piece)), order)
        piece = piece if len(unseen) else piece.iloc[order[order >= 0]]
        drawn, upright = charts.by_period(piece, label=label, ax=ax), True
    else:
        drawn = charts.smooth(piece, label=label, categorical=levels or None, ax=ax)
        upright = along and not levels
    if limits is not None:
        (drawn.set_ylim if upright else drawn.set_xlim)(limits)
    return drawn


def _pieces(
    table: pd.DataFrame, at: Mapping[str, object] | None, most: int
) -> tuple[dict[str, pd.DataFrame], str]:
    """The table for each time or group that is shown, by its title."""
    outer = [name for name in table.index.names[:-1]]
    said = []
    for name, value in (at or {}).items():
        if name not in outer:
            raise unknown("time or group of this term", name, outer)
        values = table.index.get_level_values(name)
        value = typed(values.to_series(), value, None)
        table = table[values == value].droplevel(name)
        said.append(_title([name], value))
    if table.index.nlevels == 1:
        return {", ".join(said): table}, ""
    keys = table.index.droplevel(-1)
    every = keys.unique()
    chosen = np.unique(np.linspace(0, len(every) - 1, most).round().astype(int))
    codes, rows = every.get_indexer(keys), table.droplevel(list(range(keys.nlevels)))
    pieces = {_title(keys.names, every[k]): rows[codes == k] for k in chosen}
    more = f"{len(chosen)} of {len(every):,} are shown, evenly spaced."
    return pieces, more if len(chosen) < len(every) else ""


def _title(names: Sequence[Hashable], values: object) -> str:
    values = values if isinstance(values, tuple) else (values,)
    return ", ".join(f"{name} {spelled(v)}" for name, v in zip(names, values, strict=True))


def _surroundings(fit: Results, name: str) -> GeoSeries | None:
    """The study area, beyond which a mesh has only its margin."""
    surface = fit.state.assembly.traits[name].surface
    if surface is None or surface.mesh is None:
        return None
    part = _part(fit, name)
    rows, boundary = part.layout.output_rows, boundary_of(fit.state, part)
    if boundary is None and crs_.geometry_of(rows) is not None:
        boundary = rows if (rows.geom_type != "Point").all() else None
    area = study_area(sites_of(rows, surface), boundary)
    return None if boundary is None and not surface.mesh.planar else area


def _maps(
    fit: Results,
    name: str,
    pieces: dict[str, pd.DataFrame],
    quantity: maps.Quantity,
    exceed: float | None,
    style: Style,
    ax: Axes | None,
    caption: str,
) -> Axes | Panels:
    traits, first = fit.state.assembly.traits[name], next(iter(pieces.values()))
    values = pd.DataFrame(np.column_stack([piece["mean"] for piece in pieces.values()]))
    where: Drawable | Mesh | Lattice | None = _support(traits)
    if where is None and traits.regions is not None and traits.regions.on_map:
        where = first
    elif where is None and (shapes := _shapes_of_levels(fit, name)) is not None:
        where = shapes
        values = values.iloc[find_ids(shapes.index, first.index)].reset_index(drop=True)
    beneath = canvas.only(ax) if len(pieces) == 1 else None
    scene = stage(where, values, "places", _surroundings(fit, name), None, beneath)
    seen = np.concatenate([scene.seen(column) for column in scene.values])
    if exceed is None:
        scale = scales.choose(seen, quantity.title, centre=0, limits=style.limits, cmap=style.cmap)
    else:
        look = Look(quantity, threshold=exceed, per=1, limits=style.limits, cmap=style.cmap)
        scale = look.scale("exceedance", seen, seen, first)
    return side_by_side(scene, list(pieces), scale, style.title or "", caption, ax)
