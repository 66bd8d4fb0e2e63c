"""A steady model's queries."""

from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import numpy as np

from fxprecond.base.arrays import Array
from fxprecond.base.parameters import Parameters, Points
from fxprecond.model.answer import Answer, warn_of_answer
from fxprecond.model.archive import REAL, Archive
from fxprecond.model.contents import Contents, Entries
from fxprecond.steady.model.answering import answer
from fxprecond.steady.model.equations import ReducedSystem
from fxprecond.steady.model.gradient import gradient
from fxprecond.steady.model.system_entries import read_system, system_entries


@dataclass(frozen=True, eq=False)
class SteadyModel:
    """The steady kind's ``Model``. ``fx.ReducedModel`` describes the queries."""

    contents: Contents
    system: ReducedSystem
    spread: Array  # for each output, the factor on the unknown part of its error
    settled: bool = False  # whether the projection is chosen for good
    kind: ClassVar[str] = "steady"
    usage: ClassVar[str] = "steady. For one in time, give the problem time_derivatives=."

    @property
    def size(self) -> int:
        return self.system.size

    @property
    def vectors(self) -> int:
        return self.system.vectors

    @property
    def parameters(self) -> Parameters:
        return self.system.theta.parameters

    @property
    def output_names(self) -> tuple[str, ...]:
        return tuple(self.system.outputs)

    def _answer(self, values: Array, scalar: bool) -> Answer:
        result = answer(self.system, self.spread, values, scalar=scalar)
        warn_of_answer(self, values, result)
        return result

    def solve(self, points: Points) -> Answer:
        return self._answer(*self.parameters.to_values(points))

    def gradient(self, points: Points) -> dict[str, dict[str, Any]]:
        values, scalar = self.parameters.to_values(points)
        return gradient(self.system, values, self._answer(values, scalar).coefficients)

    def reconstruct(self, point: Points) -> Any:
        problem = self.contents.linked()
        value = problem.value_of(point)
        coefficients = self._answer(value, scalar=True).coefficients
        return problem.expand(self.contents.vectors(self.size) @ coefficients, value[0])

    def weights(self, points: Points) -> Array:
        values, scalar = self.parameters.to_values(points)
        weights = np.vstack([solved.weights for solved in self.system.solve(values)])
        return weights[0] if scalar else weights

    def truncated(self, size: int) -> Self:
        return replace(self, system=self.system.truncated(size))

    def entries(self) -> Entries:
        header, arrays = system_entries(self.system)
        return header | {"settled": self.settled}, arrays | {"spread": self.spread}

    @classmethod
    def read(cls, header: dict[str, Any], archive: Archive, contents: Contents) -> Self:
        system = read_system(header, archive, contents.coordinates)
        spread = archive.array("spread", (len(system.outputs),), REAL)
        return cls(contents, system, spread, header["settled"] is True)

    def describe(self) -> list[str]:
        factors, terms = self.system.operator.shape[:2]
        return [f"{factors} factorization(s), {terms} affine term(s)"]
