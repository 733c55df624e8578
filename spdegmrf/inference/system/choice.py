"""Which solver a model gets."""

from dataclasses import replace
from functools import partial

import scipy.sparse as sp

from spdegmrf.inference.system.condensed.system import condensed_offer
from spdegmrf.inference.system.contract import System
from spdegmrf.inference.system.direct import DirectSystem
from spdegmrf.inference.system.offers import Offer, direct_work
from spdegmrf.inference.system.separable.solver import separable_offer
from spdegmrf.linalg.backends import Backend
from spdegmrf.model.latent import LatentModel
from spdegmrf.model.precision import Kronecker

#: Products over time with fewer nodes than this in all take milliseconds by any solver.
_FEW_NODES = 1500
#: An exact evaluation of fewer operations takes so little time that nothing is worth saving.
_LEAST_TO_SAVE = 1e8
#: A referee's cost, as a share of the fit's evaluations; and its most for one, as a multiple.
_REFEREED, _REFEREED_UP_TO = 0.15, 20.0


def choose_system(
    model: LatentModel,
    also: tuple[sp.csr_array, ...] = (),
    backend: Backend = "native",
    exact: bool = False,
) -> System:
    """The model, analysed for the solver that should cost least; if asked, an `exact` one."""
    fields = (part.field for part in model.components.values())
    if sum(f.size for f in fields if isinstance(f.precision, Kronecker)) < _FEW_NODES:
        return DirectSystem(model, also, backend)
    return _cheapest((exact_offers if exact else offers)(model, also, backend)).build()


def _cheapest(offered: list[Offer]) -> Offer:
    return min(offered, key=lambda offer: offer.work)


def cheapest_exact(model: LatentModel, also: tuple[sp.csr_array, ...], backend: Backend) -> Offer:
    return _cheapest(exact_offers(model, also, backend))


def offers(model: LatentModel, also: tuple[sp.csr_array, ...], backend: Backend) -> list[Offer]:
    """Those of every solver that can take a model with a product over time."""
    found = exact_offers(model, also, backend)
    least = _cheapest(found).work
    if least > _LEAST_TO_SAVE and (separable := separable_offer(model, also, backend)):
        # Where the panel is far from complete, an exact solver must referee it.
        refereeing = _REFEREED * min(least, _REFEREED_UP_TO * separable.work)
        found.append(replace(separable, work=separable.work + refereeing))
    return found


def exact_offers(
    model: LatentModel, also: tuple[sp.csr_array, ...], backend: Backend
) -> list[Offer]:
    """Those of the solvers that are exact to rounding."""
    direct = Offer(direct_work(model), partial(DirectSystem, model, also, backend), growth=2.0)
    condensed = condensed_offer(model, also, backend)
    return [direct] if condensed is None else [direct, condensed]
