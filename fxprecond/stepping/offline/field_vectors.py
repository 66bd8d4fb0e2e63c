"""Principal vectors that each lie in one field."""

import numpy as np

from fxprecond.algebra import blocks
from fxprecond.base.arrays import Array
from fxprecond.forms.unknowns.dofs import Dofs
from fxprecond.forms.unknowns.product import fields_of
from fxprecond.nonlinear.problem.jacobians import Jacobians
from fxprecond.stepping.offline.snapshots import RunSnapshots
from fxprecond.stepping.problem.loop_problem import LoopProblem


class FieldVectors:
    """Every method is collective. The latest of the ``jacobians`` is the pinned one.

    Attributes:
        multipliers: The fields that their own equations lack, such as a pressure.
        twins: The fields in groups, each of which has one element.
    """

    def __init__(self, problem: LoopProblem, jacobians: Jacobians) -> None:
        self._problem, self._jacobians, constraints = (
            problem,
            jacobians,
            problem.residual.constraints,
        )
        elements, self._rows = zip(*_fields(problem.residual.dofs), strict=True)
        diagonal = np.zeros((problem.residual.dofs.owned, 2))
        diagonal[constraints.free, 0], diagonal[constraints.free, 1] = abs(jacobians.diagonal()), 1
        sums = np.array([diagonal[rows[rows >= 0]].sum(axis=0) for rows in self._rows])
        sizes, counts = blocks.total(problem.comm, sums).T
        self.multipliers = np.flatnonzero(sizes == 0).tolist()
        self.twins: list[list[int]] = []
        for field in np.argsort(-counts, kind="stable").tolist():  # the least constrained leads
            for group in self.twins:
                if elements[group[0]] == elements[field] and self._match(group[0], field):
                    group.append(field)
                    break
            else:
                self.twins.append([field])

    def __len__(self) -> int:
        return len(self._rows)

    def _match(self, first: int, second: int) -> bool:
        differ = ((self._rows[first] < 0) != (self._rows[second] < 0)).any()
        return not self._problem.comm.allreduce(int(differ))

    def _moved(self, block: Array, source: int, target: int) -> Array:
        """One field of some free unknowns, put in the place of another."""
        whole, owned = self._problem.residual.constraints.prolong(block), self._rows[source] >= 0
        found = np.zeros(whole.shape)
        found[self._rows[target][owned]] = whole[self._rows[source][owned]]
        return self._problem.free_part(found)

    def principal(
        self, snapshots: RunSnapshots, aim: float, steps: int, *, shared: bool
    ) -> tuple[Array, int]:
        """As the ``snapshots``' own, but as a block. If ``shared``, twins get the same vectors."""
        groups = self.twins if shared else [[field] for field in range(len(self))]
        spans, parts = zip(*(self._pooled(snapshots, group) for group in groups), strict=True)
        rotation, size = snapshots.principal(aim, steps, list(parts))
        owners = np.repeat(np.arange(len(groups)), [each.shape[1] for each in spans])
        count, columns = min(rotation.shape[1], 2 * size + 32), []
        for vector, place in zip(
            (np.hstack(spans) @ rotation[:, :count]).T, abs(rotation).argmax(axis=0), strict=False
        ):
            group = groups[owners[place]]
            own = [self._moved(vector[:, None], group[0], field) for field in group]
            pairs = zip(group, own, strict=True)
            columns.append([self._supremizer(q) for f, q in pairs if f in self.multipliers] + own)
        return np.hstack([x for own in columns for x in own]), sum(map(len, columns[:size]))

    def _pooled(self, snapshots: RunSnapshots, group: list[int]) -> tuple[Array, Array]:
        """Orthonormal vectors in a group's first field, and each field's coordinates in them."""
        problem, pieces = self._problem, []
        for field in group:
            own, moved = (self._moved(snapshots.span, field, to) for to in (field, group[0]))
            # The norm may weight the fields.
            there, here = (np.linalg.norm(problem.metric.norms(x)) for x in (own, moved))
            pieces.append(moved * there / (here or 1))
        block = np.asfortranarray(np.hstack(pieces))
        values, vectors = problem.comm.bcast(np.linalg.eigh(snapshots.inner(block, block)))
        roots, vectors = np.sqrt(values[values > 1e-12]), vectors[:, values > 1e-12]
        shape = len(group), snapshots.span.shape[1], len(roots)
        return block @ (vectors / roots), (vectors * roots).reshape(shape)

    def _supremizer(self, vector: Array) -> Array:
        """The other fields of ``J⁻ᵀ R q``, which as a test function sees q as the norm does."""
        found = self._jacobians.transposed(blocks.multiply(self._problem.metric.product, vector))
        return found - sum(self._moved(found, field, field) for field in self.multipliers)


def _fields(dofs: Dofs) -> list[tuple[object, Array]]:
    """Each field's element, and its owned dofs cell by cell, with -1 for a ghost."""
    found: list[tuple[object, Array]] = []
    for V, span in zip(dofs.spaces, dofs.slices, strict=True):
        for field, _ in fields_of(V):
            layout = field.dofmap
            rows = span.start + (layout.list[..., None] * layout.bs + np.arange(layout.bs)).ravel()
            found.append((field.ufl_element(), np.where(rows < span.stop, rows, -1)))
    return found
