"""The basis of a reduced loop: the POD of its runs, whole or field by field.

No one projection keeps every coupled loop stable. Testing with the inverse Jacobian suits flows,
and diverges on Biot's equations. Galerkin's projection on each field's own vectors keeps an energy
law, and takes more vectors. A wave in a displacement and a velocity keeps its law only if the two
share their vectors. So the runs decide among them.
"""

from typing import NamedTuple

import numpy as np

from fxprecond.algebra.gram_schmidt import orthonormal_extension
from fxprecond.base.arrays import Array
from fxprecond.greedy.estimates import Sizes
from fxprecond.nonlinear.offline.subspace import needs_preconditioning
from fxprecond.nonlinear.problem.full_newton import FullNewton
from fxprecond.stepping.model.loop_model import spare_for
from fxprecond.stepping.offline.field_vectors import FieldVectors
from fxprecond.stepping.offline.full_runs import FullRuns
from fxprecond.stepping.problem.loop_problem import LoopProblem


class Way(NamedTuple):
    """A way to project."""

    galerkin: bool
    by_field: bool = False
    shared: bool = False  # fields with one element have the same vectors

    def __str__(self) -> str:
        name = "Galerkin" if self.galerkin else "preconditioned by the inverse Jacobian"
        return name + ", field by field" * self.by_field + ", with shared vectors" * self.shared


class LoopBases:
    """Every method is collective. It pins the Jacobian in the middle of the first run.

    Attributes:
        ways: Those that are worth a trial, the likeliest first.
    """

    def __init__(
        self, problem: LoopProblem, newton: FullNewton, runs: FullRuns, projection: str | None
    ) -> None:
        self._metric, self._runs = problem.metric, runs
        middle = runs.middle
        assert middle is not None
        instance = problem.instance(middle.variables, middle.states[:, 1:])
        newton.linearize(instance, problem.free_part(middle.states[:, :1])[:, 0])
        newton.jacobians.pin()
        self._fields = fields = FieldVectors(problem, newton.jacobians)
        self.ways = [Way(False)]
        self.ways += [Way(True, by_field=True)] * (len(fields) > 1)
        self.ways += [Way(True, by_field=True, shared=True)] * (len(fields.twins) < len(fields))
        # Whole snapshots meet a constraint, which hides it from Galerkin's projection.
        self.ways += [Way(True)] * (len(fields) == 1 or not fields.multipliers)
        if projection is not None:
            self.ways = [x for x in self.ways if x.galerkin == (projection == "galerkin")]
        elif not needs_preconditioning(newton, len(fields)):
            self.ways = [Way(True)]

    def chosen(self, way: Way, aim: float, least: int, most: int) -> tuple[Array, Sizes]:
        """A basis whose answer serves the runs to ``aim``, within these limits on its size."""
        snapshots, steps = self._runs.snapshots, self._runs.steps
        if way.by_field:
            vectors, size = self._fields.principal(snapshots, aim, steps, shared=way.shared)
        else:
            vectors, size = snapshots.principal(aim, steps, [np.eye(snapshots.span.shape[1])[None]])
        size = min(max(size, least), most)
        vectors = vectors[:, : size + spare_for(size)]
        basis = self._orthonormal(vectors) if way.by_field else snapshots.span @ vectors
        size = min(size, basis.shape[1])
        return basis, Sizes(size, basis.shape[1] - size)

    def _orthonormal(self, block: Array) -> Array:
        metric, block = self._metric, np.asfortranarray(block)
        return orthonormal_extension(metric.comm, block[:, :0], block, metric.product, 1e-8)[0]
