"""Solutions as the time steps of a ``.pvd`` file, which ParaView opens."""

import math
import shutil
import tempfile
from collections.abc import Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from itertools import chain, count
from pathlib import Path
from xml.etree import ElementTree

from mpi4py import MPI

import basix.ufl
import numpy as np
from dolfinx import fem, io

from fxprecond.algebra.collective import collective
from fxprecond.forms.fields import Solution, as_lagrange, in_its_shape, parts_of

#: DOLFINx writes under this name, since it takes all after a dot in any other for a suffix.
_STEM = "fields"
#: The files that name others, innermost first, with the tag and the attribute that do.
_INDEXES = {".pvtu": ("Piece", "Source"), ".pvd": ("DataSet", "file")}


def write_fields(
    path: Path, steps: Iterable[Mapping[str, Solution]], times: Iterable[float] | None = None
) -> None:
    """Write named solutions, step by step. A failure leaves no file behind. Collective.

    The parts of a mixed solution are ``name_0``, ``name_1`` and so on. Those on a second mesh go
    to a second file, whose name ends in ``_1.pvd``.
    """
    first = next(steps := iter(steps))
    comm = parts_of(next(iter(first.values())))[0].function_space.mesh.comm
    with _staged(path, comm) as folder, ExitStack() as stack:
        files: list[io.VTKFile] = []
        stack.callback(files.clear)  # as it is freed, a VTKFile writes its index once more
        instants = count() if times is None else times
        for time, solutions in zip(instants, chain([first], steps), strict=False):
            with in_its_shape(next(iter(solutions.values()))):
                for index, named in enumerate(_by_mesh(solutions)):
                    if index == len(files):
                        target = folder / f"{_STEM}{f'_{index}' if index else ''}.pvd"
                        files.append(stack.enter_context(io.VTKFile(comm, target, "w")))
                    fields = as_lagrange(list(named.values()))
                    files[index].write_function([*map(_padded, fields, named)], time)


def _by_mesh(solutions: Mapping[str, Solution]) -> list[dict[str, fem.Function]]:
    groups: dict[int, dict[str, fem.Function]] = {}
    for name, solution in solutions.items():
        parts = parts_of(solution)
        for index, part in enumerate(parts):
            group = groups.setdefault(id(part.function_space.mesh._cpp_object), {})
            group[f"{name}_{index}" if len(parts) > 1 else name] = part
    return list(groups.values())


def _padded(field: fem.Function, name: str) -> fem.Function:
    """VTK's vectors have 3 components and its tensors 3 × 3. Anything larger is a plain list."""
    V, shape = field.function_space, field.ufl_shape
    if not shape:
        field.name = name
        return field
    if len(shape) > 2 or max(shape) > 3:
        shape = (math.prod(shape),)
    wider = tuple(max(length, 3) for length in shape)
    element = basix.ufl.blocked_element(V.ufl_element().sub_elements[0], shape=wider)
    W = fem.functionspace(V.mesh, element)
    padded = fem.Function(W, name=name, dtype=field.dtype)
    values = field.x.array.reshape(-1, *shape)[V.dofmap.list]
    margins = [(0, 0), (0, 0), *((0, new - old) for new, old in zip(wider, shape, strict=True))]
    padded.x.array.reshape(-1, *wider)[W.dofmap.list] = np.pad(values, margins)
    padded.x.scatter_forward()
    return padded


@contextmanager
def _staged(path: Path, comm: MPI.Intracomm) -> Iterator[Path]:
    """A hidden folder beside ``path``, whose files take their places once all are complete."""
    with collective(comm):
        made = None if comm.rank else tempfile.mkdtemp(".part", f".{path.name[:40]}.", path.parent)
    folder = Path(comm.bcast(made))
    try:
        yield folder
        comm.Barrier()
        with collective(comm):
            if comm.rank == 0:
                _publish(folder, path)
    finally:
        shutil.rmtree(folder, ignore_errors=True)  # by every rank, as only one may have failed


def _publish(folder: Path, path: Path) -> None:
    def renamed(file: str | Path) -> str:
        return path.stem + Path(file).name.removeprefix(_STEM)

    for suffix, (tag, attribute) in _INDEXES.items():
        for file in folder.glob(f"*{suffix}"):
            index = ElementTree.parse(file)
            for entry in index.iter(tag):
                entry.set(attribute, renamed(entry.attrib[attribute]))
            index.write(file, "utf-8", xml_declaration=True)
    placed = []
    try:
        for suffix in (".vtu", *_INDEXES):
            for file in sorted(folder.glob(f"*{suffix}")):
                placed.append(file.replace(path.with_name(renamed(file))))
    except OSError:
        for file in placed:
            file.unlink()
        raise
