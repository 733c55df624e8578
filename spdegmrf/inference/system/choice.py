"""Which solver a model gets."""

from functools import partial

import scipy.sparse as sp

from spdegmrf.inference.system.condensed.system import condensed_offer
from spdegmrf.inference.system.contract import System
from spdegmrf.inference.system.direct import DirectSystem
from spdegmrf.inference.system.offers import Offer, direct_work
from spdegmrf.linalg.backends import Backend
from spdegmrf.model.latent import LatentModel
from spdegmrf.model.precision import Kronecker

#: Products over time with fewer nodes than this in all take milliseconds by any solver.
_FEW_NODES = 1500


def choose_system(
    model: LatentModel, also: tuple[sp.csr_array, ...] = (), backend: Backend = "native"
) -> System:
    """The model, analysed for the solver that is expected to cost least."""
    fields = (part.field for part in model.components.values())
    if sum(f.size for f in fields if isinstance(f.precision, Kronecker)) < _FEW_NODES:
        return DirectSystem(model, also, backend)
    return min(offers(model, also, backend), key=lambda offer: offer.work).build()


def offers(model: LatentModel, also: tuple[sp.csr_array, ...], backend: Backend) -> list[Offer]:
    """Those of every solver that can take a model with a product over time."""
    return exact_offers(model, also, backend)


def exact_offers(
    model: LatentModel, also: tuple[sp.csr_array, ...], backend: Backend
) -> list[Offer]:
    """Those of the solvers that are exact to rounding."""
    direct = Offer(direct_work(model), partial(DirectSystem, model, also, backend), growth=2.0)
    condensed = condensed_offer(model, also, backend)
    return [direct] if condensed is None else [direct, condensed]
