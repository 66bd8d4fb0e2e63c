"""Full solutions on one branch: that which the first guess leads to."""

import numpy as np

from fxprecond.algebra import blocks
from fxprecond.algebra.failures import SingularError
from fxprecond.base.arrays import Array
from fxprecond.base.errors import Error
from fxprecond.nonlinear.problem.continuation import follow, predicted
from fxprecond.nonlinear.problem.full_newton import RTOL, FullNewton, Instance

#: A solution this near to its prediction, beside its own size or its distance from the nearest
#: known one, is taken to be on the branch.
_NEAR, _NEAR_THE_WAY = 0.05, 0.3
#: A branch that ends this near to its goal, on the ranges' scales, ends at the ranges' edge.
_EDGE = 2e-3
#: A residual under this share of the loaded one is round-off.
_AT_REST = 1e-8


class Branch:
    """Every method is collective.

    Attributes:
        values: The points of the known ``solutions``.
        doubts: What the user must hear.
    """

    def __init__(self, newton: FullNewton) -> None:
        self.newton, self._residual = newton, newton.residual
        self._parameters = newton.residual.parameters
        self.values: list[Array] = []
        self.solutions: list[Array] = []
        self.doubts: dict[str, str] = {}

    def keep(self, value: Array, solution: Array) -> None:
        self.values.append(value)
        self.solutions.append(solution)

    def _guess_at(self, value: Array) -> tuple[Instance, Array]:
        """The first guess: an instance with its own boundary values, and its free unknowns."""
        guess, constraints = self._residual.guess, self._residual.constraints
        free = guess[constraints.free]
        return Instance(value, guess - constraints.prolong(free[:, None])[:, 0]), free

    def from_guess(self, value: Array, *, rtol: float = RTOL, atol: float = 0.0) -> Array | None:
        """By Newton's method from the first guess, as a script would."""
        newton, (start, free) = self.newton, self._guess_at(value)
        end = newton.instance(value)
        if newton.comm.allreduce(int((start.lifted != end.lifted).any())):
            ahead = predicted(newton, start, free, end)
            found = None if ahead is None else newton.solve(end, ahead, rtol=rtol, atol=atol)
            if found is not None:
                return found
        return newton.solve(end, free, rtol=rtol, atol=atol)

    def stepped(self, value: Array, rtol: float = RTOL) -> Array | None:
        """By continuation from the first guess, or else by ``from_guess``."""
        newton = self.newton
        end = newton.instance(value)
        for origin in [*self._at_rest(value), value]:
            found = follow(newton, *self._guess_at(origin), end, rtol=rtol).solution
            if found is not None:
                return found
        return self.from_guess(value, rtol=rtol)

    def _at_rest(self, value: Array) -> list[Array]:
        """The point with zero for the Constants that hold it, if the first guess solves that.

        A script's load steps start there. The straight way to a bar's twisted end would crush it.
        """
        newton, origin = self.newton, np.where(self._residual.present == 0, 0, value)
        gamma = self._residual.space.boundary.coefficients.unchecked(origin[None])
        if (origin == value).all() or not np.isfinite(gamma).all():
            return []
        free = self._guess_at(value)[1]
        there, here = (newton.defect(newton.instance(x), free) for x in (origin, value))
        if there is None:
            return []
        norms = blocks.column_norms(newton.comm, np.c_[there, there if here is None else here])
        return [origin] * bool(here is None or norms[0] <= _AT_REST * norms[1])

    def begin(self, middle: Array, rtol: float = RTOL) -> None:
        """Find a first solution: for the Constants' own values if those are in the ranges, or else
        at this point, or else near an end of the ranges."""
        parameters, present = self._parameters, self._residual.present
        present = np.where(np.isnan(present), middle, present)
        ends = parameters.from_unit(np.outer([0.01, 0.99], np.ones(len(parameters))))
        tried = [present] * (not parameters.outside(present[None])[0]) + [middle, *ends]
        for value in tried:
            if (found := self.stepped(value, rtol)) is not None:
                return self.keep(value, found)
        raise Error(
            f"No solution was found from the first guess, at {parameters.describe(tried[0])} or at "
            f"{len(tried) - 1} other points: {self.newton.cause}. Put a better guess in u, at "
            "which the Jacobian is finite and regular. Look too for a missing boundary condition, "
            "and give a pressure or rigid motion that is meant to be free as nullspace=."
        )

    def solve(
        self, value: Array, guess: Array | None = None, *, rtol: float = RTOL, atol: float = 0.0
    ) -> Array:
        """The solution at a point, from a ``guess`` if that proves good, or else by continuation.

        Raises:
            Error: If the branch ends on the way; a ``SingularError`` if it all but arrives.
        """
        newton, metric, parameters = self.newton, self.newton.metric, self._parameters
        unit = parameters.to_unit(np.array([value, *self.values]))
        nearest = int(np.linalg.norm(unit[1:] - unit[0], axis=1).argmin())
        origin, known = self.values[nearest], self.solutions[nearest]
        end, found = newton.instance(value), None
        if (
            guess is not None
            and (found := newton.solve(end, guess, rtol=rtol, atol=atol)) is not None
        ):
            [_], [scale] = metric.sizes(newton.whole(end, found))
            near = max(_NEAR * scale, _NEAR_THE_WAY * metric.norm(found - known), atol)
            if metric.norm(found - guess) <= near:
                return found
        reached = follow(newton, newton.instance(origin), known, end, rtol=rtol, atol=atol)
        if reached.solution is not None:
            return reached.solution
        ending = (
            f"continuation from {parameters.describe(origin)} toward {parameters.describe(value)} "
            f"stopped at {parameters.describe(reached.value)}"
        )
        is_at_edge = np.linalg.norm(parameters.to_unit(reached.value) - unit[0]) < _EDGE
        if found is None:
            found = newton.solve(end, known, rtol=rtol, atol=atol)
        if found is None:
            raise (SingularError if is_at_edge else Error)(
                f"The problem has no solution at {parameters.describe(value)}, as far as can be "
                f"found: {ending}. The branch ends there, as at a fold or a limit load, or the "
                "form is not defined beyond it. Narrow the ranges, or give training= points that "
                "stay on this side."
            )
        if not is_at_edge:
            self.doubts.setdefault(
                "jump",
                f"The solution may jump to another branch inside the ranges: {ending}. Near there "
                "the model may answer from either. Narrow the ranges to one side.",
            )
        return found
