"""The maps of a fit's estimates, with titles that say what they hold fixed."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import pandas as pd

from spdegmrf.geostat.maps.frames import Frames
from spdegmrf.geostat.maps.request import Mapped
from spdegmrf.plot import canvas, scales
from spdegmrf.plot.maps import Quantity
from spdegmrf.plot.panels import Look, estimate_and_uncertainty, estimates, titles_of
from spdegmrf.plot.scene import Scene, stage
from spdegmrf.plot.series import side_by_side

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.colors import Colormap

    from spdegmrf.plot.canvas import Panels

_MOST_IN_TITLE = 3


@dataclass(frozen=True)
class Style:
    """The user's choices, as `Fit.plot` takes them."""

    label: str | None = None
    per: float | None = None
    title: str | None = None
    limits: tuple[float, float] | None = None
    cmap: str | Colormap | None = None

    def look(self, found: Mapped) -> Look:
        quantity = Quantity.of(self.label) if self.label else Quantity.common(found.quantity)
        per = self.per
        if per is None and not found.is_rate:
            per = scales.SQUARE_KILOMETRE if " per m² " in f"{quantity.title} " else 1
        return Look(quantity, found.relative, found.threshold, per, self.limits, self.cmap)

    def words(self, found: Mapped, default: str) -> tuple[str, str]:
        """The title, which names what is held whoever wrote it, and the small print."""
        held, small = list(found.held), found.remarks
        if len(held) > _MOST_IN_TITLE:
            rest = f"{len(held) - _MOST_IN_TITLE + 1} more columns as listed below"
            held, small = [*held[: _MOST_IN_TITLE - 1], rest], found.caveats
        title = default if self.title is None else str(self.title)
        if held:
            phrase = " and ".join(filter(None, [", ".join(held[:-1]), held[-1]]))
            joint = ", holding" if self.title is None else "\nHolding"
            title = f"{title}{joint} {phrase}".strip()
        return title, " ".join(small)


def with_uncertainty(found: Mapped, style: Style) -> Axes | Panels:
    """The estimate beside its sd and any exceedance probability."""
    look = style.look(found)
    title, small = style.words(found, look.quantity.title if found.held else "")
    figure = estimate_and_uncertainty(
        found.table,
        quantity=look.quantity,
        grid=found.grid,
        boundary=found.boundary,
        points=found.sites,
        relative=found.relative,
        exceed=found.threshold,
        per=look.per,
        caption=small,
        title=title,
        limits=style.limits,
        cmap=style.cmap,
    )
    return canvas.panels(figure.axes)


def one_estimate(frames: Frames, name: str, style: Style, ax: Axes | None) -> Axes | Panels:
    """The "mean", the "sd" or the "exceedance", in a panel for each frame."""
    found, count = frames.stack, len(frames.labels)
    scene = staged(frames, name, canvas.only(ax) if count == 1 else None)
    if count > 1:
        scene = replace(scene, sites=None)
    scale = scale_of(frames, name, style.look(found))
    title, small = style.words(found, titles_of(found.table)[name])
    if scene.sites is not None:
        small = f"{small} Dots mark the data sites.".strip()
    titles = [f"{frames.by} {label}".strip() for label in frames.labels]
    return side_by_side(scene, titles, scale, title, small, ax)


def staged(frames: Frames, name: str, ax: Axes | None = None) -> Scene:
    """The places, with a column of one estimate for each frame."""
    found = frames.stack
    values = estimates(found.table)[name].to_numpy().reshape(len(frames.labels), -1).T
    places = found.table.iloc[: frames.size]
    return stage(places, pd.DataFrame(values), "any", found.boundary, found.sites, ax, found.grid)


def scale_of(frames: Frames, name: str, look: Look, chosen: bool = True) -> scales.Scale:
    """One scale for all the frames."""
    table = frames.stack.table
    values = estimates(table)
    return look.scale(name, values[name].to_numpy(), values["mean"].to_numpy(), table, chosen)
