"""From an assembled model to the state of its fit."""

from dataclasses import dataclass, replace
from functools import partial

from spdegmrf import linalg
from spdegmrf.errors import ConvergenceError, InputError, Remarks, note, option, remarks
from spdegmrf.geostat.assessment.fit_warnings import review
from spdegmrf.geostat.meshes.refinement import Refinement
from spdegmrf.geostat.state import FitState
from spdegmrf.geostat.summaries.chains import watched
from spdegmrf.inference.inla import approximate
from spdegmrf.inference.mcmc import MCMC, SampledPosterior, sample_posterior, sample_unguided
from spdegmrf.inference.parallel.workers import Workers
from spdegmrf.inference.posterior import NestedPosterior
from spdegmrf.inference.system.choice import choose_system
from spdegmrf.inference.system.contract import System
from spdegmrf.inference.system.direct import DirectSystem
from spdegmrf.linalg.backends import Backend
from spdegmrf.model.assembly import Assembly
from spdegmrf.model.identified import require_identified
from spdegmrf.model.inspection import requires_mcmc
from spdegmrf.model.preparation import Draft
from spdegmrf.model.term import Context

_COSTS = ("factorisations", "solves", "selected_inverses")


@dataclass(frozen=True)
class Engine:
    """How a posterior is computed. The fields are as in `spdegmrf.fit`; `exact` is its `solver`."""

    method: str
    integration: str
    mcmc: MCMC | None
    backend: Backend
    workers: Workers
    seed: int | None
    exact: bool = False


def estimate(draft: Draft, context: Context, engine: Engine, earlier: Remarks) -> FitState:
    """Choose any open meshes, compute the posterior, and review it.

    `earlier` is what was said in drafting the model.
    """
    with remarks() as said, linalg.blas_threads(1):
        said.notes += earlier.notes
        said.warnings += earlier.warnings
        # Rounding would carry into the chains' draws, which must not depend on the threads.
        sampled = engine.method == "mcmc"
        workers = Workers(1, None, engine.workers.progress) if sampled else engine.workers
        meshes = Refinement(draft, partial(_analyse, engine=engine), workers)
        assembly, system, nested = _approximate(meshes, engine, workers)
        errors = meshes.conclude()
        posterior = _sample_chains(assembly, system, nested, engine) if sampled else nested
        assert posterior is not None
        state = FitState(
            assembly, posterior, engine.method, context, said, engine.workers, engine.seed
        )
        state = replace(state, mesh_errors=errors)
        review(state)
    counts = meshes.counts + posterior.system.counts
    return replace(state, counts={name: counts[name] for name in _COSTS})


def _analyse(assembly: Assembly, engine: Engine) -> System:
    for name, term in assembly.terms.items():
        if requires_mcmc(term) and engine.method != "mcmc":
            raise InputError(
                f"The term {name!r} is not Gaussian, so it needs {option('method', 'mcmc')}."
            )
    require_identified(assembly.latent)
    given = assembly.latent, assembly.unobserved(), engine.backend
    return DirectSystem(*given) if engine.method == "mcmc" else choose_system(*given, engine.exact)


def _approximate(
    meshes: Refinement, engine: Engine, workers: Workers
) -> tuple[Assembly, System, NestedPosterior | None]:
    """The nested approximations on the final meshes. Only chains can do without them."""
    while True:
        assembly, system, start = meshes.model()
        design = "mode" if engine.method == "laplace" else engine.integration
        held = (engine.method, design) == ("inla", "auto") and meshes.rough
        try:
            nested = approximate(system, workers, "mode" if held else design, start)
        except ConvergenceError as error:
            if engine.method != "mcmc":
                raise
            note(f"The chains start without an approximation to guide them. {error}")
            return assembly, system, None
        if not meshes.reconsider(nested.integration.points[0]):
            break
    if held:
        note(
            "The hyperparameters were held at their mode, as the mesh's error in them is far "
            f"larger than their sds. To integrate over them, use {option('integration', 'ccd')}."
        )
    return assembly, system, nested


def _sample_chains(
    assembly: Assembly, system: System, guide: NestedPosterior | None, engine: Engine
) -> SampledPosterior:
    settings = engine.mcmc, engine.seed, watched(assembly)
    if guide is None:
        assert isinstance(system, DirectSystem)
        return sample_unguided(system, engine.workers, *settings)
    return sample_posterior(replace(guide, workers=engine.workers), *settings)
