"""Random intercepts and slopes that are correlated."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd
import scipy.sparse as sp

from spdegmrf._types import Floats, Ints
from spdegmrf.errors import InputError, listed, note, unknown, warn
from spdegmrf.model.columns import numbers
from spdegmrf.model.hyper import Prior
from spdegmrf.model.inspection import traits_of, unseen_prior
from spdegmrf.model.precision import Field, Precision, jacobian
from spdegmrf.model.term import (
    Context,
    Effects,
    Term,
    is_term,
    require_room,
    shorthand,
    sigma_hyper,
)
from spdegmrf.model.terms.correlations import between
from spdegmrf.model.terms.regions import repeated_labels
from spdegmrf.model.terms.spacetime.kronecker import kronecker, unchanged
from spdegmrf.model.terms.spacetime.new_levels import over_time
from spdegmrf.model.terms.wrapping import require_gaussian
from spdegmrf.model.traits import Role, Traits
from spdegmrf.model.unseen import Dependent, UnseenPrior, dependent

_MOST_SLOPES = 4
#: A covariate whose mean is more sds than this from zero has no data near its intercept.
_FAR_FROM_ZERO = 4.0


@shorthand("correlated")
@dataclass(frozen=True, eq=False)
class Correlated:
    """An intercept and slopes that vary together: row i gets f₀(i) + Σₖ zᵢₖ·fₖ(i).

    ``correlated(iid(school), by=age)`` is lme4's ``(1 + age | school)``. Each f is a copy of the
    term, which may as well be spatial, with a σ of its own. They have mean zero, so put the
    covariates in the formula too. The intercept is the effect where every covariate is zero.
    ``fit.plot(name, at={"coefficient": "age"})`` draws one slope on a scale of its own.

    Args:
        term: any term with a ``sigma``, which is that of the intercepts.
        by: the column z, or a list of up to four.
        sigma: the prior for the slopes' σ, or its value; or a dict by column. The default is the
            usual one, divided by the covariate's root mean square.
        correlation: the prior for every partial correlation, or their value, as in `MCAR`.
    """

    term: Term
    by: str | Sequence[str] | None = None
    _: KW_ONLY
    sigma: Any = None
    correlation: Prior | float | None = None

    @property
    def _names(self) -> tuple[str, ...]:
        return (self.by,) if isinstance(self.by, str) else tuple(self.by or ())

    def prepare(self, context: Context) -> Self:
        names = self._names
        if not (is_term(self.term) and 1 <= len(names) == len(set(names)) <= _MOST_SLOPES):
            raise InputError(
                f"correlated needs a term and 1 to {_MOST_SLOPES} different columns, "
                "as in correlated(iid(school), by=age)."
            )
        require_gaussian(self.term)
        given = self.sigma if isinstance(self.sigma, dict) else dict.fromkeys(names, self.sigma)
        for name in given.keys() - set(names):
            raise unknown("slope", name, names)
        sigma = {}
        for name in names:
            z = np.concatenate([numbers(table, name) for table in context.tables])
            per_unit = replace(context, scale=context.scale / _size(name, z[context.is_observed]))
            sigma[name] = per_unit.sigma_prior(given.get(name))
        note(
            f"The slopes of {listed(names)} are centred on zero; "
            "an average slope is fitted only for a covariate that is also in the formula."
        )
        term = self.term.prepare(replace(context, copies=context.copies * (len(names) + 1)))
        return replace(self, term=term, by=names, sigma=sigma)

    @cached_property
    def _inner(self) -> Field:
        return self.term.field()

    @cached_property
    def _ratios(self) -> "_Ratios":
        names = [hyper.name for hyper in self._inner.hypers]
        if "sigma" not in names:
            raise InputError("correlated needs a term that has a sigma, for its intercepts.")
        return _Ratios(names.index("sigma"), len(names), len(self._names))

    @cached_property
    def _between(self) -> Field:
        slopes = [sigma_hyper(prior, f"sigma[{name}]") for name, prior in self.sigma.items()]
        return between(("Intercept", *self._names), [sigma_hyper(1.0), *slopes], self.correlation)

    def field(self) -> Field:
        copies = self._between.size
        require_room(copies * self._inner.size, f"{copies} copies of a term", "Use fewer slopes.")
        product = kronecker(self._between, self._inner)
        hypers = (*self._inner.hypers, *self._between.hypers[1:])
        return replace(
            product, precision=_Precision(product.precision, self._ratios), hypers=hypers
        )

    def project(self, data: pd.DataFrame) -> sp.csr_array:
        A, known = sp.csr_array(self.term.project(data), dtype=float), self._inner.size
        each = [A, *(sp.diags_array(numbers(data, name)) @ A for name in self._names)]
        pieces = [own[:, :known] for own in each] + [own[:, known:] for own in each]
        return sp.csr_array(sp.hstack(pieces, format="csr"))

    def unseen(self, data: pd.DataFrame) -> UnseenPrior:
        size = self.term.project(data).shape[1] - self._inner.size
        return self._copied(unseen_prior(self.term, self._inner, data, size), size)

    def _copied(self, prior: UnseenPrior, size: int) -> UnseenPrior:
        copies, levels = np.divmod(np.arange(self._between.size * size), size)
        same = sp.eye_array(self._inner.size, format="csr")
        product = over_time(unchanged(self._between), prior, same, copies, levels)
        if dependent(product):
            return _DependentUnseen(product, self._ratios)
        return _Unseen(product, self._ratios)

    def effects(self) -> Effects:
        own, eye = self.term.effects(), sp.eye_array(self._between.size)
        names = pd.Index(["Intercept", *self._names], name="coefficient")
        effects = Effects(
            sp.csr_array(sp.kron(eye, own.matrix, format="csr")), repeated_labels(names, own.labels)
        )
        if own.unseen is None:
            return effects
        loadings, prior = own.unseen
        repeated = sp.csr_array(sp.kron(eye, loadings, format="csr"))
        return replace(effects, unseen=(repeated, self._copied(prior, loadings.shape[1])))

    def describe(self) -> str:
        return (
            f"correlated intercepts and slopes of {listed(self._names)}, as {self.term.describe()}"
        )

    @property
    def inner(self) -> Term:
        return self.term

    def traits(self) -> Traits:
        return traits_of(self.term).reading(dict.fromkeys(self._names, Role.MULTIPLIER))


def _size(name: str, z: Floats) -> float:
    """A covariate's root mean square, once it is known to be usable."""
    if np.ptp(z) == 0:
        raise InputError(f"{name!r} is constant, so it can have no slope beside an intercept.")
    if abs(z.mean()) > _FAR_FROM_ZERO * z.std():
        warn(
            f"The intercepts are effects at {name} = 0, far from its values about {z.mean():.4g}, "
            f"where their prior holds the slopes near zero. Write by=center({name})."
        )
    return float(np.sqrt(np.mean(z * z)))


