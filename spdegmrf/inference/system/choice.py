"""Which solver a model gets."""

import scipy.sparse as sp

from spdegmrf.inference.system.contract import System
from spdegmrf.inference.system.direct import DirectSystem
from spdegmrf.linalg.backends import Backend
from spdegmrf.model.latent import LatentModel


def choose_system(
    model: LatentModel, also: tuple[sp.csr_array, ...] = (), backend: Backend = "native"
) -> System:
    """The model, analysed for the solver that is expected to cost least."""
    return DirectSystem(model, also, backend)
