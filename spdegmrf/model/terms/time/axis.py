"""The nodes of a term in one dimension, and how rows are placed among them."""

import math
from dataclasses import dataclass

import numpy as np
import pandas as pd
import scipy.sparse as sp
from numpy.typing import ArrayLike

from spdegmrf._checks import refuse_rows
from spdegmrf._types import Floats, Ints
from spdegmrf.errors import counted, note
from spdegmrf.model.columns import column
from spdegmrf.model.term import Effects, indicator
from spdegmrf.model.terms.time.calendar import Calendar


@dataclass(frozen=True, eq=False)
class Places:
    """Where rows lie along an axis.

    Attributes:
        values: each row's value, as the calendar counts it.
        left: each row's interval, closed on the right; past an end, the last on that side.
        share: how much of that interval is before the row.
        beyond: the distance past the last node; negative before the first, and 0 among them.
    """

    values: Floats
    left: Ints
    share: Floats
    beyond: Floats


@dataclass(frozen=True, eq=False)
class Axis:
    """Nodes along a column.

    Attributes:
        index: the column.
        calendar: how its values are counted.
        nodes: increasing locations.
        edges: the edges of the bins of which the nodes are the middles, if rows are binned.
        period: the length of the cycle, if there is one.
        core: the nodes that the observed rows need, on which the term is centred and scaled.
            None means all.
        centre: the weight of each of those in the sum that is zero. None means equal weights.
    """

    index: str
    calendar: Calendar
    nodes: Floats
    edges: Floats | None = None
    period: float | None = None
    core: Ints | None = None
    centre: Floats | None = None

    @property
    def size(self) -> int:
        return len(self.nodes)

    @property
    def _marks(self) -> Floats:
        """The ends of the intervals among which rows fall."""
        if self.edges is not None:
            return self.edges
        if self.period is not None:
            return np.append(self.nodes, self.nodes[0] + self.period)
        return self.nodes

    @property
    def steps(self) -> tuple[float, float]:
        """The spacing at which nodes would go on, before the first and after the last."""
        if self.edges is not None:
            return float(self.edges[1] - self.edges[0]), float(self.edges[-1] - self.edges[-2])
        gaps = np.sort(np.diff(self.nodes if self.core is None else self.nodes[self.core]))
        median = float(gaps[(len(gaps) - 1) // 2])
        return median, median

    def place(self, t: Floats) -> Places:
        """Where these values lie. Bins go on at the width of the last."""
        marks = self._marks
        slack = 1e-9 * (marks[-1] - marks[0])
        outside = (t < marks[0] - slack) | (t > marks[-1] + slack)
        if self.period is not None:
            t = np.where(outside, marks[0] + (t - marks[0]) % self.period, t)
        inside = np.clip(t, marks[0], marks[-1])
        beyond = np.where(outside, t - inside, 0.0)
        if self.edges is not None:
            width = np.where(beyond < 0, -self.steps[0], self.steps[1])
            beyond = width * np.ceil(beyond / width * (1 - 1e-12))
        left = np.clip(np.searchsorted(marks, inside) - 1, 0, len(marks) - 2)
        return Places(t, left, (inside - marks[left]) / (marks[left + 1] - marks[left]), beyond)

    def locate(self, data: pd.DataFrame) -> Places:
        """Where these rows lie."""
        return self.place(self.calendar.count(column(data, self.index)))

    def interpolate(self, places: Places) -> sp.csr_array:
        """The row's bin, or else the line between the nodes on either side, or the last node."""
        left, share = places.left, places.share
        if self.edges is not None:
            return indicator(left, self.size)
        return weighted_nodes([left, (left + 1) % self.size], [1 - share, share], self.size)

    def straight_on(self, places: Places, through: Ints) -> sp.csr_array:
        """What rows past an end gain along the line through the last two of these nodes."""
        end, inner = (np.where(places.beyond < 0, through[k], through[-1 - k]) for k in (0, 1))
        gaps = places.beyond / (self.nodes[end] - self.nodes[inner])
        return weighted_nodes([end, inner], [gaps, -gaps], self.size)

    def note_beyond(self, places: Places) -> None:
        """Say how many rows lie past the ends, and how far."""
        if count := np.count_nonzero(places.beyond):
            furthest = np.array([places.values.min(), places.values.max()])
            past = furthest[[places.beyond.min() < 0, places.beyond.max() > 0]]
            note(
                f"The curve in {self.index!r} is extended to {count:,} of "
                f"{counted(len(places.left), 'row or cell', 'rows or cells')}: its nodes run "
                f"{self.span()}, and they reach {' and '.join(map(self.show, past))}. "
                "Its uncertainty grows with the distance."
            )

    def in_steps(self, data: pd.DataFrame, whole: bool) -> Floats:
        """Each row's time in equal steps from the first node, rounded if it is near a step.

        A process that is `whole` has no values between its steps.
        """
        steps = (self.locate(data).values - self.nodes[0]) * ((self.size - 1) / np.ptp(self.nodes))
        between = np.abs(steps - np.rint(steps)) > 0.05
        if whole:
            problem = f"{self.index!r} between two of the term's equal steps"
            refuse_rows(data.index, between, problem, "round it to a step")
        return np.where(between, steps, np.rint(steps))

    def effects(self, stride: int = 1) -> Effects:
        """The value at each node, which is every `stride`-th element of the field."""
        labels = pd.DataFrame(index=self.calendar.labels(self.nodes, self.index))
        if self.edges is not None:
            edges = self.calendar.labels(self.edges)
            labels = labels.assign(bin_start=edges[:-1], bin_end=edges[1:])
        return Effects(indicator(np.arange(self.size) * stride, self.size * stride), labels)

    def show(self, t: float) -> str:
        """One value, for a message. A number keeps the digits that matter beside the span."""
        digits = max(4 - math.floor(math.log10(np.ptp(self.nodes))), 0)
        return self.calendar.show(t if self.calendar.dated else round(t, digits))

    def span(self) -> str:
        ends = self.nodes if self.edges is None else self.edges
        return f"from {self.show(ends[0])} to {self.show(ends[-1])}"

    def describe(self) -> str:
        gaps = np.diff(self.nodes)
        spacing = "unequally spaced"
        if np.ptp(gaps) <= 1e-6 * gaps[0]:
            unit = f" {self.calendar.unit}{'s' * int(gaps[0] != 1)}" * self.calendar.dated
            spacing = f"{gaps[0]:.6g}{unit} apart"
        cycle = "" if self.period is None else f", with period {self.period:.6g}"
        count = counted(self.size, "node" if self.edges is None else "bin")
        return f"{self.index!r}: {count} {self.span()}, {spacing}{cycle}"


#: What `nodes=` holds: the locations that were given, or None; once prepared, the axis.
Nodes = ArrayLike | Axis | None


def weighted_nodes(nodes: list[Ints], weights: list[Floats], size: int) -> sp.csr_array:
    """The projection in which row i is Σₖ weights[k][i]·x[nodes[k][i]]."""
    count, starts = len(nodes[0]), np.arange(len(nodes[0]) + 1) * len(nodes)
    entries = (np.column_stack(weights).ravel(), np.column_stack(nodes).ravel(), starts)
    A = sp.csr_array(entries, shape=(count, size))
    A.eliminate_zeros()
    A.sort_indices()
    return A
