"""``fx.ReducedModel``: the user's handle on a model of any kind."""

from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

from numpy.typing import ArrayLike

from fxprecond.base.arrays import Array
from fxprecond.base.errors import Error, check_count
from fxprecond.base.parameters import Points
from fxprecond.base.paths import FilePath
from fxprecond.calls.kinds import Handle, options_for
from fxprecond.calls.model_file import write
from fxprecond.model.answer import Answer
from fxprecond.model.contents import Model, with_contents
from fxprecond.model.report import Report


class ReducedModel(Handle[Model]):
    """A reduced model with an error estimate. See ``reduce`` and ``load``.

    Queries need no PETSc or MPI, and do not communicate: each rank may ask for its own points.

    Attributes:
        size: The number r of basis vectors in an answer.
        parameters: The parameters; ``parameters.sample(n)`` draws points.
        output_names: The outputs' names.
        input_names: In time, the inputs' names.
        duration: In time, the longest run that the model was trained for.
        max_frequency: In time, the highest frequency that it was trained for.
    """

    _noun = "model"

    def __init__(self, own: Model, compiled: object = None) -> None:
        super().__init__(own)
        self._compiled = compiled  # the queries that run in C

    def _method(self, name: str) -> Callable[..., Any]:
        return getattr(self._compiled, name, None) or super()._method(name)

    @property
    def report(self) -> Report:
        """How the model was built and checked, and why the run ended."""
        return self._own.contents.report

    def solve(self, points: Points) -> Answer:
        """Outputs and error estimates at one point or many. Many at once is much the quicker.

        Args:
            points: A number or a 1-D array for each parameter's name. Arrays broadcast.

        Warns:
            AccuracyWarning: If a point is outside the ranges, fails, or has an estimate over ten
                times the tolerance; or if the report has doubts.
        """
        return self._method("solve")(points)

    def gradient(self, points: Points) -> dict[str, dict[str, Any]]:
        """The derivatives of ``solve``'s outputs: ``gradient(points)[output][parameter]``.

        Each is shaped as that output is. They are exact for the model, corrections included, and
        their cost hardly grows with the number of parameters. It warns as ``solve`` does.
        """
        return self._method("gradient")(points)

    def reconstruct(self, point: Points, *, mode: int | None = None) -> Any:
        """The reduced solution at one point, in the form of ``problem.solve``'s. Collective.

        For an eigenproblem it is the ``mode`` of that number, by default 0, with unit mass.
        """
        call = self._method("reconstruct")
        return call(point, **options_for(call, self._noun, self._own.usage, mode=mode))

    def weights(self, points: Points) -> Array:
        """λ ``(points, factors)``, in the order of ``report.factors``."""
        return self._method("weights")(points)

    def simulate(self, points: Points, times: ArrayLike, inputs: Any = None) -> Any:
        """Outputs and error estimates in time, at one point or many, with no time-step error.

        Args:
            points: A number or a 1-D array for each parameter's name. Arrays broadcast.
            times: Increasing times, of which the first is the start. Equal steps are the quickest.
                A time that is given twice makes a jump.
            inputs: For each input's name, its samples at the times, a number, or a function of
                time. It is linear between the times. A row of samples for each point gives each
                its own signal, and one point may have many rows.

        Warns:
            AccuracyWarning: If a point is outside the ranges or fails; if the run is longer than
                ``duration``; or if an input has much of its energy over ``max_frequency``. Its
                estimates warn as they are computed, if they are far over the tolerance.
        """
        return self._method("simulate")(points, times, inputs)

    def frequency_response(self, points: Points, frequencies: ArrayLike) -> Any:
        """The transfer function from each input to each linear output, with error estimates.

        Args:
            points: As for ``simulate``.
            frequencies: A number or a 1-D array, in cycles for each unit of time.

        Warns:
            AccuracyWarning: If a point is outside the ranges or fails, or if a frequency is over
                ``max_frequency``.
        """
        return self._method("frequency_response")(points, frequencies)

    def state_space(self, point: Points) -> Any:
        """The model at one point, from ``input_names`` to the linear ones of ``output_names``.

        It gives what the inputs add to a run. The rest, which comes from the start and from
        constant loads, is ``simulate`` with every input at 0.
        """
        return self._method("state_space")(point)

    def truncate(self, size: int) -> "ReducedModel":
        """A quicker, coarser model on the first ``size`` basis vectors, with its own estimate."""
        if check_count("size", size, 0) > self.size:
            raise Error(
                f"This model has only {self.size} basis vectors, not {size}. To extend it, "
                "use fx.reduce(problem, start=rom) with a lower tol."
            )
        if size == self.size:
            return self
        model = self._own.truncated(size)
        contents, report = model.contents, self.report
        report = replace(
            report,
            reason="truncated",
            history=tuple(step for step in report.history if step.size <= size),
            snapshots={name: column[:size] for name, column in report.snapshots.items()},
            check=None,
            cost=None,
        )
        basis = None if contents.basis is None else contents.vectors(model.vectors).copy()
        snapshots = contents.snapshots[: model.vectors]
        rom = ReducedModel(with_contents(model, report=report, snapshots=snapshots, basis=basis))
        return rom.compiled() if self._compiled else rom

    def compiled(self) -> "ReducedModel":
        """The same model, whose ``solve`` or ``simulate`` runs in C wherever that is the quicker.

        It needs a C compiler. What it builds is for this processor, and is kept in a cache.
        """
        from fxprecond.calls.compiling import compiled_queries

        return self if self._compiled else ReducedModel(self._own, compiled_queries(self._own))

    def export(self, path: FilePath) -> list[Path]:
        """Write the model for programs that have no Python, and return the files' paths.

        Args:
            path: ``name.c`` gives that source, ``name.h`` and ``name_example.c``. ``name.fmu``
                gives an FMI 2.0 co-simulation unit, and needs a C compiler.
        """
        from fxprecond.calls.compiling import export

        return export(self._own, path)

    def save(self, path: FilePath, *, basis: bool = True) -> None:
        """Write the model to one file. A failed save leaves the old file as it was.

        Collective, unless the model was loaded without its problem.

        Args:
            path: The file, by custom ``*.npz``.
            basis: Whether to include the n × r basis, which only ``reconstruct``, ``validate`` and
                ``start=`` need. It is stored so that any number of ranks can read it.
        """
        model = self._own if basis else with_contents(self._own, basis=None)
        if model.contents.link is None:
            return write(path, model)
        from fxprecond.calls.transfer import save_together  # it needs MPI

        return save_together(path, model)

    def __reduce__(self) -> tuple[Callable[..., Any], tuple[Any]]:
        # For process pools: a copy answers queries, and leaves the problem and the basis behind.
        if self._compiled:
            return ReducedModel.compiled, (ReducedModel(self._own),)
        return ReducedModel, (with_contents(self._own, basis=None, link=None),)

    def __deepcopy__(self, memo: dict[int, Any]) -> "ReducedModel":
        # No call changes a model, so a copy can share its arrays and its problem.
        return ReducedModel(self._own, self._compiled)

    def __copy__(self) -> "ReducedModel":
        return ReducedModel(self._own, self._compiled)

    def __repr__(self) -> str:
        first, *more = self._own.describe()
        lines = [
            f"ReducedModel: {self.size} basis vectors for {self._own.contents.unknowns:,} "
            f"unknowns, {first}{', compiled' * bool(self._compiled)}",
            f"parameters: {self.parameters or 'none'}",
            *more,
            f"outputs: {', '.join(self.output_names) or 'none'}",
            *repr(self.report).splitlines(),
        ]
        return "\n  ".join(lines)


def model_in(rom: object) -> Model:
    """Refuse anything but a model."""
    if not isinstance(rom, ReducedModel):
        raise Error(f"Expected a model from fx.reduce or fx.load; got {type(rom).__name__}.")
    return rom._own
