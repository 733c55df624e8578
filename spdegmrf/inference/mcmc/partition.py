"""Each term as a model of its own, in which the other terms are an offset."""

from dataclasses import replace

from spdegmrf.inference.system.direct import DirectSystem
from spdegmrf.model.latent import Block, Component, LatentModel, Projection


def term_systems(system: DirectSystem) -> dict[str, DirectSystem]:
    """The systems by name. They keep all the hyperparameters, and the blocks' rows."""
    return {
        name: DirectSystem(_alone(system.model, name, part), backend=system.backend)
        for name, part in system.model.components.items()
    }


def _alone(model: LatentModel, name: str, part: Component) -> LatentModel:
    size = part.field.size
    dense = size if part.nodes.start >= model.size - model.dense else 0
    blocks = [_columns(block, part.nodes) for block in model.blocks]
    return LatentModel({name: replace(part, nodes=slice(0, size))}, blocks, model.hypers, dense)


def _columns(block: Block, nodes: slice) -> Block:
    whole, own = block.projection, slice(0, nodes.stop - nodes.start)
    scalings = tuple(replace(s, nodes=own) for s in whole.scalings if s.nodes == nodes)
    matrix = whole.matrix[:, nodes].sorted_indices()
    return replace(block, projection=Projection(matrix, whole.offset, scalings))
