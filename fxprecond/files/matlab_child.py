"""The program that reads MATLAB's files for ``matlab``, in a process of its own.

A request is a pickled path, and a variable's name or None. The reply is the arrays and the shapes
of the containers, by name. A ``ValueError`` stands for whatever could not be read.
"""

import pickle
import signal
import sys
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import IO, Any

import numpy as np
import scipy.io
import scipy.sparse

from fxprecond.base.arrays import Array
from fxprecond.files.limits import MAX_ARRAYS, MAX_ENTRIES, check_declared
from fxprecond.files.text import open_bytes

_NUMERIC = {"double", "single", "logical"} | {
    f"{u}int{8 << k}" for u in ("", "u") for k in range(4)
}


def _loaded(stream: IO[bytes], name: str, shape: tuple[int, ...], kind: str) -> Any:
    """A variable of versions 4 to 7."""
    # SciPy calls a logical matrix "logical" whether or not it is sparse.
    check_declared(shape, 0 if kind in ("sparse", "logical") else None)
    stream.seek(0)
    value = scipy.io.loadmat(stream, variable_names=[name])[name]
    if isinstance(value, str):  # how loadmat reports a variable that it could not read
        raise ValueError(value)
    return value


def _from_hdf5(item: Any) -> Any:
    """A variable of version 7.3, as ``loadmat`` gives those of other versions. Text is None."""
    kind = np.bytes_(item.attrs.get("MATLAB_class", b"double")).decode()
    if "MATLAB_empty" in item.attrs or kind not in (*_NUMERIC, "cell", "struct", "canonical empty"):
        return None
    if not hasattr(item, "keys"):
        array = _dataset(item)
        if array.dtype.hasobject:
            return np.frompyfunc(lambda link: _from_hdf5(item.file[link]), 1, 1)(array)
        return array
    members = _members(item)
    if "MATLAB_sparse" in item.attrs:
        pointers = _dataset(members["jc"]).ravel().astype(np.int64)
        shape = int(item.attrs["MATLAB_sparse"]), len(pointers) - 1
        check_declared(shape, pointers[-1])
        if not pointers[-1]:  # a zero matrix has neither rows nor values
            return scipy.sparse.csc_array(shape)
        values, rows = (_dataset(members[key]).ravel()[: pointers[-1]] for key in ("data", "ir"))
        return scipy.sparse.csc_array((values, rows.astype(np.int64), pointers), shape)
    # The fields of an array of structs are arrays of links, and have no class of their own.
    fields = {name: _from_hdf5(member) for name, member in members.items()}
    is_array = bool(members) and not any("MATLAB_class" in m.attrs for m in members.values())
    struct = np.empty(
        next(iter(fields.values())).shape if is_array else (1, 1), [(n, object) for n in fields]
    )
    for name, value in fields.items():
        struct[name][... if is_array else (0, 0)] = value
    return struct


def _members(group: Any) -> dict[str, Any]:
    """A group's own members. HDF5's other links can lead to other files."""
    own = (name for name in group if type(group.get(name, getlink=True)).__name__ == "HardLink")
    return {name: group[name] for name in own if not name.startswith("#")}


def _dataset(item: Any) -> Array:
    if item.external or item.is_virtual:
        raise ValueError("it refers to other files")
    check_declared(item.shape if item.ndim > 1 else (), item.size)
    array = np.asarray(item[()]).T
    return array["real"] + 1j * array["imag"] if array.dtype.names else array


def _listed(part: IO[bytes]) -> Iterator[tuple[Any, ...]]:
    with suppress(TypeError):
        yield from ((part, *each) for each in scipy.io.whosmat(part))


def _variables(stream: IO[bytes]) -> dict[str, Callable[[], Any]]:
    if (version := scipy.io.matlab.matfile_version(stream)[0]) < 2:
        try:
            listed: list[Any] = [(stream, *each) for each in scipy.io.whosmat(stream)]
        except TypeError:  # an object, such as a string or a table, has no shape for it to give
            parts = scipy.io.matlab.varmats_from_mat(stream) if version else []
            listed = [each for _, part in parts for each in _listed(part)]
        return {v[1]: partial(_loaded, *v) for v in listed if not v[1].startswith("__")}
    try:
        import h5py
    except ImportError:
        raise ValueError(
            "MATLAB's version 7.3 needs h5py; run 'pip install h5py', or save with '-v7'"
        ) from None
    members = _members(h5py.File(stream, "r"))
    return {name: partial(_from_hdf5, member) for name, member in members.items()}


def _leaves(name: str, value: Any, containers: dict[str, Any]) -> Iterator[tuple[str, Any]]:
    """The numeric arrays in a value, each with MATLAB's expression for it."""
    if scipy.sparse.issparse(value):
        check_declared(value.shape, value.nnz)
        value = value.tocsc()
        value.data = _floats(value.data)
        yield name, value
    elif type(value) not in (np.ndarray, scipy.io.matlab.MatlabObject):
        return  # text, a function or an object of a newer kind
    elif value.dtype.kind in "biufc":
        check_declared(value.shape)
        yield name, _floats(value)
    elif value.dtype.hasobject:
        containers[name] = value.shape
        for number, item in enumerate(np.asarray(value).ravel(order="F"), 1):
            if not value.dtype.names:
                yield from _leaves(f"{name}{{{number}}}", item, containers)
            for field in value.dtype.names or ():
                place = f"({number})" if value.size > 1 else ""
                yield from _leaves(f"{name}{place}.{field}", item[field], containers)


def _floats(array: Array) -> Array:
    return np.asarray(array, np.result_type(array.dtype, float))


def _limit_memory(file_bytes: int) -> None:
    """Sizes inside structs and cells are seen only once SciPy has taken the memory for them."""
    # zlib expands a thousand times at most, and a complex array is copied as it is put together.
    allowed = 2**29 + min(4000 * file_bytes, 48 * MAX_ENTRIES)
    with suppress(ImportError, OSError, ValueError):  # not on Linux, or already held tighter
        import resource

        used = int(Path("/proc/self/statm").read_text().split()[0]) * resource.getpagesize()
        hard = resource.getrlimit(resource.RLIMIT_AS)[1]
        resource.setrlimit(resource.RLIMIT_AS, (used + allowed, hard))


def _fault(error: Exception) -> ValueError:
    if isinstance(error, MemoryError):
        return ValueError("it declares more than it holds, or than fits in memory")
    return ValueError(str(error) or "it is damaged")


def _answer(path: Path, root: Any) -> tuple[dict[str, Any], dict[str, Any]]:
    arrays: dict[str, Any] = {}
    containers: dict[str, Any] = {}
    with open_bytes(path) as stream:
        _limit_memory(stream.seek(0, 2))
        stream.seek(0)
        variables = _variables(stream)
        for name in [root] if root in variables else variables:
            try:
                for leaf, array in _leaves(name, variables[name](), containers):
                    if len(arrays) >= MAX_ARRAYS:
                        raise ValueError(f"it holds more than {MAX_ARRAYS:,} arrays")
                    arrays.setdefault(leaf, array)
            except Exception as error:  # the other variables may be sound
                arrays.setdefault(name, _fault(error))
    return arrays, containers


if __name__ == "__main__":
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the parent decides what Ctrl-C means
    while True:  # until the parent closes the pipe
        request = pickle.load(sys.stdin.buffer)
        try:
            reply: object = _answer(*request)
        except Exception as error:
            reply = _fault(error)
        pickle.dump(reply, sys.stdout.buffer, protocol=5)
        sys.stdout.flush()