@dataclass(frozen=True)
class _Ratios:
    """From the term's parameters to the product's, where each σ is a ratio to the intercepts'.

    The first `inner` are the inner term's, with its σ at `sigma`. The σ of the `slopes` follow.
    """

    sigma: int
    inner: int
    slopes: int

    def __call__(self, params: Floats) -> Floats:
        own, sigmas, correlations = np.split(params, [self.inner, self.inner + self.slopes])
        return np.concatenate([own, [1.0], sigmas / params[self.sigma], correlations])


@dataclass(frozen=True)
class _Precision:
    product: Precision
    ratios: _Ratios

    @property
    def pattern(self) -> sp.csc_array:
        return self.product.pattern

    def values(self, params: Floats) -> Floats:
        return self.product.values(self.ratios(params))

    def derivatives(self, params: Floats, weights: Floats) -> Floats:
        return jacobian(self.ratios, params) @ self.product.derivatives(
            self.ratios(params), weights
        )

    def logdet(self, params: Floats, gradient: bool) -> tuple[float, Floats | None]:
        value, slopes = self.product.logdet(self.ratios(params), gradient)
        return value, None if slopes is None else jacobian(self.ratios, params) @ slopes


@dataclass(frozen=True)
class _Unseen:
    product: UnseenPrior
    ratios: _Ratios

    def covariance(self, params: Floats, i: Ints, j: Ints) -> Floats:
        return self.product.covariance(self.ratios(params), i, j)

    def draw(self, params: Floats, count: int, rng: np.random.Generator) -> Floats:
        return self.product.draw(self.ratios(params), count, rng)

    def take(self, values: Ints) -> Self:
        return replace(self, product=self.product.take(values))


@dataclass(frozen=True)
class _DependentUnseen(_Unseen):
    product: Dependent

    @property
    def links(self) -> sp.csr_array:
        return self.product.links

    def regression(self, params: Floats) -> sp.csr_array:
        return self.product.regression(self.ratios(params))

    def review(self, params: Floats, weights: Floats) -> None:
        self.product.review(np.array([self.ratios(row) for row in params]), weights)
