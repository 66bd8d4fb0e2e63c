"""The constant part of a solution, such as the 293 K of a temperature in kelvin."""

from dataclasses import dataclass

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from fxprecond.algebra import blocks
from fxprecond.base.arrays import Array

#: A squared norm that is this small beside that of the product's diagonal is round-off.
_NO_NORM = 1e-13


@dataclass(frozen=True, eq=False)
class Levels:
    """The constant functions K of the whole space, orthonormal in its product R.

    The constant part of ``u = T x + G γ`` has the coordinates ``vectorsᴴ x + liftedᴴ γ``.
    """

    vectors: Array  # Tᴴ R K, (owned rows, k)
    lifted: Array  # Gᴴ R K, (lift terms, k)


def orthonormalizer(comm: MPI.Intracomm, block: Array, images: Array, diagonal: Array) -> Array:
    """C such that ``block @ C`` is R-orthonormal, given ``images = R block``. Collective.

    Combinations that have no norm are left out, as a constant is by an energy norm.
    """
    sizes = np.sqrt(blocks.total(comm, abs(diagonal) @ abs(block) ** 2))
    sizes = np.where(sizes > 0, sizes, 1)
    gram = blocks.inner(comm, block, images) / np.outer(sizes, sizes)
    squares, directions = comm.bcast(np.linalg.eigh(np.nan_to_num(gram, posinf=0, neginf=0)))
    kept = squares > _NO_NORM
    return directions[:, kept] / np.sqrt(squares[kept]) / sizes[:, None]


def constant_duals(product: PETSc.Mat) -> Array:
    """``R K`` for a space that has one field. Collective."""
    ones = np.ones((product.local_size[0], 1))
    images = blocks.multiply(product, ones)
    return images @ orthonormalizer(product.comm.tompi4py(), ones, images, blocks.diagonal(product))
