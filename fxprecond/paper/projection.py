"""A projection on a given space, as its user sees it."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from fxprecond.algebra import blocks
from fxprecond.algebra.collective import check_same, collective
from fxprecond.base.arrays import Array
from fxprecond.base.errors import Error, check_choice, check_count
from fxprecond.base.parameters import Points
from fxprecond.base.threads import blas_threads
from fxprecond.calls.problem import steady_problem_in
from fxprecond.calls.reduced_model import ReducedModel
from fxprecond.model.report import Report
from fxprecond.model.stacks import relative
from fxprecond.model.weights import FittedWeights
from fxprecond.paper.given_model import make_model
from fxprecond.paper.paper_snapshots import Snapshots
from fxprecond.paper.proximality import Proximality
from fxprecond.problem.affine_problem import AffineProblem
from fxprecond.problem.full_problem import values_of
from fxprecond.steady.model.equations import ReducedSystem

WEIGHTS = ("fitted", "frobenius")


@dataclass(frozen=True, eq=False)
class PetrovGalerkin:
    """What a Petrov-Galerkin projection has, and the best approximation has not."""

    system: ReducedSystem
    proximality: Proximality
    report: Report
    frobenius: FittedWeights | None = None  # if the factors are inverses of A

    @property
    def factors(self) -> int:
        return len(self.system.operator)


def check_weights(weights: str, nonnegative: bool, choices: tuple[str, ...] = WEIGHTS) -> None:
    check_choice("weights", weights, choices)
    if nonnegative not in (True, False):
        raise Error(f"nonnegative must be True or False; it is {nonnegative!r}.")


def least_squares_weights(
    proximality: Proximality, frobenius: FittedWeights, size: int, kind: str, nonnegative: bool
) -> FittedWeights:
    """The weights of one of the ``WEIGHTS`` kinds for the first ``size`` factors. Collective."""
    if kind == "fitted":
        return replace(proximality.fitted_weights(size), nonnegative=nonnegative)
    *terms, target = frobenius.triangle.T
    by_factor = np.reshape(terms, (frobenius.factors, -1, len(target)))
    return FittedWeights.of(by_factor[:size], target, nonnegative=nonnegative)


class Projection:
    """An approximation ``u_r(ξ)`` in a given space. See ``project``. Every call is collective.

    It holds no factorization, so there is nothing to destroy.
    """

    def __init__(
        self,
        problem: AffineProblem,
        basis: Array,
        method: str,
        source: PetrovGalerkin | Callable[[Points], Any],
    ) -> None:
        """``source`` is the reduced equations, or for the best approximation the full solve."""
        self._problem, self._basis, self._method, self._source = problem, basis, method, source

    @cached_property
    def model(self) -> ReducedModel:
        """The projection as a model to query, save and validate. ``report.factors`` are the ξ_i."""
        source = self._source
        if not isinstance(source, PetrovGalerkin):
            raise Error(
                "The best approximation needs the full solution, so it has no reduced model. Use "
                "its reconstruct or errors, or choose another method."
            )
        return make_model(self._problem, source.system, self._basis, source.report)

    def reconstruct(self, point: Points) -> Any:
        """``u_r`` at one point, in the form of ``problem.solve``'s result."""
        if isinstance(self._source, PetrovGalerkin):
            return self.model.reconstruct(point)
        problem = self._problem
        image = blocks.multiply(
            problem.product, problem.space.restrict(self._source(point))[:, None]
        )
        free = self._basis @ blocks.inner(problem.comm, self._basis, image)
        return problem.expand(free[:, 0], problem.value_of(point)[0])

    def errors(self, snapshots: Snapshots) -> Array:
        """The true relative error ``‖u − u_r‖_X / ‖u‖_X`` at each snapshot."""
        if (
            not isinstance(snapshots, Snapshots)
            or steady_problem_in(snapshots.problem) is not self._problem
        ):
            raise Error("Give fx.paper.Snapshots of the problem that was projected.")
        if isinstance(self._source, PetrovGalerkin):
            return snapshots.validate(self.model).relative_error
        with blas_threads():
            return relative(snapshots.errors(self._basis), snapshots.norms)

    def delta(self, points: Points) -> Array:
        """δ in [0, 1], with ``‖u_r* − u_r‖_X ≤ δ ‖u − u_r‖_X`` for the best approximation u_r*.

        It needs no full solve. Its round-off is added to it, so it is seldom under 1e-7.
        """
        return np.sin(np.arctan(self._tangents(points)))

    def quasi_optimality(self, points: Points) -> Array:
        """``(1 − δ²)^(−1/2)``: the error is at most this many times the best in the space."""
        return np.hypot(1, self._tangents(points))

    def _tangents(self, points: Points) -> Array:
        values = values_of(self._problem, points)
        tangents = np.zeros(len(values))
        if isinstance(source := self._source, PetrovGalerkin):
            with blas_threads():
                tangents = source.proximality.tangents(
                    source.system.weights, source.factors, values
                )
        return tangents[0] if self._problem.parameters.to_values(points)[1] else tangents

    def refit(
        self, size: int | None = None, *, weights: str = "fitted", nonnegative: bool = False
    ) -> "Projection":
        """The projection with only the first ``size`` interpolation points, or other weights.

        It solves nothing anew. ``weights`` is ``"fitted"`` or ``"frobenius"``, as in ``project``.
        """
        source, comm = self._source, self._problem.comm
        if not isinstance(source, PetrovGalerkin) or source.frobenius is None:
            raise Error(f"A {self._method!r} projection has no points or weights to choose.")
        with collective(comm):
            size = source.factors if size is None else check_count("size", size)
            if size > source.factors:
                raise Error(f"This projection has only {source.factors} point(s), not {size}.")
            check_weights(weights, nonnegative)
        check_same(comm, "options", repr((size, weights, nonnegative)))
        with blas_threads():
            new = least_squares_weights(
                source.proximality, source.frobenius, size, weights, nonnegative
            )
        old, report = source.system, source.report
        system = replace(
            old,
            weights=new,
            operator=old.operator[:size],
            rhs=old.rhs[:size],
            magnitudes=old.magnitudes[: size * len(old.theta)],
        )
        report = replace(report, factors={name: xi[:size] for name, xi in report.factors.items()})
        equations = replace(source, system=system, report=report)
        return Projection(self._problem, self._basis, self._method, equations)

    def __repr__(self) -> str:
        text = f"Projection: {self._method}, on {self._basis.shape[1]} basis vectors"
        if isinstance(self._source, PetrovGalerkin) and self._source.frobenius is not None:
            text += f", with {self._source.factors} interpolation point(s)"
        return text
