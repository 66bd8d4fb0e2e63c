"""A form on a basis: its exact terms, and for the rest a few points with positive weights.

The weights are fitted to the error that they cause in the *solution*, ``J⁻¹ (r − r_rule)``, at
sample states. This is empirical quadrature, as Yano and Patera have it, by least squares.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from fxprecond.algebra.collective import collective
from fxprecond.base.arrays import Array
from fxprecond.base.errors import Error
from fxprecond.model.stacks import solve_stack, times
from fxprecond.nonlinear.forms.integrand import Integrand
from fxprecond.nonlinear.forms.residual import Residual
from fxprecond.nonlinear.forms.sampler import with_ghosts
from fxprecond.nonlinear.model.nonlinear_system import gains
from fxprecond.nonlinear.model.reduced_form import ReducedForm, Rule
from fxprecond.nonlinear.offline.cancellation import with_cancelling_terms
from fxprecond.nonlinear.offline.candidates import Candidates, Samples, at_points, joined, survey
from fxprecond.nonlinear.offline.exact_terms import exact_form
from fxprecond.nonlinear.offline.nonnegative import few_nonnegative

#: The points of each integral that a rule may take: at least, and for each entry of a state. If
#: that fails, this many times as many.
_CANDIDATES, _FOR_EACH, _AGAIN = 3000, 130, 5
#: For each entry of a state, the points that give a Jacobian good enough to weigh errors.
_ESTIMATING = 25
#: A rule that misses its goal by more than this factor has had too few candidates.
_MISSED = 2.0

#: From some rows of a form ``(samples, rows)``, their Jacobian and their places: matrices
#: ``(samples, any, rows)`` under which an error in those rows may have the length 1.
type Weigh = Callable[[Array, Array, slice], Array]


def solution_errors(goals: Array, size: int, vectors: int) -> Weigh:
    """For a residual: each sample's solution may move by its goal, and so may its remainder."""

    def weigh(_: Array, jacobian: Array, __: slice) -> Array:
        rows = np.eye(jacobian.shape[1])
        moved = solve_stack(
            jacobian[:, :vectors, :vectors], np.tile(rows[:vectors], (len(goals), 1, 1))
        )
        left = rows[vectors:] - jacobian[:, vectors:, :vectors] @ moved
        if len(rows) > vectors:
            left /= gains(jacobian, size, vectors)[:, None, None]
        return np.concatenate([moved, left], axis=1) / goals[:, None, None]

    return weigh


