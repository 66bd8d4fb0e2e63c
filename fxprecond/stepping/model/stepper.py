"""A batch of reduced loops, a step at a time."""

from dataclasses import dataclass

import numpy as np

from fxprecond.base.arrays import Array
from fxprecond.base.expressions import Coefficients
from fxprecond.model.stacks import solve_stack, squares, times
from fxprecond.nonlinear.model.newton import newton
from fxprecond.nonlinear.model.nonlinear_system import gains
from fxprecond.nonlinear.model.reduced_form import ReducedEquations, ReducedForm
from fxprecond.stepping.model.broyden import LEAST, ROUND_OFF, broyden
from fxprecond.stepping.model.scheme import Scheme

#: A new inverse costs about as much as this many corrections. It is made once so many have been
#: spent beyond the least.
REFRESH = 12
#: A step that departs from its guess by less than this share of the run's scale counts as this.
STILL = 1e-5


@dataclass(frozen=True, eq=False, kw_only=True)
class LoopEquations:
    """A state is the coefficients, then γ, then those of the start's own boundary values."""

    scheme: Scheme
    lift: Coefficients  # γ, of the variables
    residual: ReducedForm  # a row for each vector, and then one for each probe
    shares: Coefficients  # of the start's terms
    start: Array  # (terms, slots, state)
    left: Array  # (terms, any): ‖shares @ left‖ is what the basis misses of the first solution
    gram: Array  # (state, state): the norm's matrix
    levels: Array  # (state, constants): the constant parts, in orthonormal functions
    size: int
    vectors: int
    accuracy: float  # of each step's solve
    ceiling: float  # a run whose norm passes this has diverged


class Stepper:
    """The first axis is the runs. A run that has failed holds NaN from then on.

    Attributes:
        states: ``(runs, slots, state)``, as the last step's equations had them.
        defect: The squared error that the last step added, as the probes sketch it.
        gain: The factor by which the probes misjudge a length.
        peaks: The greatest ``‖u‖²`` so far, and the greatest ``‖u − offset‖²``.
        scales: The root of the lesser.
    """

    def __init__(self, system: LoopEquations, variables: Array) -> None:
        self._system, count, rows = system, len(variables), system.residual.loads.shape[1]
        theta = system.shares.unchecked(variables)
        self.states = np.tensordot(theta, system.start, 1)
        self.defect, self.gain = squares(theta @ system.left), np.ones(count)
        self._next, self._before, self._steps = self.states[:, 1:], self.states[:, 0], 0
        #: Gives the correction, and then what the probes see once it is made.
        self._inverse, self._debt = np.zeros((count, rows, rows)), np.full(count, REFRESH)
        self._offset, self.peaks = self.states[:, 0] @ system.levels, np.zeros((2, count))
        self._measure(self.states[:, 0])

    def _measure(self, z: Array) -> None:
        system, offset = self._system, self._offset
        self._norms = abs(np.vecdot(z @ system.gram, z))
        z[~(self._norms <= system.ceiling**2)] = np.nan
        varying = self._norms + np.vecdot(offset - 2 * z @ system.levels, offset)
        self._alive = np.flatnonzero(self._norms <= system.ceiling**2)
        # A difference of squares is no more exact than this.
        found = np.array([self._norms, np.maximum(varying, 1e-14 * self._norms)])
        self.peaks[:, self._alive] = np.maximum(self.peaks, found)[:, self._alive]
        self.scales = np.sqrt(self.peaks.min(axis=0))

    def advance(self, variables: Array) -> None:
        """To the end of the next step, where the variables have these values."""
        system, last, size = self._system, self.states[:, 0], self._system.vectors
        z, gamma = np.zeros(last.shape), system.lift.unchecked(variables)
        z[:, size : size + gamma.shape[1]] = gamma
        # The start need not meet the equations, so no guess is extrapolated from it.
        guess = 2 * last - self._before if self._steps > 1 else last
        # New boundary values alone would make a spike, which the nearest state smooths out.
        z[:, :size] = guess[:, :size] + (guess - z)[:, size:] @ system.gram[size:, :size]
        if len(self._alive):
            self._solve(system.residual.given(variables, self._next), z, last)
        self._measure(z)
        self.states = np.concatenate([z[:, None], self._next], axis=1)
        self._next = system.scheme.mixing(variables) @ self.states
        self._before, self._steps = last, self._steps + 1

    def _solve(self, equations: ReducedEquations, z: Array, last: Array) -> None:
        """In place of the guess ``z``."""
        system, alive, size = self._system, self._alive, self._system.vectors
        if len(stale := alive[self._debt[alive] >= REFRESH]):
            own = equations if len(stale) == len(z) else equations[stale]
            self._invert(stale, own.linearized(z[stale])[1])

        def correction(unknowns: Array, some: Array) -> Array:
            state = np.concatenate([unknowns, z[some, size:]], axis=1)
            if len(some) == len(z):
                found = times(self._inverse, equations.residual(state))
            else:
                found = times(self._inverse[some], equations[some].residual(state))
            self.defect[some] = squares(found[:, size:])
            return found[:, :size]

        floors = (STILL * system.accuracy * self.scales) ** 2 + ROUND_OFF**2 * self._norms
        z[:, :size], counts = broyden(
            correction, z[:, :size], alive, system.accuracy, floors, self.scales
        )
        self._debt += np.maximum(counts - LEAST, 0)
        if len(hard := alive[counts[alive] == 0]):
            z[hard, :size] = start = last[hard, :size]

            def allowed(ahead: Array, some: Array) -> Array:
                change = squares(ahead[:, :size] - start[some])
                return 1e4 * floors[hard[some]] + (0.1 * system.accuracy) ** 2 * change

            found = newton(equations[hard], z[hard], size, allowed)
            z[hard], self.defect[hard] = found.z, squares(found.residual[:, size:])
            self._debt[hard] = REFRESH

    def _invert(self, some: Array, jacobian: Array) -> None:
        size, rows = self._system.vectors, jacobian.shape[1]
        inverse = np.tile(np.eye(rows), (len(some), 1, 1))
        square = solve_stack(jacobian[:, :size, :size], inverse[:, :size, :size])
        inverse[:, :size, :size], inverse[:, size:, :size] = (
            square,
            -jacobian[:, size:, :size] @ square,
        )
        self._inverse[some], self._debt[some] = inverse, 0
        self.gain[some] = gains(jacobian, self._system.size, size)
