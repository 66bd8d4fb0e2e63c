"""A reduced eigenproblem's queries, and its part of a model file (see docs/model-file.md)."""

from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import numpy as np

from fxprecond.base.arrays import Array
from fxprecond.base.errors import Error, check_count, check_number
from fxprecond.base.expressions import Coefficients
from fxprecond.base.parameters import Parameters, Points
from fxprecond.eigen.model.eigen_answer import EigenAnswer, answer
from fxprecond.eigen.model.mode_outputs import ModeOutput, names_by_mode
from fxprecond.eigen.model.reduced_pencil import ReducedPencil
from fxprecond.eigen.model.sensitivities import gradient
from fxprecond.eigen.model.window import Window
from fxprecond.model.answer import warn_of_answer
from fxprecond.model.archive import REAL, Archive
from fxprecond.model.contents import Contents, Entries

USAGE = "an eigenproblem. Its results are the eigenvalues and modes that solve gives."
_COUNTS = ("count", "below", "zeros", "kernel")


def spare_for(size: int) -> int:
    """On a frame of six patches, these hold two thirds of an eigenvalue's error."""
    return max(size // 4, 10)


@dataclass(frozen=True, eq=False)
class EigenModel:
    """The eigen kind's ``Model``. ``fx.ReducedModel`` describes the queries."""

    contents: Contents
    pencil: ReducedPencil
    kind: ClassVar[str] = "eigen"
    usage: ClassVar[str] = USAGE

    @property
    def size(self) -> int:
        return self.pencil.size

    @property
    def vectors(self) -> int:
        return self.pencil.vectors

    @property
    def count(self) -> int:
        return self.pencil.window.count

    @property
    def parameters(self) -> Parameters:
        return self.pencil.theta.parameters

    @property
    def output_names(self) -> tuple[str, ...]:
        return names_by_mode(self.pencil.outputs, self.count)

    def _answer(self, values: Array, scalar: bool, **changes: Any) -> EigenAnswer:
        pencil = replace(self.pencil, **changes) if changes else self.pencil
        result = answer(pencil, values, scalar=scalar)
        warn_of_answer(self, values, result)
        return result

    def solve(self, points: Points) -> EigenAnswer:
        return self._answer(*self.parameters.to_values(points))

    def gradient(self, points: Points) -> dict[str, dict[str, Any]]:
        values, scalar = self.parameters.to_values(points)
        found = self._answer(values, False, accuracy=0)
        return gradient(self.pencil, values, found.eigenvalues, found.coefficients, scalar)

    def reconstruct(self, point: Points, mode: int = 0) -> Any:
        problem = self.contents.linked()
        value = problem.value_of(point)
        if check_count("mode", mode, 0) >= self.count:
            raise Error(
                f"This model has the modes 0 to {self.count - 1}, and no mode {mode}. Raise count "
                "in from_eigenproblem."
            )
        coefficients = self._answer(value, True).coefficients[:, mode]
        return problem.expand(self.contents.vectors(self.size) @ coefficients, value[0])

    def truncated(self, size: int) -> Self:
        if size < (least := self.pencil.window.below + self.count):
            raise Error(f"This model needs {least} basis vectors at least, one for each mode.")
        spare = min(max(spare_for(size), self.vectors - self.size), self.vectors - size)
        return replace(self, pencil=self.pencil.cut(size, spare))

    def describe(self) -> list[str]:
        window = self.pencil.window
        over = "" if window.above is None else f" over {window.above:g}"
        return [f"the lowest {self.count} eigenvalue(s){over}, {len(self.pencil.terms)} term(s)"]

    def entries(self) -> Entries:
        pencil, window = self.pencil, self.pencil.window
        header = {
            "theta": pencil.theta.texts,
            "phi": pencil.phi.texts,
            "size": pencil.size,
            "accuracy": pencil.accuracy,
            "window": {n: getattr(window, n) for n in (*_COUNTS, "above", "shift", "typical")},
            "outputs": {
                name: {"phi": output.phi.texts, "psi": output.psi.texts, "real": output.real}
                for name, output in pencil.outputs.items()
            },
        }
        arrays = {name: getattr(pencil, name) for name in ("terms", "sketched", "orientation")}
        arrays |= {"round_off": window.round_off, "masses": window.masses}
        for index, output in enumerate(pencil.outputs.values()):
            arrays |= {f"linear_{index}": output.linear, f"quadratic_{index}": output.quadratic}
        return header, arrays

    @classmethod
    def read(cls, header: dict[str, Any], archive: Archive, contents: Contents) -> Self:
        def functions(texts: list[str]) -> Coefficients:
            return Coefficients(texts, contents.coordinates)

        theta, phi, entry = functions(header["theta"]), functions(header["phi"]), header["window"]
        vectors, count = len(contents.snapshots), len(theta) + len(phi)
        above = entry["above"]
        window = Window(
            **{name: check_count(f"its {name}", entry[name], name == "count") for name in _COUNTS},
            above=None if above is None else check_number("its above", above, -np.inf, np.inf),
            shift=check_number("its shift", entry["shift"], -1e300, np.inf),
            typical=check_number("its typical", entry["typical"], 1e-300, np.inf),
            round_off=archive.array("round_off", (len(theta),), REAL),
            masses=archive.array("masses", (len(phi),), REAL),
        )
        if not (len(theta) and len(phi) and check_count("its size", header["size"]) <= vectors):
            raise ValueError("its sizes disagree")
        outputs = {}
        for index, (name, output) in enumerate(header["outputs"].items()):
            first, second = functions(output["phi"]), functions(output["psi"])
            linear = archive.array(f"linear_{index}", (len(first), 1 + vectors))
            quadratic = archive.array(f"quadratic_{index}", (len(second), *[1 + vectors] * 2))
            outputs[name] = ModeOutput(first, linear, second, quadratic, output["real"] is True)
        pencil = ReducedPencil(
            theta=theta,
            phi=phi,
            window=window,
            size=header["size"],
            accuracy=check_number("its accuracy", header["accuracy"], 0, 1),
            terms=archive.array("terms", (count, vectors, vectors)),
            sketched=archive.array("sketched", (count, None, vectors)),
            orientation=archive.array("orientation", (window.count, vectors)),
            outputs=outputs,
        )
        return cls(contents, pencil)
