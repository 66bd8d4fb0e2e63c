"""A form on a reduced basis: exact terms up to degree two, and sums over a few points.

A *state* z holds the coefficients of the basis, and then those of the boundary values. Slot 0 is
the unknown; further slots are given states, such as a time loop's earlier ones. The *variables*
are the parameters, and any other scalars of the form.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from fxprecond.base.arrays import Array
from fxprecond.model.stacks import times
from fxprecond.nonlinear.model.program import Program

#: The entries of the largest array in one evaluation, which should stay in the cache.
_ROOM = 2**18
#: Under this many points at once, NumPy's calls cost more than the cache saves.
_LEAST_CHUNK = 16


@dataclass(frozen=True, eq=False)
class Rule:
    """``Σ_q Σ_t test[q, t] flux_t(q)``. Field k at point q is ``trial[q, k] @ z[slots[k]]``."""

    program: Program  # gives the fluxes, and then the tangents
    tangents: Array  # (count, 2): the flux and the field of each that is not zero
    slots: Array  # (fields,)
    trial: Array  # (points, fields, state)
    test: Array  # (points, fluxes, its rows), with the weights
    data: Array  # (data, points)
    row: int = 0  # the first of its rows in the form

    @cached_property
    def _fluxes(self) -> Program:
        return self.program.first(self.test.shape[1])

    @cached_property
    def _tables(self) -> tuple[Array, Array, Array, list[list[int]]]:
        points, fields, state = self.trial.shape
        trial = self.trial.transpose(1, 0, 2).reshape(fields * points, state)
        test = self.test.reshape(points * self.test.shape[1], self.test.shape[2])
        return trial, test.T, self.data[..., None], self.tangents.tolist()

    def pointwise(self, variables: Array, z: Array, others: Array | None, tangent: bool) -> list:
        """The program's results, each ``(points, states)`` or less."""
        trial, _, data, _ = self._tables
        points, count, _ = self.trial.shape
        fields = (trial @ z.T).reshape(count, points, len(z))
        if others is not None:
            for k in np.flatnonzero(self.slots):
                fields[k] = self.trial[:, k] @ others[:, self.slots[k] - 1].T
        return (self.program if tangent else self._fluxes)(variables.T, fields, data)

    def add_to(self, residual: Array, jacobian: Array | None, results: list) -> None:
        """Add the sums of ``pointwise``'s results."""
        (points, count, rows), (_, test, _, tangents) = self.test.shape, self._tables
        states, own = len(residual), slice(self.row, self.row + rows)
        fluxes = np.empty((points, count, states))
        for t in range(count):
            fluxes[:, t] = results[t]
        residual[:, own] += (test @ fluxes.reshape(-1, states)).T
        if jacobian is None or not tangents:
            return
        fields = self.trial.shape[1]
        slopes = np.zeros((points, fields, count, states))
        for (t, k), slope in zip(tangents, results[count:], strict=True):
            slopes[:, k, t] = slope
        pairs = slopes.reshape(points, fields, -1).mT
        images = pairs * self.trial if fields == 1 else pairs @ self.trial
        summed = test @ images.reshape(points * count, -1)
        jacobian[:, own] += summed.reshape(rows, states, -1).transpose(1, 0, 2)


