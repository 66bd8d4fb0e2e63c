"""What the rest of ``from_forms`` asks of a motion, and the motion that moves nothing."""

import ufl
from dolfinx import fem

from fxprecond.forms.motion.shape import Shape
from fxprecond.forms.symbolic import Expr


class Still:
    """The motion of a problem that has no ``displacement``."""

    shape: Shape | None = None
    notes: tuple[str, ...] = ()

    def form(self, form: ufl.Form) -> ufl.Form:
        """A form with the value that this one has on the moved mesh."""
        return form

    def expression(self, expr: Expr) -> Expr:
        """At each point of the mesh, the value of ``expr`` where that point has moved to."""
        return expr

    def boundary_value(self, expr: Expr, space: fem.FunctionSpace) -> Expr:
        """What to interpolate for the degrees of freedom that ``expr`` has on the moved mesh."""
        return expr
