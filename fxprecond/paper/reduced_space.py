"""A reduced space X_r, however it was given."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from fxprecond.algebra import blocks
from fxprecond.base.arrays import Array
from fxprecond.base.errors import Error, check_count
from fxprecond.calls.binding import bound
from fxprecond.calls.problem import Problem, steady_problem_in
from fxprecond.calls.reduced_model import ReducedModel
from fxprecond.problem.affine_problem import AffineProblem
from fxprecond.problem.basis import orthonormalize

_BLOCK = 32


@dataclass(frozen=True, eq=False, repr=False)
class Basis:
    """A basis that is orthonormal in the problem's norm, from ``Snapshots``. See ``project``.

    Attributes:
        errors: Entry r is the relative error that the first r vectors leave in the snapshots: the
            root of the share of their energy for a POD, and the worst for the ideal greedy.
    """

    problem: Problem
    block: Array
    values: Array
    errors: Array

    @property
    def size(self) -> int:
        """The number r of vectors."""
        return self.block.shape[1]

    @property
    def points(self) -> dict[str, Array]:
        """The points that the greedy chose, in order. A POD has none."""
        return self.problem.parameters.to_points(self.values)

    def truncate(self, size: int) -> "Basis":
        """The first ``size`` vectors."""
        if check_count("size", size) > self.size:
            raise Error(f"This basis has only {self.size} vectors, not {size}.")
        errors = self.errors[: size + 1]
        return replace(self, block=self.block[:, :size], values=self.values[:size], errors=errors)

    def __repr__(self) -> str:
        return (
            f"Basis: {self.size} vectors for {self.problem.size:,} unknowns, which leave a "
            f"relative error of {self.errors[-1]:.2g} in their snapshots"
        )


def span_of(problem: AffineProblem, block: Array) -> Array:
    """An orthonormal basis of the columns. Collective."""
    basis = block[:, :0]
    for start in range(0, block.shape[1], _BLOCK):
        new, _ = orthonormalize(problem, basis, block[:, start : start + _BLOCK])
        basis = np.hstack([basis, new])
    return basis


def given_space(
    problem: AffineProblem, given: Basis | ReducedModel | Sequence[Any]
) -> tuple[Array, Array]:
    """The orthonormal block for a user's ``basis`` argument, and its points if any. Collective."""
    values = np.empty((0, len(problem.parameters)))
    if isinstance(given, Basis):
        if steady_problem_in(given.problem) is not problem:
            raise Error("The basis belongs to another problem. Take Snapshots of this one.")
        block, values = given.block, given.values
    elif isinstance(given, ReducedModel):
        block = bound(given, problem).contents.vectors(given.size)
        values = problem.parameters.to_values(given.report.snapshots)[0]
    elif isinstance(given, list | tuple) and given:
        block = np.column_stack([problem.space.restrict(solution) for solution in given])
        if not np.isfinite(blocks.column_norms(problem.comm, block)).all():
            raise Error("The basis holds NaN or infinity. Check the fields that make it.")
        block = span_of(problem, block)
    else:
        raise Error(
            "basis must be the result of Snapshots.pod or Snapshots.ideal_greedy, a reduced "
            f"model, or a list of fields like problem.solve's; got {type(given).__name__}."
        )
    if not block.shape[1]:
        raise Error("The basis spans nothing but zero. Give at least one field that is not zero.")
    return block, values
