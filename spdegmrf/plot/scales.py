"""Colour scales that survive colour blindness, and their legends."""

from __future__ import annotations

import textwrap
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from spdegmrf._types import Floats
from spdegmrf.errors import InputError, counted, unknown, warn

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.colorbar import Colorbar
    from matplotlib.colors import Colormap, Normalize

NO_VALUE = "#c8c8c8"
_CLASSES = (0, 0.05, 0.2, 0.5, 0.8, 0.95, 1)
_CLASS_COLOURS = ("#5e4fa2", "#aaa3cf", "#e6e4f0", "#fdebcf", "#f5ab50", "#b35806")
_RATIOS = (1.001, 1.002, 1.005, 1.01, 1.02, 1.05, 1.1, 1.2, 1.5, 2, 3, 4, 5, 10, 100, 1e3, 1e6)


@dataclass(frozen=True)
class Scale:
    """From values to colours. The legend shows the values times `per`."""

    cmap: Colormap
    norm: Normalize
    label: str
    ticks: Any
    per: float = 1
    extend: str = "neither"
    logarithmic: bool = False

    @property
    def classes(self) -> bool:
        """Whether the ticks part classes of one colour each, and are evenly spaced."""
        from matplotlib.colors import BoundaryNorm

        return isinstance(self.norm, BoundaryNorm)

    @property
    def labels(self) -> list[str]:
        """The ticks as text. An end that is no round number, such as 1/3, is rounded."""
        ticks = self.ticks * self.per
        texts = [number(tick, 9) for tick in ticks]
        for digits in range(2, 10):
            short = [number(tick, digits) for tick in ticks]
            rounded = np.array([float(f"{tick:.{digits}g}") for tick in ticks])
            if (np.abs(rounded - ticks) <= 0.05 * np.abs(np.gradient(ticks))).all():
                break
        exact = [abs(float(f"{tick:.7g}") - tick) <= 1e-11 * abs(tick) for tick in ticks]
        return [a if whole else b for a, b, whole in zip(texts, short, exact, strict=True)]


def number(value: float, digits: int = 6) -> str:
    """A tick label: plain digits with separators where they are readable."""
    value = float(f"{value:.{digits}g}") + 0.0
    text = f"{value:,.0f}" if 1000 <= abs(value) < 1e9 and value % 1 == 0 else f"{value:.{digits}g}"
    return text.replace("-", "−")


SQUARE_KILOMETRE = 1_000_000  # m²


def rate_base(values: Floats) -> int:
    """1,000 or 100,000 if the values are small rates, and otherwise 1."""
    values = values[np.isfinite(values)]
    if not values.size or values.min() < 0 or values.max() > 0.2:
        return 1
    typical = np.median(values)
    return 1 if not 0 < typical < 0.02 else 1_000 if typical >= 5e-4 else 100_000


def per_words(per: float) -> str:
    return "" if per == 1 else f" per {number(per)}"


def with_base(label: str, per: float) -> str:
    """``Deaths per 1,000``; and from ``Deaths per births``, ``Deaths per 1,000 births``."""
    what, found, base = label.rpartition(" per ")
    if per == SQUARE_KILOMETRE and " per m² " in f"{label} ":
        return label.replace(" per m²", " per km²")
    if per != 1 and found and not base[:1].isdigit():
        return f"{what}{per_words(per)} {base}"
    return label + per_words(per)


def choose(
    values: Floats,
    label: str,
    *,
    relative: bool = False,
    centre: float | None = None,
    per: float = 1,
    limits: tuple[float, float] | None = None,
    cmap: str | Colormap | None = None,
    symmetric: bool = False,
) -> Scale:
    """Diverging about 1 in logs, diverging about `centre`, or sequential (in logs if skewed).

    Both ends have a tick, and are round numbers unless `limits` are given. A diverging scale keeps
    its middle colour for its centre: between limits that are lopsided it is cut, or else widened
    if it is to be `symmetric`.
    """
    from matplotlib import colors

    values = values[np.isfinite(values)]
    if not values.size:
        raise InputError(f"There is nothing to draw: every value of {label!r} is missing.")
    if relative and values.min() < 0:
        raise InputError(
            f"relative=True is for ratios, but {label!r} has "
            f"{counted(int((values < 0).sum()), 'negative value')}. For log ratios use centre=0."
        )
    limits = checked_limits(limits, relative)
    if limits is not None and (values.max() < limits[0] or values.min() > limits[1]):
        warn(
            f"Every value lies outside limits=, so the map has one colour. They run from "
            f"{values.min():.3g} to {values.max():.3g}, and limits are in those units."
        )
    logs = relative or (centre is None and limits is None and _skewed(values))
    scaled = np.log(values[values > 0]) if logs else values
    low, high = _reach(scaled) if limits is None else np.log(limits) if logs else limits
    middle = 0.0 if relative else centre
    shades = palette("viridis" if middle is None else "RdBu_r", cmap)
    if middle is not None:
        half = max(middle - low, high - middle) or 0.1
        if limits is None:
            half = _round_half(half, relative, per)
        if limits is None or symmetric or np.isclose(middle - low, high - middle):
            low, high = middle - half, middle + half
        else:
            shares = 0.5 + (np.linspace(low, high, 256) - middle) / (2 * half)
            shades = colors.ListedColormap(shades(shares), shades.name)
    elif limits is None:
        if high - low <= 1e-9 * abs(high):
            low, high = low - abs(low) / 10, high + (abs(high) / 10 or 1)
        low, high = _round_ends(low, high, logs, per)
    below = scaled.min(initial=low) < low - 1e-9 * (high - low) or len(scaled) < len(values)
    above = scaled.max(initial=high) > high + 1e-9 * (high - low)
    extend = ("neither", "min", "max", "both")[int(below) + 2 * int(above)]
    least, most = (np.exp(low), np.exp(high)) if logs else (low, high)
    if limits is not None and not symmetric:
        least, most = limits
    norm = colors.LogNorm(least, most) if logs else colors.Normalize(least, most)
    ticks = (
        _ratio_ticks(max(high, -low)) if relative else _ticks(least * per, most * per, logs) / per
    )
    places = np.asarray(norm(ticks))
    ticks = np.array([least, *ticks[(places > 0.11) & (places < 0.89)], most])
    shades = shades.with_extremes(bad=NO_VALUE)
    return Scale(shades, norm, with_base(label, per), ticks, per, extend, logs)


