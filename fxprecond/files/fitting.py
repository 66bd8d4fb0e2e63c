"""The arrays of one problem, brought to its size and checked for what their files cannot tell."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse

from fxprecond.base.arrays import Array
from fxprecond.base.errors import Error, warn
from fxprecond.files import matlab
from fxprecond.files.limits import check_declared
from fxprecond.files.readers import ArrayReader, reading
from fxprecond.files.stored import Doubt, Listing, Source
from fxprecond.files.symmetry import balance, is_one_sided, mirrored, stores_both


class FittedArrays:
    """Reads the square ``matrices`` and the blocks of ``vectors`` of a problem.

    A list of entries has no shape, and Abaqus's has no numbering, so that each file needs the rest.
    """

    def __init__(self, matrices: Sequence[Source], vectors: Sequence[Source]) -> None:
        self._found: dict[Source, Any] = {}
        self._formats: dict[Source, str] = {}
        self._doubts: dict[Source, Doubt] = {}
        read = ArrayReader()
        try:
            for source in dict.fromkeys([*matrices, *vectors]):
                self._found[source], contents = read(source)
                self._formats[source] = contents.format
                if contents.doubt:
                    self._doubts[source] = contents.doubt
        finally:
            matlab.stop_child()
        for source in matrices:
            self._settle(source, None)
        nodal = [self._found[s] for s in matrices if self._is_listing(s, nodal=True)]
        self._labels = np.unique(np.concatenate([[], *(_labels(n).ravel() for n in nodal)]))
        self.size = self._size(matrices, vectors)
        for source in set(vectors) - set(matrices):
            self._settle(source, self.size)
        self._check_first_indices()

    def check_scalars(self, operator: Sequence[Source]) -> None:
        """One odd term may be what it seems. An operator with no other kind of term is not."""
        doubts = [self._doubts.get(source) for source in operator]
        if doubts and doubts[0] and all(doubt and doubt.is_strong for doubt in doubts):
            raise Error(f"{operator[0].path} {doubts[0].message}")
        for path, doubt in {source.path: doubt for source, doubt in self._doubts.items()}.items():
            warn(f"{path} {doubt.message}")

    def entries(self, source: Source | None) -> int:
        """The most entries that ``matrix`` could give."""
        if source is None:
            return self.size
        found = self._found[source]
        count = len(found.values) if isinstance(found, Listing) else found.size
        return count * (1 if source.symmetry in (None, "general") else 2)

    def matrix(self, source: Source | None, *, is_hermitian: bool = False) -> Any:
        """A square matrix with both of its triangles. No source gives the identity."""
        if source is None:
            return scipy.sparse.eye_array(self.size)
        array = self._found[source]
        with reading(source):
            if isinstance(array, Listing):
                if not array.is_matrix:
                    raise ValueError("it lists the entries of a vector, where a matrix is needed")
                array = self._sparse(source, is_square=True)
            if source.symmetry is not None:
                return array if source.symmetry == "general" else mirrored(array, source.symmetry)
            if array.shape != (self.size, self.size):
                return array
            if self._formats[source] == "Abaqus":
                return array if stores_both(array) else mirrored(array, "symmetric")
            if not is_one_sided(array):
                return array
            if is_hermitian:
                return mirrored(array, "hermitian")
        self._question_triangle(source, array)
        return array

    def vectors(self, source: Source) -> Any:
        """A vector, or a matrix of them."""
        if not isinstance(self._found[source], Listing):
            return self._found[source]
        with reading(source):
            return self._sparse(source, is_square=False)

    def _question_triangle(self, source: Source, matrix: Any) -> None:
        as_stored, completed = balance(matrix)
        if as_stored >= 0.5 and as_stored > completed:
            return
        message = (
            f"{source} has entries on one side of its diagonal only. If it is half of a symmetric "
            'matrix, add symmetry = "symmetric" (or "hermitian") to its term. If it is meant as it '
            'stands, add symmetry = "general".'
        )
        # SBAIJ and lists of entries have no way to say that they are halves, and often are.
        is_sbaij = self._formats[source] == "PETSc" and (
            scipy.sparse.triu(matrix, 1).nnz > scipy.sparse.tril(matrix, -1).nnz
        )
        if self._formats[source] == "text" or (is_sbaij and completed >= 0.5):
            raise Error(message)
        warn(message)

    def _is_listing(self, source: Source, *, nodal: bool) -> bool:
        found = self._found[source]
        return isinstance(found, Listing) and found.nodal == nodal

    def _settle(self, source: Source, size: int | None) -> None:
        """Choose between entries and a table, for a square matrix or for vectors of ``size``."""
        found = self._found[source]
        if not isinstance(found, Listing) or found.table is None:
            return
        rows, columns = found.table.shape
        if size is None:
            is_listing = rows != columns or found.spelt_as_listing
        elif size not in (rows, columns):
            is_listing = True
        elif len(np.unique(found.places, axis=0)) < rows:
            self._found[source] = found.table
            return
        else:
            is_listing = rows == size and bool((np.diff(found.places[:, 0]) == 1).all())
        if not is_listing:
            raise Error(
                f"{source} could be a dense table or a list of entries. Say which, with "
                'layout = "table" or layout = "entries".'
            )
        if size is not None and len(self._labels) and columns == 3:
            raise Error(
                f"The rows of {source} could be 'node, dof, value' or 'row, column, value'. Say "
                'which, with layout = "abaqus" or layout = "entries".'
            )
        self._found[source] = replace(found, table=None)

    def _first_index(self, source: Source) -> int:
        if source.first_index is not None:
            return source.first_index
        return min(int(self._found[source].places.min()), 1)

    def _check_first_indices(self) -> None:
        """A term that leaves out the first unknown does not show that it counts from 0."""
        listed = [source for source in self._found if self._is_listing(source, nodal=False)]
        from_zero = [source for source in listed if self._first_index(source) == 0]
        for source in listed:
            if from_zero and source.first_index is None and source not in from_zero:
                if self._found[source].places.max() == self.size:
                    continue
                raise Error(
                    f"{from_zero[0]} counts its rows from 0, and {source} does not show where it "
                    "starts. Add first_index = 0 or first_index = 1 to its term."
                )

    def _size(self, matrices: Sequence[Source], vectors: Sequence[Source]) -> int:
        """The rows of a matrix that has a shape, or else the last row that any entry is in."""
        shaped = [self._found[s] for s in matrices if not isinstance(self._found[s], Listing)]
        if shaped or len(self._labels):
            return shaped[0].shape[0] if shaped else len(self._labels)
        if declared := [self._found[s].declared for s in matrices if self._found[s].declared]:
            return declared[0]
        ends = [int(self._found[s].places.max()) + 1 - self._first_index(s) for s in matrices]
        others = [self._found[s] for s in vectors if not isinstance(self._found[s], Listing)]
        if not ends and not others:
            raise Error("No file gives the number of unknowns. Give some matrix, or a full vector.")
        # Beside an identity term, the listed matrices need not reach the last row.
        return max(ends + [max(block.shape) for block in others[:1]])

    def _sparse(self, source: Source, *, is_square: bool) -> scipy.sparse.coo_array:
        listing: Listing = self._found[source]
        if listing.nodal:
            labels = _labels(listing)
            if not np.isin(labels, self._labels).all():
                node, dof = listing.places.reshape(-1, 2)[np.isin(labels, self._labels).argmin()]
                raise ValueError(f"no Abaqus matrix has node {node} with degree of freedom {dof}")
            if len(self._labels) != self.size:
                raise ValueError(
                    f"Abaqus's files name {len(self._labels)} unknowns, and the other matrices "
                    f"have {self.size}"
                )
            places = np.searchsorted(self._labels, labels)
        else:
            places = listing.places - self._first_index(source)
        if places.min() < 0 or places.max() >= self.size:
            raise ValueError(
                f"counting from {self._first_index(source)}, it has entries outside the "
                f"{self.size} rows of the operator"
            )
        rows, columns = places.T if listing.is_matrix else (places[:, 0], 0 * places[:, 0])
        shape = [int(rows.max()) + 1, int(columns.max()) + 1]
        if is_square:
            shape = [self.size, self.size]
        else:  # the unknowns run along the longer side
            shape[int(shape[1] > shape[0])] = self.size
        check_declared(shape, len(rows))
        return scipy.sparse.coo_array((listing.values, (rows, columns)), tuple(shape))


def _labels(listing: Listing) -> Array:
    """One number for each pair of a node and a degree of freedom, in the order of the pairs."""
    return listing.places[:, ::2] * 2.0**20 + listing.places[:, 1::2]
