"""The times of a space-time term, and the precisions that link them."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd
import scipy.sparse as sp
from numpy.typing import ArrayLike

from spdegmrf._types import Floats, Ints
from spdegmrf.errors import InputError, counted, listed, note
from spdegmrf.gmrf import structures, walks
from spdegmrf.model.columns import column
from spdegmrf.model.hyper import Prior
from spdegmrf.model.precision import ClosedForm, Field, WeightedSum
from spdegmrf.model.term import Context, sigma_hyper
from spdegmrf.model.terms.spacetime.kronecker import Rebased, unchanged
from spdegmrf.model.terms.spacetime.product import When
from spdegmrf.model.terms.time.bridge import Bridge, FractionalSteps, Review, require_few
from spdegmrf.model.terms.time.calendar import Calendar
from spdegmrf.model.terms.time.nodes import check_forecast, distinct_values

MOST_TIMES = 5_000
#: Times that differ by less than this share of a step are one.
_SAME = 1e-6


@dataclass(frozen=True, eq=False)
class Times:
    """The times that have a field. Others have none, and cost nothing until predicted.

    Attributes:
        index: the column.
        calendar: how its values are counted.
        nodes: the times, increasing.
        step: the unit of time in the parameters. It comes from the observed rows alone.
        core: the positions of the times that have an observed row. The field at those is the
            same whichever others there are. A format 1 file has None: there all times count,
            and a second-order walk crosses a gap in one stride.
    """

    index: str
    calendar: Calendar
    nodes: Floats
    step: float
    core: Ints | None = None

    @classmethod
    def of(
        cls,
        context: Context,
        index: str,
        extra: "ArrayLike | Times | None",
        forecast: int,
        least: int,
    ) -> "Times":
        """The times in the data, those in `extra`, and `forecast` steps after the last of all."""
        if isinstance(extra, Times):
            return extra
        calendar, seen, stated = distinct_values(context, index, least)
        check_forecast(forecast, index, calendar)
        seen = _distinct(seen)
        if not least <= len(seen) <= MOST_TIMES:
            raise InputError(
                f"{index!r} has {counted(len(seen), 'distinct value')}, and this term, which has "
                f"a field for each, takes {least} to {MOST_TIMES:,}."
            )
        gaps, whole = np.diff(seen), (seen == np.rint(seen)).all() and np.ptp(seen) < 2**53
        step = float(np.gcd.reduce(gaps.astype(np.int64)) if whole else gaps.min())
        if extra is not None:
            one = isinstance(extra, str)
            named = pd.Series([*extra] if isinstance(extra, Iterable) and not one else [extra])
            stated = np.append(stated, calendar.count(column(named.to_frame("times"), "times")))
        later = stated.max() + step * np.arange(1, int(forecast) + 1)
        nodes = _distinct(np.append(stated, later))
        if len(nodes) > 2 * MOST_TIMES:
            raise InputError(
                f"{len(nodes):,} values of {index!r} are to be predicted, each with a field of its "
                f"own; state at most {2 * MOST_TIMES:,}."
            )
        return cls(index, calendar, nodes, step, _nearest(nodes, seen))

    @property
    def observed(self) -> Ints:
        """The positions of the times on which the field starts, or is centred and scaled."""
        return np.arange(len(self.nodes)) if self.core is None else self.core

    @property
    def in_steps(self) -> Floats:
        """The times, in steps since the first that is observed."""
        t = np.append(0.0, np.cumsum(self.gaps))
        return t - t[self.observed[0]]

    @property
    def gaps(self) -> Floats:
        """The intervals between the times, in steps."""
        gaps = np.diff(self.nodes) / self.step
        return np.rint(gaps) if np.allclose(gaps, np.rint(gaps), rtol=1e-6, atol=0) else gaps

    @property
    def labels(self) -> pd.Index:
        return self.calendar.labels(self.nodes, self.index)

    def locate(self, data: pd.DataFrame) -> tuple[Ints, Floats]:
        """The position of each row's time among the nodes and then the new times; and those."""
        t = self.calendar.count(column(data, self.index))
        positions = _nearest(self.nodes, t)
        absent = np.abs(t - self.nodes[positions]) > _SAME * self.step
        new = np.unique(t[absent])
        new = new[np.diff(new, prepend=-np.inf) > _SAME * self.step]
        positions[absent] = len(self.nodes) + _nearest(new, t[absent])
        return positions, new

    def describe(self) -> str:
        unit = f" {self.calendar.unit}{'s' * (self.step != 1)}" if self.calendar.dated else ""
        return (
            f"{len(self.nodes):,} values of {self.index!r} from {self._show(self.nodes[0])} to "
            f"{self._show(self.nodes[-1])}, a step being {self.step:.6g}{unit}"
        )

    def _show(self, t: float) -> str:
        return self.calendar.show(t)


