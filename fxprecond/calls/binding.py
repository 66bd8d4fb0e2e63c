"""What ties a model to its problem: the fingerprint, and saving and loading on many ranks."""

from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import scipy.linalg

from fxprecond.algebra import blocks
from fxprecond.algebra.collective import check_same, collective
from fxprecond.algebra.random_rows import Stream, random_uniform
from fxprecond.base.arrays import Array
from fxprecond.base.errors import Error
from fxprecond.base.parameters import Points
from fxprecond.base.paths import FilePath
from fxprecond.calls.reduced_model import ReducedModel, basis_of
from fxprecond.model.contents import Contents, Lessons
from fxprecond.model.model_file import opened, write
from fxprecond.model.report import Report
from fxprecond.problem.problem import Problem, checked_problem, require_complex
from fxprecond.problem.transfer import redistributed, stream_in, stream_out
from fxprecond.steady.model.equations import ReducedSystem


class Binding:
    """A problem, as its models see it. Every method is collective."""

    def __init__(self, problem: Problem) -> None:
        self.problem = checked_problem(problem, may_be_in_time=True).stationary

    def value_of(self, point: Points) -> Array:
        return self.problem.value_of(point)

    def expand(self, free: Array, value: Array) -> Any:
        return self.problem.expand(free, value)

    def save(self, path: FilePath, contents: Contents) -> None:
        if contents.basis is not None:
            return stream_out(self.problem, contents.basis, partial(write, path, contents))
        with collective(self.problem.comm):
            return write(path, contents) if self.problem.comm.rank == 0 else None

    def load(self, path: FilePath) -> Contents:
        """A saved model with only this rank's rows of its basis. Refuses another problem's."""
        comm = self.problem.comm
        with ExitStack() as stack:
            with collective(comm):
                contents, basis = stack.enter_context(opened(path))
            check_same(comm, "model files", str(basis and (basis.shape, basis.dtype)))
            self.check(contents, basis.dtype if basis else None)
            return replace(contents, basis=stream_in(self.problem, basis) if basis else None)

    def fingerprint(self) -> Array:
        """Numbers ``(terms, 3)`` that tell this problem from others, whatever the partition.

        Each term gives two random functionals of itself, and its size to measure them against.
        """
        left, other, right = random_uniform(
            self.problem.space.numbering, 3, 0, Stream.FINGERPRINT
        ).T
        matrices = (self.problem.product, *self.problem.operator.terms)
        images = np.hstack(
            [blocks.multiply(matrix, right[:, None]) for matrix in matrices]
            + [
                self.problem.rhs.terms,
                *(output.vectors for output in self.problem.outputs.values()),
            ]
        )
        functionals = blocks.total(self.problem.comm, images.T @ np.column_stack([left, other]))
        return np.column_stack([functionals, blocks.column_norms(self.problem.comm, images)])

    def check(self, contents: Contents, dtype: np.dtype[Any] | None) -> None:
        """Refuse another problem's model, or a basis of a ``dtype`` that this one cannot hold."""
        fingerprint = self.fingerprint()
        with collective(self.problem.comm):
            if difference := self._difference(contents, fingerprint):
                raise Error(
                    f"The model was built from another problem: {difference}. Give the same mesh, "
                    "forms and data (and, for spaces other than Lagrange, the same number of "
                    "ranks), or reduce this problem anew."
                )
            if dtype is not None and dtype.kind == "c" and self.problem.dtype.kind != "c":
                require_complex("The model's basis")

    def _difference(self, contents: Contents, fingerprint: Array) -> str | None:
        system, theirs = contents.system, contents.fingerprint
        parameters = system.theta.parameters
        if contents.unknowns != self.problem.size:
            return f"it had {contents.unknowns:,} unknowns, and this has {self.problem.size:,}"
        for kind, old, new in (
            ("parameters", parameters.names, self.problem.parameters.names),
            ("outputs", tuple(system.outputs), tuple(self.problem.outputs)),
        ):
            if old != new:
                return f"its {kind} were {list(old)}, and these are {list(new)}"
        somewhere = parameters.draw(3, 0, Stream.FINGERPRINT)
        stored = (
            system.theta,
            system.phi,
            system.gamma,
            *system.outputs.values(),
            *(q.coefficients for q in system.quadratics.values()),
        )
        if len(stored) != len(self.problem.coefficients):
            return "their quadratic outputs differ"
        for functions in zip(stored, self.problem.coefficients, strict=True):
            before, now = (each.unchecked(somewhere) for each in functions)
            if before.shape != now.shape or not np.allclose(before, now, 1e-6, 0, equal_nan=True):
                return "their coefficient functions differ"
        if theirs.shape != fingerprint.shape or self._are_apart(theirs, fingerprint, somewhere):
            return "their matrices or vectors differ, in the equations or in an output"
        return None

    def _are_apart(self, theirs: Array, ours: Array, values: Array) -> bool:
        """Interpolation amplifies the round-off in single terms, so their sums are compared."""
        problem, gaps, sizes = self.problem, theirs - ours, abs(theirs[:, 2:])
        if problem.interpolation_error:
            outputs = (output.coefficients for output in problem.outputs.values())
            parts = (problem.operator.coefficients, problem.rhs.coefficients, *outputs)
            tables = [part.unchecked(values) for part in parts]
            weights = scipy.linalg.block_diag(1, *tables)
            gaps, sizes = weights @ gaps[:, :2], abs(weights) @ sizes
        return bool((abs(gaps) > 1e-8 * sizes).any())


def contents_for(rom: ReducedModel, problem: Problem) -> tuple[Contents, Array]:
    """A model's contents and this rank's rows of its answers' basis, if it fits. Collective."""
    if not isinstance(rom, ReducedModel):
        raise Error(f"Expected a model from fx.reduce or fx.load; got {type(rom).__name__}.")
    contents, own, binding = rom._contents, rom._link, Binding(problem)
    if isinstance(own, Binding) and own.problem is binding.problem:
        return contents, basis_of(contents)
    basis = contents.basis
    binding.check(contents, None if basis is None else basis.dtype)
    if basis is not None and isinstance(own, Binding):
        contents = replace(contents, basis=redistributed(basis, own.problem, binding.problem))
    elif basis is not None:
        contents = replace(contents, basis=basis[binding.problem.space.numbering])
    return contents, basis_of(contents)


def make_model(
    problem: Problem,
    system: ReducedSystem,
    basis: Array,
    report: Report,
    *,
    spread: Array | None = None,
    lessons: Lessons | None = None,
    snapshots: Array | None = None,
) -> ReducedModel:
    """The model with this rank's rows of ``basis``. Collective."""
    binding = Binding(problem)
    if snapshots is None:
        snapshots = problem.parameters.to_values(report.snapshots)[0]
    contents = Contents(
        system=system,
        spread=np.zeros(len(system.outputs)) if spread is None else spread,
        report=report,
        lessons=lessons or Lessons(extra=np.empty((0, len(problem.parameters)))),
        snapshots=snapshots,
        unknowns=problem.size,
        fingerprint=binding.fingerprint(),
        basis=basis.copy(order="F"),
    )
    return ReducedModel(contents, binding)
