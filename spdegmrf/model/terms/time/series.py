"""Processes in discrete time: autoregressions and seasonal variation."""

from collections.abc import Iterable, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
import pandas as pd
import scipy.sparse as sp
from numpy.typing import ArrayLike

from spdegmrf._checks import refuse_limit, whole_number
from spdegmrf._types import Floats
from spdegmrf.errors import InputError
from spdegmrf.gmrf import structures
from spdegmrf.gmrf.scaling import Scaled, multiplied, scaled
from spdegmrf.gmrf.trends import Trend
from spdegmrf.model.hyper import CORRELATION, Hyper, Prior
from spdegmrf.model.precision import Analytic, ClosedForm, Field, WeightedSum
from spdegmrf.model.priors import Uniform
from spdegmrf.model.term import Context, Effects, prepared, require_room, shorthand, sigma_hyper
from spdegmrf.model.terms.intrinsic import intrinsic_effects, intrinsic_field, intrinsic_rows
from spdegmrf.model.terms.time.axis import Axis, Nodes
from spdegmrf.model.terms.time.bridge import Bridged, FractionalSteps
from spdegmrf.model.terms.time.correlation import autoregression
from spdegmrf.model.terms.time.nodes import step_axis
from spdegmrf.model.terms.time.steps import bridged, every_step, new_steps, step_rows
from spdegmrf.model.traits import Role, Traits

_MOST_LAGS = 24


def _filter(partial: Floats) -> Floats:
    """(1, −φ₁, …, −φₚ) from the partial autocorrelations, by the Durbin–Levinson recursion."""
    a = np.ones(1, dtype=partial.dtype)
    for r in partial:
        a = np.append(a, 0)
        a = a - r * a[::-1]
    return a


def _autoregression(n: int, order: int) -> WeightedSum:
    """The stationary AR(p) precision in σ and the partial autocorrelations r, for n > p.

    With a the filter, Q[i, i + k]·σ²Π(1 − r²) = Σⱼ aⱼaⱼ₊ₖ([j ≤ i] − [j ≥ n − i − k]), counting from
    0 (Siddiqui 1958). Each product aⱼaⱼ₊ₖ therefore weights one constant band.
    """
    first, second = np.triu_indices(order + 1)
    bands = []
    for j, k in zip(first, second - first, strict=True):
        i = np.arange(n - k)
        signs = (j <= i).astype(float) - (j >= n - i - k)
        bands.append(sp.coo_array((signs, (i + k, i)), shape=(n, n)))

    def weights(p: Floats) -> ArrayLike:
        a = _filter(p[1:])
        return a[first] * a[second] / (p[0] ** 2 * np.prod(1 - p[1:] ** 2))

    repeats = n - np.arange(1, order + 1)
    logdet = ClosedForm(lambda p: -2 * n * np.log(p[0]) - repeats @ np.log(1 - p[1:] ** 2))
    return WeightedSum(bands, weights, logdet)


def _correlation_prior(given: Prior | float | None) -> Prior | float:
    return Uniform(-1.0, 1.0) if given is None else given