@dataclass(frozen=True, eq=False)
class ReducedForm:
    """``Σ θ loads + Σ θ matrices z + Σ θ tensors(z, z) + Σ rules``, a vector of some rows."""

    coefficients: Program  # the θ of the loads, the matrices and the tensors, from the variables
    loads: Array  # (terms, rows)
    matrices: Array  # (terms, rows, state)
    tensors: Array  # (terms, first state, rows, second state); symmetric if they are one
    slots: Array  # (matrices and tensors, 2): the states that each takes, in ascending order
    rules: tuple[Rule, ...]

    @cached_property
    def chunk(self) -> int:
        """How many points to take at once."""
        _, rows, state = self.matrices.shape
        sizes = [rule.test.shape[0] * rule.test.shape[1] * state for rule in self.rules]
        return max(_ROOM // max(4 * rows * state, 1, *sizes), _LEAST_CHUNK)

    @cached_property
    def _own(self) -> tuple[Array, Array, Array, Array]:
        """The terms in the unknown alone, and the places of their θ."""
        _, rows, state = self.matrices.shape
        is_own = ~self.slots.any(axis=1)
        linear, quadratic = np.split(is_own, [len(self.matrices)])
        places = np.split(len(self.loads) + np.flatnonzero(is_own), [linear.sum()])
        matrices = self.matrices[linear].reshape(linear.sum(), rows * state)
        tensors = self.tensors[quadratic].reshape(quadratic.sum() * state, rows * state)
        return places[0], matrices, places[1], tensors

    @cached_property
    def _packed(self) -> tuple[Array, Array]:
        """The same terms for a residual alone: columns for a state, and for its ``_products``."""
        (_, rows, state), (linear, matrices, quadratic, tensors) = self.matrices.shape, self._own
        lags, first = np.arange(state // 2 + 1)[:, None], np.arange(state)
        pairs = tensors.reshape(len(quadratic), state, rows, state)[
            :, first, :, (first + lags) % state
        ]
        pairs *= np.where(2 * lags % state, 2, 1)[..., None, None]
        return (
            matrices.reshape(len(linear) * rows, state).T,
            pairs.reshape(len(lags) * state, len(quadratic) * rows),
        )

    def given(self, variables: Array, others: Array | None = None) -> "ReducedEquations":
        """At ``(points, variables)``, with the further states ``(points, slots − 1, state)``."""
        theta = self.coefficients.table((len(variables),), variables.T).T
        linear, _, quadratic, _ = self._own
        load, mixed = theta[:, : len(self.loads)] @ self.loads, None
        if others is not None:
            for k in np.flatnonzero(self.slots.any(axis=1)):
                (first, second), weight = self.slots[k], theta[:, len(self.loads) + k, None]
                if k < len(self.matrices):
                    load += weight * others[:, first - 1] @ self.matrices[k].T
                    continue
                tensor = self.tensors[k - len(self.matrices)]
                image = np.tensordot(weight * others[:, second - 1], tensor, (1, 2)).mT
                if first:
                    load += times(image, others[:, first - 1])
                else:
                    mixed = image if mixed is None else mixed + image
        parts = load, theta[:, linear], theta[:, quadratic], mixed
        return ReducedEquations(self, variables, others, *parts)

    def selected(self, rows: Array, columns: Array) -> Self:
        """The form of these rows, in ascending order, on these entries of the states."""

        def cut(rule: Rule) -> Rule:
            own = rows[(rows >= rule.row) & (rows < rule.row + rule.test.shape[2])] - rule.row
            trial, test = rule.trial.take(columns, 2), rule.test.take(own, 2)
            return replace(rule, trial=trial, test=test, row=int((rows < rule.row).sum()))

        return replace(
            self,
            loads=self.loads.take(rows, 1),
            matrices=self.matrices.take(rows, 1).take(columns, 2),
            tensors=self.tensors.take(columns, 1).take(rows, 2).take(columns, 3),
            rules=tuple(map(cut, self.rules)),
        )


@dataclass(eq=False, slots=True)
class ReducedEquations:
    """A form at some points, as a function of the unknown state alone."""

    form: ReducedForm
    variables: Array
    others: Array | None
    load: Array  # (points, rows)
    linear: Array  # (points, matrices in the unknown alone): their θ
    quadratic: Array  # likewise, of the tensors
    mixed: Array | None  # (points, rows, state): from tensors in the unknown and another state

    def __getitem__(self, some: Array) -> "ReducedEquations":
        parts = self.variables, self.others, self.load, self.linear, self.quadratic, self.mixed
        own: list[Any] = [None if part is None else part[some] for part in parts]
        return ReducedEquations(self.form, *own)

    def residual(self, z: Array) -> Array:
        """``(points, rows)``, at the states ``(points, state)``. No point gets a matrix."""
        (matrices, tensors), (count, rows) = self.form._packed, self.load.shape
        images = (z @ matrices).reshape(count, self.linear.shape[1], rows)
        residual = self.load + times(images.mT, self.linear)
        if tensors.size:
            images = (_products(z) @ tensors).reshape(count, self.quadratic.shape[1], rows)
            residual += times(images.mT, self.quadratic)
        if self.mixed is not None:
            residual += times(self.mixed, z)
        for rule in self.form.rules:
            rule.add_to(residual, None, rule.pointwise(self.variables, z, self.others, False))
        return residual

    def linearized(self, z: Array) -> tuple[Array, Array]:
        """The residual, and its Jacobian ``(points, rows, state)``."""
        (_, matrices, _, tensors), shape = self.form._own, (*self.load.shape, z.shape[1])
        jacobian = (self.linear @ matrices).reshape(shape)
        if self.mixed is not None:
            jacobian += self.mixed
        if self.quadratic.size:
            weighted = (self.quadratic[:, :, None] * z[:, None]).reshape(len(z), -1)
            jacobian += (half := (weighted @ tensors).reshape(shape))
        residual = self.load + times(jacobian, z)
        if self.quadratic.size:
            jacobian += half
        for rule in self.form.rules:
            rule.add_to(residual, jacobian, rule.pointwise(self.variables, z, self.others, True))
        return residual, jacobian


def _products(z: Array) -> Array:
    """``z[i] · z[(i + lag) % n]`` for lags up to n / 2: each pair once, and no gather."""
    (count, state), twice = z.shape, np.empty((2, *z.shape[::-1]))
    twice[:] = z.T
    shifted = np.ndarray((state // 2 + 1, state * count), float, twice, 0, twice.strides[1:])
    return (shifted * shifted[0]).reshape(len(shifted) * state, count).T
