"""The contract of an observation block: whatever the data were, they come down to rows."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, Protocol, runtime_checkable

import numpy as np
import pandas as pd

from spdegmrf._types import Floats, Ints
from spdegmrf.errors import note
from spdegmrf.model.family import Family, Response
from spdegmrf.model.formula.coefficients import FixedPrior
from spdegmrf.model.latent import Aggregation
from spdegmrf.model.periods import Periods
from spdegmrf.model.term import Term

Covariates = Mapping[str, Callable[[Any], Any]]


@dataclass(frozen=True, eq=False)
class Layout:
    """One block of observations, as rows.

    Attributes:
        formula: the formula, whose right-hand side is evaluated on the rows.
        family: the likelihood, prepared.
        response: an entry for each factor of the likelihood.
        output_rows: the rows that the user sees in `linear_predictor` and `predict()`.
        units: for each factor, the row of `output_rows` to which it belongs, or −1 for none.
        table: the rows at which the likelihood needs η. None means `output_rows.iloc[units]`.
            If the layout is `split`, it has only the columns that `own_terms` read.
        aggregation: how runs of `table`'s rows are summed into each output row, if they are.
        own_terms: terms that the block brings, such as a baseline hazard. They enter the
            likelihood, but not the output rows' predictors.
        covariates: functions, such as rasters, that give a column for any layer that lacks it.
        boundary: the study area, if the block has one.
        relative: whether the response scale is a ratio to be read against 1.
        cell: the spacing of `table`'s rows, if they are the points of an integration rule.
        size_columns: the output rows' column that gave the "exposure" or "trials", if one did.
        pieces: if the layout is `split`, the run of `table`'s rows that each factor sums, if any
            has several.
        behind: for the positive part of a hurdle, the name of its presence part.
        periods: for a point pattern in space and time, those over which it is integrated.
    """

    formula: str
    family: Family
    response: Response
    output_rows: pd.DataFrame
    units: Ints
    table: pd.DataFrame | None = None
    aggregation: Aggregation | None = None
    own_terms: dict[str, Term] = field(default_factory=dict)
    covariates: dict[str, Callable[[Any], Any]] = field(default_factory=dict)
    boundary: Any = None
    relative: bool = False
    cell: float | None = None
    size_columns: dict[str, str] = field(default_factory=dict)
    behind: str | None = None
    pieces: Aggregation | None = None
    periods: Periods | None = None

    @property
    def split(self) -> bool:
        """Whether the factors are pieces of the output rows, which differ only in `own_terms`."""
        return self.table is not None and self.aggregation is None and self.cell is None

    @property
    def rows(self) -> pd.DataFrame:
        """The rows on which the formula is evaluated, and which fix its transforms."""
        return self.output_rows if self.table is None or self.split else self.table

    @property
    def spread(self) -> float:
        """The scale on which the predictor varies: 1 for a logarithm or a logit."""
        return self.family.location_scale(self.response.written_out)[1]

    @property
    def fitted(self) -> Ints | slice:
        """Those of `rows` that bear on the likelihood, each as often as its weight says."""
        if self.rows is not self.output_rows:
            return slice(None)
        if self.response.weights is None and (self.units[1:] > self.units[:-1]).all():
            return self.units
        units, first = np.unique(self.units, return_index=True)
        return units if self.response.weights is None else units[self.response.take(first).repeats]

    def level(self, offset: Floats, aggregation: Aggregation | None) -> float:
        """What must be added to these offsets to bring the predictor to the data's level."""
        offset = offset if aggregation is None else aggregation.aggregate(offset)[0]
        return float(self.family.location_scale(self.response.written_out)[0] - offset.mean())


@runtime_checkable
class Splitting(Protocol):
    """A family that turns each observation into several factors of the likelihood."""

    def lay_out(self, layout: Layout) -> Layout:
        """The layout of those factors, from that of the observations."""


@runtime_checkable
class ObservationBlock(Protocol):
    """What `fit` accepts in place of a formula and a table."""

    @property
    def terms(self) -> Mapping[str, Any] | None:
        """Terms by name, each perhaps `Scaled`."""

    @property
    def fixed_prior(self) -> FixedPrior:
        """The prior of this block's coefficients."""

    def layout(self) -> Layout:
        """Check the data, and lay them out."""


def with_covariates(data: pd.DataFrame, covariates: Covariates | None) -> pd.DataFrame:
    """The table, with a column from each function whose name it does not already have."""
    for name in covariates or ():
        if name in data.columns:
            note(f"{name!r} is taken from the table, which has it, and not from its raster.")
    wanted = {name: f for name, f in (covariates or {}).items() if name not in data.columns}
    return data.assign(**{name: f(data) for name, f in wanted.items()}) if wanted else data
