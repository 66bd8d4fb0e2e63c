"""The part of a step that reduces exactly: ``Σ θ(variables) · datum(x) · at most two fields``."""

from typing import NamedTuple

from fxprecond.nonlinear.forms.scalar_steps import Depends, Steps

#: A product with more terms than this is left to quadrature.
_MOST_TERMS = 400

#: The factors of θ, and the fields, each in ascending order.
type _Key = tuple[tuple[int, ...], tuple[int, ...]]


class Parted(NamedTuple):
    terms: dict[_Key, int]  # the datum of each
    rest: int

    @property
    def degree(self) -> int:
        return max((len(fields) for _, fields in self.terms), default=0)


class Polynomials:
    """Parts steps. The rest keeps the shape in which it was written."""

    def __init__(self, steps: Steps) -> None:
        self._steps = steps
        self._done: dict[int, Parted] = {}

    def __call__(self, step: int) -> Parted:
        for each in self._steps.under([step], lambda x: x not in self._done):
            if each not in self._done:
                self._done[each] = self._parted(each) or Parted({}, each)
        return self._done[step]

    def _parted(self, step: int) -> Parted | None:
        s = self._steps
        name, operands, depends = s.items[step][0], s.operands(step), s.depends[step]
        if not depends & ~Depends.DATUM:
            return Parted({} if step == s.zero else {((), ()): step}, s.zero)
        if name == "field":
            return Parted({((), (step,)): s.one}, s.zero)
        if depends == Depends.VARIABLE and name not in ("USub", "Mult", "Div"):
            return Parted({((step,), ()): s.one}, s.zero)
        parts = [self._done[x] for x in operands]
        match name:
            case "Add" | "Sub" | "USub":
                return self._linear(name, parts)
            case "where" if s.depends[operands[0]] == Depends.DATUM:
                return self._linear(name, parts[1:], operands[0])
            case "where" if s.depends[operands[0]] == Depends.VARIABLE:
                return self._switched(operands[0], *parts[1:])
            case "Mult":
                for pure, other in ((0, 1), (1, 0)):
                    if terms := self._product(parts[pure], parts[other]):
                        return Parted(terms, s("Mult", operands[pure], parts[other].rest))
            case "Div" if len(parts[1].terms) == 1 and not parts[1].degree:
                [((thetas, _), datum)] = parts[1].terms.items()
                key = (tuple(sorted(s("Div", s.one, x) for x in thetas)), ())
                inverse = Parted({key: s("Div", s.one, datum)}, parts[1].rest)
                if terms := self._product(inverse, parts[0]):
                    return Parted(terms, s("Div", parts[0].rest, operands[1]))
        return None

    def _linear(self, name: str, parts: list[Parted], *first: int) -> Parted:
        s = self._steps
        keys = dict.fromkeys(key for part in parts for key in part.terms)
        terms = {key: s(name, *first, *(x.terms.get(key, s.zero) for x in parts)) for key in keys}
        terms = {key: datum for key, datum in terms.items() if datum != s.zero}
        return Parted(terms, s(name, *first, *(part.rest for part in parts)))

    def _switched(self, condition: int, yes: Parted, no: Parted) -> Parted:
        s = self._steps
        terms: dict[_Key, int] = {}
        for part, order in ((yes, 1), (no, -1)):
            for (thetas, fields), datum in part.terms.items():
                theta = s("where", condition, *(s.product(thetas), s.zero)[::order])
                terms[(theta,), fields] = s("Add", terms.get(((theta,), fields), s.zero), datum)
        return Parted(terms, s("where", condition, yes.rest, no.rest))

    def _product(self, pure: Parted, other: Parted) -> dict[_Key, int]:
        """The terms of the product, if ``pure`` has no rest and they are few and of low degree."""
        s, count = self._steps, len(pure.terms) * len(other.terms)
        if pure.rest != s.zero or pure.degree + other.degree > 2 or count > _MOST_TERMS:
            return {}
        terms: dict[_Key, int] = {}
        for (thetas, fields), datum in pure.terms.items():
            for (more, further), second in other.terms.items():
                key = tuple(sorted(thetas + more)), tuple(sorted(fields + further))
                terms[key] = s("Add", terms.get(key, s.zero), s("Mult", datum, second))
        return terms
