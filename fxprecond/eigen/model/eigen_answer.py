"""What a reduced eigenproblem returns."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from fxprecond.base.arrays import Array
from fxprecond.base.threads import blas_threads, known_libraries
from fxprecond.eigen.model.mode_outputs import names_by_mode
from fxprecond.eigen.model.reduced_pencil import ReducedPencil
from fxprecond.model.answer import Answer


@dataclass(frozen=True, eq=False, repr=False)
class EigenAnswer(Answer):
    """An ``Answer`` whose outputs are ``eigenvalue[i]``, and ``name[i]`` for each mode i.

    ``error`` and ``relative_error`` are both the worst relative error of an eigenvalue.
    ``coefficients`` are ``(points, size, count)``.

    Attributes:
        eigenvalues: ``(points, count)``, in ascending order.
        eigenvalue_errors: An estimate of each one's absolute error.
    """

    eigenvalues: Array
    eigenvalue_errors: Array


def answer(pencil: ReducedPencil, values: Array, *, scalar: bool = False) -> EigenAnswer:
    """Solve at these points."""
    with blas_threads(known_libraries()):
        ritz = pencil.solve(values)
    failed = np.isinf(ritz.errors).any(axis=1)
    relative = np.where(failed, np.inf, (ritz.errors / pencil.window.scales(ritz.values)).max(1))
    ritz.values[failed] = ritz.outputs[failed] = ritz.modes[failed] = np.nan
    ritz.errors[failed] = ritz.output_errors[failed] = np.inf
    pick = 0 if scalar else slice(None)
    names = names_by_mode(pencil.outputs, pencil.window.count)

    def named(eigenvalues: Array, outputs: Array) -> dict[str, Any]:
        tables = [eigenvalues]
        for table, output in zip(outputs.swapaxes(0, 1), pencil.outputs.values(), strict=True):
            tables.append(table.real if output.real else table)
        columns = (column[pick] for table in tables for column in table.T.copy())
        return dict(zip(names, columns, strict=True))

    return EigenAnswer(
        outputs=named(ritz.values, ritz.outputs),
        output_errors=named(ritz.errors, ritz.output_errors),
        corrections={name: np.zeros(len(values))[pick] for name in names},
        error=relative[pick],
        relative_error=relative[pick],
        outside=pencil.theta.parameters.outside(values)[pick],
        failed=failed[pick],
        _coefficients=ritz.modes[pick],
        eigenvalues=ritz.values[pick],
        eigenvalue_errors=ritz.errors[pick],
    )
