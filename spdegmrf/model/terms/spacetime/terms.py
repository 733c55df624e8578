"""Any spatial term, repeated or evolving over time, with precision Q_time ⊗ Q_space."""

from dataclasses import KW_ONLY, dataclass, replace
from functools import cached_property
from typing import Self

import pandas as pd
import scipy.sparse as sp
from numpy.typing import ArrayLike

from spdegmrf._checks import refuse_limit
from spdegmrf.errors import InputError, counted, unknown_model
from spdegmrf.geometry.graph import Graph
from spdegmrf.geometry.ids import match_ids
from spdegmrf.model.columns import column
from spdegmrf.model.hyper import Prior
from spdegmrf.model.inspection import traits_of
from spdegmrf.model.precision import Field
from spdegmrf.model.priors import PCSigma, Uniform
from spdegmrf.model.term import (
    Context,
    Effects,
    Term,
    is_term,
    prepared,
    shorthand,
)
from spdegmrf.model.terms.besag import Besag, independent_field
from spdegmrf.model.terms.iid import IID
from spdegmrf.model.terms.spacetime.kronecker import Rebased, unchanged
from spdegmrf.model.terms.spacetime.product import Product, When
from spdegmrf.model.terms.spacetime.times import (
    Times,
    centred_walk,
    independent,
    placed,
    started_walk,
)
from spdegmrf.model.terms.time.correlation import autoregression
from spdegmrf.model.terms.wrapping import require_gaussian
from spdegmrf.model.traits import Role, Traits
from spdegmrf.model.unseen import UnseenPrior

_MOST_TIMES_OF_ORDER_2 = 120
_TYPES = {1: "I", 2: "II", 3: "III", 4: "IV"}


def _copied(space: Term, context: Context, copies: int) -> Term:
    if not is_term(space):
        raise InputError(
            "The first argument must be a spatial term, as in spacetime(besag(zone), year), "
            f"not {space!r}."
        )
    require_gaussian(space)
    return space.prepare(replace(context, copies=context.copies * copies))


@shorthand("replicate")
@dataclass(frozen=True, eq=False)
class Replicate:
    """An independent copy of a term for each level of a column, all with the same parameters.

    Args:
        space: any term.
        by: the column, such as the year or the species.
        levels: its levels; by default, those in the data. One with no data keeps its prior.
    """

    space: Term
    by: str
    _: KW_ONLY
    levels: ArrayLike | None = None

    def prepare(self, context: Context) -> Self:
        levels = IID(self.by, levels=self.levels).prepare(context).levels
        copies = pd.concat([column(t, self.by) for t in context.tables])[
            context.is_observed
        ].nunique()
        return replace(self, space=_copied(self.space, context, copies), levels=levels)

    @cached_property
    def _product(self) -> Product:
        time = independent(len(self._levels))
        return Product(self.space, self.space.field(), time)

    def field(self) -> Field:
        return self._product.field()

    @property
    def _levels(self) -> pd.Index:
        return prepared(self.levels, pd.Index)

    def _locate(self, data: pd.DataFrame) -> When:
        what, among = f"column {self.by!r}", "the replicates (state others in levels= when fitting)"
        return When(match_ids(column(data, self.by), self._levels, what=what, among=among))

    def project(self, data: pd.DataFrame) -> sp.csr_array:
        return self._product.project(data, self._locate(data))

    def unseen(self, data: pd.DataFrame) -> UnseenPrior:
        return self._product.unseen(data, self._locate(data))

    def effects(self) -> Effects:
        return self._product.effects(self._levels)

    def describe(self) -> str:
        levels = counted(len(self._levels), "level")
        return f"{self.space.describe()}; replicated over {levels} of {self.by!r}"

    @property
    def inner(self) -> Term:
        return self.space

    def traits(self) -> Traits:
        return traits_of(self.space).reading({self.by: Role.COPY})


