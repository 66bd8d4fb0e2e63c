"""Outputs that are values at points."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse
import ufl
from dolfinx import fem
from numpy.typing import ArrayLike
from ufl.algorithms.analysis import extract_type

from fxprecond.algebra.collective import check_same
from fxprecond.base.arrays import Array
from fxprecond.base.errors import Error
from fxprecond.forms import arguments
from fxprecond.forms.interpolation.sampling import Region
from fxprecond.forms.quantities.degrees import Degrees
from fxprecond.forms.quantities.functional import Role
from fxprecond.forms.quantities.locating import Sites, locate
from fxprecond.forms.splitting.compiler import Compiler, Family
from fxprecond.forms.splitting.imaginary import with_unit
from fxprecond.forms.splitting.splitter import Key
from fxprecond.forms.symbolic import Expr

#: An Expression is evaluated at all of its points in each cell, so the work grows as this squared.
_SITES_AT_ONCE = 500
#: FFCx would round basis values within 1e-6 of 0 or 1.
_EXACT_TABLES = {"table_rtol": 1e-14, "table_atol": 1e-14}


@dataclass(frozen=True, eq=False)
class At:
    """An output that is the value at a point. Put it in ``outputs``.

    Several points, or several components, give the names ``y[0]``, ``y[1]`` and so on; both give
    ``y[point][component]``. Where cells meet, the value is the mean of theirs.

    Args:
        x: A point, or points as rows. They are the same on every rank.
        expression: What to evaluate: any UFL expression that is linear in the trial or test
            function, such as ``u[1]`` or a stress. Default: the solution.
    """

    x: ArrayLike
    expression: Any = None


class Probe:
    """An ``At``, checked.

    Attributes:
        suffixes: What each of its outputs adds to the name.
        parts: For each block of the solution, its share of the expression. None keys the rest.
    """

    def __init__(self, at: At, spaces: Sequence[fem.FunctionSpace], name: str) -> None:
        self._name = name
        if at.expression is None and len(spaces) > 1:
            raise Error(f"{name} needs to know which block it is on. Give fx.At(x, u).")
        expr = ufl.TrialFunction(spaces[0]) if at.expression is None else at.expression
        if not isinstance(expr, ufl.classes.Expr) or not arguments.arguments_of(expr):
            raise Error(
                f"{name} must evaluate an expression in the trial or test function, such as "
                "fx.At(x, u[1]), with no measure and no fem.Function in the solution's place."
            )
        if extract_type(expr, ufl.classes.GeometricFacetQuantity):
            raise Error(
                f"{name} is at a point, which has no facet. Write the normal there as a vector, "
                "such as ufl.as_vector([1, 0])."
            )
        degrees = Degrees(name, lambda argument: arguments.block_of(argument, (), spaces, name))
        self.parts: dict[int | None, Expr] = {}
        for key, part in degrees(expr).items():
            if len(key) > 1 or degrees.takes_parts:
                raise Error(
                    f"{name} must be linear in the solution. Ask for the values that it is made "
                    "of, and combine their answers."
                )
            block = key[0].block if key else None
            self.parts[block] = self.parts[block] + part if block in self.parts else part
        if not any(block is not None for block in self.parts):
            raise Error(f"{name} is zero for every solution, as a DG0 field's gradient is.")
        meshes = {id(spaces[i].mesh): spaces[i].mesh for i in self.parts if i is not None}
        if len(meshes) > 1:
            raise Error(f"{name} holds fields of several meshes. Give each its own fx.At.")
        [self._mesh] = meshes.values()
        for block, part in self.parts.items():
            self.parts[block] = with_unit(part, ufl.domain.as_domain(self._mesh), name)
            arguments.check_data(self.parts[block], name)
        self.points, shape = checked_points(at.x, self._mesh.geometry.dim, name)
        self._shape = expr.ufl_shape
        indices = np.ndindex(*shape, *self._shape)
        self.suffixes = ["".join(f"[{i}]" for i in index) for index in indices]

    def families(self, compiler: Compiler) -> dict[Role, list[Family]]:
        """Its terms, as matrices with a column for each output. Collective."""
        check_same(compiler.dofs.comm, "points in fx.At", self.points)
        sites = locate(self._mesh, self.points, self._name)
        found: dict[Role, list[Family]] = {}
        for block, part in self.parts.items():
            role = Role.CONSTANT if block is None else Role.LINEAR
            found.setdefault(role, []).extend(self._family(block, part, sites, compiler))
        return found

    def _family(
        self, block: int | None, expr: Expr, sites: Sites, compiler: Compiler
    ) -> list[Family]:
        dofs, split = compiler.dofs, compiler.split(compiler.motion.expression(expr), self._name)
        present = np.flatnonzero([bool(terms) for terms in split])
        batches = site_regions(self._mesh, sites)

        def evaluate(*compiled: fem.Expression) -> Array:
            pieces = [
                each.eval(self._mesh, batch.entities)[batch.keep][:, : len(present)]
                for each, batch in zip(compiled, batches, strict=True)
            ]
            values = np.concatenate(dofs.comm.allgather(np.concatenate(pieces)))
            return (values.T * sites.weights).T.ravel()

        columns = sites.points[:, None] * len(split) + present
        rows = np.zeros((len(columns), 1), int) if block is None else dofs.rows(block, sites.cells)
        rows, columns = (x.ravel() for x in np.broadcast_arrays(rows[:, None], columns[..., None]))
        mine = (rows >= dofs.start) & (rows < dofs.start + dofs.owned)

        def embed(entries: Array) -> Any:
            if block is None:
                values = np.zeros(len(self.suffixes), entries.dtype)
                np.add.at(values, columns, entries)
                return values
            places = (rows[mine] - dofs.start, columns[mine])
            return scipy.sparse.csc_array((entries[mine], places), (dofs.owned, len(self.suffixes)))

        # An Expression must hold something of the mesh.
        filler = [{Key(): ufl.SpatialCoordinate(self._mesh)[0]}] * (block is None)
        terms = [*filter(None, split), *filler]
        return compiler.pointwise(terms, batches, evaluate, embed, **_EXACT_TABLES)


def site_regions(domain: Any, sites: Sites) -> list[Region]:
    """This rank's cells, each with one of the batch's reference points, which all ranks share."""
    batches = []
    for start in range(0, len(sites.reference), _SITES_AT_ONCE):
        points, which = np.unique(
            sites.reference[start : start + _SITES_AT_ONCE], axis=0, return_inverse=True
        )
        places = sites.start + np.arange(len(sites.cells)) - start
        inside = (places >= 0) & (places < _SITES_AT_ONCE)
        keep = which.ravel()[places[inside], None] == np.arange(len(points))
        batches.append(Region(domain, sites.cells[inside], points, keep))
    return batches


def _holds_ufl(given: Any) -> bool:
    if isinstance(given, list | tuple) or getattr(given, "dtype", None) == np.dtype(object):
        return any(map(_holds_ufl, given))
    return isinstance(given, ufl.classes.Expr)


def checked_points(given: ArrayLike, dim: int, name: str) -> tuple[Array, tuple[int, ...]]:
    """The points ``(count, 3)``, and the shape that they give to the names."""
    if _holds_ufl(given):
        raise Error(
            f"{name} needs its point as plain numbers: it cannot follow a Constant. For a sensor "
            "that moves, take several points and interpolate, or integrate against a narrow bump."
        )
    try:
        x = np.array(given, float)
    except (TypeError, ValueError):
        x = np.empty(0)
    if dim == 1 and x.ndim < 2:
        x = x.reshape((1,) if x.size == 1 else (-1, 1))
    if (
        x.ndim not in (1, 2)
        or not x.size
        or x.shape[-1] not in (dim, 3)
        or not np.isfinite(x).all()
    ):
        raise Error(
            f"{name} needs a point of {dim} finite coordinates, or such points as the rows of an "
            f"array; got shape {x.shape}."
        )
    points = np.zeros((x.size // x.shape[-1], 3))
    points[:, : x.shape[-1]] = x
    return points, x.shape[:-1]
