"""The ``outputs=`` argument of ``from_forms``: checked, then compiled."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse

from fxprecond.base.arrays import Array
from fxprecond.base.errors import Error
from fxprecond.forms.arguments import Blocks
from fxprecond.forms.assembled import summands
from fxprecond.forms.quantities.functional import Functional, Role, term_value
from fxprecond.forms.quantities.integrals import parted
from fxprecond.forms.quantities.sensors import At, Probe
from fxprecond.forms.splitting.compiler import Compiler
from fxprecond.forms.splitting.expansion import Expansion
from fxprecond.forms.symbolic import Expr
from fxprecond.forms.unknowns.dofs import Dofs


@dataclass(frozen=True, eq=False)
class Quantity:
    """One entry of ``outputs``. With several names, its terms have a column for each."""

    names: list[str]
    parts: Mapping[Role, Expansion]

    def functionals(self) -> Iterator[tuple[str, Functional]]:
        """Each output's terms. Collective."""
        terms = {kind: part.affine() for kind, part in self.parts.items()}
        for index, name in enumerate(self.names):
            yield (
                name,
                {
                    kind: {phi: _column(kind, term, index) for phi, term in some.items()}
                    for kind, some in terms.items()
                },
            )

    def exact(self, dofs: Dofs, solution: Array, value: Array) -> Array:
        """The outputs of a solution's owned dofs, with no interpolation. Collective."""
        values = (
            term_value(dofs.comm, kind, term, solution)
            for kind, part in self.parts.items()
            for term in part.exact(value)
        )
        return sum(values, np.zeros(len(self.names)))


def _column(kind: Role, term: Any, index: int) -> Any:
    if kind is Role.CONSTANT:
        return term[index]
    if kind is Role.LINEAR and scipy.sparse.issparse(term):
        return term[:, index : index + 1].toarray().ravel()
    return term


class Request:
    """One entry of ``outputs``, checked."""

    def __init__(self, name: str, given: Any, dofs: Dofs, is_complex: bool) -> None:
        self._name, subject = name, f"The output {name!r}"
        self._probe = Probe(given, dofs.spaces, subject) if isinstance(given, At) else None
        self._vectors: list[tuple[Expr, Array]] = []
        self._forms: list[dict[Role, Blocks]] = []
        if self._probe is None:
            found = summands(given, dofs, subject)
            self._vectors = found.vectors
            self._forms = [parted(form, dofs.spaces, subject, is_complex) for form in found.forms]
        self.names = [name + end for end in (self._probe.suffixes if self._probe else [""])]

    @property
    def expressions(self) -> list[Any]:
        """All the forms and expressions in it."""
        forms = [f for parts in self._forms for some in parts.values() for f in some.values()]
        probed = self._probe.parts.values() if self._probe else []
        return [*forms, *probed, *(factor for factor, _ in self._vectors)]

    def compiled(self, compiler: Compiler) -> Quantity:
        """Collective."""
        subject = f"the output {self._name!r}"
        families = self._probe.families(compiler) if self._probe else {}
        families.setdefault(Role.LINEAR, []).extend(compiler.multiples(self._vectors))
        for parts in self._forms:
            for kind, found in parts.items():
                families.setdefault(kind, []).extend(compiler.families(found, subject))
        made = {kind: Expansion(subject, some, compiler) for kind, some in families.items()}
        return Quantity(self.names, made)


def requests(outputs: Any, dofs: Dofs, is_complex: bool) -> list[Request]:
    if not isinstance(outputs, Mapping | None) or not all(
        isinstance(name, str) for name in outputs or {}
    ):
        raise Error("outputs must map each name to a form or an fx.At, such as {'mean': u * dx}.")
    found = [Request(name, given, dofs, is_complex) for name, given in (outputs or {}).items()]
    names, counts = np.unique([name for each in found for name in each.names], return_counts=True)
    if (counts > 1).any():
        raise Error(f"Two outputs are named {str(names[counts.argmax()])!r}. Rename one.")
    return found
