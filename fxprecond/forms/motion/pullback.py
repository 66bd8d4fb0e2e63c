"""An expression on the moved mesh as one on the mesh as it is."""

from collections.abc import Mapping

import ufl
from ufl import classes
from ufl.algorithms.apply_geometry_lowering import apply_geometry_lowering

from fxprecond.base.errors import Error
from fxprecond.forms.motion import piola
from fxprecond.forms.motion.frames import Frame, scaled, whole
from fxprecond.forms.motion.positions import Positions
from fxprecond.forms.symbolic import Expr, entries, rebuilt, tensor

_FIELD = classes.FormArgument
_ONE_EDGE = (classes.CellDiameter, classes.MinCellEdgeLength, classes.MaxCellEdgeLength)
_SIZES = (*_ONE_EDGE, classes.Circumradius, classes.MinFacetEdgeLength, classes.MaxFacetEdgeLength)


class PullBack:
    """Rewrites expressions that have no derivative left to expand.

    Args:
        frames: The frame on each side, "+" and "-". Outside a restriction it is that of "+".
        marks: The labels that ``piola.marked`` gave.
        stretch: ``Frame.stretch``, if it is known to be the same on all the facets in question.
    """

    def __init__(
        self,
        positions: Positions,
        frames: Mapping[str, Frame],
        marks: set[classes.Label],
        stretch: Expr | None = None,
    ) -> None:
        self._positions, self._frames, self._marks = positions, frames, marks
        self._stretch = stretch
        self._done: dict[tuple[Expr, str], Expr] = {}

    def integrand(self, integral: ufl.Integral) -> Expr:
        """With the change of its measure."""
        kind, domain = integral.integral_type(), integral.ufl_domain()
        pulled = self(integral.integrand())
        if kind == "cell":
            return self._frames["+"].volume * pulled
        if kind == "vertex" or (kind == "ridge" and domain.topological_dimension == 2):
            return pulled
        if kind not in ("exterior_facet", "interior_facet"):
            raise _unsupported(f"an integral of type {kind!r}")
        stretch = self._facet_stretch(domain, "+")
        return (stretch if kind == "exterior_facet" else stretch("+")) * pulled

    def __call__(self, expr: Expr, side: str = "+") -> Expr:
        if (expr, side) not in self._done:
            self._done[expr, side] = self._pulled(expr, side)
        return self._done[expr, side]

    def _pulled(self, expr: Expr, side: str) -> Expr:
        frame, operands = self._frames[side], expr.ufl_operands
        match expr:
            case classes.Restricted():
                return self(operands[0], expr.side())(expr.side())
            case classes.FormArgument():
                return self._field(expr, frame)
            case classes.Grad() if frame.is_constant and isinstance(_innermost(expr), _FIELD):
                return self._field(expr, frame)
            case classes.Grad():
                return tensor(frame.covariant.along(entries(ufl.grad(self(operands[0], side))), -1))
            case classes.Variable() if expr.label() in self._marks:
                if expr.ufl_shape == (3,):
                    return tensor(frame.contravariant.along(entries(operands[0]), 0))
                return operands[0] / frame.volume
            case classes.Variable():
                return self(operands[0], side)
            case classes.GeometricQuantity():
                return self._geometry(expr, side)
            case classes.ReferenceGrad() | classes.ReferenceValue():
                raise _unsupported(type(expr).__name__)
        return rebuilt(expr, [self(operand, side) for operand in operands])

    def _field(self, expr: Expr, frame: Frame) -> Expr:
        """A function, or any of its derivatives in a frame that is constant."""
        function = _innermost(expr)
        element, domain = function.ufl_element(), function.ufl_function_space().ufl_domain()
        if expr is function and element.pullback.is_identity:
            return expr
        found = piola.mapped(entries(expr), element, domain, frame)
        for axis in range(len(function.ufl_shape), found.ndim):
            found = frame.covariant.along(found, axis)
        return tensor(found)

    def _facet_stretch(self, domain: ufl.Mesh, side: str) -> Expr:
        if domain.topological_dimension == 1:
            return ufl.as_ufl(1)
        if self._stretch is not None:
            return ufl.as_ufl(self._stretch)
        return self._frames[side].stretch(ufl.FacetNormal(domain))

    def _geometry(self, expr: Expr, side: str) -> Expr:
        frame, domain = self._frames[side], self._positions.domain
        match expr:
            case classes.SpatialCoordinate():
                return self._positions.coordinate
            case classes.FacetNormal():
                found = frame.cofactor.along(entries(expr), 0)
                found = scaled(found, 1 / self._facet_stretch(domain, side))
                is_exact = self._stretch is not None or domain.topological_dimension == 1
                return tensor(found) if is_exact else ufl.as_vector([whole(x) for x in found])
            case classes.JacobianDeterminant():
                return frame.volume * expr
            case classes.Jacobian():
                return tensor(frame.tangent.along(entries(expr), 0))
            case classes.JacobianInverse():
                return tensor(frame.covariant.along(entries(expr), 1))
            case classes.CellVertices():
                return self._positions.vertices
            case classes.CellEdgeVectors():
                return self._positions.edges
            case classes.CellVolume() if frame.is_constant:
                return frame.volume * expr
            case classes.FacetArea() if frame.is_constant:
                return self._facet_stretch(domain, side) * expr
            case classes.FacetEdgeVectors() if frame.is_constant:
                return tensor(frame.tangent.along(entries(expr), 1))
        if isinstance(expr, _SIZES):
            lowered = apply_geometry_lowering(expr, [classes.CellVolume])
            if lowered != expr:
                if isinstance(expr, _ONE_EDGE):
                    self._positions.check_kinks(expr)
                return self(lowered, side)
        raise _unsupported(f"{type(expr).__name__} on this mesh")


def _innermost(expr: Expr) -> Expr:
    while isinstance(expr, classes.Grad):
        expr = expr.ufl_operands[0]
    return expr


def _unsupported(what: str) -> Error:
    return Error(
        f"The forms hold {what}, which displacement cannot carry to the moved mesh. Write it "
        "with coordinates, normals and gradients, or put its values in a Function."
    )
