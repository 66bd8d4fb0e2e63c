"""The paper's Algorithm 2: any ``g(ξ) = Σ_k ζ_k(ξ) g_k`` from its values at a few points."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from fxprecond.algebra.cross import cross_approximation
from fxprecond.base.arrays import Array
from fxprecond.base.errors import Error

#: Functions that differ from a combination of the others by less than this are dependent.
_DEPENDENT = 1e-11


@dataclass(frozen=True, eq=False)
class Empirical:
    """``g(ξ) = Σ_j Ψ_j(ξ) g(values[j])``, with ``Ψ(ξ) = ζ(ξ)[functions] @ mixing``."""

    values: Array  # (terms, parameters)
    functions: list[int]  # a largest independent set of the ζ_k
    mixing: Array  # (terms, terms)

    @classmethod
    def of(cls, training: Array, table: Array) -> Self:
        """From the table ``(training points, functions)`` of the ζ_k."""
        points, functions, _ = cross_approximation(table, _DEPENDENT, len(table))
        if not functions:
            raise Error("Every coefficient is zero at every training point. Check them.")
        if len(points) == len(table) < table.shape[1]:
            raise Error(
                f"{len(table)} training point(s) are too few to tell the coefficient functions "
                f"apart. Give more than {table.shape[1]}."
            )
        return cls(training[points], functions, np.linalg.inv(table[np.ix_(points, functions)]))

    def __call__(self, table: Array) -> Array:
        """Ψ ``(points, terms)``, from the table ``(points, functions)`` of the ζ_k."""
        return table[:, self.functions] @ self.mixing
