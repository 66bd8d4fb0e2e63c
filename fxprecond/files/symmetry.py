"""Symmetric matrices of which one triangle is stored: completing them, and noticing them."""

from typing import Any

import numpy as np
import scipy.sparse

MIRRORS = {"symmetric": np.positive, "skew-symmetric": np.negative, "hermitian": np.conj}
SYMMETRIES = ("general", *MIRRORS)

#: PETSc's SBAIJ keeps whole blocks on the diagonal. These are the sizes that are looked for.
_BLOCK_SIZES = range(2, 9)
#: Text often has only six or seven digits.
_ROUNDING = 1e-5


def _off_diagonal(matrix: Any) -> scipy.sparse.csr_array:
    whole = scipy.sparse.csr_array(matrix, dtype=np.result_type(matrix.dtype, float))
    part = scipy.sparse.csr_array(whole - scipy.sparse.diags_array(whole.diagonal()))
    part.eliminate_zeros()
    return part


def stores_both(matrix: Any) -> bool:
    """Whether some entry off the diagonal has its mirror image stored too."""
    stored = _off_diagonal(matrix).astype(bool)
    return bool(stored.multiply(stored.T).count_nonzero())


def mirrored(half: Any, symmetry: str) -> scipy.sparse.coo_array:
    """The whole matrix. An entry that is stored on both sides counts once, and must agree."""
    if half.ndim != 2 or half.shape[0] != half.shape[1]:
        raise ValueError(f"it is not square, as a {symmetry} matrix must be")
    stored = _off_diagonal(half)
    image = scipy.sparse.csr_array(stored.T, copy=True)
    image.data = MIRRORS[symmetry](image.data)
    twice = image.multiply(stored.astype(bool))
    if abs(twice - stored.multiply(image.astype(bool))).max() > _ROUNDING * abs(stored).max():
        raise ValueError(f"it stores both triangles, and they are not {symmetry}")
    return scipy.sparse.coo_array(scipy.sparse.csr_array(half) + (image - twice))


def is_one_sided(matrix: Any) -> bool:
    """Whether a square matrix couples its unknowns in one direction only, as a triangle does."""
    stored = _off_diagonal(matrix)
    if not stores_both(stored):
        return stored.nnz > 0
    rows, columns = scipy.sparse.tril(stored).coords
    for size in _BLOCK_SIZES:
        if matrix.shape[0] % size == 0 and (rows // size == columns // size).all():
            above = scipy.sparse.triu(stored)
            inside = above.coords[0] // size == above.coords[1] // size
            above.data *= inside
            unequal = abs(abs(above) - abs(scipy.sparse.tril(stored).T)).max()
            return bool(not inside.all() and unequal <= _ROUNDING * abs(stored).max())
    return False


def balance(matrix: Any) -> tuple[float, float]:
    """The shares of the coupled rows that sum to zero: as stored, and with the mirror image.

    An upwind term takes constants to zero as it stands, or its adjoint does. Half of a stiffness
    matrix does so only when it is completed.
    """
    couplings = _off_diagonal(matrix)
    image = couplings.T - couplings.T.multiply(couplings.astype(bool))
    coupled = (abs(couplings) + abs(image)).sum(axis=1) > 0

    def share(whole: Any) -> float:
        sums, sizes = abs(whole.sum(axis=1)), abs(whole).sum(axis=1)
        return float((sums < _ROUNDING * sizes)[coupled].mean())

    stored = scipy.sparse.csr_array(matrix, dtype=np.result_type(matrix.dtype, float))
    return max(share(stored), share(stored.T)), share(stored + image)
