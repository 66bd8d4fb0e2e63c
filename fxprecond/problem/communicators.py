"""The communicator that a problem lives on."""

from mpi4py import MPI

from petsc4py import PETSc

_kept: list[MPI.Intracomm] = []


def lasting(comm: MPI.Intracomm) -> MPI.Intracomm:
    """A communicator of the same ranks that is never freed, and is shared by problems. Collective.

    In parallel, petsc4py only queues a dropped object on its communicator. A mesh's communicator
    dies with the mesh, and nothing could empty its queue. This one's is emptied here.
    """
    for other in (MPI.COMM_WORLD, MPI.COMM_SELF, *_kept):
        if MPI.Comm.Compare(comm, other) in (MPI.IDENT, MPI.CONGRUENT):
            PETSc.garbage_cleanup(other)
            return other
    _kept.append(comm.Dup())
    return _kept[-1]
