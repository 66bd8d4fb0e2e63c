"""The affine problem on the free unknowns, from families on all degrees of freedom."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy.sparse

from fxprecond.algebra import blocks
from fxprecond.algebra.affine import AffineMatrix, AffineVector
from fxprecond.base.arrays import Array
from fxprecond.base.errors import Error
from fxprecond.base.expressions import Coefficients
from fxprecond.base.parameters import Parameters
from fxprecond.forms.motion.shape import Shape
from fxprecond.forms.quantities.functional import Functional, Role
from fxprecond.forms.quantities.requested import Quantity
from fxprecond.forms.splitting.coefficient_text import ONE, Monomial
from fxprecond.forms.splitting.expansion import Affine, Expansion, add_term
from fxprecond.forms.unknowns import modes
from fxprecond.forms.unknowns.border import Border
from fxprecond.forms.unknowns.constraints import Constraints
from fxprecond.forms.unknowns.dofs import Dofs
from fxprecond.forms.unknowns.form_space import FormSpace
from fxprecond.problem.affine_problem import AffineProblem, Lift, with_real_outputs
from fxprecond.problem.layout import nodes_of
from fxprecond.problem.levels import Levels, orthonormalizer
from fxprecond.problem.outputs import Output, Quadratic, QuadraticTerm
from fxprecond.problem.singular import with_nullspace


@dataclass(frozen=True, eq=False, kw_only=True)
class FormSystem:
    """``A(ξ) u = b(ξ)`` with ``u = T x + g(ξ)``. Every method is collective."""

    dofs: Dofs
    constraints: Constraints
    parameters: Parameters
    is_blocked: bool
    operator: Expansion
    load: Expansion
    boundary: Expansion
    outputs: Sequence[Quantity]
    product: scipy.sparse.csr_array
    nullspace: Array | None = None  # like the next, a block on all dofs
    near_nullspace: Array | None = None
    shape: Shape | None = None
    notes: tuple[str, ...] = ()

    @property
    def parts(self) -> list[Expansion]:
        outputs = (part for each in self.outputs for part in each.parts.values())
        return [self.operator, self.load, self.boundary, *outputs]

    def problem(self) -> AffineProblem:
        """``Tᴴ A T x = Tᴴ (b − A g)``, term by term."""
        boundary = self._nonzero(self.boundary.affine())
        if any(Role.CONJUGATED in each.parts for each in self.outputs):
            boundary.setdefault(ONE, np.zeros(self.dofs.owned))  # xᴴ c is then part of zᴴ Q z
        gammas, values = list(boundary), self.constraints.spread(self._block(boundary))
        load, terms, operator = self.load.affine(), self._nonzero(self.operator.affine()), {}
        for theta in list(terms):
            for gamma, image in zip(
                gammas, self.dofs.multiply(terms[theta], values).T, strict=True
            ):
                add_term(load, theta * gamma, -image)
            operator[theta] = self.constraints.eliminate(terms.pop(theta))
        if not operator:
            raise Error("a assembles to zero. Check its coefficients and the tags of its measures.")
        free_load = dict(zip(load, self.constraints.restrict(self._block(load)).T, strict=True))
        free_load = self._nonzero(free_load) or {ONE: np.zeros(len(self.constraints.free))}
        border, outputs = Border(self.dofs, self.constraints.free, self.product), {}
        for name, parts in (each for quantity in self.outputs for each in quantity.functionals()):
            functional = {kind: self._nonzero(some) for kind, some in parts.items()}
            outputs[name] = self._output(functional, gammas, values)
            border.add(name, functional, self.parameters)
        lifting = AffineVector(self._coefficients(boundary), values)
        is_interpolated = any(part.interpolants for part in self.parts)
        is_interpolated |= self.shape is not None and self.shape.error is not None
        problem = AffineProblem(
            comm=self.dofs.comm,
            parameters=self.parameters,
            operator=self._operator(operator),
            rhs=AffineVector(self._coefficients(free_load), self._block(free_load)),
            product=self.constraints.eliminate(self.product),
            outputs=outputs,
            space=FormSpace(
                self.dofs,
                self.constraints,
                lifting,
                self.is_blocked,
                is_interpolated,
                border,
                self.shape,
            ),
            lift=Lift(
                lifting.coefficients,
                *self._coupled(self.dofs.multiply(self.product, values), values),
            ),
            levels=self._levels(values),
            notes=self.notes,
        )
        return with_nullspace(with_real_outputs(problem), self._on_free(self.nullspace))

    def _operator(self, terms: Affine) -> AffineMatrix:
        near = self.near_nullspace
        V, *others = self.dofs.spaces
        size = 1 if others else V.dofmap.index_map_bs
        return AffineMatrix(
            self._coefficients(terms),
            tuple(terms.values()),
            near_nullspace=self._on_free(modes.rigid_motions(self.dofs) if near is None else near),
            nodes=nodes_of(self.constraints.free, size),
            block_size=size,
        )

    def _on_free(self, block: Array | None) -> Array | None:
        return None if block is None else np.asfortranarray(block[self.constraints.free])

    def _coupled(self, images: Array, values: Array) -> tuple[Array, Array]:
        """``Tᴴ images`` and ``Gᴴ images``."""
        return self.constraints.restrict(images), blocks.inner(self.dofs.comm, values, images)

    def _levels(self, values: Array) -> Levels:
        ones, diagonal = modes.constants(self.dofs), self.product.diagonal(self.dofs.start)
        images = self.dofs.multiply(self.product, ones)
        images = images @ orthonormalizer(self.dofs.comm, ones, images, diagonal)
        return Levels(*self._coupled(images, values))

    def _output(self, functional: Functional, gammas: list[Monomial], values: Array) -> Output:
        """``cᵀ u = (Tᵀ c)ᵀ x + cᵀ g``."""
        terms = dict(functional[Role.LINEAR])
        constants = dict(functional.get(Role.CONSTANT, {}))
        table = blocks.total(self.dofs.comm, self._block(terms).T @ values)
        for phi, row in zip(terms, table, strict=True):
            for gamma, constant in zip(gammas, row, strict=True):
                if constant != 0:
                    add_term(constants, phi * gamma, constant)
        for phi in constants or [ONE] * (not terms):
            terms.setdefault(phi, np.zeros(self.dofs.owned))
        return Output(
            self._coefficients(terms),
            self.constraints.restrict(self._block(terms)),
            np.array([constants.get(phi, 0) for phi in terms], blocks.SCALAR),
            quadratic=self._quadratic(functional, gammas, values),
        )

    def _quadratic(
        self, functional: Functional, gammas: list[Monomial], values: Array
    ) -> Quadratic | None:
        matrices, vectors = (functional.get(k, {}) for k in (Role.QUADRATIC, Role.CONJUGATED))
        nothing, terms = scipy.sparse.csr_array(self.product.shape), {}
        for psi in sorted({*matrices, *vectors}):
            rows = matrices.get(psi, nothing)
            images = self.dofs.multiply(rows, values)
            if psi in vectors:
                images[:, gammas.index(ONE)] += vectors[psi]
            right, corner = self._coupled(images, values)
            left = blocks.total(self.dofs.comm, rows.T @ values.conj()).conj()
            left = self.constraints.restrict(left[self.dofs.start :][: self.dofs.owned])
            terms[psi] = QuadraticTerm(self.constraints.eliminate(rows), right, left, corner)
        if not terms:
            return None
        return Quadratic(self._coefficients(terms), tuple(terms.values()), real=False)

    def _nonzero(self, terms: Affine) -> Affine:
        """The terms that are not zero on every rank, in an order that their coefficients fix."""
        entries = (x.data if scipy.sparse.issparse(x) else x for x in terms.values())
        counts = np.array([np.count_nonzero(each) for each in entries], np.int64)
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
