"""What the loop asks of a kind of model. Every call is collective, and gives all ranks the same."""

from collections.abc import Mapping
from contextlib import AbstractContextManager
from typing import Any, Protocol

from fxprecond.base.arrays import Array
from fxprecond.greedy.domain import Domain
from fxprecond.greedy.estimates import Estimates, Sizes
from fxprecond.greedy.goal import Goal
from fxprecond.greedy.training import Training
from fxprecond.greedy.validation import Validation
from fxprecond.model.contents import Contents, Model


class Builder(Protocol):
    """A model under construction. It has a first vector, or all that an earlier model had."""

    @property
    def domain(self) -> Domain: ...
    @property
    def snapshots(self) -> Array: ...  # a point for each vector of the basis
    @property
    def factors(self) -> Array: ...  # the points of the P_i
    @property
    def sizes(self) -> Sizes: ...  # the whole basis: the largest answer, and its spare vectors
    @property
    def least_size(self) -> int: ...  # of an answer
    @property
    def batch(self) -> int: ...  # how many points a step should solve at

    def spare_for(self, size: int) -> int:
        """The spare vectors that an answer of this size should have."""

    def estimate(self, values: Array, sizes: Sizes, slack: Array) -> Estimates:
        """For the tolerances times ``slack``, which has an entry for each point."""

    def add_snapshots(self, values: Array, allowed: Array) -> Array:
        """Solve in full and extend the basis. Returns the true relative errors, from before.

        A point with no solution raises ``SingularError``, here and in ``compare``.
        """

    def compare(self, values: Array, sizes: Sizes, estimates: Estimates, random: int) -> Validation:
        """Solve in full, for a check. The first ``random`` points may set the outputs' bands."""

    def model(self, sizes: Sizes, contents: Contents) -> Model:
        """The model, with the basis in its ``contents``, and the kind's part of the report."""

    # A kind that has only its basis to choose does nothing in the rest.

    def tune(self, training: Training, *, final: bool) -> bool:
        """Choose what else the model needs, such as factors: after each step, and ``final`` once
        the basis passes. Returns whether the errors have changed, so that growth must go on."""

    def finish(self, training: Training, sizes: Sizes, estimates: Estimates) -> Sizes | None:
        """The sizes to check, given those that pass and their estimates at all training points;
        or None, once it has added points that fail to the ``training``."""

    def mend_estimate(self, values: Array) -> bool:
        """A check found the estimate poor at these points, worst first. Whether it did anything."""


class Kind(Protocol):
    """The module that builds and validates one kind's models.

    ``solver`` holds ``FactorPool``'s options. Each option of ``reduce`` or ``validate`` that only
    some kinds have comes by keyword, if the user gave it, and is refused if it is not in the
    function's signature.
    """

    DEFAULTS: Mapping[str, int]  # in place of reduce's own for max_size, training and checks

    def builder(
        self, problem: Any, goal: Goal, earlier: Any, solver: Mapping[str, Any]
    ) -> AbstractContextManager[Builder]:
        """``earlier`` is a model of this problem with its basis, or None."""

    def validate(
        self,
        model: Any,
        problem: Any,
        values: Array,
        tol: float,
        seed: int,
        solver: Mapping[str, Any],
    ) -> Validation: ...

    def difference(self, model: Any, problem: Any) -> str | None:
        """Why this is another problem's model, although the sizes and names agree; or None."""
