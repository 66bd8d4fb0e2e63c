"""Solutions as DOLFINx Functions."""

from collections.abc import Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from dolfinx import fem

from fxprecond.algebra.affine import AffineVector
from fxprecond.algebra.collective import collective
from fxprecond.base.arrays import Array
from fxprecond.base.errors import Error, warn
from fxprecond.forms.motion.shape import Shape
from fxprecond.forms.unknowns.border import Border
from fxprecond.forms.unknowns.constraints import Constraints
from fxprecond.forms.unknowns.dofs import Dofs
from fxprecond.problem.full_problem import Surplus


@dataclass(frozen=True, eq=False)
class FormSpace:
    """A solution is a ``fem.Function``, or for blocked forms a list of them."""

    dofs: Dofs
    constraints: Constraints
    boundary: AffineVector  # g(ξ), on all dofs
    is_blocked: bool
    is_interpolated: bool
    border: Border
    shape: Shape | None = None

    @property
    def function_space(self) -> fem.FunctionSpace | list[fem.FunctionSpace]:
        """The solution's space, or for blocked forms a list of them."""
        return list(self.dofs.spaces) if self.is_blocked else self.dofs.spaces[0]

    @property
    def numbering(self) -> Array:
        return self.constraints.numbering

    @property
    def free(self) -> Array:
        return np.isin(np.arange(self.dofs.owned), self.constraints.free)

    def moved(self, value: Array) -> AbstractContextManager[None]:
        """A context in which the mesh has its shape at one point ``(parameters,)``."""
        return nullcontext() if self.shape is None else self.shape.moved(value)

    def expand(self, free: Array, value: Array) -> fem.Function | list[fem.Function]:
        parameters = self.boundary.coefficients.parameters
        if self.is_interpolated and parameters.outside(value[None])[0]:
            warn(
                f"The point {parameters.describe(value)} is outside the ranges, for which alone "
                "the non-affine coefficients were interpolated. Widen the ranges."
            )
        whole = self.constraints.prolong(free[:, None]) + self.boundary.at(value[None])
        return self.functions(whole[:, 0], value)

    def functions(self, whole: Array, value: Array) -> fem.Function | list[fem.Function]:
        """The solution with these values on the owned dofs."""
        functions = []
        for index, (V, rows) in enumerate(zip(self.dofs.spaces, self.dofs.slices, strict=True)):
            name = f"u{index}" if self.is_blocked else "u"
            function = fem.Function(V, name=name, dtype=whole.dtype)
            function.x.array[: rows.stop - rows.start] = whole[rows]
            function.x.scatter_forward()
            if self.shape is not None:  # for pictures and exports
                function.moved = partial(self.shape.moved, value.copy())  # type: ignore[attr-defined]
            functions.append(function)
        return functions if self.is_blocked else functions[0]

    def restrict(self, solution: Any) -> Array:
        return self.owned(solution)[self.constraints.free]

    def surplus(self, solution: Any, free: Array, error: Array, value: Array) -> Surplus:
        whole, lifted = self.owned(solution), self.boundary.at(value[None])[:, 0]
        block = np.column_stack([whole[self.constraints.free], free, error])
        own, inside, wrong = self.constraints.prolong(block).T
        breach, inside = whole - own - lifted, inside + lifted
        return Surplus(
            self.border.norm_change(wrong, wrong + breach),
            self.border.norm_change(inside, inside + breach),
            dict(self.border.output_changes(inside, inside + breach, value)),
        )

    def owned(self, solution: Any) -> Array:
        """All owned dofs of a solution in the user's form. Collective."""
        functions = solution if isinstance(solution, Sequence) else [solution]
        with collective(self.dofs.comm):
            if len(functions) != len(self.dofs.spaces) or not all(
                isinstance(function, fem.Function) and same_dofs(function.function_space, V)
                for function, V in zip(functions, self.dofs.spaces, strict=True)
            ):
                raise Error(
                    "The solution must be like the one problem.solve returns: a fem.Function in "
                    "the forms' space, or for blocked forms a list of them."
                )
        owned = [
            function.x.array[: rows.stop - rows.start]
            for function, rows in zip(functions, self.dofs.slices, strict=True)
        ]
        return np.concatenate(owned)


def same_dofs(left: fem.FunctionSpace, right: fem.FunctionSpace) -> bool:
    """Whether two spaces number the same basis in the same way, on this rank."""
    return (
        left.mesh._cpp_object is right.mesh._cpp_object
        and left.ufl_element() == right.ufl_element()
        and np.array_equal(left.dofmap.list, right.dofmap.list)
    )
