"""The memory that the machine offers each rank."""

import os
import re
import resource
from contextlib import suppress
from pathlib import Path

from mpi4py import MPI

from fxprecond.base.errors import Error

_UNITS = {"": 1, "k": 1e3, "m": 1e6, "g": 1e9, "t": 1e12}
#: Where Open MPI, MPICH, MVAPICH, Cray and Slurm (as in "8(x2),7") give the ranks on a node.
_LOCAL_SIZES = (
    "OMPI_COMM_WORLD_LOCAL_SIZE",
    "MPI_LOCALNRANKS",
    "MV2_COMM_WORLD_LOCAL_SIZE",
    "PALS_LOCAL_SIZE",
    "SLURM_STEP_TASKS_PER_NODE",
)


def _ranks_on_node(comm: MPI.Intracomm) -> int:
    """The ranks that share this node's memory, whether or not they are in ``comm``."""
    node = comm.Split_type(MPI.COMM_TYPE_SHARED)
    size = node.size
    node.Free()
    world = MPI.COMM_WORLD.size
    if comm.size == world:
        return size
    # The other ranks are not in this call, so only the launcher can tell where they run.
    for name in _LOCAL_SIZES:
        if counts := re.findall(r"(?<![x\d])\d+", os.environ.get(name, "")):
            return max(size, *map(int, counts))
    return max(size, min(world, os.cpu_count() or 1))


def _node_memory() -> int:
    """The node's memory in bytes, or less where a container or a batch job sets a limit."""
    limits = [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")]
    groups = [""]
    with suppress(OSError):
        groups += [line.split(":")[-1] for line in Path("/proc/self/cgroup").read_text().split()]
    for group in groups:
        for folder in (Path(group), *Path(group).parents):
            for name in (f"{folder}/memory.max", f"memory/{folder}/memory.limit_in_bytes"):
                with suppress(OSError, ValueError):
                    limits.append(int(Path(f"/sys/fs/cgroup/{name}").read_text()))
    return min(limits)


def _process_room() -> float:
    """The bytes that ``ulimit -v`` and ``ulimit -d`` leave this process.

    Libraries map much that they never touch, so what is mapped already is taken off.
    """
    room, pages = float("inf"), [0] * 6
    with suppress(OSError):
        pages = [int(count) for count in Path("/proc/self/statm").read_text().split()]
    for kind, used in ((resource.RLIMIT_AS, pages[0]), (resource.RLIMIT_DATA, pages[5])):
        if (limit := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
            room = min(room, max(limit - used * os.sysconf("SC_PAGE_SIZE"), 1))
    return room


def memory_budget(comm: MPI.Intracomm, memory: float | str | None) -> float:
    """Bytes for factorizations, over all ranks: the user's figure, or half of the memory."""
    if memory is None:
        each = min(_node_memory() / _ranks_on_node(comm), _process_room())
        return comm.size * comm.allreduce(each, op=MPI.MIN) / 2
    match = re.fullmatch(r"(\d+\.?\d*(?:e\+?\d+)?)\s*([kmgt]?)b?", str(memory).strip().lower())
    if not match or float(match[1]) == 0:
        raise Error(f"memory must be a number of bytes or a size such as '4GB'; it is {memory!r}.")
    return float(match[1]) * _UNITS[match[2]]
