"""Errors that reach every rank, and work that is shared out over the ranks."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

from mpi4py import MPI

import numpy as np

from fxprecond.base.arrays import Array
from fxprecond.base.errors import Error


@contextmanager
def collective(comm: MPI.Intracomm) -> Iterator[None]:
    """Turn an exception on any rank into the same ``Error`` on all of them.

    The body must not communicate over ``comm`` after a line that can fail on some ranks only.
    """
    failure: Exception | None = None
    try:
        yield
    except Exception as caught:
        failure = caught
    first = np.array(comm.size if failure is None else comm.rank)
    comm.Allreduce(MPI.IN_PLACE, first, op=MPI.MIN)
    if first == comm.size:
        return
    place = f" on rank {comm.rank}" if comm.size > 1 else ""
    known = failure if isinstance(failure, Error) else None
    error = comm.bcast(known or Error(f"{type(failure).__name__}{place}: {failure}"), int(first))
    raise error from (known.__cause__ if known else failure)


def check_same(comm: MPI.Intracomm, what: str, value: object) -> None:
    """Refuse a ``value`` that differs between the ranks, which would hang them or mix results."""
    with collective(comm):
        if not np.array_equal(np.asarray(value), np.asarray(comm.bcast(value))):
            raise Error(
                f"The ranks were given different {what}. This call is collective: give every "
                "rank the same arguments, and seed any random numbers."
            )


def share_out(comm: MPI.Intracomm, function: Callable[[Array], Array], rows: Array) -> Array:
    """``function(rows)`` on every rank, each having computed a slice of it.

    ``function`` maps rows to rows, one for one, and does not communicate.
    """
    with collective(comm):
        mine = np.array_split(rows, comm.size)[comm.rank]
        pieces = [function(mine)] if len(mine) or not len(rows) else []
    if comm.size > 1:
        pieces = [piece for theirs in comm.allgather(pieces) for piece in theirs]
    return np.concatenate(pieces)
