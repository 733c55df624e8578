"""Posterior summaries as tables."""

from collections.abc import Callable, Hashable, Sequence

import numpy as np
import pandas as pd

from spdegmrf._types import Floats
from spdegmrf.geometry.crs import geometry_of
from spdegmrf.inference.marginals.contract import Marginals

QUANTILES = (0.025, 0.5, 0.975)
_HEADINGS = ["mean", "sd", *(f"q{p:g}" for p in QUANTILES)]
_COLUMNS = pd.Index(_HEADINGS)


def summary_columns(
    marginals: Marginals,
    transform: Callable[[Floats], Floats] | None = None,
    quantiles: Sequence[float] = QUANTILES,
) -> dict[str, Floats]:
    """The mean, sd and quantiles, of the quantities or of an increasing function of them."""
    points = marginals.quantiles(quantiles)
    if transform is None:
        mean, sd = marginals.mean, marginals.sd
    else:
        (mean, sd), points = marginals.moments(transform), transform(points)
    return {"mean": mean, "sd": sd} | {f"q{p:g}": q for p, q in zip(quantiles, points, strict=True)}


def beside(
    columns: dict[str, Floats], rows: pd.DataFrame, keep: Sequence[Hashable] = ()
) -> pd.DataFrame:
    """The columns as a table with the index and geometry of `rows`, and the columns in `keep`."""
    geometry = geometry_of(rows)
    kept: dict[Hashable, object] = {
        k: rows[k].array for k in keep if k not in columns and k != getattr(geometry, "name", None)
    }
    table = pd.DataFrame(dict([*columns.items(), *kept.items()]), index=rows.index, copy=False)
    if geometry is None:
        return table
    import geopandas

    return geopandas.GeoDataFrame(table, geometry=geometry.array)


def stacked(tables: Sequence[dict[str, Floats]], names: Sequence[Hashable]) -> pd.DataFrame:
    """Several sets of summary columns, one below another."""
    rows = [np.column_stack([table[heading] for heading in _HEADINGS]) for table in tables]
    return pd.DataFrame(np.vstack([np.empty((0, 5)), *rows]), list(names), _COLUMNS.copy())
