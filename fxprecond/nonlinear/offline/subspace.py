"""The span of the snapshots, its principal vectors, and the functions that test the residual."""

from typing import Any, NamedTuple, cast

import numpy as np

from fxprecond.algebra import blocks
from fxprecond.algebra.norm import Norm
from fxprecond.algebra.random_rows import Stream, random_signs
from fxprecond.base.arrays import Array
from fxprecond.nonlinear.problem.full_newton import FullNewton
from fxprecond.problem.basis import orthonormalize

#: Each probe costs a rule about as many points as a vector does. Four give the remainder, which is
#: the small part of an estimate, to about 35%.
PROBES = 4


def probes(newton: FullNewton, seed: int) -> Array:
    """``Pᵀ Z`` for the pinned P, where ``Zᵀ v`` sketches the norm of v. Collective."""
    numbering = newton.residual.space.numbering
    with Norm(newton.metric.product, numbering, newton.jacobians.pool) as norm:
        sketch = norm.probes(random_signs(numbering, PROBES, seed, Stream.PROBES))
    return newton.jacobians.transposed(sketch / PROBES**0.5)


def needs_preconditioning(newton: FullNewton, fields: int) -> bool:
    """Whether the latest Jacobian couples fields, or has a diagonal of both signs. Collective.

    Galerkin's projection on whole snapshots then has no stability to inherit.
    """
    diagonal = newton.jacobians.diagonal()
    signs = blocks.total(newton.comm, np.array([(diagonal >= 0).sum(), (diagonal <= 0).sum()]))
    return fields > 1 or bool(signs.all())


class Bases(NamedTuple):
    """A basis as a ``Projector`` takes it."""

    trial: Array  # [T V, G], on the owned dofs
    test: Array  # T [W, Pᵀ Z]
    gram: Array  # of the trial functions
    levels: Array  # (state, constants): their constant parts


class Subspace:
    """Every method is collective. ``newton`` has pinned its P.

    Attributes:
        span: Orthonormal vectors on the free unknowns. New ones come last.
        coordinates: ``(snapshots, vectors)``, in the span.
        is_exhausted: Whether half of the last snapshots, or more, brought no new vector.
    """

    def __init__(self, newton: FullNewton, seed: int, *, galerkin: bool) -> None:
        self._newton, self._metric, self.galerkin = newton, newton.metric, galerkin
        self._probes = probes(newton, seed)
        self.span = self._tests = self._probes[:, :0]
        self.coordinates, self.is_exhausted = np.empty((0, 0)), False

    def add(self, block: Array, noise: Array | float) -> None:
        """Take snapshots, but no direction that is under the ``noise`` of its own."""
        metric, before = self._metric, self.span.shape[1]
        for column, least in zip(block.T, np.broadcast_to(noise, block.shape[1]), strict=True):
            new, _ = orthonormalize(cast(Any, metric), self.span, column[:, None])
            if not self.span.shape[1] or (abs(self.inner(new, column[:, None])) > least).all():
                self.span = np.hstack([self.span, new])
        self.is_exhausted = 2 * (self.span.shape[1] - before) <= block.shape[1]
        self.coordinates = np.vstack(
            [self.padded(self.coordinates), self.inner(self.span, block).T]
        )

    def inner(self, left: Array, right: Array) -> Array:
        return blocks.inner(self._metric.comm, left, blocks.multiply(self._metric.product, right))

    def padded(self, coordinates: Array) -> Array:
        """Rows of coordinates in an earlier span, in the present one."""
        return np.pad(coordinates, ((0, 0), (0, self.span.shape[1] - coordinates.shape[1])))

    def principal(self, weights: Array) -> tuple[Array, Array]:
        """The POD of the weighted snapshots: a rotation of the span, and the singular values."""
        _, values, right = np.linalg.svd(self.coordinates * weights[:, None], full_matrices=False)
        # A sign that round-off, and so the number of ranks, has no say in.
        signs = np.where(right @ np.cos(np.arange(len(right))) < 0, -1, 1)
        return self._metric.comm.bcast((right.T * signs, values))

    def restart(self, span: Array) -> None:
        """Take other orthonormal vectors as the span."""
        self.span, self._tests = span, span[:, :0]

    def bases(self, rotation: Array, lifts: Array | None = None) -> Bases:
        """For the basis ``V = span @ rotation``, with ``lifts`` in place of G."""
        residual, metric = self._newton.residual, self._metric
        if not self.galerkin and (new := self.span[:, self._tests.shape[1] :]).shape[1]:
            images = self._newton.jacobians.transposed(blocks.multiply(metric.product, new))
            self._tests = np.hstack([self._tests, images])
        prolong, tests = residual.constraints.prolong, self.span if self.galerkin else self._tests
        lifts = residual.space.boundary.terms if lifts is None else lifts
        trial = np.hstack([prolong(self.span @ rotation), lifts])
        return Bases(
            trial,
            prolong(np.hstack([tests @ rotation, self._probes])),
            blocks.inner(metric.comm, trial, metric.times(trial)),
            blocks.inner(metric.comm, trial, metric.levels),
        )
