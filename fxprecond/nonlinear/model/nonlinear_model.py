"""A steady nonlinear model's queries."""

from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import numpy as np

from fxprecond.base.arrays import Array
from fxprecond.base.errors import check_count, check_number
from fxprecond.base.expressions import Coefficients
from fxprecond.base.parameters import Parameters, Points
from fxprecond.base.threads import blas_threads, known_libraries
from fxprecond.model.answer import Answer, warn_of_answer
from fxprecond.model.archive import REAL, Archive
from fxprecond.model.contents import Contents, Entries
from fxprecond.model.stacks import relative
from fxprecond.nonlinear.model.form_entries import form_entries, read_form
from fxprecond.nonlinear.model.newton_start import NewtonStart
from fxprecond.nonlinear.model.nonlinear_system import NonlinearSystem, Roots

USAGE = "steady and nonlinear."
FAILURE = "Newton's method failed"


def spare_for(size: int) -> int:
    """The spare vectors of an answer. A quarter left the finer error too close to the answer's."""
    return (size + 1) // 2 + 2


def answer_of(system: NonlinearSystem, values: Array, roots: Roots, scalar: bool = False) -> Answer:
    """The solutions at these points, as the user gets them."""
    error, errors, norm = roots.error, system.spread * roots.unknown, roots.norm
    failed = ~(error < np.inf)
    if failed.any():
        error, norm = np.where(failed, np.inf, error), np.where(failed, 0, norm)
        errors[failed] = np.inf
    pick = 0 if scalar else slice(None)

    def named(table: Array) -> dict[str, Any]:
        return dict(zip(system.output_names, table[pick].T, strict=True))

    return Answer(
        outputs=named(roots.outputs),
        output_errors=named(errors),
        corrections=named(roots.corrections),
        error=error[pick],
        relative_error=relative(error, norm)[pick],
        outside=system.parameters.outside(values)[pick],
        failed=failed[pick],
        _coefficients=roots.z[pick, : system.size],
    )


@dataclass(frozen=True, eq=False)
class NonlinearModel:
    """The nonlinear kind's ``Model``. ``fx.ReducedModel`` describes the queries."""

    contents: Contents
    system: NonlinearSystem
    #: The points of all full solves, and their coefficients, from which a later run goes on.
    solved: Array
    solutions: Array
    kind: ClassVar[str] = "nonlinear"
    usage: ClassVar[str] = USAGE

    @property
    def size(self) -> int:
        return self.system.size

    @property
    def vectors(self) -> int:
        return self.system.vectors

    @property
    def parameters(self) -> Parameters:
        return self.system.parameters

    @property
    def output_names(self) -> tuple[str, ...]:
        return self.system.output_names

    def _answer(self, values: Array, scalar: bool) -> tuple[Answer, Roots]:
        with blas_threads(known_libraries()):
            roots = self.system.solve(values)
        result = answer_of(self.system, values, roots, scalar)
        warn_of_answer(self, values, result, FAILURE)
        return result, roots

    def solve(self, points: Points) -> Answer:
        return self._answer(*self.parameters.to_values(points))[0]

    def gradient(self, points: Points) -> dict[str, dict[str, Any]]:
        values, scalar = self.parameters.to_values(points)
        z, chunk = self._answer(values, scalar)[1].z, self.system.residual.chunk
        table = np.empty((len(values), len(self.output_names), len(self.parameters)))
        with blas_threads(known_libraries()), np.errstate(all="ignore"):
            for some in (slice(at, at + chunk) for at in range(0, len(values), chunk)):
                table[some] = self.system.gradient(values[some], z[some])
        columns = table[0] if scalar else table.transpose(1, 2, 0)
        return {
            name: dict(zip(self.parameters.names, rows, strict=True))
            for name, rows in zip(self.output_names, columns, strict=True)
        }

    def reconstruct(self, point: Points) -> Any:
        problem = self.contents.linked()
        value = problem.value_of(point)
        coefficients = self._answer(value, scalar=True)[0].coefficients
        return problem.expand(self.contents.vectors(self.size) @ coefficients, value[0])

    def truncated(self, size: int) -> Self:
        vectors = min(size + spare_for(size), self.vectors)
        system = self.system.truncated(size, vectors)
        return replace(self, system=system, solutions=self.solutions[:, :vectors])

    def entries(self) -> Entries:
        system = self.system
        header: dict[str, Any] = {
            "size": system.size,
            "noise": system.noise,
            "lift": system.lift.texts,
            "output_names": system.output_names,
        }
        arrays = {
            "centres": system.start.centres,
            "start": system.start.weights,
            "gram": system.gram,
            "spread": system.spread,
            "solved": self.solved,
            "solutions": self.solutions,
        }
        for name in ("residual", "outputs"):
            header[name], more = form_entries(getattr(system, name), name)
            arrays |= more
        return header, arrays

    @classmethod
    def read(cls, header: dict[str, Any], archive: Archive, contents: Contents) -> Self:
        lift, count = Coefficients(header["lift"], contents.coordinates), len(contents.coordinates)
        centres = archive.array("centres", (None, count), REAL)
        weights = archive.array("start", (len(centres) + count + len(lift) + 1, None), REAL)
        vectors, names = weights.shape[1], tuple(map(str, header["output_names"]))
        state = vectors + len(lift)
        residual, outputs = (
            read_form(header[name], archive, name, variables=count, state=state, slots=1)
            for name in ("residual", "outputs")
        )
        size = check_count("its size", header["size"], 0)
        if not size <= vectors < residual.loads.shape[1] or outputs.loads.shape[1] != len(names):
            raise ValueError("its forms do not fit its basis and its outputs")
        system = NonlinearSystem(
            lift=lift,
            residual=residual,
            outputs=outputs,
            output_names=names,
            start=NewtonStart(centres, weights),
            gram=archive.array("gram", (state, state), REAL),
            size=size,
            spread=archive.array("spread", (len(names),), REAL),
            noise=check_number("its noise", header["noise"], 0, np.inf),
        )
        solved = archive.array("solved", (None, count), REAL)
        return cls(
            contents, system, solved, archive.array("solutions", (len(solved), vectors), REAL)
        )

    def describe(self) -> list[str]:
        form = self.system.residual
        points = sum(len(rule.test) for rule in form.rules)
        terms = len(form.loads) + len(form.matrices) + len(form.tensors)
        return [f"nonlinear, {terms} exact term(s), {points} quadrature point(s)"]
