"""The mesh's error as measured, by a refit on a finer mesh."""

import textwrap
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from spdegmrf import linalg
from spdegmrf._types import Floats
from spdegmrf.errors import InputError, listed, silently
from spdegmrf.geostat.meshes.planning import Assessment
from spdegmrf.geostat.meshes.verdict import assessments
from spdegmrf.geostat.state import FitState
from spdegmrf.geostat.summaries.estimates import fixed_table, hyper_table
from spdegmrf.inference.inla import approximate
from spdegmrf.inference.system.choice import choose_system
from spdegmrf.model.inspection import finer
from spdegmrf.model.meshing import HYPER_BOUND, MEANS_BOUND, SDS_BOUND
from spdegmrf.model.preparation import with_terms
from spdegmrf.model.term import Term

#: A normal distribution's central 95% is this many sds wide.
_WIDTH = 3.92


@dataclass(frozen=True, eq=False, repr=False)
class MeshCheck:
    """What moved when the meshes were made finer. Shifts are in the finer fit's posterior sds.

    Attributes:
        error: the RMS shift of the predicted means, over the study area.
        worst: the largest such shift.
        sd_error: the relative change that 98% of the predicted sds stay within.
        table: the medians of the coefficients and hyperparameters, as ``fitted`` and ``finer``, and
            the ``shift`` between them.
        estimate: what `Diagnostics.mesh_error` had foreseen for `error`.
        terms: the terms on their finer meshes, by name.
    """

    error: float
    worst: float
    sd_error: float
    table: pd.DataFrame
    estimate: float
    terms: Mapping[str, Term]

    @property
    def moved(self) -> tuple[str, ...]:
        """Whatever shifted by more than a chosen mesh would let it."""
        names = list(self.table.index[self.table["shift"].abs() > HYPER_BOUND])
        names += ["the predicted means"] * (self.error > MEANS_BOUND)
        return (*names, *["the predicted sds"] * (self.sd_error > SDS_BOUND))

    @property
    def passed(self) -> bool:
        """Whether nothing `moved`."""
        return not self.moved

    def __repr__(self) -> str:
        verdict = (
            f"The mesh matters: {listed(self.moved)} moved." if self.moved else "The mesh is fine."
        )
        figures = (
            f"With edges half as long, predicted means move by {self.error:.2g} sd (RMS; "
            f"{self.worst:.2g} at worst), and 98% of their sds by under {self.sd_error:.1%}."
        )
        table = self.table.to_string(float_format="{:.4g}".format) if len(self.table) else ""
        return f"{textwrap.fill(f'{verdict} {figures}', 100)}\n{table}".rstrip()


def check_mesh(state: FitState) -> MeshCheck:
    """Fit again with edges half as long, and report what moved.

    The finer fit has the sub-mesh variance, and a wider margin if this one's is thin. It takes
    about five to ten times as long. After MCMC, nested approximations are compared.

    Raises:
        InputError: if the model has no Matérn field on a mesh.
    """
    with silently(), linalg.blas_threads(1):
        judged = assessments(state)
        if not judged:
            raise InputError("This model has no Matérn field on a mesh, so there is none to check.")
        fitted = replace(state, posterior=state.posterior.nested())
        names = dict.fromkeys(each.indicators[0].name for each in judged)
        terms = {name: finer(state.assembly.terms[name], _margins(judged, name)) for name in names}
        refitted = _refitted(fitted, terms)
        shifts, ratios, errors = [], [], []
        for indicator in (i for each in judged for i in each.indicators):
            probes = indicator.probes
            before, after = (
                s.posterior.marginals(probes.predictors(s.assembly, indicator.name))
                for s in (fitted, refitted)
            )
            sd = np.maximum(after.sd, np.finfo(float).tiny)
            shifts.append(np.abs(before.mean - after.mean) / sd)
            ratios.append(np.abs(before.sd - after.sd) / sd)
            errors.append(probes.over_area(shifts[-1]))
        return MeshCheck(
            error=max(errors),
            worst=float(np.concatenate(shifts).max()),
            sd_error=float(np.quantile(np.concatenate(ratios), 0.98)),
            table=_parameters(fitted, refitted),
            estimate=float(np.linalg.norm([each.error.means for each in judged])),
            terms={name: refitted.assembly.terms[name] for name in names},
        )


def _margins(judged: list[Assessment], name: str) -> list[float]:
    """What to add to the margin of each of a term's meshes."""
    own = (each for each in judged if each.indicators[0].name == name)
    return [0.0 if each.wide_enough else each.margin for each in own]


def _refitted(state: FitState, terms: Mapping[str, Term]) -> FitState:
    assembly, nested = with_terms(state.assembly, state.context, terms), state.posterior.nested()
    system = choose_system(
        assembly.latent, assembly.unobserved(), nested.system.backend, nested.system.exact
    )
    design = "mode" if state.method == "laplace" else "auto"
    posterior = approximate(system, state.workers, design, nested.integration.points[0].theta)
    return replace(state, assembly=assembly, posterior=posterior, mesh_errors=None)


def _parameters(fitted: FitState, refitted: FitState) -> pd.DataFrame:
    before, after = (pd.concat([fixed_table(s), hyper_table(s)]) for s in (fitted, refitted))
    # A long tail inflates an sd, or leaves none, so the interval's width stands in for it.
    spread: Floats = np.fmin(after["sd"], (after["q0.975"] - after["q0.025"]) / _WIDTH)
    shift = (after["q0.5"] - before["q0.5"]) / spread
    return pd.DataFrame({"fitted": before["q0.5"], "finer": after["q0.5"], "shift": shift})