def placed(
    times: Times,
    data: pd.DataFrame,
    over: Callable[[Times], Rebased],
    noted: bool,
    whole_steps: bool = False,
) -> When:
    """Where rows lie in time.

    Args:
        times: the fitted times.
        data: the rows.
        over: the field over any times. More times must leave it as it is at the others.
        noted: whether to say so if some times are new.
        whole_steps: whether a negative last parameter leaves it undefined between steps.
    """
    positions, new = times.locate(data)
    if not len(new):
        return When(positions)
    require_few(len(new), times.index)
    if noted:
        rows = counted(int((positions >= len(times.nodes)).sum()), "row or cell", "rows or cells")
        note(
            f"For {rows}, {times.index!r} is not among the fitted times "
            f"({listed([times.calendar.show(t) for t in new[:7]])}). The field there follows "
            "from its model in time, and is less certain the further it is from them."
        )
    steps, review = (new - times.nodes[0]) / times.step, None
    if whole_steps and len(between := new[np.abs(steps - np.rint(steps)) > _SAME]):
        review = FractionalSteps(times.index, times.calendar.show(between[0]))
    return When(positions, len(new), partial(_extended, times, new, over, review))


def _extended(
    times: Times, new: Floats, over: Callable[[Times], Rebased], review: Review | None
) -> tuple[Rebased, Bridge]:
    """The field over the fitted times and then the new, and the bridge from those to these.

    In any basis each new time brings one node of its own, on which no fitted time loads.
    """
    nodes = np.union1d(times.nodes, new)
    fitted, added = np.searchsorted(nodes, times.nodes), np.searchsorted(nodes, new)
    whole = over(replace(times, nodes=nodes, core=fitted[times.observed]))
    known = np.flatnonzero(abs(whole.basis[fitted]).sum(axis=0))
    bridge = Bridge(whole.field, known, whole.basis[added], review=review)
    return replace(whole, basis=whole.basis[np.append(fitted, added)]), bridge


def _nearest(nodes: Floats, t: Floats) -> Ints:
    return np.searchsorted((nodes[1:] + nodes[:-1]) / 2, t)


def _distinct(t: Floats) -> Floats:
    """The sorted values, with those that differ only by rounding taken as one."""
    t = np.unique(t)
    return t[np.append(True, np.diff(t) > 1e-9 * np.ptp(t))] if len(t) else t


def constant(matrix: sp.sparray, logdet: float) -> Field:
    """A proper field with no parameters."""
    return Field(WeightedSum([matrix], lambda p: [1.0], ClosedForm(lambda p: logdet)))


def independent(count: int) -> Rebased:
    return unchanged(constant(sp.eye_array(count), 0.0))


