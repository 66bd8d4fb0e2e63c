"""The affine problem on the free unknowns, from families on all degrees of freedom."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import scipy.sparse

from fxprecond.algebra import blocks
from fxprecond.algebra.affine import AffineMatrix, AffineVector
from fxprecond.algebra.pool import FactorPool
from fxprecond.algebra.solver import Options
from fxprecond.base.arrays import Array
from fxprecond.base.errors import Error
from fxprecond.base.expressions import Coefficients
from fxprecond.base.parameters import Parameters
from fxprecond.base.threads import blas_threads
from fxprecond.problem.forms.splitting.coefficient_text import ONE, Monomial
from fxprecond.problem.forms.splitting.decomposition import Affine, Decomposition, add_term
from fxprecond.problem.forms.unknowns import modes
from fxprecond.problem.forms.unknowns.constraints import Constraints
from fxprecond.problem.forms.unknowns.dofs import Dofs
from fxprecond.problem.forms.unknowns.form_space import FormSpace
from fxprecond.problem.levels import Levels, orthonormalizer
from fxprecond.problem.outputs import Output
from fxprecond.problem.problem import Lift, Problem


@dataclass(frozen=True, eq=False, kw_only=True)
class System:
    """``A(ξ) u = b(ξ)`` with ``u = T x + g(ξ)``. Every method is collective."""

    dofs: Dofs
    constraints: Constraints
    parameters: Parameters
    is_blocked: bool
    operator: Decomposition
    load: Decomposition
    boundary: Decomposition
    outputs: Mapping[str, Decomposition]
    product: scipy.sparse.csr_array
    notes: tuple[str, ...] = ()

    @property
    def parts(self) -> list[Decomposition]:
        return [self.operator, self.load, self.boundary, *self.outputs.values()]

    def problem(self) -> Problem:
        """``Tᴴ A T x = Tᴴ (b − A g)``, term by term."""
        boundary = self._nonzero(self.boundary.affine())
        values = self.constraints.spread(self._block(boundary))
        load = self.load.affine()
        operator = {}
        for theta, rows in self._nonzero(self.operator.affine()).items():
            operator[theta], images = self.constraints.eliminate(rows, values)
            for gamma, image in zip(boundary, images.T, strict=True):
                add_term(load, theta * gamma, -image)
        if not operator:
            raise Error("a assembles to zero. Check its coefficients and the tags of its measures.")
        free_load = dict(zip(load, self.constraints.restrict(self._block(load)).T, strict=True))
        free_load = self._nonzero(free_load) or {ONE: np.zeros(len(self.constraints.free))}
        ones = modes.constants(self.dofs)
        product, images = self.constraints.eliminate(self.product, np.hstack([values, ones]))
        images, levels = np.hsplit(images, [values.shape[1]])
        diagonal = self.product.diagonal(self.dofs.start)
        levels = levels @ orthonormalizer(self.dofs.comm, ones, levels, diagonal)
        gammas = self._coefficients(boundary)
        gram = blocks.inner(self.dofs.comm, values, images)
        lifting = AffineVector(gammas, values)
        is_interpolated = any(part.interpolants for part in self.parts)
        return Problem(
            comm=self.dofs.comm,
            parameters=self.parameters,
            operator=AffineMatrix(self._coefficients(operator), tuple(operator.values())),
            rhs=AffineVector(self._coefficients(free_load), self._block(free_load)),
            product=product,
            outputs={
                name: self._output(output.affine(), list(boundary), values)
                for name, output in self.outputs.items()
            },
            space=FormSpace(self.dofs, self.constraints, lifting, self.is_blocked, is_interpolated),
            lift=Lift(gammas, self.constraints.restrict(images), gram),
            levels=Levels(
                self.constraints.restrict(levels), blocks.inner(self.dofs.comm, values, levels)
            ),
            notes=self.notes,
        )

    def _output(self, terms: Affine, gammas: list[Monomial], values: Array) -> Output:
        """``cᵀ u = (Tᵀ c)ᵀ x + cᵀ g``."""
        terms = self._nonzero(terms) or {ONE: np.zeros(self.dofs.owned)}
        constants: Affine = {}
        table = blocks.total(self.dofs.comm, self._block(terms).T @ values)
        for phi, row in zip(list(terms), table, strict=True):
            for gamma, constant in zip(gammas, row, strict=True):
                if constant != 0:
                    add_term(constants, phi * gamma, constant)
                    terms.setdefault(phi * gamma, np.zeros(self.dofs.owned))
        return Output(
            self._coefficients(terms),
            self.constraints.restrict(self._block(terms)),
            np.array([constants.get(phi, 0) for phi in terms], blocks.SCALAR),
        )

    def _nonzero(self, terms: Affine) -> Affine:
        """The terms that are not zero on every rank, in an order that their coefficients fix."""
        counts = np.array([(term != 0).sum() for term in terms.values()], np.int64)
        present = dict(zip(terms, blocks.total(self.dofs.comm, counts), strict=True))
        return {key: terms[key] for key in sorted(terms) if present[key]}

    def _block(self, terms: Affine) -> Array:
        columns = list(terms.values())
        block = blocks.zeros(len(columns[0]) if columns else self.dofs.owned, len(columns))
        for index, column in enumerate(columns):
            block[:, index] = column
        return block

    def _coefficients(self, terms: Affine) -> Coefficients:
        return Coefficients(map(str, terms), self.parameters)

    def departure(self, problem: Problem, values: Array, options: Options | None) -> float:
        """The largest relative distance from ``problem``'s solution to that of the forms."""
        with blas_threads(), FactorPool(problem.operator, petsc_options=options) as pool:
            return max(self._departure(problem, value, pool) for value in values)

    def _departure(self, problem: Problem, value: Array, pool: FactorPool) -> float:
        """To first order the distance is a solve with the true residual: one factorization."""
        assert isinstance(problem.space, FormSpace)

        def exact(part: Decomposition) -> Array:
            return sum(part.exact(value), np.zeros(self.dofs.owned))[:, None]

        free = pool.solve(value[None], problem.rhs.at(value[None]), keep=1)
        boundary = self.constraints.spread(exact(self.boundary))
        solution = self.constraints.prolong(free) + boundary
        first, *others = self.operator.exact(value)
        residual = exact(self.load) - self.multiply(sum(others, first), solution)
        given = [self.constraints.restrict(residual)]
        [(_, correction)] = pool.apply(pool.factors, given, converged=True)
        pool.release()
        step = self.constraints.prolong(correction)
        change = step + boundary - problem.space.boundary.at(value[None])
        both = np.hstack([change, solution + step])
        squares = blocks.column_inner(self.dofs.comm, both, self.multiply(self.product, both))
        distance, size = np.sqrt(abs(squares))
        return float(distance / max(size, distance)) if distance else 0.0

    def multiply(self, rows: scipy.sparse.csr_array, block: Array) -> Array:
        """The product with a matrix on all dofs, of which these are the owned rows."""
        matrix = blocks.from_owned_rows(self.dofs.comm, rows)
        result = blocks.multiply(matrix, block)
        matrix.destroy()
        return result
