"""A basis's way between the ranks and a file, through rank 0, which holds one tile at a time.

Only rank 0 touches the file. It announces each tile, and the end, so that the others never wait
for a tile that a full disk or a damaged file has kept from coming. All is collective.
"""

from collections.abc import Callable, Iterator
from functools import partial
from typing import cast

import numpy as np

from fxprecond.algebra import blocks
from fxprecond.algebra.collective import collective
from fxprecond.base.arrays import Array
from fxprecond.base.paths import FilePath
from fxprecond.calls.model_file import write
from fxprecond.model.archive import Streamed, Tile
from fxprecond.model.contents import Model
from fxprecond.problem.full_problem import FullProblem


def _whole_column(problem: FullProblem, numbering: Array, owned: Array) -> Array:
    """On rank 0, a column in the space's own order. ``numbering`` is the gathered one."""
    whole = np.empty((len(numbering), 1), owned.dtype)
    whole[numbering, 0] = blocks.gather(problem.comm, owned)
    return whole


def stream_out(problem: FullProblem, block: Array, consume: Callable[[Streamed], None]) -> None:
    """Call ``consume`` on rank 0 with the columns of a block."""
    comm = problem.comm
    numbering = blocks.gather(comm, problem.space.numbering)

    def next_column(column: int | None = None) -> Tile | None:
        if (column := comm.bcast(column)) is None:
            return None
        return Tile(0, column, _whole_column(problem, numbering, block[:, column]))

    def tiles() -> Iterator[Tile]:
        yield from filter(None, map(next_column, range(block.shape[1])))

    with collective(comm):
        if comm.rank == 0:
            try:
                consume(Streamed((problem.size, block.shape[1]), block.dtype, tiles()))
            finally:
                next_column(None)
        else:
            while next_column():
                pass


def stream_in(problem: FullProblem, stored: Streamed) -> Array:
    """This rank's rows of a matrix in the space's own order. Only rank 0 takes its tiles."""
    comm, order = problem.comm, np.argsort(problem.space.numbering)
    wanted = comm.gather(problem.space.numbering[order]) or []
    with collective(comm):
        block = np.empty((len(order), stored.shape[1]), stored.dtype, order="F")

    def share(tile: Tile, numbers: Array) -> Tile:
        first, end = np.searchsorted(numbers, [tile.row, tile.row + len(tile.entries)])
        return Tile(first, tile.column, tile.entries[numbers[first:end] - tile.row])

    def deliver(shares: list[Tile] | list[None] | None = None) -> bool:
        if (mine := comm.scatter(shares)) is not None:
            row, column, entries = mine
            block[order[row : row + len(entries)], column : column + entries.shape[1]] = entries
        return mine is not None

    with collective(comm):
        if comm.rank == 0:
            try:
                for tile in stored.tiles:
                    deliver([share(tile, numbers) for numbers in wanted])
            finally:
                deliver([None] * comm.size)
        else:
            while deliver():
                pass
    return block


def redistributed(block: Array, source: FullProblem, target: FullProblem) -> Array:
    """A block of ``source``'s rows, as ``target``'s. Their ranks and partitions may differ."""
    numbering = blocks.gather(source.comm, source.space.numbering)
    result = np.empty((len(target.space.numbering), block.shape[1]), block.dtype, order="F")
    for column, owned in enumerate(block.T):
        whole = source.comm.bcast(_whole_column(source, numbering, owned))
        result[:, column] = whole[target.space.numbering, 0]
    return result


def save_together(path: FilePath, model: Model) -> None:
    problem = cast(FullProblem, model.contents.link)
    if model.contents.basis is not None:
        return stream_out(problem, model.contents.basis, partial(write, path, model))
    with collective(problem.comm):
        return write(path, model) if problem.comm.rank == 0 else None
