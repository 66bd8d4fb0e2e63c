"""A factor ``g(x, ξ)`` that is not affine, as a function that needs no DOLFINx.

It is a formula in the parameters and in *leaves*, which vary in space. With the leaves' values at
one place x written in, it is a coefficient like any other.
"""

from collections.abc import Mapping, Sequence
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from ufl import classes
from ufl.algorithms.analysis import extract_type

from fxprecond.base.arrays import Array
from fxprecond.base.errors import Error
from fxprecond.base.expressions import MAX_LENGTH, Coefficients
from fxprecond.base.parameters import Parameter, Parameters
from fxprecond.forms.interpolation.sampling import Region, sample
from fxprecond.forms.splitting.coefficient_text import (
    Monomial,
    formula,
    number_text,
    quoted,
)
from fxprecond.forms.splitting.parameter_constants import Symbol
from fxprecond.forms.splitting.scalar_tree import Holds, Scalars
from fxprecond.forms.symbolic import Expr

_ENTRIES_AT_ONCE = 100_000


class MixedFactor:
    """An expression, sampled in the regions where it counts. Making one is collective.

    Attributes:
        subject: The expression for messages: quoted, if it is as the user wrote it.
        brief: The same for notes, which leave a long one out.
        size: The number of samples. Any first few of them are spread over the regions.
    """

    def __init__(
        self,
        comm: MPI.Intracomm,
        expr: Expr,
        regions: Sequence[Region],
        parameters: Parameters,
        options: Mapping[str, Any],
    ) -> None:
        self._parameters = parameters
        self._scalars = _OneSided({}, Holds.PARAMETER | Holds.RESTRICTION)
        self._expr = self._scalars(expr)
        names = sorted({symbol.name for symbol in extract_type(self._expr, Symbol)})
        plain, written = (
            f"a function of x and {', '.join(names)}",
            quoted(self._expr, self._scalars),
        )
        # Moved meshes and regions bring Functions of their own, whose names begin with "_".
        is_rewritten = any(f.name[:1] == "_" for f in extract_type(self._expr, ufl.Coefficient))
        self.subject = plain if is_rewritten or "1e+300" in written else written
        self.brief = plain if len(written) > 80 or "[field]" in written else self.subject
        prefix = "_" * max(map(len, parameters.names))  # so that no parameter has a leaf's name
        self._names: dict[Expr, str] = {}
        text = formula(
            self._expr,
            self._scalars,
            lambda leaf: self._names.setdefault(leaf, f"{prefix}{len(self._names)}"),
        )
        if len(text) > MAX_LENGTH:
            raise Error(f"{self.subject} is not affine, and too long to interpolate. Simplify it.")
        # In one order, factors with the same leaves share the compiled code that samples them.
        self._names = {leaf: self._names[leaf] for leaf in ufl.sorting.sorted_expr(self._names)}
        leaves = [Parameter(name, 0, 1) for name in self._names.values()]
        self._function = Coefficients([text], Parameters([*parameters, *leaves]))
        self._samples = sample(comm, list(self._names), regions, options)
        self.size = len(self._samples)

    def table(self, rows: Array, values: Array) -> Array:
        """``g`` at some of the samples, as ``(rows, points)``."""
        samples = self._samples[rows]
        width, step = values.shape[1], max(_ENTRIES_AT_ONCE // max(len(rows), 1), 1)
        pieces = [np.empty((0, len(rows)))]
        for start in range(0, len(values), step):
            some = values[start : start + step]
            pairs = np.empty((width + samples.shape[1], len(some), len(rows)), samples.dtype)
            pairs[:width], pairs[width:] = some.T[:, :, None], samples.T[:, None, :]
            results = self._function.unchecked(pairs.reshape(len(pairs), -1).T)
            pieces.append(results.reshape(pairs.shape[1:]))
        table = np.vstack(pieces).T
        if not np.isfinite(table).all():
            place = self._parameters.describe(values[np.isfinite(table).all(axis=0).argmin()])
            raise Error(
                f"{self.subject} is NaN or infinite somewhere in the mesh at {place}. Check the "
                "data in it, or narrow the ranges."
            )
        return table

    def coefficient(self, row: int) -> Monomial:
        """``g`` at one sample."""
        numbers = dict(zip(self._names, self._samples[row], strict=True))
        return Monomial.of(formula(self._expr, self._scalars, lambda x: number_text(numbers[x])))


class _OneSided(Scalars):
    """Each side of a facet is sampled by itself, so no leaf may hold both."""

    def is_leaf(self, expr: Expr) -> bool:
        inside = expr.ufl_operands[0] if isinstance(expr, classes.Restricted) else expr
        return super().is_leaf(expr) and Holds.RESTRICTION not in self.holds(inside)
