"""The record of how a model was built and checked."""

import math
from dataclasses import dataclass, field

from fxprecond.base.arrays import Array

#: Why a run ended, and how to say so.
REASONS = {
    "tolerance": "the tolerance was reached",
    "max_size": "the basis reached max_size",
    "round-off": "the error reached round-off",
    "check": "full solves kept disagreeing with the estimate",
    "unstable": "the model is unstable at some points",
    "interrupted": "the run was interrupted",
    "truncated": "the model was cut from a larger one",
    "given": "the basis was given",
}
PROJECTIONS = ("galerkin", "preconditioned")


@dataclass(frozen=True)
class Step:
    """The state of the greedy after one sweep of the training points.

    Attributes:
        size: The basis size r.
        factors: The number m of factorizations kept.
        estimate: The worst estimated relative error over the training points.
        seconds: The time since the run began.
        error: The worst true relative error at the training points that were then solved for.
        checked: The worst true relative error, if the model was checked at this step.
    """

    size: int
    factors: int
    estimate: float
    seconds: float
    error: float | None = None
    checked: float | None = None


@dataclass(frozen=True)
class Check:
    """A comparison with full solves at random points that the model was not built from.

    Attributes:
        points: How many.
        worst_error: The worst true error, relative to the solution less its offset.
        under_tol: The fraction of those errors that are at most the tolerance.
        lowest_effectivity: The least estimate ÷ true error. Errors that are negligible beside
            the tolerance, or are round-off, do not count; if all are, it is NaN.
        highest_effectivity: The greatest.
    """

    points: int
    worst_error: float
    under_tol: float
    lowest_effectivity: float
    highest_effectivity: float

    def __str__(self) -> str:
        text = f"worst true error {self.worst_error:.2g} at {self.points} random points"
        if self.lowest_effectivity <= self.highest_effectivity:
            low, high = self.lowest_effectivity, self.highest_effectivity
            text += f"; estimate ÷ true error {low:.2g} to {high:.2g}"
        return text


@dataclass(frozen=True)
class Cost:
    """Seconds by the wall clock, on the machine and the ranks that built the model.

    Attributes:
        build: The whole reduction.
        full_solve: One full solve, with its factorization.
        query: One point in a batch.
    """

    build: float
    full_solve: float
    query: float

    @property
    def repaid_after(self) -> float:
        """The number of queries from which on the model is cheaper than full solves."""
        saved = self.full_solve - self.query
        count = self.build / saved if saved > 0 else math.inf
        return math.ceil(count) if math.isfinite(count) else math.inf

    def __str__(self) -> str:
        count = self.repaid_after
        repaid = f"repaid after {count:,} queries" if count < math.inf else "never repaid"
        return (
            f"a full solve {_duration(self.full_solve)}, a query in a batch "
            f"{_duration(self.query)}; the build's {_duration(self.build)} are {repaid}"
        )


def _duration(seconds: float) -> str:
    unit, name = (1, "s") if seconds >= 1 else (1e-3, "ms") if seconds >= 1e-3 else (1e-6, "µs")
    return f"{seconds / unit:,.{int(seconds < 10 * unit)}f} {name}"


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Report:
    """How a model was built.

    Attributes:
        tol: The tolerance that was asked for: infinite if there was only ``output_tol``.
        output_tol: The absolute errors that were asked of outputs.
        reason: Why the run ended: ``"tolerance"``, ``"max_size"``, ``"round-off"``, ``"check"``,
            ``"unstable"``, ``"interrupted"``, ``"truncated"`` or ``"given"``.
        history: One ``Step`` for each sweep.
        snapshots: The points whose solutions span the basis, in order.
        factors: The points whose factorizations make up ``P(ξ)``, in order.
        check: The last check of this very model, if one was made.
        projection: ``"galerkin"`` or ``"preconditioned"``.
        choices: What was chosen, and why.
        cost: The times of the build, a full solve and a query, if ``reduce`` finished the model.
        varying: The greatest share of a solution's norm that its offset leaves, in training.
        notes: What the problem's builder had to say.
        doubts: Reasons not to trust the error estimate. Every query repeats them as a warning.
    """

    tol: float
    reason: str
    history: tuple[Step, ...]
    snapshots: dict[str, Array]
    factors: dict[str, Array]
    output_tol: dict[str, float] = field(default_factory=dict)
    projection: str = "preconditioned"
    choices: tuple[str, ...] = ()
    cost: Cost | None = None
    check: Check | None = None
    varying: float = 1.0
    notes: tuple[str, ...] = ()
    doubts: tuple[str, ...] = ()

    @property
    def converged(self) -> bool:
        """Whether the tolerance was reached."""
        return self.reason == "tolerance"

    @property
    def goal(self) -> str:
        """The tolerances, as they were given."""
        asked = [f"tol={self.tol:g}"] * (self.tol < math.inf)
        return ", ".join(asked + [f"output_tol={self.output_tol}"] * bool(self.output_tol))

    def __repr__(self) -> str:
        lines = [f"stopped: {REASONS[self.reason]} ({self.goal})"]
        if self.history:
            last = self.history[-1]
            lines += [f"worst estimate in training: {last.estimate:.2g} at size {last.size}"]
        lines += [f"check: {self.check or 'none'}", *self.choices]
        lines += [f"cost: {self.cost}"] * (self.cost is not None) + list(self.notes)
        return "\n".join(lines + [f"warning: {doubt}" for doubt in self.doubts])