@shorthand("ar1")
@dataclass(frozen=True, eq=False)
class AR1:
    """A stationary first-order autoregression, with Cov(xₛ, xₜ) = σ²ρ^|s − t|.

    Time is counted in the longest equal step that reaches every value of the index.

    Args:
        index: a column of equally spaced numbers or dates, gaps allowed, or ordered categories.
        sigma: the prior for the marginal standard deviation σ, or its value.
        correlation: the prior for ρ, or its value; by default, uniform from −1 to 1.
        nodes: the time points, in place of the default.
        forecast: a number of further steps at which to report the effect.
    """

    index: str
    _: KW_ONLY
    sigma: Prior | float | None = None
    correlation: Prior | float | None = None
    nodes: Nodes = None
    forecast: int = 0

    @property
    def _axis(self) -> Axis:
        return prepared(self.nodes, Axis)

    def prepare(self, context: Context) -> Self:
        refuse_limit("correlation", self.correlation, 1, "rw1()")
        return replace(
            self,
            sigma=context.sigma_prior(self.sigma),
            correlation=_correlation_prior(self.correlation),
            nodes=step_axis(
                context,
                self.index,
                nodes=self.nodes,
                least=2,
                coarsest=True,
                forecast=self.forecast,
            ),
        )

    def field(self) -> Field:
        hypers = (
            sigma_hyper(self.sigma),
            Hyper("correlation", _correlation_prior(self.correlation), 0.5, CORRELATION),
        )
        return Field(_autoregression(self._axis.size, 1), hypers)

    def project(self, data: pd.DataFrame) -> sp.csr_array:
        return step_rows(self._axis, data, whole=False)

    def unseen(self, data: pd.DataFrame) -> Bridged:
        axis = self._axis
        new = new_steps(axis, axis.in_steps(data, whole=False))
        every = np.union1d(np.arange(axis.size), new)
        unit = autoregression(np.diff(every), "correlation", 0.5).precision
        precision = Analytic(
            unit.pattern,
            lambda p: unit.values(p[1:]) / p[0] ** 2,
            lambda p: unit.logdet(p[1:], False)[0] - 2 * len(every) * np.log(p[0]),
        )
        review = None
        if len(between := new[new != np.rint(new)]):
            example = axis.show(axis.nodes[0] + between[0] * axis.steps[0])
            review = FractionalSteps(self.index, example)
        return bridged(replace(self.field(), precision=precision), axis, every, new, None, review)

    def effects(self) -> Effects:
        return self._axis.effects()

    def traits(self) -> Traits:
        return Traits({self.index: Role.AXIS})

    def describe(self) -> str:
        return f"first-order autoregression on {self._axis.describe()}"


@shorthand("ar")
@dataclass(frozen=True, eq=False)
class AR:
    """A stationary autoregression of any order, in terms of its partial autocorrelations.

    Any values between −1 and 1 give a stationary process (Barndorff-Nielsen & Schou 1973). They are
    reported as `partial1`, `partial2` and so on.

    Args:
        index: as in `AR1`.
        order: the number of lags.
        sigma: the prior for the marginal standard deviation, or its value.
        partial: a prior or a value for each lag, or one for all; by default, uniform.
        nodes: the time points, in place of the default.
        forecast: a number of further steps at which to report the effect.
    """

    index: str
    order: int = 2
    _: KW_ONLY
    sigma: Prior | float | None = None
    partial: Prior | float | Sequence[Prior | float] | None = None
    nodes: Nodes = None
    forecast: int = 0

    @property
    def _axis(self) -> Axis:
        return prepared(self.nodes, Axis)

    def prepare(self, context: Context) -> Self:
        order = whole_number("An autoregression's order", self.order)
        if order > _MOST_LAGS:
            raise InputError(f"The order is at most {_MOST_LAGS}; for long cycles use seasonal().")
        partial = self._partials
        if len(partial) != order:
            raise InputError(
                f"partial has {len(partial)} entries; give one, or {order}: one a lag."
            )
        return replace(
            self,
            sigma=context.sigma_prior(self.sigma),
            partial=partial,
            nodes=step_axis(
                context,
                self.index,
                nodes=self.nodes,
                least=order + 1,
                coarsest=True,
                forecast=self.forecast,
            ),
        )

    @property
    def _partials(self) -> tuple[Prior | float, ...]:
        given = self.partial
        each = given if isinstance(given, Iterable) else [given] * int(self.order)
        return tuple(map(_correlation_prior, each))

    def field(self) -> Field:
        partial = [
            Hyper(f"partial{lag}", prior, 0.5 if lag == 1 else 0.0, CORRELATION)
            for lag, prior in enumerate(self._partials, 1)
        ]
        precision = _autoregression(self._axis.size, self.order)
        return Field(precision, (sigma_hyper(self.sigma), *partial))

    def project(self, data: pd.DataFrame) -> sp.csr_array:
        return step_rows(self._axis, data, whole=True)

    def unseen(self, data: pd.DataFrame) -> Bridged:
        every, new = every_step(self._axis, data)
        longer = replace(self.field(), precision=_autoregression(len(every), self.order))
        return bridged(longer, self._axis, every, new)

    def effects(self) -> Effects:
        return self._axis.effects()

    def traits(self) -> Traits:
        return Traits({self.index: Role.AXIS})

    def describe(self) -> str:
        return f"autoregression of order {self.order} on {self._axis.describe()}"


