"""``from_eigenproblem`` with forms."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse

from fxprecond.algebra import blocks
from fxprecond.algebra.collective import collective
from fxprecond.base.arrays import Array
from fxprecond.base.errors import Error
from fxprecond.eigen.problem.eigen_problem import MASS, EigenProblem
from fxprecond.eigen.problem.shifted import Shifted
from fxprecond.forms import arguments
from fxprecond.forms.build import form_problem
from fxprecond.forms.elimination import FormSystem
from fxprecond.forms.interpolation.accuracy import refined
from fxprecond.problem.affine_problem import AffineProblem

#: Interpolation is checked at this many of its hardest points, and as many random ones.
_CHECKS = 3


def form_carrier(
    a: Any, m: Any, bcs: Any, count: int, above: float | None, *, outputs: Any, **options: Any
) -> AffineProblem:
    """The steady problem with no load, and with m as an output. Collective."""
    _, spaces = arguments.operator_blocks(a)
    with collective(spaces[0].mesh.comm):
        if not arguments.form_blocks(m, 2, spaces, "m"):
            raise Error("m is zero. It must be a bilinear form, such as inner(u, v) * dx.")
    outputs = {**(outputs or {}), MASS: m} if isinstance(outputs, Mapping | None) else outputs
    made = partial(_interpolated, count=count, above=above)
    return form_problem(a, 0, bcs, outputs=outputs, product=[], made=made, **options)


def _interpolated(system: FormSystem, tol: float, count: int, above: float | None) -> AffineProblem:
    """Interpolate more finely until the eigenvalues, not just the coefficients, meet ``tol``."""
    dofs = system.dofs
    identity = scipy.sparse.eye_array(dofs.owned, dofs.size, k=dofs.start, format="csr")
    # A mode is zero wherever a condition gives a value, and so is the load's expansion.
    system = replace(system, product=identity.astype(blocks.SCALAR), boundary=system.load)

    def change_at(carrier: AffineProblem, values: Array) -> float:
        problem = EigenProblem.of(carrier, count, above)
        with problem.pencil.shifted() as shifted:
            return max(_change(system, problem, shifted, value) for value in values)

    return refined(system, tol, _CHECKS, change_at)


def _change(system: FormSystem, problem: EigenProblem, shifted: Shifted, value: Array) -> float:
    """To first order, the forms' own eigenvalues are the Rayleigh quotients of these modes."""
    dofs, window = system.dofs, problem.survey.window
    found, modes = problem.wanted(problem.pencil.solve(shifted, window, value, counted=False))
    modes = system.constraints.prolong(modes)
    [mass] = (each for each in system.outputs if each.names == [MASS])

    def energies(*sides: Any) -> Array:
        images = sum(dofs.multiply(rows, modes) for side in sides for rows in side.exact(value))
        return blocks.column_inner(dofs.comm, modes, np.asarray(images)).real

    exact = energies(system.operator) / energies(*mass.parts.values())
    changes = abs(exact - found) - problem.pencil.zero(window, value)
    return float((changes / window.scales(found)).max(initial=0))
