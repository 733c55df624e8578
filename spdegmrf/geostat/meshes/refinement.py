"""Choosing the meshes that the user left open, by pilot fits.

A pilot is the Laplace approximation at the hyperparameters' mode. The first is on a coarse mesh.
Each tells where its mesh is too coarse or too narrow, and starts the next from its own mode. The
last is on the mesh that is kept, and the fit carries on from it. If the fit then finds its mode
elsewhere, refinement goes on from there.
"""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from spdegmrf.errors import ConvergenceError, Remarks, silently, warn
from spdegmrf.fem.reconstruction import spacing
from spdegmrf.geometry.mesh.grading import Grading
from spdegmrf.geostat.meshes.error import indicators
from spdegmrf.geostat.meshes.limits import Budget, is_costly
from spdegmrf.geostat.meshes.planning import Assessment
from spdegmrf.inference.hyper.mode import Mode
from spdegmrf.inference.latent.conditional import Conditional
from spdegmrf.inference.parallel.workers import Workers
from spdegmrf.inference.pilot import Pilot
from spdegmrf.inference.system.contract import System
from spdegmrf.linalg.resources import NotEnoughMemoryError
from spdegmrf.model.assembly import Assembly
from spdegmrf.model.meshing import MeshError, MeshPlan
from spdegmrf.model.preparation import Draft

#: Two or three passes are usual. More are needed when each shows a shorter range than the last.
_MOST_PASSES = 6
#: Beside a field that a limit holds back, one with under this share of its error is fine enough.
_NEGLIGIBLE = 0.3
#: A mesh with fewer than this many times the vertices of the last is not worth another pass;
#: or the second, if even that mesh would not do.
_LEAST_GROWTH, _LEAST_GROWTH_AT_LIMIT = 1.1, 1.4
#: How far in θ the fit's own mode may be from the pilot's before the meshes are judged again.
_STRAYED = 0.25
#: How far an estimated α may be from that with which the sub-mesh part is kriged.
_ALPHA_LAG = 0.2
#: The error in θ, in its sds, beside which nothing is gained by integrating over θ.
_SWAMPED = 10.0
#: An error of up to this many times its bound is left to the verdict.
_WORTH_A_WARNING = 1.5


@dataclass(frozen=True, eq=False)
class _Pass:
    assembly: Assembly
    said: dict[str, Remarks]
    pilot: Pilot
    assessments: list[Assessment]

    @classmethod
    def judged(cls, assembly: Assembly, said: dict[str, Remarks], pilot: Pilot) -> Self:
        return cls(assembly, said, pilot, list(map(Assessment, indicators(assembly, pilot))))


