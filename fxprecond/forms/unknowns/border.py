"""What the dofs that are fixed or tied add to norms and outputs, if they break their conditions."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy.sparse

from fxprecond.base.arrays import Array
from fxprecond.base.expressions import Coefficients
from fxprecond.base.parameters import Parameters
from fxprecond.forms.quantities.functional import Functional, Role, term_value
from fxprecond.forms.unknowns.dofs import Dofs


class Border:
    """The entries that elimination drops. Every method is collective.

    For two vectors with the same free unknowns, only these entries tell their norms and outputs
    apart, so no matrix on all dofs need be kept.
    """

    def __init__(self, dofs: Dofs, free: Array, product: scipy.sparse.csr_array) -> None:
        self._comm = dofs.comm
        self._is_bound = np.ones(dofs.owned, bool)
        self._is_bound[free] = False
        self._product = self._cut(Role.QUADRATIC, product)
        self._outputs: dict[str, list[tuple[Role, Coefficients, list[Any]]]] = {}

    def _cut(self, kind: Role, term: Any) -> Any:
        if kind is not Role.QUADRATIC:
            return term[self._is_bound]
        columns = np.concatenate(self._comm.allgather(self._is_bound))
        kept = np.flatnonzero(columns[term.indices] | self._is_bound.repeat(np.diff(term.indptr)))
        places = (np.searchsorted(term.indptr, kept, side="right") - 1, term.indices[kept])
        return scipy.sparse.coo_array((term.data[kept], places), term.shape)

    def add(self, name: str, functional: Functional, parameters: Parameters) -> None:
        self._outputs[name] = [
            (
                kind,
                Coefficients(map(str, terms), parameters),
                [self._cut(kind, t) for t in terms.values()],
            )
            for kind, terms in functional.items()
            if kind is not Role.CONSTANT
        ]

    def _change(self, kind: Role, term: Any, old: Array, new: Array) -> Any:
        if kind is not Role.QUADRATIC:
            return term_value(self._comm, kind, term, (new - old)[self._is_bound])
        # ⟨new, Q new⟩ − ⟨old, Q old⟩, written so that a small difference keeps its digits.
        step = new - old
        images = [term @ np.concatenate(self._comm.allgather(x)) for x in (new, step)]
        return self._comm.allreduce(np.vdot(step, images[0]) + np.vdot(old, images[1]))

    def norm_change(self, old: Array, new: Array) -> float:
        """``‖new‖² − ‖old‖²``."""
        return float(self._change(Role.QUADRATIC, self._product, old, new).real)

    def output_changes(self, old: Array, new: Array, value: Array) -> Iterator[tuple[str, Any]]:
        """``y(new) − y(old)`` for each output."""
        for name, parts in self._outputs.items():
            yield (
                name,
                sum(
                    phi * self._change(kind, term, old, new)
                    for kind, coefficients, terms in parts
                    for phi, term in zip(coefficients(value[None])[0], terms, strict=True)
                ),
            )