def checked_limits(limits: Any, positive: bool = False) -> tuple[float, float] | None:
    """The user's pair of ends, as floats."""
    if limits is None:
        return None
    try:
        low, high = np.asarray(limits, dtype=float).reshape(2)
    except (TypeError, ValueError):
        low = high = np.nan
    if not (0 if positive else -np.inf) < low < high < np.inf:
        raise InputError(
            f"limits= must be (low, high), and positive for relative risks; not {limits!r}."
        )
    return float(low), float(high)


def palette(default: str | Colormap, given: str | Colormap | None) -> Colormap:
    """The colour map that was asked for, or else the default."""
    from matplotlib import colormaps, colors

    chosen = default if given is None else given
    if not isinstance(chosen, colors.Colormap) and not (
        isinstance(chosen, str) and chosen in colormaps
    ):
        raise unknown("colour map", chosen, colormaps)
    return colormaps.get_cmap(chosen)


def _outward(value: float, unit: float, up: bool) -> float:
    """The next whole number of units, where the unit is rounded down to a power of ten."""
    unit = 10.0 ** np.floor(np.log10(unit))
    steps = np.ceil(value / unit - 1e-9) if up else np.floor(value / unit + 1e-9)
    return float(steps * unit) + 0.0


def _round_ends(low: float, high: float, logs: bool, per: float) -> tuple[float, float]:
    """Ends a little further out, at which the legend's numbers are short."""
    if logs:
        least, most = np.exp([low, high]) * per
        ends = _outward(least, least / 3, False), _outward(most, most / 3, True)
        return float(np.log(ends[0] / per)), float(np.log(ends[1] / per))
    low, high, span = low * per, high * per, (high - low) * per
    ticks = _ticks(low - 0.08 * span, high + 0.08 * span, False, (low, high))
    least = ticks[0] if ticks[0] <= low else _outward(low, span / 8, False)
    most = ticks[-1] if ticks[-1] >= high else _outward(high, span / 8, True)
    return least / per, most / per


def _round_half(half: float, relative: bool, per: float) -> float:
    if not relative:
        return _outward(half * per, half * per / 4, True) / per
    return float(np.log(_outward(np.exp(half), np.expm1(half) / 4, True)))


def probabilities(values: Floats, label: str, cmap: str | Colormap | None = None) -> Scale:
    """Classes whose strong colours are kept for probabilities near 0 and 1."""
    from matplotlib import colors

    if np.any(np.abs(values - 0.5) > 0.5 + 1e-9):
        raise InputError("Exceedance probabilities must lie between 0 and 1; check the column.")
    count = len(_CLASS_COLOURS)
    shades = palette(colors.ListedColormap(_CLASS_COLOURS), cmap).resampled(count)
    shades = shades.with_extremes(bad=NO_VALUE)
    return Scale(shades, colors.BoundaryNorm(_CLASSES, count), label, np.array(_CLASSES))


def drawable(values: Floats, scale: Scale) -> Floats:
    """Values pulled in to the ends of the scale, so that a ratio of zero has a colour."""
    return np.clip(values, scale.norm.vmin, scale.norm.vmax)


def _skewed(values: Floats) -> bool:
    low, middle, high = np.quantile(values, [0.01, 0.5, 0.99])
    return bool(values.min() > 0 and high > 10 * low and middle - low < 0.2 * (high - low))


