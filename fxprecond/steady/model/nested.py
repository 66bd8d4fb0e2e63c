"""The leading equations of a system, and all of them, solved by one elimination.

A system is given by its columns, ``(points, unknowns + 2, unknowns)``: those of the matrix M, and
then two loads. The first ``size`` unknowns are the leading ones, and the others are *spare*.
"""

from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from fxprecond.base.arrays import Array
from fxprecond.base.threads import watch_new_libraries
from fxprecond.model.stacks import solve_stack

#: From this size on, Cholesky's halving of the work repays a call to SciPy for each point.
_LARGE = 72


class Nested(NamedTuple):
    coarse: Array  # the solution of the leading equations, for the first load
    fine: Array  # the solution of all equations, for the first load
    other: Array  # and for the second
    #: For functionals ``(points, rows, unknowns)``: their change for a unit of each spare unknown,
    #: as the leading ones follow so that their equations still hold.
    changes: Callable[[Array], Array]


def is_symmetric(terms: Array) -> bool:
    """Whether these terms of a matrix are symmetric, but for round-off."""
    skew, sizes = (abs(each).max(axis=(1, 2), initial=0) for each in (terms - terms.mT, terms))
    return bool((skew <= 1e-11 * sizes).all())


def suits_cholesky(terms: Array) -> bool:
    """Whether they are large, real and symmetric."""
    is_large = terms.shape[1] >= _LARGE
    return is_large and not np.iscomplexobj(terms) and is_symmetric(terms) and bool(_lapack())


def solve_nested(columns: Array, size: int, *, by_cholesky: bool) -> Nested:
    """It may overwrite the columns."""
    if by_cholesky and columns.dtype == float and (solved := _by_cholesky(columns, size)):
        return solved
    return _by_schur_complement(columns, size)


def _by_schur_complement(columns: Array, size: int) -> Nested:
    equations, spare = columns.mT, columns.shape[2] - size
    upper = solve_stack(equations[:, :size, :size], equations[:, :size, size:])
    lowering, coarse = upper[..., :spare], upper[..., spare:]
    fine = coarse
    if spare:
        # Formed by columns, which is how the equations lie in memory.
        schur = (columns[:, size:, size:] - upper.mT @ columns[:, :size, size:]).mT
        later = solve_stack(schur[..., :spare], schur[..., spare:])
        fine = np.concatenate([coarse - lowering @ later, later], axis=1)

    def changes(rows: Array) -> Array:
        return rows[..., size:] - rows[..., :size] @ lowering

    return Nested(coarse[..., 0], fine[..., 0], fine[..., 1], changes)


@cache
def _lapack() -> Any:
    """NumPy has no triangular solve. Where SciPy is absent, its LU gives the same answers."""
    try:
        import scipy.linalg  # slow to import, and small models do without it
    except ImportError:
        return None
    watch_new_libraries()
    return scipy.linalg.lapack.dpotrf, scipy.linalg.blas.dtrsv, scipy.linalg.blas.dtrsm


def _by_cholesky(columns: Array, size: int) -> Nested | None:
    """In place, in one triangle. If a matrix is not positive, all are restored from the other."""
    potrf, trsv, trsm = _lapack()
    count, _, whole = columns.shape
    lowers = columns[:, :whole].mT
    diagonals = np.einsum("pii->pi", lowers).copy()
    solutions = np.zeros((3, count, whole))
    solutions[1:] = columns[:, whole:].transpose(1, 0, 2)
    # Arguments by position, which f2py reads sooner: lower, then transposed, unit and in place.
    for lower, coarse, fine, other in zip(lowers, *solutions, strict=True):
        if potrf(lower, 1, 0, 1)[1]:
            lowers[:] = np.triu(lowers, 1) + np.triu(lowers, 1).mT
            np.einsum("pii->pi", lowers)[:] = diagonals
            return None
        trsv(lower, fine, 1, 0, 1, 0, 0, 1)
        trsv(lower, other, 1, 0, 1, 0, 0, 1)
        coarse[:size] = fine[:size]
        for vector in (coarse, fine, other):
            trsv(lower, vector, 1, 0, 1, 1, 0, 1)

    def changes(rows: Array) -> Array:
        if np.iscomplexobj(rows):
            return changes(rows.real) + 1j * changes(rows.imag)
        forward = np.array(rows, order="C")
        for lower, block in zip(lowers, forward, strict=True):
            if len(block) == 1:
                trsv(lower, block[0], 1, 0, 1, 0, 0, 1)
            elif len(block):
                trsm(1.0, lower, block.T, 0, 1, 0, 0, 1)
        return rows[..., size:] - forward[..., :size] @ lowers[:, size:, :size].mT

    return Nested(solutions[0, :, :size], solutions[1], solutions[2], changes)
