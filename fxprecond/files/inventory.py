"""What a data file holds, in the spelling that a TOML file takes."""

from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse

from fxprecond.base.errors import Error
from fxprecond.files.readers import opened
from fxprecond.files.stored import Listing, Source
from fxprecond.files.symmetry import is_one_sided, stores_both


def inventory(path: Path) -> dict[str, Any]:
    """The format, and for each array its ``variable``, ``shape``, ``scalars`` and ``storage``."""
    arrays, faults = [], []
    with opened(Source(path)) as contents:
        for name, read in contents.readers.items():
            try:
                arrays.append({"variable": name, **_facts(read())})
            except ValueError as error:
                faults.append(f"{name} cannot be read: {error}.")
    if not arrays:
        raise Error(" ".join([f"{path} holds no numeric array.", *faults[:3]]))
    doubts = [f"The file {contents.doubt.message}"] if contents.doubt else []
    return {
        "file": str(path),
        "format": contents.format,
        "arrays": arrays,
        "notes": faults + doubts,
    }


def _facts(array: Any) -> dict[str, Any]:
    storage = "sparse" if scipy.sparse.issparse(array) else "dense"
    if isinstance(array, Listing):
        storage = "entries by node" if array.nodal else "entries"
        if array.table is not None and not array.spelt_as_listing and not array.nodal:
            storage += " or a table of {} x {}".format(*array.table.shape)
        array = _alone(array)
    if array.dtype.kind not in "biufc":
        raise ValueError("it is not numeric")
    is_square = array.ndim == 2 and array.shape[0] == array.shape[1] > 1
    symmetry = None
    if is_square and np.isfinite(array.data if scipy.sparse.issparse(array) else array).all():
        symmetry = _symmetry(scipy.sparse.csr_array(array * 1.0))
    return {
        "shape": [int(length) for length in array.shape],
        "scalars": "complex" if array.dtype.kind == "c" else "real",
        "storage": storage,
        "entries": int(array.size),
        "symmetry": symmetry,
    }


def _alone(listing: Listing) -> scipy.sparse.coo_array:
    """The smallest array that holds these entries."""
    if listing.nodal:
        places = np.unique(listing.places.reshape(-1, 2), axis=0, return_inverse=True)[1]
        places = places.reshape(len(listing.values), -1)
    else:
        places = listing.places - min(listing.places.min(), 1)
    columns = places[:, 1] if listing.is_matrix else 0 * places[:, 0]
    return scipy.sparse.coo_array((listing.values, (places[:, 0], columns)))


def _symmetry(matrix: scipy.sparse.csr_array) -> str:
    if is_one_sided(matrix):
        return "one triangle"
    if not stores_both(matrix):
        return "diagonal"
    for name, image in (("symmetric", matrix.T), ("hermitian", matrix.conj().T)):
        if abs(matrix - image).max() <= 1e-12 * abs(matrix).max():
            return name
    return "general"
