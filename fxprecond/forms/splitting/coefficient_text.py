"""Scalar UFL expressions as text in the grammar of coefficients."""

import re
from collections import Counter
from collections.abc import Callable, Mapping
from dataclasses import dataclass

from dolfinx import fem
from ufl import classes

from fxprecond.algebra import blocks
from fxprecond.base.errors import Error
from fxprecond.base.expressions import FUNCTIONS, MAX_LENGTH
from fxprecond.forms.splitting.parameter_constants import Symbol
from fxprecond.forms.splitting.scalar_tree import Scalars
from fxprecond.forms.symbolic import Expr

_SUM, _PRODUCT, _POWER, _ATOM = range(4)
_RENAMED = {"ln": "log", "min_value": "min", "max_value": "max", "conditional": "where"}
_RENAMED |= {"and_condition": "min", "or_condition": "max"}
#: These leave the real line, which NumPy follows only if their argument is complex already.
_BRANCHED = ("sqrt", "log", "asin", "acos")


@dataclass(frozen=True, order=True)
class Monomial:
    """A product of whole powers of *atoms*: names, function calls and bracketed sums."""

    powers: tuple[tuple[str, int], ...] = ()

    @staticmethod
    def of(atom: str) -> "Monomial":
        return Monomial(((atom, 1),))

    def __mul__(self, other: "Monomial") -> "Monomial":
        powers = Counter(dict(self.powers))
        powers.update(dict(other.powers))
        return Monomial(tuple(sorted(item for item in powers.items() if item[1])))

    def __pow__(self, exponent: int) -> "Monomial":
        return ONE * Monomial(tuple((atom, power * exponent) for atom, power in self.powers))

    def conj(self) -> "Monomial":
        result = ONE
        for atom, power in self.powers:
            is_complex = re.search(r"\dj\b", atom) and not atom.startswith("real(")
            result *= Monomial.of(f"conj({atom})" if is_complex else atom) ** power
        return result

    def apart(self, names: set[str]) -> tuple["Monomial", "Monomial"]:
        """The product of the atoms that hold none of these names, and that of the others."""
        free = tuple(item for item in self.powers if names.isdisjoint(re.findall(r"\w+", item[0])))
        return Monomial(free), self * Monomial(free) ** -1

    def __str__(self) -> str:
        def factor(atom: str, power: int) -> str:
            return atom if power == 1 else f"{atom}**{power}"

        above = "*".join(factor(atom, power) for atom, power in self.powers if power > 0)
        below = [factor(atom, -power) for atom, power in self.powers if power < 0]
        return "/".join([above or "1", *below])


ONE = Monomial()


def number_text(number: complex) -> str:
    """A number, in brackets if it has a sign or two parts."""
    number = complex(number)
    text = repr(number).strip("()") if number.imag else repr(number.real).removesuffix(".0")
    return f"({text})" if number.imag or text.startswith("-") else text


def sum_text(terms: Mapping[Monomial, complex]) -> str:
    """A sum of monomials, in brackets."""
    text = ""
    for monomial, number in terms.items():
        sign, size = (" - ", -number) if not number.imag and number.real < 0 else (" + ", number)
        factors = [number_text(size)] * (size != 1) + [str(monomial)] * (monomial != ONE)
        text += sign + ("*".join(factors) or "1")
    return f"({text.removeprefix(' + ')})"


def formula(expr: Expr, scalars: Scalars, leaf: Callable[[Expr], str] = str) -> str:
    """The atom for an opened expression. ``leaf`` gives the atoms of the parts that vary."""
    return _Writer(scalars, leaf).text(expr, _ATOM)


def quoted(expr: Expr, scalars: Scalars) -> str:
    """An opened expression for a message."""

    def leaf(part: Expr) -> str:
        text = str(part)
        return "[field]" if len(text) > 40 else f"[{text}]" if " " in text else text

    return clipped(_Writer(scalars, leaf).text(expr).replace(" + 0j", ""))


def clipped(text: str) -> str:
    return repr(text if len(text) <= 200 else text[:197] + "...")


class _Writer:
    def __init__(self, scalars: Scalars, leaf: Callable[[Expr], str]) -> None:
        self._scalars = scalars
        self._leaf = leaf
        self._done: dict[Expr, tuple[str, int]] = {}

    def text(self, expr: Expr, binding: int = _SUM) -> str:
        """The text of ``expr``, in brackets unless it binds at least this tightly."""
        if expr not in self._done:
            text, own = self._write(expr)
            # Shared operands can double the text at each level. The parser refuses this length.
            self._done[expr] = text[: MAX_LENGTH + 1], own
        text, own = self._done[expr]
        return text if own >= binding else f"({text})"

    def _write(self, expr: Expr) -> tuple[str, int]:
        if self._scalars.is_leaf(expr):
            return self._leaf(expr), _ATOM
        operands = expr.ufl_operands
        match expr:
            case Symbol():
                return expr.name, _ATOM
            case classes.Zero() | classes.ScalarValue():
                return number_text(complex(expr)), _ATOM
            case fem.Constant():
                return number_text(expr.value), _ATOM
            case classes.Indexed():
                return number_text(operands[0].value[tuple(map(int, operands[1]))]), _ATOM
            case classes.Sum():
                text = f"{self.text(operands[0])} + {self.text(operands[1])}"
                return re.sub(r" \+ \(-1\)\*(?!\*)", " - ", text), _SUM
            case classes.Product():
                return "*".join(self.text(operand, _PRODUCT) for operand in operands), _PRODUCT
            case classes.Division():
                above, below = self.text(operands[0], _PRODUCT), self.text(operands[1], _POWER)
                return f"{above}/{below}", _PRODUCT
            case classes.Power():
                base, exponent = (self.text(operand, _ATOM) for operand in operands)
                if blocks.IS_COMPLEX and not exponent.strip("(-)").isdigit():
                    base = f"({base} + 0j)"
                return f"{base}**{exponent}", _POWER
            case classes.NotCondition():
                return f"1 - {self.text(operands[0], _PRODUCT)}", _SUM
            case classes.BinaryCondition() if expr._name not in ("&&", "||"):
                return f"({self.text(operands[0])} {expr._name} {self.text(operands[1])})", _ATOM
        return self._call(expr), _ATOM

    def _call(self, expr: Expr) -> str:
        name = _RENAMED.get(expr._ufl_handler_name_, expr._ufl_handler_name_)
        if name not in FUNCTIONS:
            raise Error(
                f"A parameter is inside {clipped(str(expr))}, and {type(expr).__name__} is not "
                "supported there. Rewrite it with arithmetic, functions and conditionals."
            )
        arguments = ", ".join(self.text(operand) for operand in expr.ufl_operands)
        return f"{name}({arguments}{' + 0j' * (blocks.IS_COMPLEX and name in _BRANCHED)})"