class Refinement:
    """A model whose open meshes have been made fine enough for its posterior.

    Attributes:
        counts: what the pilots on earlier meshes cost.
    """

    def __init__(
        self, draft: Draft, analyse: Callable[[Assembly], System], workers: Workers
    ) -> None:
        self._draft, self._analyse, self._workers = draft, analyse, workers
        self.counts = Counter[str]()
        self._last: _Pass | None = None
        self._limits: dict[int, str] = {}
        self._passes = 0
        self._refine(dict.fromkeys(draft.open_meshes, ()))

    def model(self) -> tuple[Assembly, System, Mode | None]:
        """The model on its latest meshes, analysed, and the mode from which to carry on."""
        if self._last is None:
            assembly = self._draft.assemble()
            return assembly, self._analyse(assembly), None
        return self._last.assembly, self._last.pilot.system, self._last.pilot.mode

    def reconsider(self, point: Conditional) -> bool:
        """Judge the meshes again if the fit's mode is not the pilot's. Did any then change?"""
        last = self._last
        if last is None or np.abs(point.theta - last.pilot.point.theta).max(initial=0) < _STRAYED:
            return False
        pilot = replace(last.pilot, mode=Mode(point, last.pilot.mode.cholesky))
        self._last = _Pass.judged(last.assembly, last.said, pilot)
        plans, self._limits = _next_plans(self._draft, self._last)
        self._refine(plans)
        return self._last.assembly is not last.assembly

    @property
    def errors(self) -> tuple[MeshError, ...] | None:
        """Those of every mesh in the model, if there was a pilot."""
        if self._last is None:
            return None
        errors = [assessment.error for assessment in self._last.assessments]
        least = _NEGLIGIBLE * max((error.excess for error in errors), default=0.0)
        for k, limit in self._limits.items():
            if not errors[k].margin_is_worse and errors[k].excess >= least:
                errors[k] = replace(errors[k], limit=limit)
        return tuple(errors)

    @property
    def rough(self) -> bool:
        """Whether a large mesh, stopped by a limit, still moves θ by far more than its sd."""
        if self._last is None or not is_costly(self._last.pilot.system):
            return False
        return any(error.limit and error.hyper > _SWAMPED for error in self.errors or ())

    def conclude(self) -> tuple[MeshError, ...] | None:
        """Say what was said in building the last meshes, and warn of any limit. Gives `errors`."""
        for said in () if self._last is None else self._last.said.values():
            said.repeat()
        for error in (errors := self.errors) or ():
            if error.limit and error.excess > _WORTH_A_WARNING:
                warn(f"{error.describe()} Refinement was stopped by {error.limit}.")
        return errors

    def _refine(self, plans: dict[str, tuple[MeshPlan, ...]]) -> None:
        while plans:
            if self._passes == _MOST_PASSES:
                return self._stopped("the number of passes")
            self._passes += 1
            try:
                self._run(plans)
            except ConvergenceError:
                return self._stopped("a fit that failed on a finer mesh")
            except NotEnoughMemoryError:
                if self._last is None:
                    raise
                return self._stopped("the free memory")
            assert self._last is not None
            plans, self._limits = _next_plans(self._draft, self._last)

    def _stopped(self, limit: str) -> None:
        self._limits = dict.fromkeys(self._limits, limit)

    def _run(self, plans: dict[str, tuple[MeshPlan, ...]]) -> None:
        last, near, terms, said = self._last, None, {}, {}
        if last is not None:
            near, terms, said = last.pilot, dict(last.assembly.terms), dict(last.said)
            near.system.release()
        for name in self._draft.terms if last is None else plans:
            with silently() as said[name]:
                terms[name] = self._draft.prepared(name, plans.get(name))
        assembly = self._draft.assemble(terms)
        pilot = Pilot.find(self._analyse(assembly), self._workers, near)
        self._last = _Pass.judged(assembly, said, pilot)
        if last is not None:
            self.counts += last.pilot.system.counts


def _next_plans(
    draft: Draft, last: _Pass
) -> tuple[dict[str, tuple[MeshPlan, ...]], dict[int, str]]:
    """Plans for the terms that need a better mesh, and the limit that each field has met."""
    plans: dict[str, list[MeshPlan]] = {name: [] for name in draft.open_meshes}
    limits, finer, moved, held = {}, dict[str, float](), set(), 0.0
    budget = Budget(last.pilot.system)
    for k, assessment in enumerate(last.assessments):
        name, field = assessment.indicators[0].name, assessment.indicators[0].field
        if name not in plans:
            continue
        surface, mesh = draft.open_meshes[name], field.mesh
        shortest, most, enough, limits[k] = budget.limits(assessment)
        # A coast is cut to one length of edge, so the triangles beside it cannot be halved.
        even = mesh.land is not None or surface.margin == 0
        grading = assessment.grading(shortest, most, even)
        present = Grading.of(mesh, np.where(grading.stated, spacing(mesh), np.inf))
        if not assessment.fine_enough:
            least = _LEAST_GROWTH if enough else _LEAST_GROWTH_AT_LIMIT
            if grading.vertices > least * present.vertices:
                finer[name] = max(finer.get(name, 0.0), assessment.error.edges)
            else:
                held = max(held, assessment.error.edges)
        wider = surface.margin is None and not assessment.wide_enough
        if wider or abs(field.alpha - field.kriged_at) > _ALPHA_LAG:
            moved.add(name)
        plans[name].append(MeshPlan(grading, assessment.margin, field.alpha))
    moved |= {name for name, error in finer.items() if error > _NEGLIGIBLE * held}
    return {name: tuple(plans[name]) for name in plans if name in moved}, limits