def started_walk(times: Times, order: int, name: str, prior: Prior | float) -> Field:
    """A walk that is N(0, 1) at the first observed time, with shocks of sd s a step either way.

    Of order 1 the shocks are the changes. Of order 2 they are the first slope, and then the
    changes of slope.
    """
    t, origin = times.in_steps, times.observed[0]
    if order == 1:
        shocks, log_unit = structures.rw1(t), -np.log(times.gaps).sum()
    else:
        shocks, log_unit = _in_strides(t) if times.core is None else _step_by_step(t)
    first = sp.coo_array(([1.0], ([origin], [origin])), shape=shocks.shape)
    logdet = ClosedForm(lambda p: log_unit - 2 * (len(t) - 1) * np.log(p[0]))
    precision = WeightedSum([first, shocks], lambda p: [1.0, p[0] ** -2], logdet)
    return Field(precision, (sigma_hyper(prior, name),))


def _difference(size: int, a: int, b: int) -> sp.csr_array:
    """R with xᵀRx = (x[a] − x[b])²."""
    row = sp.csr_array(([1.0, -1.0], ([0, 0], [a, b])), shape=(1, size))
    return row.T @ row


def _step_by_step(t: Floats) -> tuple[sp.csc_array, float]:
    """The structure of a second-order walk's shocks, and its log determinant given x at time 0.

    The first slope is x₁ − x₀. If time 1 has no field, it is put in and then integrated out.
    """
    missing = np.abs(t - 1).min() > 1e-6
    every = np.union1d(t, [1.0]) if missing else t
    zero, one = _nearest(every, np.array([0.0, 1.0]))
    R, log_unit = _difference(len(every), zero, one), -2 * np.log(np.diff(every)).sum()
    if len(every) > 2:
        bends, log_covariance = walks.sampled_rw2(every)
        R, log_unit = R + bends, log_unit - log_covariance
    if missing:
        kept = np.delete(np.arange(len(every)), one)
        links, pivot = R[[one]][:, kept], R[one, one]
        R, log_unit = R[kept][:, kept] - links.T @ links / pivot, log_unit - np.log(pivot)
    return sp.csc_array(R), float(log_unit)


def _in_strides(t: Floats) -> tuple[sp.csc_array, float]:
    """The same, for a walk whose slope changes only at these times."""
    gaps = np.diff(t)
    R = _difference(len(t), 0, 1) / gaps[0] ** 2
    log_unit = -2 * np.log(gaps).sum() - np.log((gaps[1:] + gaps[:-1]) / 2).sum()
    return sp.csc_array(R + structures.rw2(t) if len(t) > 2 else R), float(log_unit)


def centred_walk(times: Times, order: int) -> Rebased:
    """A scaled intrinsic walk, orthogonal over the observed times to constants and, if of order 2,
    to lines. At the other times it has its distribution given those.

    Divided differences of that order span exactly those vectors, so as a basis they build the
    constraints in, and the precision stays banded.
    """
    seen = times.in_steps[times.observed]
    t, count = seen / np.diff(seen).mean(), len(seen)
    R = (walks.scaled_rw1 if order == 1 else walks.scaled_rw2)(t)
    D = sp.diags_array([-1.0, 1.0], offsets=[0, 1], shape=(count - 1, count), format="csr")
    log_gram = np.log(count)
    if order == 2:
        D = D[:-1, :-1] @ sp.diags_array(1 / np.diff(t)) @ D
        log_gram = np.log(count**2 * t.var()) - 2 * np.log(np.diff(t)).sum()
    structure, logdet, basis = D @ R.structure @ D.T, R.logdet + log_gram, sp.csr_array(D.T)
    if added := len(times.nodes) - count:
        unscaled = (structures.rw1 if order == 1 else structures.rw2)(seen)
        every = (
            structures.rw1(times.in_steps) if order == 1 else walks.sampled_rw2(times.in_steps)[0]
        )
        every = every * (R.structure[0, 0] / unscaled[0, 0])
        B, precision, log_added = walks.conditional(every, times.observed)
        structure, logdet = sp.block_diag([structure, precision]), logdet + log_added
        basis = B @ sp.block_diag([basis, sp.eye_array(added)], format="csr")
    return Rebased(constant(structure, logdet), basis)
