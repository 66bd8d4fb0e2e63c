"""``fx.Problem``: the user's handle on a problem of any kind."""

from contextlib import AbstractContextManager
from typing import Any

from numpy.typing import ArrayLike
from petsc4py import PETSc

from fxprecond.algebra.solver import Options
from fxprecond.base.errors import Error, wrong_kind
from fxprecond.base.parameters import Points
from fxprecond.calls.kinds import Handle
from fxprecond.problem.affine_problem import AffineProblem
from fxprecond.problem.full_problem import FullProblem


class Problem(Handle[FullProblem]):
    """A parametric problem on its free unknowns. Make one with ``from_forms`` or its like.

    Attributes:
        parameters: The parameters; ``parameters.sample(n)`` draws points.
        comm: The ranks that share the problem.
        size: The number n of free unknowns.
        notes: What the builder has to say, such as the terms and error of an interpolation.
        interpolation_error: The relative change in the solution that comes from interpolating
            coefficients that are not affine; 0 if there are none.
    """

    _noun = "problem"

    def solve(self, point: Points, *, petsc_options: Options | None = None) -> Any:
        """The full solution at one point, inside the ranges or not. Collective.

        Returns a ``fem.Function`` for a problem from forms, and a ``PETSc.Vec`` for one from
        matrices; if it is complex and PETSc is real, a NumPy array of the owned entries.
        ``petsc_options`` choose a solver in place of the default.
        An eigenproblem gives a pair: an array of its eigenvalues, and a list of their modes.
        """
        return self._method("solve")(point, petsc_options=petsc_options)

    def simulate(
        self,
        point: Points,
        times: ArrayLike,
        inputs: Any = None,
        *,
        tol: float = 1e-6,
        petsc_options: Options | None = None,
    ) -> Any:
        """The full solution at one point, converged in time. Collective.

        Args:
            point: A number for each parameter, inside the ranges or not.
            times: Increasing times, of which the first is the start.
            inputs: As for ``rom.simulate``.
            tol: The error allowed, relative to the solution's greatest change since the start.
            petsc_options: A solver in place of MUMPS.

        Warns:
            AccuracyWarning: If ``tol`` was not reached.
        """
        return self._method("simulate")(point, times, inputs, tol=tol, petsc_options=petsc_options)

    def evaluate(self, solution: Any, point: Points) -> dict[str, Any]:
        """The outputs of a full or reconstructed solution at its point. Collective.

        In time, ``point`` also holds the value at that instant of any input that an output needs.
        """
        return self._method("evaluate")(solution, point)

    def assemble(self, point: Points) -> tuple[PETSc.Mat, PETSc.Vec]:
        """A new ``A(ξ)`` and ``b(ξ)`` on the free unknowns, for your own solver. Collective.

        An eigenproblem gives ``M(ξ)`` in place of ``b(ξ)``.
        """
        return self._method("assemble")(point)

    def moved(self, point: Points) -> AbstractContextManager[None]:
        """A context in which the mesh has the shape that ``displacement`` gives it. Collective.

        Plot, write or integrate a solution inside it. With no displacement it does nothing.
        """
        return self._method("moved")(point)

    def __repr__(self) -> str:
        return repr(self._own)


def problem_in(problem: object) -> FullProblem:
    """Refuse anything but a problem."""
    if isinstance(problem, AffineProblem):  # as the ``problem`` of the paper's snapshots is
        return problem
    if not isinstance(problem, Problem):
        raise Error(
            "Expected a problem from fx.from_forms or fx.from_matrices; got "
            f"{type(problem).__name__}."
        )
    return problem._own


def steady_problem_in(problem: object) -> AffineProblem:
    """Refuse anything but a steady linear problem."""
    if not isinstance(own := problem_in(problem), AffineProblem):
        raise wrong_kind("A call for steady problems", "problem", own.usage)
    return own
