"""The reduced model, as its user sees it."""

import warnings
from dataclasses import replace
from typing import Any, ClassVar, Protocol

import numpy as np

from fxprecond.base.arrays import Array
from fxprecond.base.errors import AccuracyWarning, Error, check_count
from fxprecond.base.parameters import Parameters, Points
from fxprecond.base.paths import FilePath
from fxprecond.model.answer import Answer, answer
from fxprecond.model.contents import Contents
from fxprecond.model.model_file import write
from fxprecond.model.report import Report
from fxprecond.steady.model.gradient import gradient

#: A query warns if its estimate is this many times what the model was trained to.
_FAR_OVER = 10


class Link(Protocol):
    """A model's way to its problem: ``reduction.binding.Binding``. Every method is collective."""

    def value_of(self, point: Points) -> Array: ...
    def expand(self, free: Array, value: Array) -> Any: ...
    def save(self, path: FilePath, contents: Contents) -> None: ...


class ReducedModel:
    """A reduced model with an error estimate. See ``reduce`` and ``load``.

    ``solve`` needs only NumPy, and does not communicate: each rank may ask for its own points.
    """

    is_transient: ClassVar[bool] = False

    def __new__(cls, contents: Contents, link: Link | None = None) -> "ReducedModel":
        if contents.time is None:
            return super().__new__(cls)
        from fxprecond.transient.model.transient_model import (
            TransientModel,  # it extends this class
        )

        return super().__new__(TransientModel)

    def __init__(self, contents: Contents, link: Link | None = None) -> None:
        self._contents = contents
        self._link = link

    @property
    def size(self) -> int:
        """The number r of basis vectors in an answer."""
        return self._contents.system.size

    @property
    def parameters(self) -> Parameters:
        return self._contents.system.theta.parameters

    @property
    def output_names(self) -> tuple[str, ...]:
        return tuple(self._contents.system.outputs)

    @property
    def report(self) -> Report:
        """How the model was built and checked, and why the run ended."""
        return self._contents.report

    def solve(self, points: Points) -> Answer:
        """Outputs and error estimates at one point or many. Many at once is much the quicker.

        Args:
            points: A number or a 1-D array for each parameter's name. Arrays broadcast.

        Warns:
            AccuracyWarning: If a point is outside the ranges, fails, or has an estimate over ten
                times the tolerance; or if the report has doubts.
        """
        values, scalar = self.parameters.to_values(points)
        return self._answer(values, scalar)

    def gradient(self, points: Points) -> dict[str, dict[str, Any]]:
        """The derivatives of ``solve``'s outputs: ``gradient(points)[output][parameter]``.

        Each is shaped as that output is. They are exact for the model, corrections included, and
        their cost hardly grows with the number of parameters. It warns as ``solve`` does.
        """
        values, scalar = self.parameters.to_values(points)
        return gradient(self._contents.system, values, self._answer(values, scalar).coefficients)

    def _answer(self, values: Array, scalar: bool) -> Answer:
        result = answer(self._contents.system, self._contents.spread, values, scalar=scalar)
        messages = list(self.report.doubts)
        if result.outside.any():
            messages.append(
                f"Some points are outside the trained ranges ({self.parameters.exceeded(values)}), "
                "where the error estimate may be too small. answer.outside marks them."
            )
        if result.failed.any():
            messages.append(
                "The reduced system is singular at some points, whose results are NaN. "
                "answer.failed marks them; use problem.solve there."
            )
        messages += _far_over(self.report, result)
        for message in messages:
            warnings.warn(message, AccuracyWarning, stacklevel=3)
        return result

    def reconstruct(self, point: Points) -> Any:
        """The reduced solution at one point, in the form of ``problem.solve``'s. Collective."""
        basis = basis_of(self._contents)
        if self._link is None:
            raise Error("reconstruct needs the problem. Use fx.load(path, problem=problem).")
        value = self._link.value_of(point)
        coefficients = self._answer(value, scalar=True).coefficients
        return self._link.expand(basis @ coefficients, value[0])

    def weights(self, points: Points) -> Array:
        """λ ``(points, factors)``, in the order of ``report.factors``."""
        values, scalar = self.parameters.to_values(points)
        weights = np.vstack([solved.weights for solved in self._contents.system.solve(values)])
        return weights[0] if scalar else weights

    def _refuse_time(self, *arguments: Any, **options: Any) -> Any:
        """For a model in time: see ``TransientModel``."""
        raise Error("This model is steady. For one in time, give the problem time_derivatives=.")

    simulate = frequency_response = state_space = _refuse_time

    def truncate(self, size: int) -> "ReducedModel":
        """A quicker, coarser model on the first ``size`` basis vectors, with its own estimate."""
        if check_count("size", size, 0) > self.size:
            raise Error(
                f"This model has only {self.size} basis vectors, not {size}. To extend it, "
                "use fx.reduce(problem, start=rom) with a lower tol."
            )
        if size == self.size:
            return self
        contents, report = self._contents, self.report
        report = replace(
            report,
            reason="truncated",
            history=tuple(step for step in report.history if step.size <= size),
            snapshots={name: column[:size] for name, column in report.snapshots.items()},
            check=None,
            cost=None,
        )
        system = contents.system.truncated(size)
        basis = None if contents.basis is None else contents.basis[:, : system.vectors].copy()
        snapshots = contents.snapshots[: system.vectors]
        smaller = replace(contents, system=system, report=report, snapshots=snapshots)
        return ReducedModel(replace(smaller, basis=basis), self._link)

    def save(self, path: FilePath, *, basis: bool = True) -> None:
        """Write the model to one file. A failed save leaves the old file as it was.

        Collective, unless the model was loaded without its problem.

        Args:
            path: The file, by custom ``*.npz``.
            basis: Whether to include the n × r basis, which only ``reconstruct`` and ``start=``
                need. It is stored so that any number of ranks can read it.
        """
        contents = self._contents if basis else replace(self._contents, basis=None)
        (write if self._link is None else self._link.save)(path, contents)

    def __reduce__(self) -> tuple[type, tuple[Contents]]:
        # For process pools: a copy answers queries, and leaves the problem and the basis behind.
        return ReducedModel, (replace(self._contents, basis=None),)

    def __deepcopy__(self, memo: dict[int, Any]) -> "ReducedModel":
        # No call changes a model, so a copy can share its arrays and its problem.
        return ReducedModel(self._contents, self._link)

    def __copy__(self) -> "ReducedModel":
        return self.__deepcopy__({})

    def __repr__(self) -> str:
        factors, terms = self._contents.system.operator.shape[:2]
        lines = [
            f"ReducedModel: {self.size} basis vectors for {self._contents.unknowns:,} unknowns, "
            f"{factors} factorization(s), {terms} affine term(s)",
            f"parameters: {self.parameters}",
            f"outputs: {', '.join(self.output_names) or 'none'}",
            *repr(self.report).splitlines(),
        ]
        return "\n  ".join(lines)


def _far_over(report: Report, result: Answer) -> list[str]:
    """A warning for points that the training did not provide for, and that have no other flag."""
    if not report.tol or report.reason in ("truncated", "given", "interrupted"):
        return []
    reached = report.history[-1].estimate if report.history and not report.converged else 0
    over = result.relative_error > _FAR_OVER * max(report.tol, reached)
    for name, tol in report.output_tol.items():
        over = over | (result.output_errors.get(name, 0) > _FAR_OVER * tol)
    if not (over.any() and (over & ~result.outside & ~result.failed).any()):
        return []
    return [
        f"At some points the estimated error is over {_FAR_OVER} times the tolerance "
        f"({report.goal}); see answer.relative_error and answer.output_errors. Extend the model "
        "there with fx.reduce(problem, training=those_points, start=rom), or use problem.solve."
    ]


def basis_of(contents: Contents) -> Array:
    """The vectors that answers use: all but the spare ones."""
    if contents.basis is None:
        raise Error(
            "This model was saved without its basis, or is a pickled copy, which leaves it behind. "
            "Save the original with basis=True, and load that."
        )
    return contents.basis[:, : contents.system.size]
