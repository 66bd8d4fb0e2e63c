"""The affine terms of a scalar expression: Σ coefficient(ξ) · [factors(x, ξ)] · field(x)."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
import ufl
from ufl import classes
from ufl.algorithms.renumbering import renumber_indices

from fxprecond.base.errors import Error
from fxprecond.base.expressions import Coefficients
from fxprecond.forms.splitting.coefficient_text import (
    ONE,
    Monomial,
    formula,
    quoted,
    sum_text,
)
from fxprecond.forms.splitting.imaginary import holds_unit
from fxprecond.forms.splitting.parameter_constants import Symbols
from fxprecond.forms.splitting.regions import Materials
from fxprecond.forms.splitting.scalar_tree import Holds, Scalars
from fxprecond.forms.symbolic import Expr
from fxprecond.problem.affine_problem import require_complex

MAX_TERMS = 1000
#: Expanding a higher power of a sum would lose digits to cancellation.
_MAX_EXPANDED_POWER = 8


class Key(NamedTuple):
    """How a term depends on the parameters. The ``factors`` vary in space too: not affine."""

    coefficient: Monomial = ONE
    factors: tuple[Expr, ...] = ()


type Terms = dict[Key, Expr]


def too_many_terms(subject: str) -> Error:
    return Error(
        f"{subject} expands into more than {MAX_TERMS} affine terms, too many for a reduced model "
        "to be fast. Use fewer parameters, or avoid products of sums that each hold parameters."
    )


class Splitter:
    """Finds terms symbolically, so that they hold outside the parameters' ranges too.

    Making one is collective.
    """

    def __init__(self, symbols: Symbols) -> None:
        self.symbols = symbols
        self.scalars = Scalars(symbols.entries)
        self._done: dict[Expr, Terms] = {}
        by_mesh: dict[int, dict[Expr, Any]] = {}
        for function, regions in symbols.regions.items():
            by_mesh.setdefault(id(function.function_space.mesh), {})[function] = regions
        self._materials = [Materials(some) for some in by_mesh.values()]

    def __call__(self, expr: Expr, component: tuple[int, ...] = ()) -> Terms:
        """The terms of one component of an expression that has no derivative left to expand."""
        for materials in self._materials:
            expr = materials.expanded(expr)
        return self._factored(self._terms(self.scalars(expr, component)))

    def _terms(self, expr: Expr) -> Terms:
        if expr not in self._done:
            self._done[expr] = self._split(expr)
        return self._done[expr]

    def _split(self, expr: Expr) -> Terms:
        holds, operands = self.scalars.holds(expr), expr.ufl_operands
        if Holds.PARAMETER not in holds:
            return self._sum(expr, [(Key(), expr if Holds.FIELD in holds else self._number(expr))])
        match expr:
            case classes.Sum():
                terms = self._add(expr, *map(self._terms, operands))
            case classes.Conditional() if Holds.FIELD in holds:
                terms = self._conditional(expr)
            case classes.Product():
                return self._multiply(expr, *map(self._terms, operands))
            case classes.Division():
                inverse = self._power(operands[1] ** -1, operands[1], -1)
                return self._multiply(expr, self._terms(operands[0]), inverse)
            case classes.Power() if (exponent := self._whole(operands[1])) is not None:
                return self._power(expr, operands[0], exponent)
            case classes.Conj():
                return _conjugate(self._terms(operands[0]))
            case classes.Real() | classes.Imag() if Holds.FIELD in holds:
                terms = self._part(expr)
            case _:
                return self._opaque(expr)
        # Interpolate a sum whole: its parts may cancel, as in coth(x) - 1/x, or guard each other.
        return self._opaque(expr) if Holds.ARGUMENT not in holds and _mixes(terms) else terms

    def _number(self, expr: Expr) -> Expr:
        if isinstance(expr, classes.ConstantValue):
            return expr
        parameters = self.symbols.parameters
        evaluate = Coefficients([formula(expr, self.scalars)], parameters)
        number = evaluate.unchecked(np.zeros((1, len(parameters)))).item()
        if not np.isfinite(number):
            raise Error(f"{quoted(expr, self.scalars)} in the forms is {number}. Mend its data.")
        return ufl.as_ufl(number)

    def _whole(self, expr: Expr) -> int | None:
        if self.scalars.holds(expr):
            return None
        number = complex(self._number(expr))
        return int(number.real) if number == int(number.real) else None

    def _opaque(self, expr: Expr) -> Terms:
        if Holds.FIELD in self.scalars.holds(expr):
            if holds_unit(expr):
                require_complex(f"{quoted(expr, self.scalars)}, which varies in space,")
            # With its indices renumbered, a factor is recognised in other integrals and forms.
            return {Key(ONE, (renumber_indices(expr),)): ufl.as_ufl(1.0)}
        return {Key(Monomial.of(formula(expr, self.scalars))): ufl.as_ufl(1.0)}

    def _sum(self, whole: Expr, terms: Iterable[tuple[Key, Expr]]) -> Terms:
        total: Terms = {}
        for key, field in terms:
            total[key] = total[key] + field if key in total else field
            if len(total) > MAX_TERMS:
                raise too_many_terms(f"The expression {quoted(whole, self.scalars)}")
        return {key: field for key, field in total.items() if not isinstance(field, classes.Zero)}

    def _add(self, whole: Expr, left: Terms, right: Terms) -> Terms:
        if not (_are_numbers(left) and _are_numbers(right)):
            left, right = self._factored(left), self._factored(right)
        return self._sum(whole, [*left.items(), *right.items()])

    def _factored(self, terms: Terms) -> Terms:
        """A sum of parameters alone as one atom, scaled so that its multiples are recognised."""
        if len(terms) < 2 or not _are_numbers(terms):
            return terms
        keys = sorted(terms, key=lambda key: (key.coefficient == ONE, key.coefficient))
        first = complex(terms[keys[0]])
        atom = sum_text({key.coefficient: complex(terms[key]) / first for key in keys})
        return {Key(Monomial.of(atom)): terms[keys[0]]}

    def _multiply(self, whole: Expr, left: Terms, right: Terms) -> Terms:
        if not any(list(side) == [Key()] and _are_numbers(side) for side in (left, right)):
            left, right = self._factored(left), self._factored(right)
        products = (
            (Key(a.coefficient * b.coefficient, _joined(a.factors, b.factors)), left[a] * right[b])
            for a in left
            for b in right
        )
        return self._sum(whole, products)

    def _power(self, whole: Expr, base: Expr, exponent: int) -> Terms:
        terms = self._factored(self._terms(base))
        if len(terms) == 1 and not _mixes(terms):
            [(key, field)] = terms.items()
            return {Key(key.coefficient**exponent): field ** float(exponent)}
        if _mixes(terms) or not 0 <= exponent <= _MAX_EXPANDED_POWER:
            return self._opaque(whole)
        result = {Key(): ufl.as_ufl(1.0)}
        for _ in range(exponent):
            result = self._multiply(whole, result, terms)
        return result

    def _part(self, expr: Expr) -> Terms:
        """Re z = (z + z̄) / 2, and Im z = (z − z̄) / 2i."""
        terms = self._terms(expr.ufl_operands[0])
        half = 0.5 if isinstance(expr, classes.Real) else -0.5j
        halves = {key: half * field for key, field in terms.items()}
        return self._add(expr, halves, _conjugate(halves))

    def _conditional(self, expr: Expr) -> Terms:
        condition, *branches = expr.ufl_operands
        pieces = [
            self._only_if(condition, chosen, key, field)
            for chosen, branch in zip((True, False), branches, strict=True)
            for key, field in self._factored(self._terms(branch)).items()
        ]
        return self._sum(expr, pieces)

    def _only_if(self, condition: Expr, chosen: bool, key: Key, field: Expr) -> tuple[Key, Expr]:
        """The term where the condition is ``chosen``, and zero elsewhere."""

        def branches(value: Expr) -> tuple[Expr, Expr]:
            return (value, 0) if chosen else (0, value)

        holds = self.scalars.holds(condition)
        if Holds.PARAMETER not in holds:
            return key, ufl.conditional(condition, *branches(field))
        if Holds.FIELD in holds:
            indicator = ufl.conditional(condition, *branches(1.0))
            return Key(key.coefficient, _joined(key.factors, (indicator,))), field
        atom = "where({}, {}, {})".format(
            formula(condition, self.scalars), *branches(key.coefficient)
        )
        return Key(Monomial.of(atom), key.factors), field


def _are_numbers(terms: Terms) -> bool:
    return not _mixes(terms) and all(isinstance(f, classes.ScalarValue) for f in terms.values())


def _mixes(terms: Terms) -> bool:
    return any(key.factors for key in terms)


def _joined(left: tuple[Expr, ...], right: tuple[Expr, ...]) -> tuple[Expr, ...]:
    return tuple(ufl.sorting.sorted_expr(left + right))


def _conjugate(terms: Terms) -> Terms:
    return {
        Key(key.coefficient.conj(), tuple(map(ufl.conj, key.factors))): ufl.conj(field)
        for key, field in terms.items()
    }
