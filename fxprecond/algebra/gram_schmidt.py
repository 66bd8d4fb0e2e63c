"""Gram-Schmidt on distributed blocks. All is collective."""

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from fxprecond.algebra import blocks
from fxprecond.base.arrays import Array

#: A vector that is this close to the span, relative to its length, brings only round-off.
DEPENDENT = 2e-14


def orthonormal_extension(
    comm: MPI.Intracomm,
    basis: Array,
    block: Array,
    product: PETSc.Mat | None = None,
    dependent: float = DEPENDENT,
    lengths: Array | None = None,
) -> tuple[Array, list[int]]:
    """New vectors that extend an orthonormal ``basis``, and their columns of ``block``.

    A column is left out if its new part is under ``dependent`` times its length, or that in
    ``lengths``. The ``product`` is Euclid's by default.
    """

    def weighted(vectors: Array) -> Array:
        return vectors if product is None else blocks.multiply(product, vectors)

    def without(span: Array, vectors: Array) -> Array:
        return vectors - span @ blocks.inner(comm, weighted(vectors), span).conj().T

    def norms(vectors: Array) -> Array:
        return np.sqrt(np.maximum(blocks.column_inner(comm, vectors, weighted(vectors)).real, 0))

    floors = dependent * (norms(block) if lengths is None else lengths)
    room = comm.allreduce(len(block)) - basis.shape[1]
    block = without(basis, block)
    shortened = norms(block)
    block = without(basis, block)
    new = np.zeros(block.shape, block.dtype, order="F")
    taken: list[int] = []
    for index in range(block.shape[1]):
        known = new[:, : len(taken)]
        vector = without(known, block[:, index : index + 1])
        # The result is exact to round-off once a pass no longer shortens the vector much.
        length, before = norms(vector)[0], shortened[index]
        while floors[index] < length < 0.1 * before:
            vector = without(known, without(basis, vector))
            length, before = norms(vector)[0], length
        if length > floors[index] and len(taken) < room:
            new[:, len(taken)] = vector[:, 0] / length
            taken.append(index)
    return new[:, : len(taken)], taken
