"""Outputs of modes, in the reduced coordinates."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import scipy.linalg

from fxprecond.base.arrays import Array
from fxprecond.base.expressions import Coefficients


@dataclass(frozen=True, eq=False)
class ModeOutput:
    """``Σ_t φ_t(ξ) l_tᵀ z + Σ_s ψ_s(ξ) zᴴ Q_s z``, where z is 1 and then a mode's coordinates."""

    phi: Coefficients
    linear: Array  # (terms, 1 + vectors)
    psi: Coefficients
    quadratic: Array  # (terms, 1 + vectors, 1 + vectors)
    real: bool

    def in_basis(self, mix: Array) -> Self:
        mix = scipy.linalg.block_diag(1, mix)
        return replace(
            self, linear=self.linear @ mix, quadratic=mix.conj().T @ self.quadratic @ mix
        )

    def at(self, values: Array, modes: Array) -> tuple[Array, Array]:
        """The output ``(points, modes)`` of ``(points, vectors, modes)``, and its ``slopes``.

        Those are shaped as the modes, and a change d changes the output's real part by
        ``Re slopes[0]ᴴ d``, and its imaginary part by ``Re slopes[1]ᴴ d``.
        """
        z = np.concatenate([np.ones_like(modes[:, :1]), modes], axis=1)
        linear = (self.phi(values) @ self.linear)[:, :, None]
        result, plain, conjugated = (linear * z).sum(axis=1), linear + 0 * z, 0 * z
        if len(self.psi):
            matrices = np.tensordot(self.psi(values), self.quadratic, 1)
            conjugated, plain = matrices @ z, plain + matrices.mT @ z.conj()
            result = result + (z.conj() * conjugated).sum(axis=1)
        slopes = [plain.conj() + conjugated]
        if not self.real and result.dtype.kind == "c":
            slopes.append(1j * (plain.conj() - conjugated))
        return result.real if self.real else result, np.array(slopes)[:, :, 1:]


def names_by_mode(names: Iterable[str], count: int) -> tuple[str, ...]:
    """The eigenvalues' names, and each output's for each mode."""
    return tuple(f"{name}[{mode}]" for name in ("eigenvalue", *names) for mode in range(count))
