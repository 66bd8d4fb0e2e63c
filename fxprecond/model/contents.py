"""What a model of any kind holds, and what each kind adds to that."""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, Protocol, Self

import numpy as np

from fxprecond.base.arrays import Array
from fxprecond.base.errors import Error, warn
from fxprecond.base.parameters import Parameters, Points
from fxprecond.model.archive import Archive
from fxprecond.model.report import Report

#: A model's part of the file's header, and its arrays.
type Entries = tuple[dict[str, Any], dict[str, Array]]


@dataclass(frozen=True, eq=False, kw_only=True)
class GreedyState:
    """All that a resumed run needs of the loop, beside its history."""

    extra: Array  # fresh points that missed the tolerance, and joined the training points
    #: For each training point, the error of the finer solution when it was last looked at.
    stale: Array = field(default_factory=lambda: np.empty(0))
    draws: int = 0  # how many sets of fresh points are used up
    failures: int = 0  # checks in a row that the model failed
    margin: float = 1.0  # divides the tolerances
    singular: int = 0  # how often a full solve failed at the ends of the ranges
    stalled: int = 0  # steps in a row whose snapshots brought only round-off


class Link(Protocol):
    """As much of its problem as a model sees. Both methods are collective."""

    def value_of(self, point: Points) -> Array: ...
    def expand(self, free: Array, value: Array) -> Any: ...


@dataclass(frozen=True, eq=False, kw_only=True)
class Contents:
    """What is the same for all kinds."""

    report: Report
    state: GreedyState
    coordinates: Parameters  # of the greedy's points: the user's parameters, and any of the kind's
    snapshots: Array  # a point for each of the basis's vectors, spare ones included
    unknowns: int
    fingerprint: Array
    basis: Array | None  # with a link this rank's rows, or else all rows in the space's own order
    link: Link | None = None

    def vectors(self, count: int) -> Array:
        """The first ``count`` of the basis."""
        if self.basis is None:
            raise Error(
                "This model was saved without its basis, or is a pickled copy, which leaves it "
                "behind. Save the original with basis=True, and load that."
            )
        return self.basis[:, :count]

    def linked(self) -> Link:
        """The problem, for a reconstruction."""
        self.vectors(0)
        if self.link is None:
            raise Error("reconstruct needs the problem. Use fx.load(path, problem=problem).")
        return self.link


class Model(Protocol):
    """One kind's model: a frozen dataclass with the field ``contents``, which needs only NumPy.

    ``fx.ReducedModel`` holds one, and passes on the queries that it has, such as ``solve``.
    """

    kind: ClassVar[str]  # its key in calls.kinds, and its name in a model file
    usage: ClassVar[str]  # ends the sentence "... is not for this model, which is"
    __dataclass_fields__: ClassVar[dict[str, Any]]

    @property
    def contents(self) -> Contents: ...
    @property
    def size(self) -> int: ...
    @property
    def vectors(self) -> int: ...  # the size of the basis, spare vectors included
    @property
    def parameters(self) -> Parameters: ...
    @property
    def output_names(self) -> tuple[str, ...]: ...

    def truncated(self, size: int) -> Self:
        """The model that answers with the first ``size`` vectors. Its caller cuts ``contents``."""

    def entries(self) -> Entries: ...

    @classmethod
    def read(cls, header: dict[str, Any], archive: Archive, contents: Contents) -> Self:
        """The reverse of ``entries``. Whatever is wrong with the file raises some exception."""

    def describe(self) -> list[str]:
        """For ``print(rom)``: the end of its first line, and any further lines."""


def with_contents[T: Model](model: T, **changes: Any) -> T:
    return replace(model, contents=replace(model.contents, **changes))


def warn_of_query(model: Model, values: Array, result: str, messages: Iterable[str]) -> None:
    """Warn of the model's doubts, of points outside its ranges, and with these ``messages``."""
    for message in (*model.contents.report.doubts, *messages):
        warn(message)
    if model.parameters.outside(values).any():
        warn(
            f"Some points are outside the trained ranges ({model.parameters.exceeded(values)}), "
            "where the error estimate may be too small."
            + f" {result}.outside marks them."
            * bool(result)
        )
