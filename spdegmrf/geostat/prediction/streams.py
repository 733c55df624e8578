"""Joint draws of many predictors, a bounded number of values at a time."""

from collections.abc import Iterator

import numpy as np

from spdegmrf._types import Floats, Ints
from spdegmrf.geostat.prediction.measured import Measured
from spdegmrf.inference.contract import Posterior
from spdegmrf.inference.predictors import Draws, Predictors

#: The most values in a batch of latent draws. Each batch costs its own factorisations.
LATENT_ENTRIES = 16_000_000
#: The most values in a block of predictors.
BLOCK_ENTRIES = 2_000_000


def held(posterior: Posterior, nodes: Ints | None) -> int:
    """How many values each draw for these nodes has. Chains give theirs whole."""
    if nodes is None or posterior.chains is not None:
        return posterior.model.size
    return max(len(nodes), 1)


def batches(
    posterior: Posterior, count: int, rng: np.random.Generator, nodes: Ints | None = None
) -> Iterator[Draws]:
    """This many draws, at these nodes at least, in as few batches as memory allows."""
    step = max(LATENT_ENTRIES // held(posterior, nodes), 8)
    for low in range(0, count, step):
        yield posterior.draw(min(step, count - low), rng, nodes)


def stream(
    posterior: Posterior, predictors: Predictors | Measured, count: int, rng: np.random.Generator
) -> Iterator[Floats]:
    """Inputs for `predictors.at`, with a column for each draw and `count` columns in all."""
    step = int(np.clip(LATENT_ENTRIES // 2 // max(predictors.width, 1), 4, 512))
    for draws in batches(posterior, count, rng, predictors.nodes):
        for low in range(0, len(draws), step):
            yield predictors.inputs(draws.take(slice(low, low + step)), rng)
