"""UFL expressions, with no derivative left to expand, as scalar steps."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from dolfinx import fem
from ufl import classes

from fxprecond.base.errors import Error
from fxprecond.forms.splitting.parameter_constants import Symbol
from fxprecond.forms.splitting.scalar_tree import Expr
from fxprecond.nonlinear.forms.scalar_steps import Depends, Steps

_NAMES: dict[type, str] = {
    classes.Sum: "Add",
    classes.Product: "Mult",
    classes.Division: "Div",
    classes.Power: "Pow",
    classes.Abs: "abs",
    classes.Ln: "log",
    classes.Atan2: "atan2",
    classes.MinValue: "min",
    classes.MaxValue: "max",
    classes.Conditional: "where",
    classes.LT: "Lt",
    classes.LE: "LtE",
    classes.EQ: "Eq",
    classes.NE: "NotEq",
    classes.AndCondition: "Mult",
    classes.OrCondition: "max",
    classes.BesselJ: "bessel_j",
    classes.BesselY: "bessel_y",
    classes.BesselI: "bessel_i",
    classes.BesselK: "bessel_k",
}


class Component(NamedTuple):
    """One scalar of a terminal, or of one of its derivatives."""

    of: Any  # for the unknown or a test function its block, or else the terminal itself
    part: tuple[int, ...]
    derivatives: tuple[int, ...]
    side: int  # of an interior facet: 0 is '+'

    def taken(self, terminal: Expr) -> Expr:
        """Its value, on either side."""
        for _ in self.derivatives:
            terminal = classes.Grad(terminal)
        return terminal[self.part + self.derivatives] if terminal.ufl_shape else terminal


class StepReader:
    """A leaf's key is a ``Component``; for a field, its slot and that; for a variable, its number.

    Args:
        states: The Functions ``[slot][block]`` that are fields.
        names: The variables' names.
    """

    def __init__(
        self, steps: Steps, states: Sequence[Sequence[fem.Function]], names: Sequence[str]
    ) -> None:
        self.steps, self._names = steps, names
        self._fields = {
            id(function): (slot, block)
            for slot, functions in enumerate(states)
            for block, function in enumerate(functions)
        }
        self._done: dict[tuple[object, ...], int] = {}
        self._block, self._subject = 0, ""

    def __call__(self, expr: Expr, subject: str, part: tuple[int, ...] = (), block: int = 0) -> int:
        """One component. A test function in it is that of this ``block``."""
        self._done, self._block, self._subject = {}, block, subject
        return self._read(expr, part, {}, 0)

    def _read(self, expr: Expr, part: tuple[int, ...], free: Mapping[int, int], side: int) -> int:
        counts = () if isinstance(expr, classes.Condition) else expr.ufl_free_indices
        key = (id(expr), part, side, *(free[count] for count in counts))
        if key not in self._done:
            self._done[key] = self._opened(expr, part, free, side)
        return self._done[key]

    def _opened(self, expr: Expr, part: tuple[int, ...], free: Mapping[int, int], side: int) -> int:
        steps, operands, read = self.steps, expr.ufl_operands, self._read
        match expr:
            case classes.Zero():
                return steps.zero
            case classes.RealValue():
                return steps.number(expr.value())
            case classes.Identity() | classes.PermutationSymbol():
                return steps.number(float(expr[part]))
            case classes.Terminal() | classes.Grad():
                return self._leaf(expr, part, side)
            case classes.Variable() | classes.Conj() | classes.Real():
                return read(operands[0], part, free, side)
            case classes.Restricted():
                return read(operands[0], part, free, int(expr.side() == "-"))
            case classes.ListTensor():
                return read(operands[part[0]], part[1:], free, side)
            case classes.Indexed():
                fixed = (
                    int(i) if isinstance(i, classes.FixedIndex) else free[i.count()]
                    for i in operands[1]
                )
                return read(operands[0], tuple(fixed), free, side)
            case classes.ComponentTensor():
                bound = {i.count(): at for i, at in zip(operands[1], part, strict=True)}
                return read(operands[0], (), {**free, **bound}, side)
            case classes.IndexSum():
                count, length = expr.index().count(), expr.dimension()
                return steps.total(
                    [read(operands[0], part, {**free, count: at}, side) for at in range(length)]
                )
        name = _NAMES.get(type(expr))
        if name is None and isinstance(expr, classes.MathFunction):
            name = expr._name
        if name is None and not isinstance(expr, classes.GT | classes.GE | classes.NotCondition):
            raise self._refused(expr)
        found = [
            read(x, () if isinstance(x, classes.Condition) or not x.ufl_shape else part, free, side)
            for x in operands
        ]
        if isinstance(expr, classes.NotCondition):
            return steps("Sub", steps.one, *found)
        if name is None:
            return steps("Lt" if isinstance(expr, classes.GT) else "LtE", *reversed(found))
        return steps(name, *found)

    def _leaf(self, expr: Expr, part: tuple[int, ...], side: int) -> int:
        while isinstance(expr, classes.Grad | classes.Restricted):
            side = int(expr.side() == "-") if isinstance(expr, classes.Restricted) else side
            expr = expr.ufl_operands[0]
        steps, rank = self.steps, len(expr.ufl_shape)
        component = Component(expr, part[:rank], tuple(sorted(part[rank:])), side)
        if isinstance(expr, Symbol):
            return steps.leaf(Depends.VARIABLE, self._names.index(expr.name))
        if isinstance(expr, fem.Constant):
            return steps.number(expr.value[part])
        if isinstance(expr, classes.Argument):
            return steps.leaf(Depends.TEST, component._replace(of=self._block))
        if id(expr) in self._fields:
            slot, block = self._fields[id(expr)]
            return steps.leaf(Depends.FIELD, (slot, component._replace(of=block)))
        if isinstance(expr, fem.Function | classes.GeometricQuantity):
            return steps.leaf(Depends.DATUM, component)
        raise self._refused(expr)

    def _refused(self, expr: Expr) -> Error:
        return Error(
            f"{self._subject} holds {type(expr).__name__}, which from_residual cannot evaluate at "
            "a point. Write it with UFL's arithmetic, functions and conditionals, or put its "
            "values in a Function."
        )
