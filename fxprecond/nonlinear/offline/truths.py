"""Full solutions for snapshots and checks, from the reduced ones."""

import time
from dataclasses import replace

import numpy as np

from fxprecond.base.arrays import Array
from fxprecond.greedy.validation import Validation, beside
from fxprecond.nonlinear.model.nonlinear_model import answer_of
from fxprecond.nonlinear.model.nonlinear_system import NonlinearSystem
from fxprecond.nonlinear.offline.known import Known, safe_guesses
from fxprecond.nonlinear.problem.branch import Branch
from fxprecond.nonlinear.problem.full_newton import RTOL
from fxprecond.nonlinear.problem.residual_problem import ResidualProblem

#: A full solve's last correction may be this share of the error that the model may have.
DIGITS = 1e-3
#: And this share of that, before there is a model to tell what tol is relative to.
_FIRST = 0.03
#: The points of a check that are also solved from the first guess, each at a script's cost.
_INDEPENDENT = 2
#: Two solutions that differ by this share of their size are on different branches.
_APART = 1e-2
#: Where a model claims no error, one of this many times its noise is none.
_ROUND_OFF = 30


class Truths:
    """Every method is collective. ``tol`` is the model's, or 0 if it does not tell the accuracy.

    Attributes:
        count: The solves so far.
        seconds: The least time of one from the first guess.
    """

    def __init__(self, problem: ResidualProblem, branch: Branch, tol: float) -> None:
        self._problem, self.branch, self._tol = problem, branch, tol
        self._rtol = max(_FIRST * DIGITS * tol, RTOL)
        self.count, self.seconds = 0, np.inf
        self._has_looked = False

    def at(
        self,
        values: Array,
        guesses: Array | None = None,
        allowed: Array | None = None,
        *,
        keep: bool = False,
    ) -> Array:
        """A block of solutions, from which later ones start if ``keep``. A guess may be NaN."""
        solutions = []
        for index, value in enumerate(values):
            guess = None if guesses is None else guesses[:, index]
            if guess is not None and self._problem.comm.allreduce(int(np.isnan(guess).any())):
                guess = None
            atol = DIGITS * allowed[index] if allowed is not None and self._tol else 0.0
            rtol = RTOL if atol else self._rtol
            solutions.append(self.branch.solve(value, guess, rtol=rtol, atol=atol))
            self.count += 1
            if keep:
                self.branch.keep(value, solutions[-1])
        return np.column_stack(solutions)

    def noise(self, values: Array, solutions: Array, allowed: Array | None = None) -> Array:
        """The errors that solutions from ``at`` may have."""
        norms, scales = self._problem.metric.sizes(self._problem.whole(solutions, values))
        least = np.maximum(1e-13 * norms, RTOL * scales)
        if allowed is None or not self._tol:
            return np.maximum(least, 0.1 * self._rtol * scales)
        return np.maximum(least, 0.1 * DIGITS * allowed)

    def compare(
        self,
        system: NonlinearSystem,
        basis: Array,
        exact: Known,
        values: Array,
        tol: float,
        allowed: Array | None = None,
    ) -> tuple[Validation, Array, Array]:
        """Solve both ways. With it come the solutions, and output errors ÷ ``Roots.unknown``."""
        problem = self._problem
        roots, guesses = problem.comm.bcast(
            (system.solve(values), safe_guesses(system, exact, values))
        )
        solutions = self.at(values, basis @ guesses.T, allowed)
        answers = basis[:, : system.size] @ np.nan_to_num(roots.z[:, : system.size]).T
        whole = problem.whole(solutions, values)
        outputs = problem.residual.outputs(values, whole)
        errors = problem.metric.norms(solutions - answers)
        norms = problem.metric.sizes(whole)[0]
        errors[(roots.error == 0) & (errors <= _ROUND_OFF * system.noise)] = 0
        true = dict(zip(problem.outputs, outputs.T, strict=True))
        truth = beside(problem, values, tol, answer_of(system, values, roots), errors, norms, true)
        truth = replace(truth, _shares=problem.metric.shares(whole))
        with np.errstate(all="ignore"):
            ratios = abs(outputs - roots.outputs) / roots.unknown
        return truth, solutions, np.where(np.isfinite(ratios), ratios, 0)

    def look_for_other_branches(self, values: Array, solutions: Array, scales: Array) -> None:
        """Solve at the first few points as a script would, once in a run."""
        if self._has_looked:
            return
        self._has_looked, problem = True, self._problem
        for value, solution, scale in zip(values[:_INDEPENDENT], solutions.T, scales, strict=False):
            began = time.monotonic()
            other = self.branch.from_guess(value, rtol=DIGITS * _APART)
            self.seconds, self.count = min(self.seconds, time.monotonic() - began), self.count + 1
            if (
                other is not None
                and (gap := problem.metric.norm(other - solution)) > _APART * scale > 0
            ):
                self.branch.doubts["branches"] = (
                    f"The problem has several solutions at {problem.parameters.describe(value)}: "
                    f"Newton's method from the first guess finds one that is {gap / scale:.0%} "
                    "away from the model's, which is on the branch through its first solution, at "
                    f"{problem.parameters.describe(self.branch.values[0])}. Check that this is the "
                    "one you want; a guess in u, or an imperfection, chooses another."
                )
