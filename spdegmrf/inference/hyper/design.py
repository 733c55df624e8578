"""The points at which θ has been evaluated, and the first designs that lay them out."""

from collections.abc import Iterable
from dataclasses import replace
from functools import cached_property
from itertools import product

import numpy as np

from spdegmrf._types import Floats
from spdegmrf.inference.hyper.ccd import central_composite
from spdegmrf.inference.hyper.kriging import squared_distances
from spdegmrf.inference.hyper.mixture_reduction import Probes
from spdegmrf.inference.hyper.mode import Mode
from spdegmrf.inference.hyper.objective import Evaluator
from spdegmrf.inference.hyper.standardise import Standardisation
from spdegmrf.inference.hyper.warm_start import WarmStarts
from spdegmrf.inference.latent.conditional import Conditional, Pending, factorised
from spdegmrf.inference.system.contract import System

#: A grid's spacing in sds. It is wider than R-INLA's 0.75 as each point brings a gradient too.
_GRID_SPACING = 1.0
#: A grid ends where the log density has dropped by this plus m/2, which holds 99.7% of a Gaussian.
_GRID_DROP = 4.0
#: A grid has no more than this × 3ᵐ points, lest a flat posterior be filled for ever.
_GRID_POINTS = 60
#: Covariances beyond this many bytes are let go, and made again for the points that are kept.
_KEPT_BYTES = 7e8


class Design:
    """A growing set of points about one mode, and the coordinates in which to place more."""

    def __init__(self, evaluator: Evaluator, mode: Mode) -> None:
        self.evaluator, self.mode = evaluator, mode
        self.dimension = len(mode.cholesky)
        self.coordinates = Standardisation.linear(mode.point.theta, mode.cholesky)
        self.points = [mode.point, *mode.neighbours]
        self.failures: list[Floats] = []
        self._starts = WarmStarts(mode)

    def add(self, z: Floats) -> list[Conditional | None]:
        """Each point starts from its nearest forerunner, so the order of work does not matter."""
        known = self.coordinates.z([point.theta for point in self.points])
        nearest = squared_distances(z, known).argmin(axis=1)
        thetas = self.coordinates.theta(z)
        starts = [self._starts.at(t, self.points[k]) for t, k in zip(thetas, nearest, strict=True)]
        each, workers = self.evaluator.objective.system.cost.covariance, self.evaluator.workers
        room = int(_KEPT_BYTES / each)
        step = max(room // 4, 2 * workers.count) if len(self.points) + len(z) > room else len(z)
        found: list[Conditional | None] = []
        for low in range(0, len(z), max(step, 1)):
            for point in self.evaluator.many(thetas[low : low + step], starts[low : low + step]):
                if point is not None:
                    point = point if len(self.points) < room else self._probes.lightened(point)
                    self.points.append(point)
                found.append(point)
        self.failures += [t for t, point in zip(thetas, found, strict=True) if point is None]
        return found

    @cached_property
    def _probes(self) -> Probes:
        return Probes(self.evaluator.objective.system, self.points[0])

    def kept(self, positions: Iterable[int]) -> tuple[Conditional, ...]:
        """These points, each with its covariance. The design lets go of all the others."""
        system, points = self.evaluator.objective.system, [self.points[k] for k in positions]
        self.points = []
        light = [k for k, point in enumerate(points) if isinstance(point.covariance, Pending)]
        if light:
            workers = system.sharing(self.evaluator.workers)
            whole = workers.map(_restored, system, [points[k] for k in light], system.work)
            for k, point in zip(light, whole, strict=True):
                points[k] = point
        return tuple(points)

    def add_at(self, thetas: Floats) -> list[Conditional | None]:
        return self.add(self.coordinates.z(thetas))

    def add_ccd(self, corners: bool = True) -> None:
        """Without its corners, it leaves them to be added only where they prove to be needed."""
        points = central_composite(self.dimension)
        self.add(points if corners else points[: 2 * self.dimension])

    def add_grid(self) -> None:
        """Fill a grid outwards from the mode, for as long as the density stays high."""
        m = self.dimension
        moves = [np.array(d) for d in product((-1, 0, 1), repeat=m) if 0 < np.abs(d).sum() <= 2]
        seen = {(0,) * m}
        front = [(np.zeros(m, dtype=int), self.points[0])]
        while front and len(seen) < _GRID_POINTS * 3**m:
            lowest = max(point.value for point in self.points) - _GRID_DROP - m / 2
            cells = []
            for (cell, point), move in product(front, moves):
                # A concave log density lies below its tangent, and about halfway to the parabola.
                step = _GRID_SPACING * move
                rise = point.gradient @ self.coordinates.cholesky @ step - step @ step / 4
                if point.value + min(rise, 0.0) > lowest and tuple(cell + move) not in seen:
                    seen.add(tuple(cell + move))
                    cells.append(cell + move)
            found = self.add(_GRID_SPACING * np.array(cells)) if cells else []
            front = [(c, p) for c, p in zip(cells, found, strict=True) if p is not None]


def _restored(system: System, point: Conditional) -> Conditional:
    with factorised(system, point) as (workspace, _, _):
        return replace(point, covariance=workspace.covariance())
