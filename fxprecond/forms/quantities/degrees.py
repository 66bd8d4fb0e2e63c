"""An expression in the solution, parted by degree: constant, linear and quadratic."""

import itertools
from collections.abc import Callable, Iterable
from typing import NamedTuple

import ufl
from ufl import classes

from fxprecond.base.errors import Error
from fxprecond.forms.splitting.coefficient_text import clipped
from fxprecond.forms.splitting.imaginary import lowered
from fxprecond.forms.symbolic import Expr


class Unknown(NamedTuple):
    """One occurrence of the solution in a product."""

    block: int
    is_conjugated: bool
    is_test: bool  # whether the user wrote the test function for it


#: In each part, a test function stands for the first unknown and a trial function for the second.
type Parts = dict[tuple[Unknown, ...], Expr]

_LINEAR = (
    classes.Sum,
    classes.Indexed,
    classes.IndexSum,
    classes.ComponentTensor,
    classes.ListTensor,
    classes.Restricted,
    classes.Grad,
)


class Degrees:
    """Expands expressions in which every test or trial function stands for the solution.

    Attributes:
        takes_parts: Whether a real or imaginary part of the solution was met.
    """

    def __init__(self, name: str, block_of: Callable[[ufl.Argument], int]) -> None:
        self._name = name
        self._block_of = block_of
        self._done: dict[Expr, Parts] = {}
        self.takes_parts = False

    def __call__(self, expr: Expr) -> Parts:
        parts = self._parts(lowered(expr))
        return {key: part for key, part in parts.items() if not isinstance(part, classes.Zero)}

    def _parts(self, expr: Expr) -> Parts:
        if expr not in self._done:
            self._done[expr] = self._expand(expr)
        return self._done[expr]

    def _is_free(self, expr: Expr) -> bool:
        return list(self._parts(expr)) == [()]

    def _expand(self, expr: Expr) -> Parts:
        operands = expr.ufl_operands
        if isinstance(expr, ufl.Argument):
            unknown = Unknown(self._block_of(expr), is_conjugated=False, is_test=expr.number() == 0)
            return {(unknown,): ufl.TestFunction(expr.ufl_function_space())}
        match expr:
            case classes.Power() if _is_two(operands[1]) and isinstance(operands[0], classes.Abs):
                inside = self._parts(operands[0].ufl_operands[0])
                if list(inside) != [()]:
                    return self._product(expr, inside, _conjugate(inside))
        if all(map(self._is_free, operands)):
            return {(): expr}
        match expr:
            case classes.Product():
                return self._product(expr, *map(self._parts, operands))
            case classes.Power() if _is_two(operands[1]):
                return self._product(expr, self._parts(operands[0]), self._parts(operands[0]))
            case classes.Conj():
                return _conjugate(self._parts(operands[0]))
            case classes.Real() | classes.Imag():
                self.takes_parts = True
                half = 0.5 if isinstance(expr, classes.Real) else -0.5j
                halves = {key: half * part for key, part in self._parts(operands[0]).items()}
                return _summed([*halves.items(), *_conjugate(halves).items()])
            case classes.Variable():
                return self._parts(operands[0])
            case classes.Division() if self._is_free(operands[1]):
                return self._linear(expr, [0])
            case classes.Conditional() if self._is_free(operands[0]):
                return self._linear(expr, [1, 2])
            case _ if isinstance(expr, _LINEAR):
                places = [
                    i for i, x in enumerate(operands) if not isinstance(x, classes.MultiIndex)
                ]
                return self._linear(expr, places)
        raise self._refusal(expr)

    def _linear(self, expr: Expr, places: list[int]) -> Parts:
        """For an operation that is linear in the operands at these places, taken together."""
        found = {place: self._parts(expr.ufl_operands[place]) for place in places}
        result = {}
        for key in dict.fromkeys(itertools.chain(*found.values())):
            operands = [
                found[place].get(key, _zero_like(operand)) if place in found else operand
                for place, operand in enumerate(expr.ufl_operands)
            ]
            result[key] = expr._ufl_expr_reconstruct_(*operands)
        return result

    def _product(self, whole: Expr, left: Parts, right: Parts) -> Parts:
        products = []
        for first, second in itertools.product(left, right):
            if len(first + second) > 2:
                raise self._refusal(whole)
            factor = swapped(right[second]) if first and second else right[second]
            products.append((first + second, classes.Product(left[first], factor)))
        return _summed(products)

    def _refusal(self, expr: Expr) -> Error:
        return Error(
            f"{self._name} is neither linear nor quadratic in the solution, at "
            f"{clipped(str(expr))}. Make outputs of its linear or quadratic parts and combine "
            "their answers, or compute it from rom.reconstruct(point)."
        )


def swapped(expr: Expr) -> Expr:
    """With test functions in place of trial functions, and the reverse."""
    found = ufl.algorithms.analysis.extract_type(expr, ufl.Argument)
    return ufl.replace(
        expr, {a: ufl.Argument(a.ufl_function_space(), 1 - a.number()) for a in found}
    )


def _is_two(expr: Expr) -> bool:
    return isinstance(expr, classes.ScalarValue) and expr.value() == 2


def _zero_like(expr: Expr) -> Expr:
    return classes.Zero(expr.ufl_shape, expr.ufl_free_indices, expr.ufl_index_dimensions)


def _summed(items: Iterable[tuple[tuple[Unknown, ...], Expr]]) -> Parts:
    total: Parts = {}
    for key, part in items:
        total[key] = total[key] + part if key in total else part
    return total


def _conjugate(parts: Parts) -> Parts:
    return {
        tuple(x._replace(is_conjugated=not x.is_conjugated) for x in key): ufl.conj(part)
        for key, part in parts.items()
    }
