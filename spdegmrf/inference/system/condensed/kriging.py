"""A term that is condensed, and the maps between its field x and its functionals y at one θ."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
import scipy.sparse as sp
from scipy.linalg import lapack

from spdegmrf import linalg
from spdegmrf._types import Floats, Ints
from spdegmrf.inference.system.condensed.places import Functionals
from spdegmrf.model.latent import Component
from spdegmrf.model.precision import ClosedForm, Field, Kronecker, WeightedSum

#: Up to this many times are drawn from their own dense covariance, without the others.
_FEW_TIMES = 64
#: The most values in a temporary array.
_BATCH_ENTRIES = 1_000_000
#: The time of a steady field.
_ONCE = Field(WeightedSum([sp.eye_array(1)], lambda p: [1.0], ClosedForm(lambda p: 0 * p.sum())))


@dataclass(frozen=True)
class Separable:
    """A term as Q_time ⊗ Q_space. A steady one has one time.

    Attributes:
        nodes: its own among the model's.
        time, space: the factors.
        time_params, space_params: theirs among the model's values.
    """

    nodes: slice
    time: Field
    space: Field
    time_params: slice
    space_params: slice

    @classmethod
    def of(cls, part: Component) -> Self:
        precision, own = part.field.precision, part.params
        time, space = _ONCE, part.field
        if isinstance(precision, Kronecker):
            time, space = precision.outer, precision.inner
        cut = own.start + len(space.hypers)
        return cls(part.nodes, time, space, slice(cut, own.stop), slice(own.start, cut))


@dataclass(frozen=True, eq=False)
class Condensed:
    """A term with its functionals, and the analyses of its two factors, by the native back end."""

    term: Separable
    functionals: Functionals

    @cached_property
    def analyses(self) -> tuple[linalg.Analysis, linalg.Analysis]:
        time, space = (part.precision.pattern for part in (self.term.time, self.term.space))
        return linalg.analyse(time), linalg.analyse(space)


@dataclass(frozen=True)
class Residual:
    """What it takes to work out e's covariance at one θ.

    Attributes:
        time, space: the values of Q_time and Q_space.
        K, B: the functionals' covariance, and the kriging weights.
        in_time, in_space: the diagonals of Q_time⁻¹ and of Q_space⁻¹ − BKBᵀ.
    """

    time: Floats
    space: Floats
    K: Floats
    B: Floats
    in_time: Floats
    in_space: Floats


class Kriged:
    """A condensed term at one θ. Its fields have the shape (any, times, nodes or functionals).

    Attributes:
        precision: K⁻¹.
        logdet: log |Q_time ⊗ Q_space| − log |Q_time ⊗ K⁻¹|.
    """

    def __init__(self, condensed: Condensed, values: Floats, threads: int) -> None:
        term, self._functionals = condensed.term, condensed.functionals
        nodes, R = self._functionals.nodes, self._functionals.R
        time = term.time.precision.values(values[term.time_params])
        space = term.space.precision.values(values[term.space_params])
        self._time = condensed.analyses[0].factor(time)
        self._space = condensed.analyses[1].factor(space, threads=threads)

        columns = np.zeros((term.space.size, len(R)))
        columns[nodes] = R.T
        root = self._space.solve_lower(columns)
        K = root.T @ root
        lower, failed = lapack.dpotrf(K, lower=1)
        if failed or not np.isfinite(lower[-1, -1]):
            raise linalg.NotPositiveDefiniteError("A field is singular at the places of the data.")
        whiten = lapack.dtrtri(lower, lower=1)[0]
        self.precision = whiten.T @ whiten
        seen = self._space.solve_upper(root @ whiten.T)
        unseen = self._space.inverse_diagonal() - np.einsum("ij,ij->i", seen, seen)
        self.residual = Residual(
            time, space, K, seen @ whiten, self._time.inverse_diagonal(), np.maximum(unseen, 0.0)
        )
        # These are the prior's own determinants, so that their rounding errors cancel with it.
        in_time = term.time.precision.logdet(values[term.time_params], False)[0]
        in_space = term.space.precision.logdet(values[term.space_params], False)[0]
        in_space += 2 * np.log(np.diag(lower)).sum()
        self.logdet = float((term.space.size - len(R)) * in_time + term.time.size * in_space)

    def restrict(self, force: Floats) -> Floats:
        """Bᵀf: a force on x, as a force on y."""
        return _times(force, self.residual.B)

    def lift(self, y: Floats) -> Floats:
        """By."""
        return _times(y, self.residual.B.T)

    def add_solution(self, force: Floats, restricted: Floats, x: Floats) -> None:
        """x += Cov(e) f, or Q⁻¹(f − RᵀBᵀf), which is zero for a force from the data."""
        functionals, size = self._functionals, force.shape[2]
        if functionals.span(force.reshape(-1, size)):
            return
        rest = force.copy()
        rest[..., functionals.nodes] -= _times(restricted, functionals.R)
        solved = self._space.solve(rest.reshape(-1, size).T).T.reshape(force.shape)
        for own, field in zip(x, solved, strict=True):
            own += self._time.solve(field)

    def colour(self, y: Floats, z: Floats) -> Floats:
        """x given y, from standard normal noise of the same shape as x."""
        count, times, size = z.shape
        in_time = self._time.solve_upper(z.transpose(1, 2, 0).reshape(times, -1))
        return self._given(y, in_time.reshape(times, size, count)).transpose(2, 1, 0)

    def draw(self, y: Floats, nodes: Ints, rng: np.random.Generator) -> Floats:
        """x given y at some of the term's nodes: a row for each, and a column for each draw."""
        (count, T), size = y.shape[:2], len(self.residual.B)
        when, where = np.divmod(nodes, size)
        times = np.flatnonzero(np.bincount(when))
        spots, root = np.searchsorted(times, when), None
        if len(times) <= _FEW_TIMES:
            units = np.zeros((T, len(times)))
            units[times, np.arange(len(times))] = 1.0
            root = np.transpose(np.linalg.qr(self._time.solve_lower(units), mode="r"))
        drawn = T if root is None else len(times)
        out, step = np.empty((len(nodes), count)), max(1, _BATCH_ENTRIES // (drawn * size))
        for low in range(0, count, step):
            some = y[low : low + step, times]
            z = rng.standard_normal((drawn, size * len(some)))
            z = self._time.solve_upper(z)[times] if root is None else root @ z
            out[:, low : low + step] = self._given(some, z.reshape(len(times), size, -1))[
                where, spots
            ]
        return out

    def _given(self, y: Floats, z: Floats) -> Floats:
        """A draw from the prior, kriged to y. z is white in space, and already coloured in time.

        z has the shape (times, nodes, draws), and the result (nodes, times, draws).
        """
        times, size, count = z.shape
        x = self._space.solve_upper(z.transpose(1, 0, 2).reshape(size, -1))
        gap = y.transpose(2, 1, 0).reshape(-1, times * count)
        x += self.residual.B @ (gap - self._functionals.R @ x[self._functionals.nodes])
        return x.reshape(size, times, count)


def _times(stack: Floats, matrix: Floats) -> Floats:
    """A stack of matrices times one, in a single product."""
    return (stack.reshape(-1, len(matrix)) @ matrix).reshape(*stack.shape[:-1], -1)