@shorthand("spacetime")
@dataclass(frozen=True, eq=False)
class SpaceTime:
    """A spatial term that evolves. With εₜ independent draws of it, x₁ = ε₁, and then

    - "ar1": xₜ = ρxₜ₋₁ + √(1 − ρ²)·εₜ, so that every xₜ has the spatial term's distribution;
    - "rw1": xₜ = xₜ₋₁ + s·εₜ;
    - "rw2": x₂ = x₁ + s·ε₂, and xₜ = 2xₜ₋₁ − xₜ₋₂ + s·εₜ;
    - "iid": xₜ = εₜ.

    Time 1 is the first with a response, and t counts steps, whether or not they have a field. Any
    other time can be predicted after the fit, from its distribution given those that have one.

    Args:
        space: any term.
        time: a column of numbers, dates or ordered categories. Gaps are allowed.
        model: "ar1", "rw1", "rw2" or "iid".
        correlation: the prior for ρ, or its value; by default, uniform.
        change: the prior for s, or its value; by default, P(s > 1) = 0.05.
        times: further times at which to report the effects, in the gaps or outside the data.
        forecast: a number of further steps at which to report them.
    """

    space: Term
    time: str
    model: str = "ar1"
    _: KW_ONLY
    correlation: Prior | float | None = None
    change: Prior | float | None = None
    times: ArrayLike | Times | None = None
    forecast: int = 0

    @property
    def _times(self) -> Times:
        return prepared(self.times, Times)

    def prepare(self, context: Context) -> Self:
        if self.model not in ("ar1", "rw1", "rw2", "iid"):
            raise unknown_model("model for time", self.model, ("ar1", "rw1", "rw2", "iid"))
        priors = {"correlation": self.correlation, "change": self.change}
        own = {"ar1": "correlation", "iid": None}.get(self.model, "change")
        for name, prior in priors.items():
            if name != own and prior is not None:
                raise InputError(f"The model {self.model!r} has no {name}; leave it out.")
        refuse_limit("correlation", self.correlation, 1, "the spatial term alone")
        refuse_limit("change", self.change, 0, "the spatial term alone")
        if own is not None and priors[own] is None:
            priors[own] = Uniform(-1.0, 1.0) if own == "correlation" else PCSigma(1.0, 0.05)
        times = Times.of(context, self.time, self.times, self.forecast, least=2)
        space = _copied(self.space, context, len(times.observed))
        correlation, change = priors.values()
        return replace(self, space=space, times=times, correlation=correlation, change=change)

    @cached_property
    def _product(self) -> Product:
        space = self.space.field()
        name = "correlation" if self.model == "ar1" else "change"
        while name in (hyper.name for hyper in space.hypers):
            name = f"time_{name}"
        return Product(self.space, space, self._over(self._times, name))

    def _over(self, times: Times, name: str = "time") -> Rebased:
        """The field over these times, whose parameter has this name."""
        if self.model == "iid":
            return independent(len(times.nodes))
        if self.model == "ar1":
            # Over further times only the precision is used, and those may rule out the prior.
            prior = self.correlation if times is self._times else 0.5
            assert prior is not None
            return unchanged(autoregression(times.gaps, name, prior))
        assert self.change is not None
        return unchanged(started_walk(times, int(self.model[-1]), name, self.change))

    def _when(self, data: pd.DataFrame, noted: bool = False) -> When:
        when = placed(self._times, data, self._over, noted, whole_steps=self.model == "ar1")
        in_strides = self._times.core is None and (self._times.gaps != 1).any()
        if when.new and self.model == "rw2" and in_strides:
            raise InputError(
                f"These rows have a {self.time!r} that was not fitted. In a file of format 1 the "
                "walk crosses each gap in one stride, and has no other times; fit the model again."
            )
        return when

    def field(self) -> Field:
        return self._product.field()

    def project(self, data: pd.DataFrame) -> sp.csr_array:
        return self._product.project(data, self._when(data, noted=True))

    def unseen(self, data: pd.DataFrame) -> UnseenPrior:
        return self._product.unseen(data, self._when(data))

    def effects(self) -> Effects:
        return self._product.effects(self._times.labels)

    def describe(self) -> str:
        how = "independent" if self.model == "iid" else f"evolving as {self.model.upper()}"
        return f"{self.space.describe()}; {how} over {self._times.describe()}"

    @property
    def inner(self) -> Term:
        return self.space

    def traits(self) -> Traits:
        return traits_of(self.space).reading({self.time: Role.TIME})


