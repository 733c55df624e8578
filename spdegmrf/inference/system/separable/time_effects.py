"""The terms that follow time alone, such as the intercept, eliminated from the preconditioner.

Whatever their number, they pull on each mode through one spatial vector. So their Schur complement
costs one solve, and the field's response to them has a low rank in space.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.linalg import LinAlgError, cholesky, solve_triangular

from spdegmrf._types import Floats, Ints
from spdegmrf.gmrf.kriging import undetermined
from spdegmrf.inference.system.separable.copies import add_low_rank

#: A part of the response is dropped if it is smaller than this, in posterior sds.
_NEGLIGIBLE = 1e-3


def inverse_root(precision: Floats) -> tuple[Floats, float]:
    """An R with RRᵀ the inverse of a small precision, and that precision's log determinant."""
    if not len(precision):
        return precision, 0.0
    try:
        upper = cholesky(precision)
    except (LinAlgError, ValueError):
        raise undetermined() from None
    return solve_triangular(upper, np.eye(len(upper))), 2 * float(np.log(np.diag(upper)).sum())


@dataclass(frozen=True)
class TimeEffects:
    """Y, whose columns are those effects with the response of all else. They add YYᵀ to M⁻¹.

    Attributes:
        own: Y on their own nodes.
        shapes, mixtures, pulls: in mode k it is `shapes @ mixtures[k]` in space, times `pulls[k]`.
        joint, joint_pulls: on the layers and the steady nodes it is their product.
        logdet: that of their Schur complement.
    """

    own: Floats
    shapes: Floats
    mixtures: Floats
    pulls: Floats
    joint: Floats
    joint_pulls: Floats
    logdet: float

    @classmethod
    def of(
        cls,
        directions: Floats,
        precision: Floats,
        in_modes: tuple[Floats, Floats, Floats, Ints],
        in_joint: tuple[Floats, Floats],
    ) -> Self:
        """Eliminate the modes, and then the joint system.

        Args:
            directions: the effects' free directions, on their nodes.
            precision: their block of M.
            in_modes: the spatial vector g by which they pull, each mode's solution for it, how
                hard each direction pulls on each mode, and modes whose solutions span all.
            in_joint: how they pull on the joint system once the modes are gone, and its solution.
        """
        (g, solved, pulls, spanning), (force, response) = in_modes, in_joint
        energies, through_joint = solved @ g, force.T @ response
        root, logdet = inverse_root(precision - (pulls.T * energies) @ pulls - through_joint)
        pulls = -pulls @ root

        span = np.linalg.qr(solved[spanning].T)[0]
        mixtures = solved @ span
        sizes = np.sqrt(np.abs(energies) / ((mixtures**2).sum(axis=1) + 1e-300))
        sizes *= np.linalg.norm(pulls, axis=1)
        _, strengths, axes = np.linalg.svd(mixtures * sizes[:, None], full_matrices=False)
        kept = axes[strengths > _NEGLIGIBLE].T

        squares, axes = np.linalg.eigh(root.T @ through_joint @ root)
        joint_pulls = axes[:, squares > _NEGLIGIBLE**2].T
        joint = -response @ (root @ joint_pulls.T)
        return cls(
            directions @ root, span @ kept, mixtures @ kept, pulls, joint, joint_pulls, logdet
        )

    def transposed_times(self, modes: Floats, joint: Floats, own: Floats) -> Floats:
        """Yᵀb, for b in those three parts."""
        along = np.einsum("kl,klc->kc", self.mixtures, self.shapes.T @ modes)
        return self.pulls.T @ along + self.joint_pulls.T @ (self.joint.T @ joint) + self.own.T @ own

    def add_times(self, z: Floats, modes: Floats, joint: Floats) -> Floats:
        """Add Yz to the first two parts, and give the third."""
        weights = self.mixtures[:, :, None] * (self.pulls @ z)[:, None]
        if z.shape[1] == 1:
            modes[:, :, 0] += weights[:, :, 0] @ self.shapes.T
        else:
            add_low_rank(self.shapes[None], np.ascontiguousarray(weights), modes)
        joint += self.joint @ (self.joint_pulls @ z)
        return self.own @ z
