"""Distributed linear algebra on PETSc, SLEPc and MPI.

A *block* is a NumPy array ``(owned rows, columns)``: this rank's rows of a few vectors.
"""

# The community wheels need mpi4py to load the MPI library before anything else asks for it.
from mpi4py import MPI  # noqa: F401

import petsc4py

from fxprecond.base.versions import require

require("PETSc", petsc4py.__version__)
