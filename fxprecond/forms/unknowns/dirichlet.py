"""Dirichlet conditions: which degrees of freedom they fix, and their values' affine terms."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import compress
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from fxprecond.algebra import blocks
from fxprecond.base.arrays import Array
from fxprecond.base.errors import Error
from fxprecond.forms.interpolation.sampling import Region
from fxprecond.forms.splitting.compiler import Compiler, Family
from fxprecond.forms.symbolic import Expr
from fxprecond.forms.unknowns.dofs import Dofs
from fxprecond.forms.unknowns.periodic import Periodic


@dataclass(frozen=True, eq=False)
class _Condition:
    """A Dirichlet condition on one block, with the owned dofs that no later condition sets."""

    bc: fem.DirichletBC
    space: fem.FunctionSpace
    block: int
    rows: Array

    def local_values(self) -> Array:
        """Its present values on the block's owned and ghost dofs."""
        layout = self.space.dofmap.index_map
        size = (layout.size_local + layout.num_ghosts) * self.space.dofmap.index_map_bs
        values = np.zeros(size, blocks.SCALAR)
        self.bc.set(values)
        return values


class Boundary:
    """The ``bcs=`` and ``boundary_values=`` arguments of ``from_forms``, checked.

    Attributes:
        periodic: The periodic conditions.
        fixed: Which owned dofs have a Dirichlet condition.
    """

    def __init__(self, bcs: Any, expressions: Any, dofs: Dofs) -> None:
        bcs = [] if bcs is None else list(bcs) if isinstance(bcs, list | tuple) else [bcs]
        for bc in bcs:
            if not isinstance(bc, fem.DirichletBC | Periodic):
                raise Error(
                    f"bcs holds a {type(bc).__name__}. Give a list of fem.dirichletbc and "
                    "fx.Periodic conditions."
                )
        self._dofs = dofs
        self.periodic = [bc for bc in bcs if isinstance(bc, Periodic)]
        self.fixed = np.zeros(dofs.owned, bool)
        self._conditions: list[_Condition] = []
        for bc in reversed(bcs):  # as in DOLFINx, the last condition on a dof wins
            if isinstance(bc, fem.DirichletBC):
                self._add(bc)
        self._expressions = self._checked(expressions)

    def _add(self, bc: fem.DirichletBC) -> None:
        spaces = self._dofs.spaces
        found = [i for i, V in enumerate(spaces) if V._cpp_object.contains(_cpp(bc.function_space))]
        if not found:
            raise Error(
                "A Dirichlet condition is on another space than the solution's, so it would do "
                "nothing. For a subspace, use fem.dirichletbc(value, dofs, V.sub(i))."
            )
        values = bc.g.value if hasattr(bc.g, "value") else bc.g.x.array
        if values.dtype != blocks.SCALAR:
            raise Error(
                f"A Dirichlet condition has values of type {values.dtype}, but PETSc's "
                f"scalars are {blocks.SCALAR}. Make them with dolfinx.default_scalar_type."
            )
        for block in found:
            fixed = self.fixed[self._dofs.slices[block]]
            rows = bc.dof_indices()[0]
            rows = rows[rows < len(fixed)]
            self._conditions.append(_Condition(bc, spaces[block], block, rows[~fixed[rows]]))
            fixed[rows] = True

    def _checked(self, given: Any) -> dict[fem.Function, Expr]:
        if not isinstance(given, Mapping | None):
            raise Error("boundary_values must map a condition's fem.Function to a UFL expression.")
        for function, expr in (given or {}).items():
            if not isinstance(function, fem.Function) or not self._uses(function):
                raise Error(
                    "A key of boundary_values is not the fem.Function of any condition in bcs. "
                    "Give the one that was passed to fem.dirichletbc."
                )
            if (
                not isinstance(expr, ufl.classes.Expr)
                or expr.ufl_shape != function.ufl_shape
                or ufl.algorithms.extract_arguments(expr)
            ):
                raise Error(
                    f"boundary_values must map {function.name!r} to a UFL expression of shape "
                    f"{function.ufl_shape}, with no test or trial function."
                )
        return dict(given or {})

    def _uses(self, data: fem.Function | fem.Constant) -> bool:
        return any(_cpp(condition.bc.g) is data._cpp_object for condition in self._conditions)

    def data(self, candidates: Sequence[fem.Constant]) -> list[fem.Constant | fem.Function]:
        """The data in the expressions, and those ``candidates`` that are boundary values."""
        found: list[Any] = [constant for constant in candidates if self._uses(constant)]
        for expr in self._expressions.values():
            found += ufl.algorithms.analysis.extract_type(expr, (fem.Constant, fem.Function))
        return found

    @property
    def frozen(self) -> list[str]:
        """The names of the Functions that have no expression and are not zero. Collective."""
        given = [function._cpp_object for function in self._expressions]
        is_set = [each.local_values().any() for each in self._conditions]
        nonzero = compress(self._conditions, np.any(self._dofs.comm.allgather(is_set), axis=0))
        values = {id(g): g for g in (_cpp(each.bc.g) for each in reversed([*nonzero]))}
        return [g.name for g in values.values() if hasattr(g, "x") and g not in given]

    def families(self, compiler: Compiler) -> list[Family]:
        """The boundary values g(ξ), as a sum of families. Collective."""
        return [family for each in self._conditions for family in self._families(each, compiler)]

    def _families(self, condition: _Condition, compiler: Compiler) -> list[Family]:
        def present() -> Array:
            whole, rows = np.zeros(self._dofs.owned, blocks.SCALAR), condition.rows
            whole[self._dofs.slices[condition.block]][rows] = condition.local_values()[rows]
            return whole

        def interpolated(compiled: fem.Expression) -> Array:
            with _restored(function.x.array):
                function.interpolate(compiled, np.arange(len(V.dofmap.list), dtype=np.int32))
                return present()

        def component(place: tuple[int, ...]) -> tuple[Expr, Array]:
            with _restored(constant.value):
                constant.value[...], constant.value[place] = 0, 1
                return constant[place] if place else constant, present()

        for function, expr in self._expressions.items():
            if _cpp(condition.bc.g) is function._cpp_object:
                V = function.function_space
                split = compiler.split(compiler.motion.boundary_value(expr, V), "boundary_values")
                return compiler.pointwise(split, [_region(condition, function)], interpolated)
        for constant in compiler.splitter.symbols.entries:
            if _cpp(condition.bc.g) is constant._cpp_object:
                return compiler.multiples(map(component, np.ndindex(constant.ufl_shape)))
        return compiler.multiples([(ufl.as_ufl(1), present())])


def _cpp(item: Any) -> Any:
    """A condition gives C++ objects in DOLFINx 0.11, and their Python wrappers after it."""
    return getattr(item, "_cpp_object", item)


def _region(condition: _Condition, function: fem.Function) -> Region:
    """The interpolation points of the owned cells that decide the condition's values."""
    V = function.function_space
    with _restored(function.x.array):
        function.x.array[:] = np.arange(len(function.x.array))
        used = condition.local_values()[condition.bc.dof_indices()[0]].real.astype(int)
    owned = V.mesh.topology.index_map(V.mesh.topology.dim).size_local
    counts = np.isin(V.dofmap.list[:owned], used // V.dofmap.bs)
    cells = np.flatnonzero(counts.any(axis=1)).astype(np.int32)
    keep = counts[cells] if V.element.interpolation_ident else None
    return Region(V.mesh, cells, V.element.interpolation_points, keep)


@contextmanager
def _restored(array: Array) -> Iterator[None]:
    """A condition reads its values from the user's object alone, so they must pass through it."""
    saved = array.copy()
    try:
        yield
    finally:
        array[...] = saved
