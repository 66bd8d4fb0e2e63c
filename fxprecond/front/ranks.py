"""Commands under ``mpirun``: one rank speaks, and a failure on any rank ends them all."""

import os
import sys
import time
from collections.abc import Callable
from typing import Any, NoReturn

import typer

import fxprecond as fx
from fxprecond.front import console

#: How long a rank that has failed waits to learn whether all have.
_GRACE_SECONDS = 3.0
#: Set by srun alone. SLURM_NTASKS is also set for a serial command in a batch script.
_SRUN_TASKS = "SLURM_STEP_NUM_TASKS"


def _from_launcher(*names: str) -> int:
    given = (os.environ.get(name, "") for name in names)
    return next((int(text) for text in given if text.isdecimal()), 0)


def launched_rank() -> int:
    """This process's rank by its launcher's word, without starting MPI."""
    under_srun = ["SLURM_PROCID"] if _from_launcher(_SRUN_TASKS) > 1 else []
    return _from_launcher("OMPI_COMM_WORLD_RANK", "PMI_RANK", "PMIX_RANK", *under_srun)


def _refuse_copies() -> None:
    """Refuse to be one of several processes that MPI has not joined: they would share files."""
    if _from_launcher("OMPI_COMM_WORLD_SIZE", "PMI_SIZE") > 1:
        raise fx.Error(
            "The launcher belongs to another MPI library than mpi4py's, so each rank would do the "
            "whole job alone. Use this environment's own mpirun; 'fxprecond doctor' checks it."
        )
    if (tasks := _from_launcher("OMPI_COMM_WORLD_SIZE", "PMI_SIZE", _SRUN_TASKS)) > 1:
        raise fx.Error(
            f"srun started {tasks} tasks that MPI has not joined, so each would do the whole job "
            "alone. Give srun the --mpi option that suits mpi4py's library (--mpi=pmi2 for MPICH), "
            f"or use mpirun. To run separate jobs on purpose, unset {_SRUN_TASKS} in each."
        )


def run_together(work: Callable[[Any], console.Status]) -> NoReturn:
    """Run ``work(comm)`` on every rank, and end the command with its status."""
    fx.Problem  # noqa: B018 (loads PETSc and MPI, or says what to install)
    from mpi4py import MPI

    world = MPI.COMM_WORLD
    if world.size == 1:
        _refuse_copies()
    # The other ranks may be waiting in any call on the world, so failures meet elsewhere.
    aside = world.Dup()
    with console.silenced(world.rank > 0):
        try:
            status = work(world)
        except (Exception, KeyboardInterrupt) as failure:
            if not _all_arrive(aside):
                _abort(world, failure)
            status = console.report(failure, sys.stderr)
    aside.Free()
    raise typer.Exit(status)


def _all_arrive(comm: Any) -> bool:
    arrived = comm.Ibarrier()
    # Of several failed ranks, the lowest runs out of patience first, and alone reports.
    deadline = time.monotonic() + _GRACE_SECONDS + 20 * comm.rank / (20 + comm.rank)
    while not arrived.Test():
        if time.monotonic() > deadline:
            return False
        time.sleep(0.01)
    return True


def _abort(world: Any, failure: BaseException) -> None:
    status = console.report(failure, sys.__stderr__ or sys.stderr, f" on rank {world.rank}")
    time.sleep(0.3)  # mpirun drops the output that it has not yet passed on
    world.Abort(status)


def on_first_rank(comm: Any, action: Callable[[], object]) -> None:
    """Do something once, such as writing a file. If it fails, it fails on every rank."""
    from fxprecond.algebra.collective import collective

    with collective(comm):
        if comm.rank == 0:
            action()
