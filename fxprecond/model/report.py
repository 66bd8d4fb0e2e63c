"""The record of how a model was built and checked."""

from dataclasses import dataclass

from fxprecond.base.arrays import Array

#: Why a run ended, and how to say so.
REASONS = {
    "tolerance": "the tolerance was reached",
    "max_size": "the basis reached max_size",
    "round-off": "the error reached round-off",
    "check": "full solves kept disagreeing with the estimate",
    "interrupted": "the run was interrupted",
    "truncated": "the model was cut from a larger one",
    "given": "the basis was given",
}


@dataclass(frozen=True)
class Step:
    """The state of the greedy after one sweep of the training points.

    Attributes:
        size: The basis size r.
        factors: The number m of factorizations kept.
        estimate: The worst estimated relative error over the training points.
        seconds: The time since the run began.
        error: The true relative error at the point of that estimate, if it was solved for.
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
        worst_error: The worst true relative error.
        under_tol: The fraction of the true relative errors that are at most the tolerance.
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


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Report:
    """How a model was built.

    Attributes:
        tol: The tolerance that was asked for.
        reason: Why the run ended: ``"tolerance"``, ``"max_size"``, ``"round-off"``, ``"check"``,
            ``"interrupted"``, ``"truncated"`` or ``"given"``.
        history: One ``Step`` for each sweep.
        snapshots: The points whose solutions span the basis, in order.
        factors: The points whose factorizations make up ``P(ξ)``, in order.
        check: The last check of this very model, if one was made.
        notes: What the problem's builder had to say.
        doubts: Reasons not to trust the error estimate. Every query repeats them as a warning.
    """

    tol: float
    reason: str
    history: tuple[Step, ...]
    snapshots: dict[str, Array]
    factors: dict[str, Array]
    check: Check | None = None
    notes: tuple[str, ...] = ()
    doubts: tuple[str, ...] = ()

    @property
    def converged(self) -> bool:
        """Whether the tolerance was reached."""
        return self.reason == "tolerance"

    def __repr__(self) -> str:
        lines = [f"stopped: {REASONS[self.reason]} (tol={self.tol:g})"]
        if self.history:
            last = self.history[-1]
            lines += [f"worst estimate in training: {last.estimate:.2g} at size {last.size}"]
        lines += [f"check: {self.check or 'none'}", *self.notes]
        return "\n".join(lines + [f"warning: {doubt}" for doubt in self.doubts])