class Projector:
    """Projects a ``residual``, or with ``outputs`` its outputs. Every method is collective.

    Attributes:
        missed: The factor by which the last rules missed their goals: 1 or less if they met them.
    """

    def __init__(self, residual: Residual, *, outputs: bool = False) -> None:
        self._residual, self._comm = residual, residual.comm
        self._integrands = residual.output_integrands if outputs else residual.integrands
        self._is_settled, self.missed = False, 0.0

    def form(self, trial: Array, test: Array | None, samples: Samples, weigh: Weigh) -> ReducedForm:
        """For blocks on the owned dofs. Outputs have no ``test``."""
        residual, dofs = self._residual, self._residual.dofs
        trials, tests = with_ghosts(dofs, trial), None if test is None else with_ghosts(dofs, test)
        rows = len(residual.output_names) if test is None else test.shape[1]
        with np.errstate(all="ignore"):
            if not self._is_settled:
                few = samples.taken(slice(None, None, -(-len(samples.states) // 8)))
                self._integrands = [
                    with_cancelling_terms(x, dofs, trials, few) for x in self._integrands
                ]
                self._is_settled = True
            form = exact_form(self._comm, residual.steps, self._integrands, trials, tests, rows)
            if not all(np.isfinite(x).all() for x in (form.loads, form.matrices, form.tensors)):
                raise Error("A form holds NaN or infinity at some points. Check the data in it.")
            rules: list[Rule] = []
            groups: dict[range, list[Integrand]] = {}
            for each in self._integrands:
                if each.pointwise is not None and each.is_whole:
                    own = self._comm.allgather(
                        [rule for _, rule in each.pointwise.rules(trials, tests)]
                    )
                    rules.append(joined([rule for some in own for rule in some]))
                elif each.pointwise is not None:
                    groups.setdefault(each.rows or range(rows), []).append(each)
            self.missed = 0.0
            for span, group in groups.items():
                fit = _Fit(form, slice(span.start, span.stop), samples, weigh)
                first = max(_CANDIDATES, _FOR_EACH * trial.shape[1])
                for count in (first, _AGAIN * first):
                    found = [
                        survey(self._comm, x.pointwise, trials, tests, samples, count)
                        for x in group
                        if x.pointwise
                    ]
                    pools = [pool for _, pool in found if pool is not None]
                    result: tuple[list[Rule], float] = [], 0.0
                    with collective(self._comm):
                        if pools and self._comm.rank == 0:
                            result = fit.rules(pools, np.asarray(sum(x for x, _ in found)))
                    fitted, missed = self._comm.bcast(result)
                    if missed <= _MISSED or all(len(pool.parts) < count for pool in pools):
                        break
                rules, self.missed = rules + fitted, max(self.missed, missed)
        return replace(form, rules=tuple(rules))


class _Fit:
    """The ``Contributions`` of candidate points to some ``rows`` of a form, weighed."""

    def __init__(self, exact: ReducedForm, rows: slice, samples: Samples, weigh: Weigh) -> None:
        self._exact, self._rows, self._samples, self._weigh = exact, rows, samples, weigh

    def _matrices(self, pools: Sequence[Candidates]) -> Array:
        samples, count = self._samples, _ESTIMATING * self._samples.states.shape[2]
        rough = replace(self._exact, rules=tuple(pool.estimator(count) for pool in pools))
        pieces = []
        for at in range(0, len(samples.states), rough.chunk):
            own = samples.taken(slice(at, at + rough.chunk))
            z = own.states[:, 0] if own.solutions is None else own.solutions
            pieces.append(rough.given(own.variables, own.others).linearized(z))
        values, jacobian = (np.concatenate(x)[:, self._rows] for x in zip(*pieces, strict=True))
        return self._weigh(values, jacobian, self._rows)

    def rules(self, pools: Sequence[Candidates], sums: Array) -> tuple[list[Rule], float]:
        """Rules whose sums are close to these, and the factor by which they miss the goal."""
        matrices = self._matrices(pools)
        target = times(matrices, sums)
        valid = np.flatnonzero(np.isfinite(target).all(axis=1))
        if not len(valid):
            return [
                pool.estimator(_ESTIMATING * self._samples.states.shape[2]) for pool in pools
            ], np.inf
        self._weights, self._tests = matrices[valid], [pool.rule.test for pool in pools]
        self._fluxes = [self._samples.taken(valid).fluxes(pool.rule) for pool in pools]
        self._starts = np.cumsum([0, *map(len, self._tests)])
        target = target[valid]
        chosen, weights, missed = few_nonnegative(self, target)
        which = self._starts.searchsorted(chosen, "right") - 1
        return [
            at_points(pool.rule, chosen[which == k] - self._starts[k], weights[which == k])
            for k, pool in enumerate(pools)
            if k in which
        ], missed

    def transposed(self, vector: Array) -> Array:
        pulled = times(self._weights.mT, vector)
        # By the fluxes first: (points · fluxes, samples) @ (samples, rows).
        return np.concatenate(
            [
                np.vecdot(
                    (flux.reshape(-1, len(pulled)) @ pulled).reshape(len(test), -1),
                    test.reshape(len(test), -1),
                )
                for flux, test in zip(self._fluxes, self._tests, strict=True)
            ]
        )

    def columns(self, some: Array) -> Array:
        if len(self._tests) == 1 and self._tests[0].shape[1] == 1:  # one flux is a mere factor
            samples, count, rows = self._weights.shape
            weighed = self._tests[0][some, 0] @ self._weights.reshape(-1, rows).T
            weighed = weighed.reshape(len(some), samples, count) * self._fluxes[0][some].mT
            return weighed.reshape(len(some), -1)
        sums = np.empty((len(some), *self._weights.shape[::2]))
        for flux, test, start in zip(self._fluxes, self._tests, self._starts, strict=False):
            mine = (some >= start) & (some < start + len(test))
            sums[mine] = flux[some[mine] - start].mT @ test[some[mine] - start]
        return (
            (sums.transpose(1, 0, 2) @ self._weights.mT).transpose(1, 0, 2).reshape(len(some), -1)
        )
