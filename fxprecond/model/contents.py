"""All that a reduced model knows."""

from dataclasses import dataclass, field

import numpy as np

from fxprecond.base.arrays import Array
from fxprecond.model.report import Report
from fxprecond.steady.model.equations import ReducedSystem
from fxprecond.transient.model.setting import Setting


@dataclass(frozen=True, eq=False, kw_only=True)
class Lessons:
    """What a greedy run has learnt from its full solves. A resumed run starts from it."""

    extra: Array  # fresh points that missed the tolerance, and joined the training points
    #: For each training point, the error of the finer solution when it was last looked at.
    stale: Array = field(default_factory=lambda: np.empty(0))
    draws: int = 0  # how many sets of fresh points are used up
    failures: int = 0  # checks in a row that the model failed
    strictness: float = 1.0  # divides the flaws that are allowed of P
    margin: float = 1.0  # divides the tolerances
    singular: int = 0  # how often the operator was singular at the ends of the ranges
    stalled: int = 0  # steps in a row whose snapshots brought only round-off
    settled: bool = False  # whether the projection is chosen for good


@dataclass(frozen=True, eq=False, kw_only=True)
class Contents:
    """A model without its problem."""

    system: ReducedSystem
    spread: Array  # for each output, the factor on the unknown part of its error
    report: Report
    lessons: Lessons
    snapshots: Array  # the points of all the basis's vectors, spare ones included
    unknowns: int
    fingerprint: Array
    basis: Array | None  # all rows in the space's own order, or in memory this rank's rows
    time: Setting | None = None  # what makes it a model in time
