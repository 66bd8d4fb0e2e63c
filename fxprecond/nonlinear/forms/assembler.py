"""The residual and its Jacobian on the free unknowns, assembled by DOLFINx."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import dolfinx.fem.petsc
import numpy as np
import scipy.sparse
import ufl
from dolfinx import fem, la
from petsc4py import PETSc

from fxprecond.algebra import blocks
from fxprecond.algebra.collective import collective
from fxprecond.base.arrays import Array
from fxprecond.forms.splitting.parameter_constants import Symbols
from fxprecond.forms.unknowns.constraints import Constraints
from fxprecond.forms.unknowns.dofs import Dofs


class Assembler:
    """Every method is collective.

    Args:
        forms: Parts of the residual, each with its block.
        states: The forms' own Functions ``[slot][block]``.
        has_ties: Whether there are periodic conditions.
        options: For ``fem.form``.

    Attributes:
        derivatives: Parts of the Jacobian, each with its row and column of blocks.
    """

    def __init__(
        self,
        forms: Sequence[tuple[int, ufl.Form]],
        states: Sequence[Sequence[fem.Function]],
        symbols: Symbols,
        dofs: Dofs,
        constraints: Constraints,
        has_ties: bool,
        options: Mapping[str, Any],
    ) -> None:
        self._forms, self._states, self._symbols = forms, states, symbols
        self._dofs, self._constraints, self._has_ties = dofs, constraints, has_ties
        self._options = options
        derivatives = (
            ((row, column), ufl.derivative(form, u, ufl.TrialFunction(u.function_space)))
            for row, form in forms
            for column, u in enumerate(states[0])
        )
        expanded = ((place, ufl.algorithms.expand_derivatives(x)) for place, x in derivatives)
        self.derivatives = [(place, form) for place, form in expanded if not form.empty()]

    def _compiled(self, form: ufl.Form) -> fem.Form:
        options = {**self._options}
        options["form_compiler_options"] = dict(options["form_compiler_options"])
        with collective(self._dofs.comm):
            return fem.form(form, **options)

    def set(self, value: Array, states: Array) -> None:
        """Take the variables' values, and the states as a block ``(owned dofs, slots)``."""
        self._symbols.set(value)
        for functions, state in zip(self._states, states.T, strict=True):
            for function, rows in zip(functions, self._dofs.slices, strict=True):
                function.x.array[: rows.stop - rows.start] = state[rows]
                function.x.scatter_forward()

    @cached_property
    def _vectors(self) -> list[tuple[slice, fem.Form]]:
        return [(self._dofs.slices[row], self._compiled(form)) for row, form in self._forms]

    def residual(self) -> Array:
        """``Tᵀ F``."""
        whole = np.zeros(self._dofs.owned)
        for rows, form in self._vectors:
            vector = fem.assemble_vector(form)
            vector.scatter_reverse(la.InsertMode.add)
            whole[rows] += vector.array[: rows.stop - rows.start]
        return self._constraints.restrict(whole[:, None])[:, 0]

    @cached_property
    def _matrices(self) -> tuple[scipy.sparse.csr_array, list[tuple[fem.Form, PETSc.Mat, Array]]]:
        """The pattern on all dofs; and for each part its matrix, and its entries' places there."""
        dofs, made = self._dofs, []
        whole = scipy.sparse.eye_array(dofs.owned, dofs.size, k=dofs.start, format="csr")
        for place, form in self.derivatives:
            compiled = self._compiled(form)
            matrix = dolfinx.fem.petsc.create_matrix(compiled)
            _assemble(compiled, matrix)
            rows = blocks.owned_rows(matrix)
            rows.data = np.ones(rows.nnz)
            made.append((compiled, matrix, rows := dofs.matrix(*place, rows)))
            whole = whole + rows
        whole.sort_indices()
        keys = _keys(whole)
        return whole, [
            (form, matrix, keys.searchsorted(_keys(rows))) for form, matrix, rows in made
        ]

    def _eliminated(self, entries: Array) -> scipy.sparse.csr_array:
        whole = self._matrices[0]
        rows = scipy.sparse.csr_array((entries, whole.indices, whole.indptr), whole.shape)
        matrix = self._constraints.eliminate(rows)
        rows = blocks.owned_rows(matrix)
        matrix.destroy()
        return rows

    @cached_property
    def pattern(self) -> scipy.sparse.csr_array:
        """That of ``Tᵀ J T``. With no ties, its entries tell their places on all dofs."""
        return self._eliminated(np.arange(1.0, self._matrices[0].nnz + 1))

    def jacobian(self) -> Array:
        """The entries of ``Tᵀ J T``, in the order of ``pattern``."""
        whole, parts = self._matrices
        entries = np.zeros(whole.nnz)
        for form, matrix, places in parts:
            _assemble(form, matrix)
            entries[places] += matrix.getValuesCSR()[2]
        if self._has_ties:
            return self._eliminated(entries).data
        return entries[self.pattern.data.astype(np.int64) - 1]


def _assemble(form: fem.Form, matrix: PETSc.Mat) -> None:
    matrix.zeroEntries()
    dolfinx.fem.petsc.assemble_matrix(matrix, form)  # type: ignore[arg-type]
    matrix.assemble()


def _keys(rows: scipy.sparse.csr_array) -> Array:
    starts = np.arange(rows.shape[0], dtype=np.int64) * rows.shape[1]
    return np.repeat(starts, np.diff(rows.indptr)) + rows.indices
