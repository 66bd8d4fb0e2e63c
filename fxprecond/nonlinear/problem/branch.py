"""Full solutions on one branch: that which the first guess leads to."""

from dataclasses import replace

import numpy as np

from fxprecond.algebra.failures import SingularError
from fxprecond.base.arrays import Array
from fxprecond.base.errors import Error
from fxprecond.nonlinear.problem.continuation import follow
from fxprecond.nonlinear.problem.full_newton import RTOL, FullNewton

#: A solution this near to its prediction, beside its own size or its distance from the nearest
#: known one, is taken to be on the branch.
_NEAR, _NEAR_THE_WAY = 0.05, 0.3
#: A branch that ends this near to its goal, on the ranges' scales, ends at the ranges' edge.
_EDGE = 2e-3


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

    def from_guess(
        self, value: Array, *, stepped: bool = False, rtol: float = RTOL, atol: float = 0.0
    ) -> Array | None:
        """From the first guess, by Newton or by continuation, which ``stepped`` tries first."""
        newton, residual = self.newton, self._residual
        end, free = newton.instance(value), residual.guess[residual.constraints.free]
        start = replace(
            end, lifted=residual.guess - residual.constraints.prolong(free[:, None])[:, 0]
        )
        ways = [
            lambda: newton.solve(end, free, rtol=rtol, atol=atol),
            lambda: follow(newton, start, free, end, rtol=rtol, atol=atol).solution,
        ]
        for way in reversed(ways) if stepped else ways:
            if (found := way()) is not None:
                return found
        return None

    def begin(self, middle: Array, rtol: float = RTOL) -> None:
        """Find a first solution: for the Constants' own values if those are in the ranges, or else
        at this point, or else near an end of the ranges."""
        parameters, present = self._parameters, self._residual.present
        present = np.where(np.isnan(present), middle, present)
        ends = parameters.from_unit(np.outer([0.01, 0.99], np.ones(len(parameters))))
        tried = [present] * (not parameters.outside(present[None])[0]) + [middle, *ends]
        for value in tried:
            if (found := self.from_guess(value, stepped=True, rtol=rtol)) is not None:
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
