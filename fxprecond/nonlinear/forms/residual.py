"""All that comes from the user's forms: scalar steps, assembly, conditions and the norm."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack
from functools import cached_property
from typing import Any

from mpi4py import MPI

import numpy as np
import scipy.sparse
import ufl
from ufl.algorithms.compute_form_data import preprocess_form

from fxprecond.algebra import blocks
from fxprecond.algebra.affine import AffineVector
from fxprecond.algebra.collective import collective
from fxprecond.algebra.random_rows import Stream, random_uniform
from fxprecond.base.arrays import Array
from fxprecond.base.errors import check_number
from fxprecond.base.expressions import Coefficients
from fxprecond.base.parameters import Parameters
from fxprecond.forms import arguments
from fxprecond.forms.assembled import function_block
from fxprecond.forms.build import frozen_notes
from fxprecond.forms.interpolation.accuracy import TIGHTEST
from fxprecond.forms.interpolation.quadrature import integral_groups
from fxprecond.forms.motion.moved_forms import MeshMotion
from fxprecond.forms.splitting.compiler import Compiler, Family
from fxprecond.forms.splitting.expansion import Expansion
from fxprecond.forms.splitting.splitter import Splitter
from fxprecond.forms.unknowns import modes
from fxprecond.forms.unknowns.border import Border
from fxprecond.forms.unknowns.constraints import Constraints
from fxprecond.forms.unknowns.form_space import FormSpace
from fxprecond.forms.unknowns.product import natural_product
from fxprecond.nonlinear.forms.assembler import Assembler
from fxprecond.nonlinear.forms.integrand import Integrand
from fxprecond.nonlinear.forms.output_integrands import AskedOutput
from fxprecond.nonlinear.forms.reading import StepReader
from fxprecond.nonlinear.forms.sampler import measure_of, with_ghosts
from fxprecond.nonlinear.forms.scalar_steps import Depends, Steps
from fxprecond.nonlinear.forms.script import Freezer, Script


class Residual:
    """``F(T x + g(ξ); v) = 0``, frozen. The arguments are ``from_residual``'s. Collective.

    Attributes:
        integrands: The residual's integrals.
        output_integrands: Those of all outputs, whose rows are the ``output_names``.
        guess: The first guess, on the owned dofs.
        present: The variables' values when it was made, or NaN.
        product: The owned rows of the norm's matrix, on all dofs.
        nullspace: None, or like the next a block on the owned dofs.
        near_nullspace: Vectors of little energy, for multigrid.
    """

    def __init__(
        self,
        script: Script,
        *,
        product: Any = None,
        nullspace: Any = None,
        near_nullspace: Any = None,
        interpolation_tol: float = 1e-6,
        form_compiler_options: Mapping[str, Any] | None = None,
        jit_options: Mapping[str, Any] | None = None,
    ) -> None:
        self.dofs = dofs = script.dofs
        self.comm, self.parameters = dofs.comm, script.symbols.parameters
        with collective(dofs.comm):
            script.check_real()
            tol = check_number("interpolation_tol", interpolation_tol, TIGHTEST, 1)
            norm = product and arguments.form_blocks(product, 2, dofs.spaces, "product")
            self.nullspace = function_block(nullspace, dofs, "nullspace")
            near = function_block(near_nullspace, dofs, "near_nullspace")
        self.near_nullspace = modes.rigid_motions(dofs) if near is None else near
        self.guess, self.present = script.owned(), script.present()
        self.constraints = Constraints(dofs, script.boundary.fixed, script.boundary.periodic)
        options = {"form_compiler_options": form_compiler_options, "jit_options": jit_options}
        with ExitStack() as cleanup:
            compiler = Compiler(dofs, Splitter(script.symbols), options, cleanup)
            if script.displacement is not None:
                compiler.motion = MeshMotion(script.displacement, compiler, tol)
            self._read(script, compiler)
            if not norm:
                jacobian: arguments.Blocks = {}
                for place, form in self.assembler.derivatives:
                    jacobian[place] = jacobian[place] + form if place in jacobian else form
                norm = natural_product(dofs.spaces, jacobian)
            self.product: scipy.sparse.csr_array = compiler.matrix(norm)
        self.compiler, self._tol, shape = compiler, tol, compiler.motion.shape
        self._families = script.boundary.families(compiler)
        boundary, errors = self.boundary_in(self.parameters)
        errors += [shape.error] if shape is not None and shape.error is not None else []
        self.interpolation_error = max(errors, default=0.0)
        border = Border(dofs, self.constraints.free, self.product)
        self.space = FormSpace(
            dofs, self.constraints, boundary, script.is_blocked, bool(errors), border, shape
        )
        frozen = frozen_notes(script.used, script.symbols, script.boundary)
        self.notes = (*compiler.motion.notes, *frozen)

    def _read(self, script: Script, compiler: Compiler) -> None:
        dofs, freeze, self.steps = self.dofs, Freezer(script), Steps()
        read, steps = StepReader(self.steps, freeze.states, self.parameters.names), self.steps

        def groups(form: ufl.Form, block: int | None) -> Iterator[list[ufl.Integral]]:
            tests = {x: ufl.TestFunction(dofs.spaces[block or 0]) for x in form.arguments()}
            for group in integral_groups(compiler.motion.form(form)):
                yield [each.reconstruct(freeze(each.integrand(), tests)) for each in group]

        def of_output(asked: AskedOutput, rows: range) -> Iterator[Integrand]:
            if asked.points is None:
                for integral in (x for group in groups(asked.given, None) for x in group):
                    fluxes = [read(integral.integrand(), asked.subject)]
                    measure = measure_of(integral, asked.subject)
                    yield Integrand(steps, fluxes, None, measure, dofs, compiler.options, rows)
                return
            expr = freeze(preprocess_form(compiler.motion.expression(asked.given), False))
            fluxes = [read(expr, asked.subject, part) for part in np.ndindex(expr.ufl_shape)]
            for measure in asked.sites():
                yield Integrand(steps, fluxes, None, measure, dofs, compiler.options, rows, True)

        forms, self.integrands = [], []
        for (block,), form in script.forms.items():
            for group in groups(form, block):
                forms.append((block, ufl.Form(group)))
                for integral in group:
                    whole = read(integral.integrand(), "F", block=block)
                    leaves = steps.leaves([whole], Depends.TEST)
                    fluxes = [steps.slopes([whole], leaf)[0] for leaf in leaves]
                    tests, measure = list(map(steps.key, leaves)), measure_of(integral, "F")
                    if fluxes:
                        made = Integrand(steps, fluxes, tests, measure, dofs, compiler.options)
                        self.integrands.append(made)
        self.output_integrands: list[Integrand] = []
        self.output_names: tuple[str, ...] = ()
        for asked in script.outputs:
            done, self.output_names = len(self.output_names), (*self.output_names, *asked.names)
            self.output_integrands += of_output(asked, range(done, len(self.output_names)))
        has_ties = bool(script.boundary.periodic)
        self.assembler = Assembler(
            forms, freeze.states, script.symbols, dofs, self.constraints, has_ties, compiler.options
        )

    def boundary_in(self, ranges: Parameters) -> tuple[AffineVector, list[float]]:
        """``affine`` of the boundary values."""
        found, errors = self.affine("the boundary values", self._families, ranges)
        return AffineVector(found.coefficients, self.constraints.spread(found.terms)), errors

    def affine(
        self, name: str, families: Sequence[Family], ranges: Parameters
    ) -> tuple[AffineVector, list[float]]:
        """A sum of vectors for these ranges of the variables, and its interpolations' errors."""
        self.compiler.splitter.symbols.parameters = ranges
        values = Expansion(name, families, self.compiler)
        values.interpolate(self._tol)
        terms, errors = values.affine(), [each.error for each in values.interpolants]
        kept = [key for key in sorted(terms) if self.comm.allreduce(int(terms[key].any()))]
        block = blocks.zeros(self.dofs.owned, len(kept))
        for index, key in enumerate(kept):
            block[:, index] = terms[key]
        return AffineVector(Coefficients(map(str, kept), ranges), block), errors

    def outputs(self, values: Array, states: Array, others: Array | None = None) -> Array:
        """``(points, outputs)``, for a block on all dofs with a column for each point.

        ``others`` is ``(owned dofs, points, slots − 1)``.
        """
        count, table = len(values), np.zeros((len(values), len(self.output_names)))
        block = states if others is None else np.hstack([states, *np.moveaxis(others, 2, 0)])
        picks = np.eye(block.shape[1]).reshape(-1, count, block.shape[1]).transpose(1, 0, 2)
        trial = with_ghosts(self.dofs, block)
        with np.errstate(all="ignore"):
            for integrand in self.output_integrands:
                for _, rule in integrand.whole.rules(trial, None):
                    rule.add_to(
                        table, None, rule.pointwise(values, picks[:, 0], picks[:, 1:], False)
                    )
        return blocks.total(self.comm, table)

    @cached_property
    def is_symmetric(self) -> bool:
        """Whether the Jacobian is so at every state, because each integrand's tangents are."""
        value = self.parameters.draw(1, 0, Stream.START)[0]
        found = [each.is_symmetric(value) for each in self.integrands]
        return bool(self.comm.allreduce(all(found), MPI.LAND))

    def fingerprint(self, value: Array) -> Array:
        """``(terms, 3)``: of the boundary values, the spaces, and each integrand, at one point."""
        left, other, right = random_uniform(self.dofs.numbering, 3, 0, Stream.FINGERPRINT).T
        free = self.constraints.prolong(right[self.constraints.free, None])
        images = np.hstack(
            [self.space.boundary.at(value[None]), self.dofs.multiply(self.product, free)]
        )
        rows = [[left @ x, other @ x, abs(x).sum()] for x in images.T]
        rows += [each.fingerprint(value) for each in (*self.integrands, *self.output_integrands)]
        return blocks.total(self.comm, np.array(rows))
