"""What ties a model to its problem: the fingerprint, and the basis's way to and from the ranks."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from fxprecond.algebra import blocks
from fxprecond.algebra.collective import collective
from fxprecond.algebra.random_rows import Stream, random_uniform
from fxprecond.base.arrays import Array
from fxprecond.base.errors import Error
from fxprecond.base.parameters import Points
from fxprecond.base.paths import FilePath
from fxprecond.model.contents import Contents, Lessons
from fxprecond.model.equations import ReducedSystem
from fxprecond.model.layout import write
from fxprecond.model.reduced_model import ReducedModel, basis_of
from fxprecond.model.report import Report
from fxprecond.problem.problem import Problem, checked_problem, require_complex


class Binding:
    """A problem, as its models see it. Every method is collective."""

    def __init__(self, problem: Problem) -> None:
        self.problem = checked_problem(problem, may_be_in_time=True).stationary

    def value_of(self, point: Points) -> Array:
        return self.problem.value_of(point)

    def expand(self, free: Array, value: Array) -> Any:
        return self.problem.expand(free, value)

    def save(self, path: FilePath, contents: Contents) -> None:
        self.on_first_rank(
            lambda whole: write(path, replace(contents, basis=whole)), contents.basis
        )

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

    def adopt(self, stored: Callable[[], Contents]) -> Contents:
        """A stored model with only this rank's rows of its basis. Refuses another problem's."""
        fingerprint = self.fingerprint()
        with collective(self.problem.comm):
            contents = stored()
            if difference := self._difference(contents, fingerprint):
                raise Error(
                    f"The model was built from another problem: {difference}. Give the same mesh, "
                    "forms and data (and, for spaces other than Lagrange, the same number of "
                    "ranks), or reduce this problem anew."
                )
            if contents.basis is None:
                return contents
            if np.iscomplexobj(contents.basis) and self.problem.dtype.kind != "c":
                require_complex("The model's basis")
        return replace(contents, basis=contents.basis[self.problem.space.numbering])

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
        if (
            theirs.shape != fingerprint.shape
            or (abs(theirs - fingerprint) > 1e-8 * abs(theirs[:, 2:])).any()
        ):
            return "their matrices or vectors differ"
        return None

    def on_first_rank(self, action: Callable[[Any], None], block: Array | None) -> None:
        """Call ``action`` on rank 0 with all rows of a block, in the space's own order."""
        whole = None
        if block is not None:
            numbering = blocks.gather(self.problem.comm, self.problem.space.numbering)
            with collective(self.problem.comm):
                whole = np.empty((len(numbering), block.shape[1]), block.dtype)
            for column in range(block.shape[1]):
                whole[numbering, column] = blocks.gather(self.problem.comm, block[:, column])
        with collective(self.problem.comm):
            if self.problem.comm.rank == 0:
                action(whole)


def contents_for(rom: ReducedModel, problem: Problem) -> tuple[Contents, Array]:
    """A model's contents and this rank's rows of its answers' basis, if it fits. Collective."""
    if not isinstance(rom, ReducedModel):
        raise Error(f"Expected a model from fx.reduce or fx.load; got {type(rom).__name__}.")
    contents, own, binding = rom._contents, rom._link, Binding(problem)
    whole = [contents.basis]
    if isinstance(own, Binding):
        if own.problem is binding.problem:
            return contents, basis_of(contents)
        own.on_first_rank(whole.append, contents.basis)  # it is spread as another problem's rows
        whole = own.problem.comm.bcast(whole[-1:])
    adopted = binding.adopt(lambda: replace(contents, basis=whole[0]))
    return adopted, basis_of(adopted)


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
