"""What was observed in each row of a likelihood."""

from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass, fields, replace
from functools import cached_property
from typing import Any, Self, TypeVar, cast

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.special import gammaln

from spdegmrf._types import Bools, Floats, Ints

#: The columns that are all ones if they are not given, and those that are then None.
SIZES = ("exposure", "trials", "event")
OPTIONAL = ("weights", "lower", "upper", "entry", "se", "dispersion")
#: Weighted rows are written out in full, for default priors, up to this many.
_MOST_COPIES = 200_000

_T = TypeVar("_T")


@dataclass(frozen=True)
class Response:
    """Observed values, none missing. A size that the user did not give is all ones.

    A family never reads `weights`, `lower`, `upper` or `entry`: `Recorded` applies them to it.

    Attributes:
        y: the outcome; for survival data, the time. In a bounded row, a value within the bounds.
        exposure: multiplies the mean of a count. It is not part of η.
        trials: the number of binomial trials.
        event: 1 where a survival time ended in the event, 0 where it was censored.
        ids: the rows' labels, for messages.
        weights: how many times each row counts.
        lower, upper: the inclusive bounds of a bounded row, infinite at an open end. Both are NaN
            in the other rows.
        entry: the time from which a row was watched. It is in the data only because y is later.
        se: the known standard error of y.
        dispersion: a row of covariates for each row's dispersion.
    """

    y: Floats
    exposure: Floats
    trials: Floats
    event: Floats
    ids: NDArray[Any]
    _: KW_ONLY
    weights: Floats | None = None
    lower: Floats | None = None
    upper: Floats | None = None
    entry: Floats | None = None
    se: Floats | None = None
    dispersion: Floats | None = None

    @classmethod
    def of(
        cls, y: ArrayLike, *, ids: ArrayLike | None = None, **columns: Floats | float | None
    ) -> Self:
        """A response from y and any other columns, each perhaps one number for all rows."""
        y = np.asarray(y, dtype=float)
        given = dict.fromkeys(SIZES, 1.0) | {k: v for k, v in columns.items() if v is not None}
        full = {
            k: np.array(v, float) if np.ndim(v) else np.full(len(y), v, float)
            for k, v in given.items()
        }
        return cls(y, ids=np.arange(len(y)) if ids is None else np.asarray(ids), **full)

    def __len__(self) -> int:
        return len(self.y)

    @property
    def columns(self) -> dict[str, NDArray[Any]]:
        """The fields that are not None, by name."""
        found = {field.name: vars(self)[field.name] for field in fields(self)}
        return {name: values for name, values in found.items() if values is not None}

    def take(self, rows: Ints | slice) -> Self:
        return type(self)(**{name: values[rows] for name, values in self.columns.items()})

    @cached_property
    def bounded(self) -> Bools:
        """The rows of which only bounds are known."""
        return np.zeros(len(self), dtype=bool) if self.lower is None else ~np.isnan(self.lower)

    @cached_property
    def copies(self) -> Floats:
        """The weights, or ones."""
        return np.ones(len(self)) if self.weights is None else self.weights

    @cached_property
    def share(self) -> Floats:
        """How much of each row goes when one observation is left out: a copy, or all there is."""
        return 1 / np.maximum(self.copies, 1)

    @cached_property
    def single(self) -> Self:
        """One copy of each row."""
        return self if self.weights is None else replace(self, weights=None)

    @cached_property
    def exact(self) -> Self:
        """One copy of each row, as if `y` were known in all of them."""
        return replace(self, weights=None, lower=None, upper=None)

    @cached_property
    def repeats(self) -> Ints:
        """The position of each row, as often as its weight says.

        With weights that are not whole, or very large, each is there at least once and otherwise
        in proportion. That serves for default priors, and never enters the likelihood.
        """
        counts = self.copies * min(1.0, _MOST_COPIES / max(self.copies.sum(), 1.0))
        return np.repeat(np.arange(len(self)), np.maximum(np.rint(counts), 1).astype(np.int64))

    @cached_property
    def written_out(self) -> Self:
        """The rows of `repeats`, without weights."""
        return self if self.weights is None else self.single.take(self.repeats)

    def kept(self, make: Callable[[Self], _T]) -> _T:
        """`make(self)`, worked out only once for these rows."""
        if make not in self._kept:
            self._kept[make] = make(self)
        return cast("_T", self._kept[make])

    @cached_property
    def _kept(self) -> dict[object, object]:
        return {}

    @cached_property
    def log_factorial(self) -> Floats:
        """log y!"""
        return gammaln(self.y + 1)

    @cached_property
    def log_choose(self) -> Floats:
        """The log of the binomial coefficient."""
        found, mixed = np.zeros(self.y.shape), (self.y != 0) & (self.y != self.trials)
        y, n = self.y[mixed], np.broadcast_to(self.trials, mixed.shape)[mixed]
        found[mixed] = gammaln(n + 1) - gammaln(y + 1) - gammaln(n - y + 1)
        return found
