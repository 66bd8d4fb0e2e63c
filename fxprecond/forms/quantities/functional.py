"""An output as affine terms on all degrees of freedom."""

import enum
from collections.abc import Mapping
from typing import Any

from mpi4py import MPI

import numpy as np

from fxprecond.algebra import blocks
from fxprecond.base.arrays import Array
from fxprecond.forms.splitting.coefficient_text import Monomial


class Role(enum.Enum):
    """How a term c, or Q, acts on the solution u."""

    CONSTANT = "c"
    LINEAR = "cᵀ u"
    CONJUGATED = "uᴴ c"
    QUADRATIC = "uᴴ Q u"


#: For each kind and coefficient, a number or the owned rows of a vector or matrix.
type Functional = Mapping[Role, dict[Monomial, Any]]


def term_value(comm: MPI.Intracomm, kind: Role, term: Any, solution: Array) -> Array:
    """A term's value, or those of its columns, given the owned dofs. Collective."""
    if kind is Role.CONSTANT:
        return term
    if kind is Role.QUADRATIC:
        term = term @ np.concatenate(comm.allgather(solution))
    return blocks.total(comm, term.T @ (solution if kind is Role.LINEAR else solution.conj()))
