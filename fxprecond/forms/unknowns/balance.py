"""Weights for the fields of the default norm, so that units cannot hide one behind another."""

from dataclasses import replace

import numpy as np
import scipy.sparse

from fxprecond.algebra import blocks
from fxprecond.algebra.failures import SingularError
from fxprecond.algebra.pool import FactorPool
from fxprecond.algebra.random_rows import Stream
from fxprecond.algebra.solver import Options
from fxprecond.base.arrays import Array
from fxprecond.base.threads import blas_threads
from fxprecond.forms.elimination import FormSystem
from fxprecond.forms.unknowns.dofs import Dofs
from fxprecond.forms.unknowns.form_space import FormSpace
from fxprecond.forms.unknowns.product import fields_of
from fxprecond.problem.affine_problem import AffineProblem

_POINTS = 3
#: A field whose share of the norm is under this gets a weight.
_HIDDEN = 1e-2
#: A field that a step of refinement changes by more than this is zero but for round-off.
_NOISE = 1e-3


def balanced(
    system: FormSystem, problem: AffineProblem, options: Options | None
) -> FormSystem | None:
    """The system with small fields weighted by powers of ten, if it has any. Collective."""
    masks = field_masks(system.dofs)
    if masks.shape[1] == 1:
        return None
    try:
        sizes, noise = _sizes(system, problem, masks, options)
    except SingularError:
        return None  # the user's first solve will say so
    if not (found := weighted(system.product, masks, *problem.comm.bcast((sizes, noise)))):
        return None
    return replace(system, product=found[0], notes=(*system.notes, found[1]))


def weighted(
    product: scipy.sparse.csr_array, masks: Array, sizes: Array, noise: Array
) -> tuple[scipy.sparse.csr_array, str] | None:
    """The product and a note, if it hides a field of these ``sizes`` ``(fields, points)``."""
    sizes = np.where(noise <= _NOISE * sizes, sizes, 0)
    shares = (sizes / np.maximum(sizes.max(axis=0), np.finfo(float).tiny)).max(axis=1)
    hidden = (shares > 0) & (shares < _HIDDEN)
    weights = 10 ** np.floor(-np.log10(np.where(hidden, shares, 1)))
    if (weights == 1).all():
        return None
    note = f"the norm weights the fields by {', '.join(f'{weight:g}' for weight in weights)}"
    return scipy.sparse.csr_array(product.multiply((masks @ weights**2)[:, None])), note


def field_masks(dofs: Dofs) -> Array:
    """``(owned dofs, fields)``: whether the dof is the field's. A vector is one field."""
    masks = []
    for block, (V, rows) in enumerate(zip(dofs.spaces, dofs.slices, strict=True)):
        owned = np.arange(rows.stop - rows.start)
        for field, _ in fields_of(V):
            masks.append(dofs.vector(block, np.isin(owned // field.dofmap.bs, field.dofmap.list)))
    return np.column_stack(masks)


def _sizes(
    system: FormSystem, problem: AffineProblem, masks: Array, options: Options | None
) -> tuple[Array, Array]:
    """The norms ``(fields, points)`` of a few solutions, and those of their round-off."""
    assert isinstance(problem.space, FormSpace)
    values = problem.parameters.draw(_POINTS, 0, Stream.START)
    loads = problem.rhs.at(values)
    with blas_threads(), FactorPool(problem.operator, petsc_options=options) as pool:
        free, changes = np.empty((2, *loads.shape), problem.dtype)
        for j, value in enumerate(values[:, None]):
            free[:, [j]] = pool.solve(value, loads[:, [j]], keep=1)
            residual = loads[:, [j]] - problem.operator.apply(value, free[:, [j]])
            [(_, changes[:, [j]])] = pool.apply(pool.factors, [residual], converged=True)
            pool.release()
    whole = system.constraints.prolong(np.hstack([free, changes]))
    whole[:, :_POINTS] += problem.space.boundary.at(values)
    squares = masks.T @ (whole.conj() * system.dofs.multiply(system.product, whole)).real
    sizes, noise = np.hsplit(np.sqrt(abs(blocks.total(problem.comm, squares))), 2)
    return sizes, noise