@shorthand("interaction")
@dataclass(frozen=True, eq=False)
class Interaction:
    """What main effects of space and time leave over, in four types (Knorr-Held 2000).

    | Type | In space | In time | Sums to zero |
    |---|---|---|---|
    | 1 | independent | independent | |
    | 2 | independent | a scaled walk | over time, in each region |
    | 3 | the spatial term | independent | as the spatial term does, at each time |
    | 4 | the spatial term | a scaled walk | both ways |

    A walk of order 2 also has no linear trend in any region.

    Args:
        space: a `Besag` term, which gives the regions and the prior for σ. Types 1 and 2 also take
            `IID`, and types 3 and 4 any term.
        time: as for `SpaceTime`.
        type: 1 to 4, or "I" to "IV".
        order: the walk's order, 1 or 2.
        times: as for `SpaceTime`. They take no part in the scaling and the sums.
        forecast: as for `SpaceTime`.
    """

    space: Term
    time: str
    _: KW_ONLY
    type: int | str = 4
    order: int = 1
    times: ArrayLike | Times | None = None
    forecast: int = 0

    @property
    def _times(self) -> Times:
        return prepared(self.times, Times)

    def prepare(self, context: Context) -> Self:
        kind = next((k for k, name in _TYPES.items() if self.type in (k, name)), None)
        if kind is None:
            raise unknown_model("type of interaction", self.type, _TYPES)
        if self.order not in ((1, 2) if kind in (2, 4) else (1,)):
            raise InputError(
                f"order is 1, or 2 for the walks of types 2 and 4, not {self.order!r}."
            )
        times = Times.of(context, self.time, self.times, self.forecast, least=self.order + 1)
        space = _copied(self.space, context, len(times.observed))
        if kind < 3 and not isinstance(space, Besag | IID):
            raise InputError(
                f"A type {kind} interaction is independent in space, and takes only its regions "
                "and its sigma from the first argument; give besag(...) or iid(...) there."
            )
        if self.order == 2 and len(times.nodes) > _MOST_TIMES_OF_ORDER_2:
            raise InputError(
                f"An interaction of order 2 takes at most {_MOST_TIMES_OF_ORDER_2} times, not "
                f"{len(times.nodes):,}; use order=1, or spacetime(..., model='rw2')."
            )
        return replace(self, space=space, type=kind, times=times)

    @cached_property
    def _product(self) -> Product:
        if self.type in (1, 2) and isinstance(self.space, Besag):
            space = independent_field(prepared(self.space.graph, Graph), self.space.sigma)
        else:
            space = self.space.field()
        return Product(self.space, space, self._over(self._times))

    def _over(self, times: Times) -> Rebased:
        if self.type in (1, 3):
            return independent(len(times.nodes))
        return centred_walk(times, self.order)

    def _when(self, data: pd.DataFrame, noted: bool = False) -> When:
        return placed(self._times, data, self._over, noted)

    def field(self) -> Field:
        return self._product.field()

    def project(self, data: pd.DataFrame) -> sp.csr_array:
        return self._product.project(data, self._when(data, noted=True))

    def unseen(self, data: pd.DataFrame) -> UnseenPrior:
        return self._product.unseen(data, self._when(data))

    def effects(self) -> Effects:
        return self._product.effects(self._times.labels)

    def describe(self) -> str:
        space = self.space.describe()
        if self.type in (1, 2) and isinstance(self.space, Besag):
            regions = counted(prepared(self.space.graph, Graph).size, "region")
            space = f"independent effects for {regions}"
        how = f"RW{self.order}" if self.type in (2, 4) else "independent"
        name = _TYPES[int(self.type)]
        return f"type {name} interaction of {space}; {how} over {self._times.describe()}"

    @property
    def inner(self) -> Term:
        return self.space

    def traits(self) -> Traits:
        return traits_of(self.space).reading({self.time: Role.TIME})
