"""Whether a system in time has algebraic unknowns, and whether they can be served."""

from collections.abc import Callable, Mapping, Sequence

from mpi4py import MPI

import numpy as np

from fxprecond.algebra import blocks
from fxprecond.algebra.affine import AffineMatrix
from fxprecond.algebra.failures import SingularError
from fxprecond.algebra.pool import FactorPool
from fxprecond.algebra.random_rows import Stream, random_uniform
from fxprecond.base.arrays import Array
from fxprecond.base.errors import Error
from fxprecond.base.expressions import Coefficients
from fxprecond.transient.problem.sparse_rows import Rows
from fxprecond.transient.problem.structure import Structure

#: The values of s at which the index is read, in times the quickest rate that a row shows. A stiff
#: constraint looks like a rigid one until s has passed its own rate.
_FAR = (1e1, 1e2, 1e4, 1e6, 1e8)


def has_singular_mass(pencil: AffineMatrix, orders: Sequence[int]) -> bool:
    """Of the terms with these orders of derivative, those of the highest. Collective."""
    if not any(orders):
        raise Error("The time derivatives are zero. Check their coefficients and measures' tags.")
    top, texts = np.flatnonzero(np.array(orders) == max(orders)), pencil.coefficients.texts
    mass = AffineMatrix(
        Coefficients([texts[k] for k in top], pencil.coefficients.parameters),
        tuple(pencil.terms[k] for k in top),
    )
    rows = sum(abs(blocks.owned_rows(term)).sum(axis=1) for term in mass.terms)
    if pencil.comm.allreduce(int(np.sum(rows == 0))):
        return True
    # Jacobi's preconditioner settles the matter for any usual mass matrix, with no factorization.
    quick = {"pc_type": "jacobi", "ksp_rtol": 1e-6, "ksp_max_it": 200}
    return not (_solves(mass, quick, Error) or _solves(mass, None, SingularError))


def _solves(
    matrix: AffineMatrix, options: Mapping[str, object] | None, failure: type[Error]
) -> bool:
    try:
        with FactorPool(matrix, petsc_options=options) as pool:
            pool.solve(matrix.coefficients.parameters.draw(1, 0, Stream.START))
    except failure:
        return False
    return True


def check_index(
    pencil: AffineMatrix,
    at: Callable[[Array], Array],
    matrices: Sequence[Rows],
    structure: Structure,
) -> None:
    """Refuse an index over 2. With the index k, the inverse grows as ``s^(k − 1)``. Collective.

    ``at`` gives the pencil's points for some values of s, and ``matrices`` are each order's there.
    """
    comm, shifts = pencil.comm, _quickest_rate(pencil.comm, matrices) * np.array(_FAR)
    load = random_uniform(structure.problem.space.numbering, 1, 0, Stream.START)
    if null := pencil.nullspace:
        load = load * ~null.vectors.any(axis=1, keepdims=True)
    sizes, power = [], 0.0
    with FactorPool(pencil) as pool:
        for count, shift in enumerate(shifts):
            try:
                solution = pool.solve(at(np.array([shift])), load)
            except SingularError:
                break
            sizes.append(np.sqrt(blocks.total(comm, abs(solution[:, 0]) ** 2 @ structure.masks)))
            if count:
                growth = (sizes[-1] / np.where(sizes[-2] > 0, sizes[-2], np.inf)).max()
                power = comm.bcast(np.log(growth) / np.log(shift / shifts[count - 1]))
                if power < 1.5:
                    return
        if not sizes:
            _check_regular(pool, at)
    if power:
        raise Error(
            f"This system has the index {round(power) + 1}: some unknowns follow a second or "
            "higher derivative of a load, as the forces in a constraint on positions do. A signal "
            "that is linear between its times has none. Index 1 and 2 are served: put the "
            "constraint on the velocities, eliminate it, or make it a stiff spring."
        )


def _check_regular(pool: FactorPool, at: Callable[[Array], Array]) -> None:
    try:
        pool.solve(at(np.ones(1)))
    except SingularError:
        raise Error(
            "The equations do not determine all unknowns: the operator and the time derivatives "
            "are singular together, as with a pressure that is free up to a constant, a circuit "
            "with no ground, or a potential with no gauge. Fix one value, or give nullspace=."
        ) from None


def _quickest_rate(comm: MPI.Intracomm, matrices: Sequence[Rows]) -> float:
    """The greatest s at which a row's highest derivative does not yet outweigh its other terms."""
    sizes, rate = [abs(rows).sum(axis=1) for rows in matrices], 0.0
    for high in range(1, len(sizes)):
        is_top = (sizes[high] > 0) & ~np.any(sizes[high + 1 :], axis=0)
        for low in range(high):
            ratio = (sizes[low][is_top] / sizes[high][is_top]).max(initial=0)
            rate = max(rate, ratio ** (1 / (high - low)))
    return comm.allreduce(rate, MPI.MAX) or 1.0
