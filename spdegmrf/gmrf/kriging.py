"""Conditioning by kriging (Rue & Held 2005, §2.3.3), for `GMRF` and for the inference engines."""

import math

import numpy as np
from scipy.linalg import lapack

from spdegmrf._types import Floats
from spdegmrf.linalg import NotPositiveDefiniteError
from spdegmrf.linalg.jit import bare_kernel

#: For up to this many rows, calling LAPACK takes longer than the arithmetic.
_FEW = 24


class Kriging:
    """The change to a Gaussian with covariance G from observing Bx with noise of covariance N.

    With V = GBᵀ and S = BV + N, a draw x moves by −VS⁻¹(Bx − e) and the covariance becomes
    G − VS⁻¹Vᵀ. The first k rows of B are true observations. Any others give freedom back: they
    undo whatever was done to G to make an intrinsic field proper. So S = R diag(I, −I) Rᵀ for a
    lower-triangular R, and with U = VR⁻ᵀ the covariance is G + U diag(−I, I) Uᵀ.

    Attributes:
        U: as above.
        signed: U diag(−I, I).
        whiten: R⁻¹.
        logdet: log |det S|.

    Raises:
        NotPositiveDefiniteError: If S has no such factor: the field is left undetermined, or the
            observations repeat one another to rounding.
    """

    def __init__(self, V: Floats, S: Floats, k: int) -> None:
        self._k = k
        self.whiten, signs = np.zeros(S.shape), np.ones(len(S))
        signs[:k] = -1.0
        whiten = _whiten_few if len(S) <= _FEW else _whiten
        self.logdet = float(whiten(np.array(S, float, order="C"), k, self.whiten))
        if not math.isfinite(self.logdet):
            raise undetermined()
        self.U = V @ self.whiten.T
        self.signed = self.U * signs

    def shift(self, gap: Floats) -> Floats:
        """−VS⁻¹ gap, where gap = Bx − e. Rows left off its end count as zero."""
        return self.signed @ (self.whiten[:, : len(gap)] @ gap)

    def quadratic(self, gap: Floats) -> float:
        """gapᵀS⁻¹gap, for one such vector."""
        squares = (self.whiten[:, : len(gap)] @ gap) ** 2
        return float(squares[: self._k].sum() - squares[self._k :].sum())

    def draw_shift(self, Bx: Floats, z: Floats) -> Floats:
        """What turns x ~ N(0, G) into a draw given that the first k rows of Bx are exactly zero.

        z is standard normal, with a row for each of the others.
        """
        return self.U @ np.concatenate([-self.whiten[: self._k] @ Bx, z])

    def draw_shift_transposed(self, f: Floats) -> tuple[Floats, Floats]:
        """The gradients of fᵀ `draw_shift`(Bx, z) in Bx and in z."""
        along = f @ self.U
        return -(along[: self._k] @ self.whiten[: self._k]), along[self._k :]


def undetermined() -> NotPositiveDefiniteError:
    """The error for a direction that nothing pins down."""
    return NotPositiveDefiniteError(
        "The data and the priors leave a direction of the latent field undetermined."
    )


def _whiten(S: Floats, k: int, whiten: Floats) -> float:
    """Fill the lower triangle of `whiten` with R⁻¹, and return log |det S|."""
    whiten[:k, :k] = first = _inverse_cholesky(S[:k, :k])
    coupling = S[k:, :k] @ first.T
    whiten[k:, k:] = second = _inverse_cholesky(coupling @ coupling.T - S[k:, k:])
    whiten[k:, :k] = -second @ coupling @ first
    return -2 * np.log(np.diag(whiten)).sum()


@bare_kernel
def _whiten_few(S: Floats, k: int, whiten: Floats) -> float:
    """The same, row by row. S becomes R. Without such a factor, the result is not finite."""
    logdet = 0.0
    for i in range(len(S)):
        for j in range(i + 1):
            rest = S[i, j]
            for h in range(j):
                rest -= S[i, h] * S[j, h] * (1 if h < k else -1)
            rest *= 1 if j < k else -1
            S[i, j] = rest / S[j, j] if j < i else np.sqrt(rest)
        logdet += 2 * np.log(S[i, i])
        for j in range(i + 1):
            rest = 1.0 if j == i else 0.0
            for h in range(j, i):
                rest -= S[i, h] * whiten[h, j]
            whiten[i, j] = rest / S[i, i]
    return logdet


def _inverse_cholesky(matrix: Floats) -> Floats:
    if not len(matrix):
        return matrix
    factor, failed = lapack.dpotrf(matrix, lower=1)
    if failed or not np.isfinite(factor[-1, -1]):
        raise undetermined()
    return lapack.dtrtri(factor, lower=1)[0]
