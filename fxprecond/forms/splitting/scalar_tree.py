"""UFL expressions, opened into scalar operations as far as they hold something of interest."""

import enum
from collections.abc import Mapping

import ufl
from ufl import classes
from ufl.corealg.traversal import unique_post_traversal

from fxprecond.base.arrays import Array
from fxprecond.forms.splitting.parameter_constants import Symbol
from fxprecond.forms.symbolic import Expr

type _Indices = Mapping[int, int]


class Holds(enum.Flag):
    """What an expression has among its operands, at any depth."""

    PARAMETER = enum.auto()
    FIELD = enum.auto()  # anything that varies in space
    ARGUMENT = enum.auto()
    RESTRICTION = enum.auto()


class Scalars:
    """Rewrites an expression, with no derivative left to expand, as operations on scalars.

    The parts that vary in space but hold nothing in ``opens`` stay whole: these are the *leaves*.
    Restrictions move down to them, and the parameters' Constants become symbols.
    """

    def __init__(self, entries: Mapping[Expr, Array], opens: Holds = Holds.PARAMETER) -> None:
        self._entries = entries
        self._opens = opens
        self._holds: dict[Expr, Holds] = {}
        self._visited: set[Expr] = set()
        self._done: dict[tuple[object, ...], Expr] = {}

    def holds(self, expr: Expr) -> Holds:
        if expr not in self._holds:
            for node in unique_post_traversal(expr, self._visited):
                found = self._own(node)
                for operand in node.ufl_operands:
                    found |= self._holds[operand]
                self._holds[node] = found
        return self._holds[expr]

    def _own(self, node: Expr) -> Holds:
        match node:
            case classes.Constant() if isinstance(node, Symbol) or node in self._entries:
                return Holds.PARAMETER
            case classes.Argument():
                return Holds.ARGUMENT | Holds.FIELD
            case classes.Coefficient() | classes.GeometricQuantity():
                return Holds.FIELD
            case classes.Restricted():
                return Holds.RESTRICTION
        return Holds(0)

    def is_leaf(self, expr: Expr) -> bool:
        """Whether this part of an opened expression varies in space and holds no parameter."""
        wanted = self.holds(expr) & (Holds.FIELD | Holds.PARAMETER)
        return wanted == Holds.FIELD and not isinstance(expr, classes.Condition)

    def __call__(self, expr: Expr, component: tuple[int, ...] = ()) -> Expr:
        return self._scalar(expr, component, {}, None)

    def _scalar(
        self, expr: Expr, component: tuple[int, ...], indices: _Indices, side: str | None
    ) -> Expr:
        free = tuple(indices[count] for count in expr.ufl_free_indices)
        key = (expr, component, free, side)
        if key not in self._done:
            if self._stays_whole(expr):
                whole = expr[component] if component else expr
                if free:
                    counted = tuple(classes.Index(count) for count in expr.ufl_free_indices)
                    whole = _fixed(whole, dict(zip(counted, free, strict=True)))
                self._done[key] = whole(side) if side else whole
            else:
                self._done[key] = self._open(expr, component, indices, side)
        return self._done[key]

    def _stays_whole(self, expr: Expr) -> bool:
        if not self.is_leaf(expr):
            return False
        is_atomic = isinstance(expr, classes.Terminal | classes.Grad)
        return is_atomic or not self.holds(expr) & self._opens

    def _open(
        self, expr: Expr, component: tuple[int, ...], indices: _Indices, side: str | None
    ) -> Expr:
        operands = expr.ufl_operands
        match expr:
            case classes.Zero():
                return classes.Zero()
            case classes.Constant() if expr in self._entries:
                return ufl.as_ufl(self._entries[expr][component])
            case classes.Terminal():
                return expr[component] if component else expr
            case classes.Indexed():
                fixed = tuple(
                    int(index) if isinstance(index, classes.FixedIndex) else indices[index.count()]
                    for index in operands[1]
                )
                return self._scalar(operands[0], fixed, indices, side)
            case classes.ComponentTensor():
                bound = {
                    index.count(): at for index, at in zip(operands[1], component, strict=True)
                }
                return self._scalar(operands[0], (), {**indices, **bound}, side)
            case classes.IndexSum():
                count = expr.index().count()
                return sum(
                    self._scalar(operands[0], component, {**indices, count: at}, side)
                    for at in range(expr.dimension())
                )
            case classes.ListTensor():
                return self._scalar(operands[component[0]], component[1:], indices, side)
            case classes.Restricted():
                return self._scalar(operands[0], component, indices, expr.side())
            case classes.Variable():
                return self._scalar(operands[0], component, indices, side)
        opened = [
            self._scalar(o, component if o.ufl_shape else (), indices, side) for o in operands
        ]
        return expr._ufl_expr_reconstruct_(*opened)


def _fixed(expr: Expr, values: Mapping[classes.Index, int]) -> Expr:
    """A scalar expression with numbers in place of its free indices."""
    free = {index: at for index, at in values.items() if index.count() in expr.ufl_free_indices}
    return ufl.as_tensor(expr, tuple(free))[tuple(free.values())] if free else expr
