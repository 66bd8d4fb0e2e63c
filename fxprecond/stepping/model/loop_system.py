"""A reduced loop's equations, and its error estimate.

The answer is the loop on the first ``size`` vectors. The *finer* loop, on all vectors, carries its
own states along, so the *gap* between the two holds all that earlier steps have left. The finer
loop's own error, the *remainder*, is to the answer's as the defects are that the probes have seen
in the two so far.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from fxprecond.base.arrays import Array
from fxprecond.model.stacks import squares
from fxprecond.nonlinear.model.nonlinear_system import LEAST_LEFT, sensitivities
from fxprecond.nonlinear.model.reduced_form import ReducedForm
from fxprecond.stepping.model.broyden import ROUND_OFF
from fxprecond.stepping.model.scheme import Schedule
from fxprecond.stepping.model.stepper import LoopEquations, Stepper

#: The most that the remainder is taken to be, as a share of the answer's error. At 0.95, a few
#: runs of the stirred fluid were estimated at twice their errors.
MOST_LEFT = 0.8
#: The most and the fewest runs in a chunk, and the entries of their matrices, to stay in the cache.
_CHUNK, _ROOM = (16, 128), 2**18


class Trace(NamedTuple):
    """Runs at their kept steps: each array is ``(runs, kept, ...)``."""

    z: Array  # the solution's state; NaN from a failure on
    outputs: Array
    slopes: Array  # the change in each output for a unit error in a random direction
    defects: Array  # the sum of the squared defects so far
    local: Array  # the error that the step itself added
    peaks: Array  # the scale so far

    @property
    def scales(self) -> Array:
        """``(runs,)``."""
        return self.peaks[:, -1]


class LoopErrors(NamedTuple):
    """Likewise. They are infinite once either loop has failed."""

    field: Array
    gap: Array
    remainder: Array
    changes: Array  # the size of the outputs' change in the finer loop
    unknown: Array  # the typical size of their further errors, which ``spread`` multiplies


@dataclass(frozen=True, eq=False, kw_only=True)
class LoopSystem(LoopEquations):
    """The equations, with their outputs and all that the estimate needs."""

    outputs: ReducedForm
    output_names: tuple[str, ...]
    unseen: float  # the relative error of rules and solves, which both loops share
    spread: Array  # (outputs,)

    @cached_property
    def answer(self) -> Self:
        """The loop that answers."""
        return self.truncated(self.size, self.size)

    def truncated(self, size: int, vectors: int) -> Self:
        """The system on the first ``vectors``, of which ``size`` answer."""
        dropped = np.arange(vectors, self.vectors)
        rows = np.delete(np.arange(self.residual.loads.shape[1]), dropped)
        columns = np.delete(np.arange(len(self.gram)), dropped)
        return replace(
            self,
            residual=self.residual.selected(rows, columns),
            outputs=self.outputs.selected(np.arange(len(self.output_names)), columns),
            start=self.start.take(columns, 2),
            left=np.hstack([self.left, self.start[:, 0, dropped]]),
            gram=self.gram[np.ix_(columns, columns)],
            levels=self.levels[columns],
            size=size,
            vectors=vectors,
        )

    def chunks(self, count: int) -> list[slice]:
        """Of that many runs. There is at least one."""
        most = int(np.clip(_ROOM // len(self.gram) ** 2, *_CHUNK))
        length = -(-count // -(-count // most)) if count else 1
        return [slice(at, at + length) for at in range(0, max(count, 1), length)]

    def steps(self, schedule: Schedule) -> Iterator[tuple[int, Array, Stepper]]:
        """At the start and after each step: its number, its variables, and the runs."""
        stepper = Stepper(self, variables := schedule.variables(0))
        yield 0, variables, stepper
        for step in range(1, len(schedule.grid)):
            stepper.advance(variables := schedule.variables(step))
            yield step, variables, stepper

    def trace(self, schedule: Schedule, *, outputs: bool = True, slopes: bool = False) -> Trace:
        """The loop on all of this system's vectors, for one chunk of runs."""
        shape = len(schedule), len(schedule.kept)
        z, (defects, local, peaks) = np.empty((*shape, len(self.gram))), np.empty((3, *shape))
        table, changes = np.zeros((2, *shape, len(self.output_names) * outputs))
        places = {step: at for at, step in enumerate(schedule.kept.tolist())}
        total = np.zeros(len(schedule))
        with np.errstate(all="ignore"):
            for step, variables, now in self.steps(schedule):
                total = total + now.defect
                if (at := places.get(step)) is None:
                    continue
                z[:, at] = state = now.states[:, 0]
                peaks[:, at] = now.scales
                defects[:, at], local[:, at] = total, np.sqrt(now.defect) / now.gain
                if table.size and slopes:
                    given = self.outputs.given(variables, now.states[:, 1:])
                    table[:, at], jacobian = given.linearized(state)
                    jacobian = jacobian[..., : self.vectors]
                    changes[:, at] = sensitivities(table[:, at], jacobian, now.peaks[0])
                elif table.size:
                    table[:, at] = self.outputs.given(variables, now.states[:, 1:]).residual(state)
        table[np.isnan(z[..., 0])] = np.nan
        return Trace(z, table, changes, defects, local, peaks)

    def errors(self, answer: Trace, finer: Trace) -> LoopErrors:
        """From the traces of ``self.answer``, and of this system with its slopes."""
        size, fine = self.size, finer.z[..., : self.vectors]
        with np.errstate(all="ignore"):
            gap = squares(fine[..., :size] - answer.z[..., :size]) + squares(fine[..., size:])
            share = np.fmin(finer.defects / answer.defects, MOST_LEFT**2)
            rest = np.maximum(share / (1 - share) * gap, finer.local**2)
            noise = ROUND_OFF**2 * abs(np.vecdot(answer.z @ self.answer.gram, answer.z))
            field = gap + rest + noise
            unseen = (self.unseen * finer.peaks) ** 2
            unknown = finer.slopes * np.sqrt(rest + LEAST_LEFT**2 * field + unseen)[..., None]
            found = *np.sqrt([field, gap, rest]), abs(finer.outputs - answer.outputs), unknown
        return LoopErrors(*(np.where(np.isnan(each), np.inf, each) for each in found))
