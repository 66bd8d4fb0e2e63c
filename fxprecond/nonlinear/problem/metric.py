"""The norm on all degrees of freedom, and on the free ones."""

import numpy as np
import scipy.sparse

from fxprecond.algebra import blocks
from fxprecond.algebra.nullspace import NullSpace
from fxprecond.base.arrays import Array
from fxprecond.base.errors import Error
from fxprecond.forms.unknowns import modes
from fxprecond.nonlinear.forms.residual import Residual
from fxprecond.problem.levels import orthonormalizer

#: A difference of squares leaves this much noise in a norm.
CANCELLATION = 1e-7


class Metric:
    """Every method is collective. ``rows`` are the owned ones of the product R on all dofs.

    Attributes:
        product: ``Tᵀ R T``.
        levels: ``R K``, for the constant functions K, which are orthonormal.
        nullspace: On the free unknowns, or None.
    """

    def __init__(self, residual: Residual, rows: scipy.sparse.csr_array) -> None:
        self.comm, self.rows, self._dofs = residual.comm, rows, residual.dofs
        self.product = residual.constraints.eliminate(rows)
        self.size: int = self.product.size[0]
        ones, diagonal = modes.constants(self._dofs), rows.diagonal(self._dofs.start)
        images = self.times(ones)
        self.levels = images @ orthonormalizer(self.comm, ones, images, diagonal)
        self.nullspace = None
        if residual.nullspace is not None:
            block = np.asfortranarray(residual.nullspace[residual.constraints.free])
            images = blocks.multiply(self.product, block)
            mix = orthonormalizer(self.comm, block, images, blocks.diagonal(self.product))
            if mix.shape[1] < block.shape[1]:
                raise Error(
                    "The vectors of nullspace are zero, not finite, or depend on each other. Give "
                    "each once."
                )
            self.nullspace = NullSpace(*(np.asfortranarray(x @ mix) for x in (block, images)))

    def times(self, whole: Array) -> Array:
        """``R whole``."""
        return self._dofs.multiply(self.rows, whole)

    def norms(self, block: Array) -> Array:
        """Of a block of free unknowns."""
        return np.sqrt(
            abs(blocks.column_inner(self.comm, block, blocks.multiply(self.product, block)))
        )

    def norm(self, free: Array) -> float:
        return float(self.norms(free[:, None])[0])

    def sizes(self, whole: Array) -> tuple[Array, Array]:
        """The norms of a block on all dofs, and those without the constant parts."""
        squares = abs(blocks.column_inner(self.comm, whole, self.times(whole)))
        varying = squares - (blocks.inner(self.comm, self.levels, whole) ** 2).sum(axis=0)
        return np.sqrt(squares), np.sqrt(np.maximum(varying, CANCELLATION**2 * squares))

    def without_null(self, free: Array) -> Array:
        if (null := self.nullspace) is None:
            return free
        return free - null.vectors @ blocks.inner(self.comm, null.duals, free)

    def shares(self, whole: Array) -> Array:
        """Of each column's norm, that its offset leaves."""
        norms, scales = self.sizes(whole)
        return np.divide(scales, norms, out=np.ones(len(norms)), where=scales > 0)