@shorthand("seasonal")
@dataclass(frozen=True, eq=False)
class Seasonal:
    """A seasonal pattern that drifts: sums over one period are independent (Rue & Held 2005).

    The pattern that repeats exactly has a flat prior. σ² is the geometric mean variance of the
    departure from it, over the steps that span the data.

    Args:
        index: as in `AR1`, except that whole numbers always step by 1.
        period: the number of steps in a cycle, such as 12 for months.
        sigma: the prior for σ, or its value.
        nodes: the time points, in place of the default.
        forecast: a number of further steps at which to report the effect.
    """

    index: str
    period: int | None = None
    _: KW_ONLY
    sigma: Prior | float | None = None
    nodes: Nodes = None
    forecast: int = 0

    @property
    def _axis(self) -> Axis:
        return prepared(self.nodes, Axis)

    def prepare(self, context: Context) -> Self:
        period = whole_number("A seasonal term's period (12 for monthly data)", self.period, 2)
        axis = step_axis(
            context,
            self.index,
            nodes=self.nodes,
            least=period + 1,
            coarsest=False,
            forecast=self.forecast,
        )
        what = f"{axis.size:,} times with a period of {period:,}"
        require_room(axis.size, what, "Use coarser times, or a cyclic rw2().", 200 * period)
        return replace(self, sigma=context.sigma_prior(self.sigma), nodes=axis)

    @cached_property
    def _trend(self) -> Trend:
        assert self.period is not None
        patterns = np.vstack([np.eye(self.period - 1), -np.ones(self.period - 1)])
        seasons = np.arange(self._axis.size) % self.period
        return Trend.of(patterns[seasons], np.arange(self.period - 1))

    @cached_property
    def _scaled(self) -> Scaled:
        assert self.period is not None
        vectors, core = self._trend.vectors, self._axis.core
        whole = scaled(structures.seasonal(self._axis.size, self.period), vectors)
        if core is not None and len(core) < self._axis.size:
            own = scaled(structures.seasonal(len(core), self.period), vectors[core])
            whole = multiplied(whole, own.structure[0, 0] / whole.structure[0, 0])
        return whole

    def field(self) -> Field:
        return intrinsic_field(self._scaled, self.sigma, self._trend)

    def project(self, data: pd.DataFrame) -> sp.csr_array:
        A, size = step_rows(self._axis, data, whole=True), self._axis.size
        seen = intrinsic_rows(A[:, :size], self._trend)
        return seen if A.shape[1] == size else sp.hstack([seen, A[:, size:]], format="csr")

    def unseen(self, data: pd.DataFrame) -> Bridged:
        assert self.period is not None
        every, new = every_step(self._axis, data)
        R, rate = structures.seasonal(len(every), self.period), self._scaled.structure[0, 0]
        precision = WeightedSum([R * (rate / R[0, 0])], lambda p: [p[0] ** -2])
        longer = Field(precision, (sigma_hyper(self.sigma),))
        return bridged(longer, self._axis, every, new, self._trend.T)

    def effects(self) -> Effects:
        return intrinsic_effects(self._axis.effects(), self._trend)

    def traits(self) -> Traits:
        return Traits({self.index: Role.AXIS})

    def describe(self) -> str:
        return f"seasonal variation every {self.period} steps on {self._axis.describe()}"
