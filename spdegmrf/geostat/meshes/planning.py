"""From a mesh's error indicators to its verdict, and to the plan of a mesh that would do."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.spatial import cKDTree

from spdegmrf._types import Floats
from spdegmrf.geometry.mesh.grading import Grading
from spdegmrf.geostat.meshes.error import Indicator
from spdegmrf.model.meshing import HYPER_BOUND, MEANS_BOUND, MeshError

#: The RMS error of the means that a chosen mesh aims at, and that at which it is accepted. The
#: estimate is seldom out by more than 1.7 times, so the true error stays below 0.05 sd.
_AIM, _ACCEPTED = 0.022, 0.028
#: The same for the hyperparameters, which are to be within 0.3 sd.
_HYPER_AIM, _HYPER_ACCEPTED = 0.15, 0.2
#: For the hyperparameters' sake edges are shortened to this share at most. Their error grows with
#: the data, and beyond this it buys digits that no map shows.
_HYPER_SHORTENING = 0.6
#: Over time the same places tell ever more about them, but no more about a map. There edges are
#: shortened to this share, if that brings their error to this, which is within its bound.
_SHORTENING_OVER_TIME, _HYPER_AIM_OVER_TIME = 0.4, 0.25
#: Those edges are then at least this share of the longest elsewhere.
_STEEPEST = 0.6
#: Among the data the error may be this many times the aim, as they are a small part of the area.
_AMONG_DATA = 1.5
#: Where edges change their length the error is larger, so a graded mesh must save this many times
#: the vertices, and its edges are this share of those that an even one would need.
_WORTH_GRADING, _GRADED_SHARE = 2.0, 0.8
#: The margin in ranges: that which is built, and the least that is accepted. The rim's effect is
#: gone at one range, but the posterior's tail holds longer ranges than its mode.
_MARGIN, _LEAST_MARGIN = 2.5, 1.5
#: The widest margin, in diameters of the study area. Beyond it no data could tell the range.
_WIDEST = 30.0
#: The largest condition number of the prior precision, at three times the range.
_CONDITION = 1e13


@dataclass(frozen=True, eq=False)
class Assessment:
    """One mesh, as judged by every likelihood that its field enters."""

    indicators: Sequence[Indicator]

    @property
    def error(self) -> MeshError:
        first = self.indicators[0]
        edges = max(i.probes.over_area(i.from_edges(i.edges)) for i in self.indicators)
        rim = max(i.probes.over_area(i.from_rim) for i in self.indicators)
        by_edges = max(i.hyper_from_edges(i.edges) for i in self.indicators)
        by_rim = max(i.hyper_from_rim for i in self.indicators)
        worse = max(rim / MEANS_BOUND, by_rim / HYPER_BOUND) > max(
            edges / MEANS_BOUND, by_edges / HYPER_BOUND
        )
        sds = max(i.sds for i in self.indicators)
        term = f"{first.name!r} {first.field.label}".strip()
        return MeshError(
            term, edges, rim, sds, by_edges + by_rim, self._even_edge(), self.margin, worse
        )

    @property
    def margin(self) -> float:
        """The margin that would do."""
        return min(_MARGIN * self._range, _WIDEST * self._diameter)

    @property
    def wide_enough(self) -> bool:
        gap = min(float(i.gaps.min()) for i in self.indicators)
        return gap >= self.margin * _LEAST_MARGIN / _MARGIN

    @property
    def fine_enough(self) -> bool:
        return all(
            _excess(i, i.edges, _ACCEPTED) <= 1 and self._hypers_hold(i) for i in self.indicators
        )

    def _hypers_hold(self, indicator: Indicator) -> bool:
        shortened = _excess(indicator, indicator.edges / _HYPER_SHORTENING, _ACCEPTED) <= 1
        error = indicator.hyper_from_edges(indicator.edges)
        if error + indicator.hyper_from_rim > HYPER_BOUND and error > _HYPER_AIM_OVER_TIME:
            shortened &= self._edge_over_time(indicator) == math.inf
        return shortened or error <= _HYPER_ACCEPTED

    def _edge_for_means(self, indicator: Indicator) -> Floats:
        return _longest(lambda h: _excess(indicator, h, _AIM), self._diameter)

    def _edge_over_time(self, indicator: Indicator) -> float:
        """The edge that keeps the hyperparameters within their bound, if that is worth reaching."""
        if not indicator.over_time:
            return math.inf
        aim = _HYPER_AIM_OVER_TIME
        edge = float(_longest(lambda h: indicator.hyper_from_edges(h) / aim, self._diameter))
        return edge if edge >= _SHORTENING_OVER_TIME * self._edge_for_means(indicator) else math.inf

    @property
    def _range(self) -> float:
        return max(indicator.longest_range for indicator in self.indicators)

    @property
    def _diameter(self) -> float:
        points = np.concatenate([indicator.probes.points for indicator in self.indicators])
        return float(np.linalg.norm(np.ptp(points, axis=0)))

    @property
    def shortest_edge(self) -> float:
        """Q's condition number is about (6/κ²h²)^α, which limits how fine a mesh may be."""
        field = self.indicators[0].field
        kappa = math.sqrt(8 * field.nu) / (3 * min(self._range, _WIDEST * self._diameter))
        return math.sqrt(6) / kappa / _CONDITION ** (0.5 / field.power)

    def _even_edge(self) -> float:
        """The longest edge that would do everywhere."""

        def edge(indicator: Indicator) -> float:
            for_means = self._edge_for_means(indicator)
            for_hypers = _longest(
                lambda h: indicator.hyper_from_edges(h) / _HYPER_AIM, self._diameter
            )
            usual = float(np.clip(for_hypers, _HYPER_SHORTENING * for_means, for_means))
            return min(usual, self._edge_over_time(indicator))

        return min(map(edge, self.indicators))

    def grading(self, shortest: float, most: float, even: bool) -> Grading:
        """Edges that would do, or the best that are no shorter than this and make no more vertices.

        They are nowhere much longer than those of the present mesh's coarsest part.
        """
        mesh = self.indicators[0].field.mesh
        longest = max(float(np.quantile(i.edges, 0.95)) for i in self.indicators)
        inside = np.zeros(mesh.size, dtype=bool)
        for indicator in self.indicators:
            inside[mesh.triangles[indicator.probes.study_area]] = True

        def within_limits(lengths: Floats | float) -> Grading:
            every = np.full(mesh.size, np.inf)
            every[inside] = np.maximum(np.minimum(lengths, longest), shortest)
            return Grading.of(mesh, every)

        best = within_limits(self._even_edge())
        if not even:
            local = np.min(
                [self._local_edges(i, mesh.vertices[inside]) for i in self.indicators], 0
            )
            graded = within_limits(_GRADED_SHARE * local)
            best = graded if _WORTH_GRADING * graded.vertices < best.vertices else best
        return best.within(most, longest)

    def _local_edges(self, indicator: Indicator, points: Floats) -> Floats:
        """At each point, the edge that would do at the probes about it."""
        among = np.arange(len(indicator.edges)) >= len(indicator.probes.areas)
        aims = np.where(among, _AMONG_DATA, 1.0) * _AIM
        lengths = _longest(lambda h: indicator.from_edges(h) / aims, self._diameter)
        excess = indicator.hyper_from_edges(lengths) / _HYPER_AIM
        lengths[among] *= np.clip(1 / max(excess, 1e-9), _HYPER_SHORTENING, 1.0)
        # Edges that shorten steeply about the data leave the map's worst errors where they change.
        lengths = np.minimum(
            lengths, self._edge_over_time(indicator) / np.where(among, 1, _STEEPEST)
        )

        # The weights reach zero at the furthest probe, so a tie for that place changes nothing.
        ranks = np.arange(1, min(7, len(lengths)) + 1)
        distances, near = cKDTree(indicator.probes.points).query(points, ranks)
        weights = 1 - distances / distances[:, -1:] + 1e-12
        return np.exp((weights * np.log(lengths)[near]).sum(axis=1) / weights.sum(axis=1))


def _excess(indicator: Indicator, edges: Floats | float, aim: float) -> float:
    """The error with these edges as a multiple of the aim: over the area or among the data."""
    errors = indicator.from_edges(edges)
    among = np.sqrt(np.mean(indicator.probes.among_data(errors) ** 2))
    return max(indicator.probes.over_area(errors), float(among) / _AMONG_DATA) / aim


def _longest(excess: Callable[[Floats], Floats | float], diameter: float) -> Floats:
    """The lengths at which an increasing function, or each of several, reaches 1, by bisection."""
    low, high = np.array(math.log(1e-6 * diameter)), np.array(math.log(diameter))
    for _ in range(24):
        middle = (low + high) / 2
        too_long = np.asarray(excess(np.exp(middle))) > 1
        low, high = np.where(too_long, low, middle), np.where(too_long, middle, high)
    return np.exp(low)
