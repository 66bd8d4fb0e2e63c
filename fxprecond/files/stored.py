"""What a reader is told about a file, and what it finds there."""

from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from fxprecond.base.arrays import Array


@dataclass(frozen=True)
class Source:
    """Where an array is, and what its file cannot tell. The fields are the keys of a TOML term."""

    path: Path
    variable: str | None = None
    symmetry: str | None = None
    scalars: str | None = None
    layout: str | None = None
    first_index: int | None = None

    def __str__(self) -> str:
        return str(self.path) if self.variable is None else f"{self.variable} in {self.path}"


@dataclass(frozen=True, eq=False)
class Listing:
    """Entries in a text that gives no shape, and so takes the problem's.

    ``places`` is (entries, axes), with a column for a vector and two for a matrix. If the listing
    is ``nodal``, each axis has two columns: a node, and a degree of freedom at that node.
    ``table`` is the same text as a dense matrix, if it could be one.
    """

    places: Array
    values: Array
    nodal: bool = False
    table: Array | None = None
    #: Whether the places, and not the values, are spelt as whole numbers.
    spelt_as_listing: bool = False
    #: The rows that a first row of sizes declares, or 0.
    declared: int = 0

    @property
    def is_matrix(self) -> bool:
        return self.places.shape[1] == (4 if self.nodal else 2)


@dataclass(frozen=True)
class Doubt:
    """A reason to think that a file was misread, with the mend."""

    message: str
    is_strong: bool


@dataclass(frozen=True, eq=False)
class FileContents:
    """A reader for each array or ``Listing`` of a file, by its name in TOML."""

    format: str
    readers: dict[str, Callable[[], Any]]
    #: The shapes of MATLAB's cells and structs, by name.
    containers: dict[str, list[int]] = field(default_factory=dict)
    doubt: Doubt | None = None
