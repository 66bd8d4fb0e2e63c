"""What the shared layers need of a problem of any kind, and the points that a user gives one."""

import numbers
from collections.abc import Collection, Mapping, Sequence
from typing import Any, ClassVar, NamedTuple, Protocol

from mpi4py import MPI

import numpy as np

from fxprecond.algebra.collective import check_same, collective
from fxprecond.algebra.random_rows import Stream
from fxprecond.base.arrays import Array
from fxprecond.base.errors import Error, check_count
from fxprecond.base.expressions import Coefficients
from fxprecond.base.parameters import Parameters, Points


class Surplus(NamedTuple):
    """What a solution's breach of its boundary conditions adds to squared norms and outputs."""

    error: float
    norm: float
    outputs: Mapping[str, Any]


class Space(Protocol):
    """How the free unknowns x make up the user's solution ``u = T x + g(ξ)``."""

    @property
    def numbering(self) -> Array:
        """For each owned unknown, its place in ``range(n)`` in an order of the space's own.

        Random rows and saved bases follow it, so it should not depend on the partition.
        """

    @property
    def free(self) -> Array:
        """Flags the owned entries of the user's PETSc vectors that are, in order, the unknowns."""

    def expand(self, free: Array, value: Array) -> Any:
        """The user's solution from the owned unknowns, at one point ``(parameters,)``."""

    def restrict(self, solution: Any) -> Array:
        """The owned unknowns of a solution in the user's form: the reverse of ``expand``."""

    def surplus(self, solution: Any, free: Array, error: Array, value: Array) -> Surplus:
        """What its other entries add to the norms of ``T error`` and ``T free + g``, and to y."""


class FullProblem(Protocol):
    """``fx.Problem`` holds one, and passes on its ``solve``, ``simulate``, ``evaluate``,
    ``assemble`` and ``moved``, as far as it has them. Every method is collective."""

    kind: ClassVar[str]  # its key in calls.kinds
    usage: ClassVar[str]  # ends the sentence "... is not for this problem, which is"

    @property
    def comm(self) -> MPI.Intracomm: ...
    @property
    def size(self) -> int: ...
    @property
    def dtype(self) -> np.dtype[Any]: ...
    @property
    def parameters(self) -> Parameters: ...
    @property
    def space(self) -> Space: ...
    @property
    def outputs(self) -> Collection[str]: ...
    @property
    def notes(self) -> tuple[str, ...]: ...
    @property
    def interpolation_error(self) -> float: ...

    @property
    def coefficients(self) -> Sequence[Coefficients]:
        """The functions of the parameters that must be finite at a training point."""

    def value_of(self, point: Points) -> Array: ...
    def expand(self, free: Array, value: Array) -> Any: ...

    def fingerprint(self) -> Array:
        """Numbers ``(terms, 3)`` that tell this problem from others, whatever the partition.

        Each term gives two random functionals of itself, and its size to measure them against.
        """


def values_of(problem: FullProblem, points: Points) -> Array:
    """The values of the user's points, checked to be the same on every rank. Collective."""
    with collective(problem.comm):
        values, _ = problem.parameters.to_values(points)
    check_same(problem.comm, "points", values)
    return values


def value_of(problem: FullProblem, point: Points) -> Array:
    """``values_of`` exactly one point: ``(1, parameters)``."""
    return problem.parameters.to_value(problem.parameters.to_points(values_of(problem, point)))


def chosen_points(
    problem: FullProblem, argument: str, given: int | Points, seed: int, stream: Stream
) -> Array:
    """The values for an argument that is a count of random points, or the points. Collective."""
    with collective(problem.comm):
        if isinstance(given, int | numbers.Number):
            values = problem.parameters.draw(check_count(argument, given), seed, stream)
        else:
            values, _ = problem.parameters.to_values(given)
        if not len(values):
            raise Error(f"{argument} is empty. Give a count, or at least one point.")
    check_same(problem.comm, f"{argument} or seeds", values)
    return values