def _reach(values: Floats) -> tuple[float, float]:
    """The range, but for a few values so far out that they would flatten the rest."""
    if not values.size:
        return 0.0, 0.0
    low, high = np.quantile(values, [0.01, 0.99])
    slack = (high - low) / 2 if len(values) >= 100 and high > low else np.inf
    return (
        values.min() if values.min() >= low - slack else low,
        values.max() if values.max() <= high + slack else high,
    )


def _ticks(low: float, high: float, logs: bool, fit: tuple[float, float] | None = None) -> Floats:
    """Round numbers from low to high, at a step that suits those ends or the ends in `fit`."""
    from matplotlib.ticker import MaxNLocator

    if logs:
        decades = 10.0 ** np.arange(np.floor(np.log10(low)), np.log10(high))
        steps = (1, 2, 5) if high < 150 * low else (1, 3) if high < 2000 * low else (1,)
        ticks = np.outer(decades[:: 1 + len(decades) // 8], steps).ravel()
    else:
        ticks = np.asarray(
            MaxNLocator(6, steps=[1, 2, 5, 10], min_n_ticks=3).tick_values(*(fit or (low, high)))
        )
    return ticks[(ticks >= low - 1e-9 * abs(low)) & (ticks <= high + 1e-9 * abs(high))]


def _ratio_ticks(half: float) -> Floats:
    """Round ratios on both sides of 1, given the log of the largest."""
    outer = max((r for r in _RATIOS if np.log(r) <= half), default=np.exp(half))
    inner = min(_RATIOS, key=lambda r: abs(np.log(r) - np.log(outer) / 2))
    above = [inner, outer] if 0.3 * half < np.log(inner) < np.log(outer) - 0.3 * half else [outer]
    digits = max(2, int(np.ceil(-np.log10(np.log(above[0])))))
    below = [float(f"{1 / r:.{digits}g}") for r in reversed(above)]
    return np.array([*(r for r in below if -np.log(r) <= half), 1, *above])


def _apart(scale: Scale, inches: float) -> list[int]:
    """The ticks whose labels stand clear of each other along a bar. The ends always do."""
    at = inches * np.asarray(scale.norm(scale.ticks))
    half = np.array([0.034 * len(label) + 0.03 for label in scale.labels])
    kept, last = [0], len(at) - 1
    for k in range(1, last):
        if all(abs(at[k] - at[other]) >= half[k] + half[other] for other in (kept[-1], last)):
            kept.append(k)
    return [*kept, last]


def legend(
    ax: Axes, scale: Scale, *, below: bool = False, gaps: bool = False, among: Sequence[Axes] = ()
) -> Colorbar:
    """A colour bar of fixed thickness beside or below the map, with a key to missing values.

    If the map is `among` others, the bar stands beside them all.
    """
    from matplotlib.cm import ScalarMappable
    from matplotlib.transforms import Bbox

    from spdegmrf.plot.canvas import PLAIN

    def extent() -> Bbox:
        return Bbox.union([one.bbox for one in among or [ax]])

    drop = 0.5 if ax.axison else 0.36

    def place(*_: object) -> Bbox:
        box, inch = extent(), ax.figure.dpi
        if below:
            length = min(0.88 * box.width, 3 * inch)
            bounds = (box.x0 + (box.width - length) / 2, box.y0 - drop * inch, length, 0.1 * inch)
        else:
            length = min(0.88 * box.height, 2.4 * inch)
            bounds = (box.x1 + 0.12 * inch, box.y0 + (box.height - length) / 2, 0.11 * inch, length)
        return Bbox.from_bounds(*bounds).transformed(ax.figure.transSubfigure.inverted())

    inset = ax.inset_axes((1, 0, 0.03, 1))
    inset.set_axes_locator(place)
    bar = ax.figure.colorbar(
        ScalarMappable(scale.norm, scale.cmap),
        cax=inset,
        orientation="horizontal" if below else "vertical",
        extend=scale.extend,
    )
    ticks, labels = scale.ticks, scale.labels
    ax.apply_aspect()
    if below and not scale.classes:
        kept = _apart(scale, min(0.88 * extent().width / ax.figure.dpi, 3))
        ticks, labels = ticks[kept], [labels[k] for k in kept]
    bar.minorticks_off()
    bar.set_ticks(ticks, labels=labels)
    inset.tick_params(labelsize=7.5, length=2.5, width=0.5, pad=2)
    bar.outline.set_linewidth(0.4)
    room = (extent().width if below else extent().height) / ax.figure.dpi
    label = scale.label.replace(" > ", " >\0")  # A threshold stays on the line of its sign.
    lines = textwrap.wrap(label, max(18, int(16 * room)), max_lines=3, placeholder="…")
    bar.set_label("\n".join(lines).replace("\0", " "), fontsize=8, **PLAIN)
    if gaps:
        ax.annotate(
            "Grey: no value", (1, 0), (0, -19 if ax.axison else -7), xycoords="axes fraction",
            textcoords="offset points", ha="right", va="center", fontsize=7, color="0.35",
        )  # fmt: skip
    return bar
