"""Full runs, compressed as they go, so that their memory does not grow with the steps.

All runs share one orthonormal *span*. Of each run, only the triangular factor of its coordinates
is held, which has the same principal vectors, and its states at a few steps.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, cast

import numpy as np
import scipy.linalg

from fxprecond.algebra import blocks
from fxprecond.base.arrays import Array
from fxprecond.nonlinear.problem.metric import Metric
from fxprecond.problem.basis import orthonormalize

#: The steps that wait to be compressed together.
_WAITING = 24
#: The span keeps directions down to this share of the error that the model may have.
_DIGITS = 1e-3
#: The rounds in which states that the basis serves worst get more weight.
_ROUNDS = 4
#: A start of so few terms is put in the basis. On a small part in SI units, the H1 norm hardly sees
#: a uniform 293 K, and a welded sheet would start at 190 K.
_FEW_TERMS = 3


@dataclass(eq=False)
class Record:
    """One run. The last axis of each array is the span's."""

    point: Array
    factor: Array
    states: Array  # (the sampled steps, slots, span)
    starts: Array  # (slots, span)
    scale: float = 0.0
    is_exact: bool = True  # or else it comes from an earlier model
    is_taken: bool = True  # a check's runs count only once it has found a fault
    waiting: list[tuple[Array, bool]] = field(default_factory=list)


