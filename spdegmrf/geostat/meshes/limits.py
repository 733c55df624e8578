"""How fine a mesh may be made: by the arithmetic, and by what a default fit may cost."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.spatial import cKDTree

from spdegmrf.errors import figure, option
from spdegmrf.geostat.meshes.error import Indicator
from spdegmrf.geostat.meshes.planning import Assessment
from spdegmrf.inference.system.choice import offers
from spdegmrf.inference.system.contract import System
from spdegmrf.inference.system.offers import Offer

#: Unless `max_vertices` says otherwise, a mesh is refined up to this many operations for one
#: factorisation, which take about a second; to this many vertices; and to this many at all its
#: times, as each point of the design holds two numbers for every one.
_MOST_FLOPS, _MOST_VERTICES, _MOST_OVER_TIME = 2e10, 200_000, 1_500_000
#: If the mesh that would do has over this many times those vertices, the fit must be warned of
#: anyway. It then stops at fewer operations, and leaves it to the user to ask for more.
_OUT_OF_REACH, _QUICK_FLOPS = 2.0, 5e9
#: A factorisation in space takes about this many operations, times the vertices to the power 1.5
#: and the cube of the number of summands, as measured with one.
_FLOPS_OF_A_VERTEX = 1500.0


class Limits(NamedTuple):
    """A field's shortest edge and most vertices, whether they suffice, and the tighter limit."""

    shortest: float
    most: float
    enough: bool
    why: str


def is_costly(system: System) -> bool:
    """Whether its mesh can have been stopped by the cost."""
    return system.cost.factor >= _QUICK_FLOPS / 5


@dataclass(frozen=True)
class Budget:
    """What can be afforded, as judged from the system on the present meshes."""

    system: System

    def limits(self, assessment: Assessment) -> Limits:
        first = assessment.indicators[0]
        shortest, why = assessment.shortest_edge, "the precision of the arithmetic"
        for indicator in assessment.indicators:
            if (layout := indicator.probes.part.layout).cell is not None:
                sites = indicator.probes.sites
                cell = float(np.median(cKDTree(sites).query(sites, [2])[0]))
                if layout.aggregation is None:  # The sites are events, which may crowd a cell.
                    cell = max(cell, layout.cell)
                if cell > shortest:
                    shortest, why = cell, f"the integration cells (set a smaller {option('cell')})"
        wanted = assessment.grading(shortest, math.inf, False).vertices
        if (edge := assessment.error.edge) > shortest:
            further = option("max_edge", figure(edge / 2))
            why = f"the little that predictions would gain (to go further, set {further})"
        most: float | None = first.field.max_vertices
        if most is None:
            most = self._affordable(first, _MOST_FLOPS)
            if wanted > _OUT_OF_REACH * most:
                most = self._affordable(first, _QUICK_FLOPS)
        if wanted > most:
            reached = max(most, first.field.mesh.size)
            why = f"the limit of about {reached:,.0f} vertices (raise {option('max_vertices')})"
        return Limits(shortest, most, wanted <= most, why)

    @cached_property
    def _offers(self) -> list[Offer]:
        return offers(self.system.model, self.system.also, self.system.backend)

    def _affordable(self, indicator: Indicator, flops: float) -> float:
        """The vertices that would cost so many operations, by the most hopeful cautious rule.

        Over time each solver has its own, as another may take over on the finer mesh. In space the
        present cost may grow as their square, or it may be mostly that of the places.
        """
        size, layers = indicator.field.mesh.size, indicator.layers
        if indicator.over_time and (priced := [o for o in self._offers if o.work]):
            most = max(size * (flops / offer.work) ** (1 / offer.growth) for offer in priced)
            return min(most, _MOST_VERTICES, _MOST_OVER_TIME / layers)
        from_present = size * math.sqrt(flops / self.system.cost.factor)
        alone = (flops / (_FLOPS_OF_A_VERTEX * layers**3)) ** (2 / 3)
        return min(max(from_present, alone), _MOST_VERTICES)
