"""The ``outputs=`` of ``from_residual``: scalar forms in the unknown, and values at points."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms.analysis import extract_type

from fxprecond.algebra.collective import check_same
from fxprecond.base.errors import Error
from fxprecond.forms import arguments
from fxprecond.forms.quantities.locating import locate
from fxprecond.forms.quantities.sensors import At, checked_points, site_regions
from fxprecond.forms.splitting.scalar_tree import Expr
from fxprecond.nonlinear.forms.sampler import Measure


class AskedOutput:
    """One entry of ``outputs``, checked. A test or trial function in it stands for the unknown.

    Attributes:
        given: Its form, or the expression of its ``fx.At``.
        points: Those of its ``fx.At``, or None.
        names: One for each of its rows.
    """

    def __init__(self, name: str, given: Any, unknowns: Sequence[fem.Function]) -> None:
        self.name, self.subject = name, f"The output {name!r}"
        self.points, self.names, self._mesh = None, [name], unknowns[0].function_space.mesh
        if isinstance(given, At):
            self.points, shape = checked_points(given.x, self._mesh.geometry.dim, self.subject)
            given = self._expression(given.expression, unknowns)
            indices = np.ndindex(*shape, *given.ufl_shape)
            self.names = [name + "".join(f"[{i}]" for i in index) for index in indices]
        elif not isinstance(given, ufl.Form):
            raise Error(
                f"{self.subject} must be a scalar form in the unknown, such as u * dx, or an "
                f"fx.At. {arguments.not_a_form(given)}"
            )
        spaces = [function.function_space for function in unknowns]
        stand_ins = {
            each: unknowns[arguments.block_of(each, (), spaces, self.subject)]
            for each in arguments.arguments_of(given)
        }
        self.given = ufl.replace(given, stand_ins) if stand_ins else given
        if self.points is None:
            self.given = arguments.checked(self.given, self.subject)
        arguments.check_data(self.given, self.subject)

    def _expression(self, given: Any, unknowns: Sequence[fem.Function]) -> Expr:
        if given is None and len(unknowns) > 1:
            raise Error(f"{self.subject} needs to know which block it is on. Give fx.At(x, u).")
        expr = unknowns[0] if given is None else given
        if not isinstance(expr, ufl.classes.Expr):
            raise Error(
                f"{self.subject} must evaluate a UFL expression, such as fx.At(x, u[1]), with no "
                f"measure. It is a {type(expr).__name__}."
            )
        if extract_type(expr, ufl.classes.GeometricFacetQuantity):
            raise Error(
                f"{self.subject} is at a point, which has no facet. Write the normal there as a "
                "vector, such as ufl.as_vector([1, 0])."
            )
        return expr

    def sites(self) -> list[Measure]:
        """The points of its ``fx.At``, each labelled with its number. Collective."""
        assert self.points is not None
        check_same(self._mesh.comm, "points in fx.At", self.points)
        sites, measures = locate(self._mesh, self.points, self.subject), []
        done = sites.start
        for region in site_regions(self._mesh, sites):
            own = slice(done, done := done + len(region.entities))
            measures.append(Measure(region, sites.weights[own, None], 1.0, sites.points[own, None]))
        return measures


def asked_outputs(outputs: Any, unknowns: Sequence[fem.Function]) -> list[AskedOutput]:
    if not isinstance(outputs, Mapping | None) or not all(
        isinstance(name, str) for name in outputs or {}
    ):
        raise Error("outputs must map each name to a form or an fx.At, such as {'mean': u * dx}.")
    found = [AskedOutput(name, given, unknowns) for name, given in (outputs or {}).items()]
    names, counts = np.unique([name for each in found for name in each.names], return_counts=True)
    if (counts > 1).any():
        raise Error(f"Two outputs are named {str(names[counts.argmax()])!r}. Rename one.")
    return found