class RunSnapshots:
    """Every method is collective.

    Args:
        copies: The slots that have the solution's units.
        terms: Those of the start.

    Attributes:
        level: The relative error that the model may have.
    """

    def __init__(
        self, metric: Metric, rows: int, slots: int, copies: list[int], level: float, terms: int
    ) -> None:
        self._metric, self._slots, self._copies, self.level = metric, slots, copies, level
        self._holds_start = terms <= _FEW_TERMS
        self.span, self.records, self._most = np.empty((rows, 0)), list[Record](), 0

    def inner(self, left: Array, right: Array) -> Array:
        return blocks.inner(self._metric.comm, left, blocks.multiply(self._metric.product, right))

    def begin(self, point: Array, start: Array, *, is_exact: bool, is_taken: bool) -> Record:
        """A new run, from the free unknowns ``(rows, slots)`` of its start."""
        norms = self._metric.norms(start)
        self._extend(start / np.maximum(norms, 1e-300), 1e-3 * _DIGITS * self.level)
        empty = np.empty((0, self._slots, self.span.shape[1]))
        starts = self.inner(self.span, start).T
        record = Record(point, empty[:, 0], empty, starts, 0.0, is_exact, is_taken)
        self.records.append(record)
        return record

    def add(self, record: Record, states: Array, scale: float, *, is_sampled: bool) -> None:
        """One step's free unknowns ``(rows, slots)``, and the run's scale so far."""
        record.waiting.append((states if is_sampled else states[:, :1].copy(), is_sampled))
        record.scale = scale
        if len(record.waiting) == _WAITING:
            self.flush(record)

    def flush(self, record: Record) -> None:
        if not record.waiting:
            return
        block = np.column_stack([states[:, 0] for states, _ in record.waiting])
        noise = 1e-12 * self._metric.norms(block).max()
        self._extend(block, max(_DIGITS * self.level * record.scale, noise))
        rows = np.vstack([record.factor, self.inner(self.span, block).T])
        record.factor = np.linalg.qr(rows, "r") if len(rows) > rows.shape[1] > 0 else rows
        if sampled := [states for states, is_sampled in record.waiting if is_sampled]:
            found = self.inner(self.span, np.hstack(sampled)).T
            found = found.reshape(len(sampled), self._slots, self.span.shape[1])
            record.states = np.concatenate([record.states, found])
        record.waiting = []
        if self.span.shape[1] > self._most + 2 * _WAITING:
            self._compress()

    def _extend(self, block: Array, least: float) -> None:
        new, _ = orthonormalize(cast(Any, self._metric), self.span, np.asfortranarray(block))
        if new.shape[1]:
            left, values, _ = np.linalg.svd(self.inner(new, block), full_matrices=False)
            new = new @ self._metric.comm.bcast(left[:, values > least])
            self._change(lambda x: np.concatenate([x, np.zeros((*x.shape[:-1], new.shape[1]))], -1))
            self.span = np.hstack([self.span, new])

    def stand_in(self, vector: Array) -> None:
        """Where all free unknowns stay zero, any unit vector is the span."""
        self._change(lambda x: np.zeros((*x.shape[:-1], 1)))
        self.span, self.taken[0].factor = vector, np.full((1, 1), self.taken[0].scale or 1.0)

    def _change(self, coordinates: Callable[[Array], Array]) -> None:
        for each in self.records:
            each.factor, each.states, each.starts = (
                coordinates(x) for x in (each.factor, each.states, each.starts)
            )

    def _rows(self, records: list[Record]) -> tuple[Array, Array]:
        """Relative to their runs: the factors, and the single states that must be served."""
        factors, states = [], []
        for each in records:
            scale = max(each.scale, 1e-6 * max(other.scale for other in records), 1e-300)
            sizes = np.maximum(np.linalg.norm(each.starts, axis=1), 1e-300)
            if self._holds_start:
                sizes *= _DIGITS
            else:
                sizes[self._copies] = scale
            factors.append(each.factor / scale)
            states += [each.states[:, 0] / scale, each.starts / sizes[:, None]]
        return np.vstack(factors), np.vstack(states)

    def _compress(self) -> None:
        """Drop what not even the spare vectors will need."""
        rows = np.vstack(self._rows(self.records))
        _, values, right = np.linalg.svd(rows, full_matrices=False)
        count = min(
            (values > _DIGITS * self.level).sum(), 2 * (values > 0.1 * self.level).sum() + 16
        )
        rotation = self._metric.comm.bcast(right[:count].T)
        self._change(lambda x: x @ rotation)
        self.span, self._most = self.span @ rotation, rotation.shape[1]

    @property
    def taken(self) -> list[Record]:
        return [each for each in self.records if each.is_taken]

    def principal(self, aim: float, steps: int, parts: list[Array]) -> tuple[Array, int]:
        """A rotation of the span, and how many of its vectors leave errors under ``aim``.

        It is the POD of the runs, of that many ``steps`` each. The tolerance bounds the worst step,
        so states that stand out, such as the first few, get more weight. Each of the ``parts``,
        ``(fields, span, any)``, gives some fields' coordinates in vectors that they share. It is
        these that are rotated, and no two parts are mixed.
        """
        factors, states = self._rows(self.taken)
        factors = np.linalg.qr(factors, "r") * min(len(states) / len(self.taken) / steps, 1) ** 0.5
        most, weights, found = max(map(len, parts)), np.full(len(states), 0.3), []
        turned = np.dstack(
            [np.pad(states @ x, ((0, most - len(x)), (0, 0), (0, 0))) for x in parts]
        )
        for _ in range(_ROUNDS):
            rows = np.vstack([factors, weights[:, None] * states])
            pieces = [np.linalg.svd(np.vstack(rows @ part), full_matrices=False) for part in parts]
            values = np.concatenate([each.S for each in pieces])
            count = (values > max(0.1 * _DIGITS * self.level, 1e-14 * values.max())).sum()
            right = scipy.linalg.block_diag(*(each.Vh for each in pieces))
            right = right[np.argsort(-values, kind="stable")[:count]]
            tails = np.sqrt(((turned @ right[::-1].T) ** 2).sum(axis=0).cumsum(axis=1))[:, ::-1]
            size = int((tails.max(axis=0, initial=0) > aim).sum())
            # A sign that round-off, and so the number of ranks, has no say in.
            signs = np.where(right @ np.cos(np.arange(right.shape[1])) < 0, -1, 1)
            found.append((right.T * signs, size))
            if size < 2:
                break
            worst = tails[:, size - 1 - size // 8]
            weights *= 1 + 2 * (worst / worst.max()) ** 2
        return self._metric.comm.bcast(min(found, key=lambda each: each[1]))
