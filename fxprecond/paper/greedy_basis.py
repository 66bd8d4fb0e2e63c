"""``fx.paper.weak_greedy``: the paper's three feasible ways to a reduced basis."""

import time
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import replace
from typing import Any

import numpy as np

from fxprecond.algebra import blocks
from fxprecond.algebra.collective import check_same, collective, share_out
from fxprecond.algebra.norm import Norm
from fxprecond.algebra.pivoting import greedy
from fxprecond.algebra.pool import FactorPool
from fxprecond.algebra.random_rows import Stream
from fxprecond.algebra.solver import Options
from fxprecond.base.arrays import Array
from fxprecond.base.errors import Error, check_choice, check_count
from fxprecond.base.parameters import Points
from fxprecond.base.threads import blas_threads
from fxprecond.calls.problem import Problem, steady_problem_in
from fxprecond.calls.reduced_model import ReducedModel
from fxprecond.inverse.interpolated import InterpolatedInverse
from fxprecond.inverse.span import Sketch, Span
from fxprecond.model.report import Report, Step
from fxprecond.paper.classical import DUAL_NORM_NOTE, PROBES, Classical
from fxprecond.paper.given_inverse import UNCHECKED_NOTE, own_weights, span_for
from fxprecond.paper.given_model import make_model
from fxprecond.problem.affine_problem import AffineProblem
from fxprecond.problem.basis import orthonormalize
from fxprecond.problem.full_problem import chosen_points
from fxprecond.steady.model.equations import ReducedSystem
from fxprecond.steady.offline.probes import Probes
from fxprecond.steady.offline.terms import ReducedTerms

_METHODS = ("reuse", "preconditioned", "standard")


def weak_greedy(
    problem: Problem,
    size: int,
    *,
    method: str = "reuse",
    inverse: InterpolatedInverse | None = None,
    nonnegative: bool = False,
    training: int | Points = 1000,
    sketch: str = "srht",
    columns: int = 64,
    seed: int = 0,
    memory: float | str | None = None,
    ranks_per_factor: int | None = None,
    petsc_options: Options | None = None,
    each: Callable[[ReducedModel], object] | None = None,
) -> ReducedModel:
    """Add ``u(ξ)`` to the basis where ``‖P(ξ) (b − A u_r)‖_X`` is largest, a point at a time.

    These are the paper's algorithms, for study. For a model to rely on, use ``fx.reduce``, which
    is quicker and checks its estimate. Collective.

    Args:
        problem: From ``from_forms`` or ``from_matrices``.
        size: The number r of basis vectors. It stops early if a snapshot adds only round-off.
        method: ``"reuse"`` is Algorithm 4: P is the Frobenius projection on the inverses at all
            the points so far. ``"preconditioned"`` holds P at ``inverse``. ``"standard"`` is the
            Galerkin projection with the dual norm of the residual: P = R⁻¹.
        inverse: For ``"preconditioned"``, the result of ``fx.interpolate_inverse``.
        nonnegative: For ``"reuse"``, allow no negative weights: the paper's Y_r^+.
        training: The candidates: a count of random points, or your own points.
        sketch: For ``"reuse"``, the sketch of the Frobenius norm, as in ``interpolate_inverse``.
        columns: Its columns K.
        seed: Seeds the training points, the sketch and the estimate's probes.
        memory: The budget over all ranks, in bytes or as in ``"4GB"``. Default: half the memory.
        ranks_per_factor: As in ``fx.reduce``.
        petsc_options: A preconditioner in place of exact factors, as in ``fx.reduce``.
        each: Called on every rank with the model of each size from 1 on.
    """
    own = steady_problem_in(problem)
    with collective(own.comm):
        _check(size, method, inverse, nonnegative, each)
        semi_norm = Sketch(sketch, columns, "left", 256, seed)
        fixed = None if inverse is None else span_for(own, inverse)
    check_same(own.comm, "options", repr((size, method, nonnegative, semi_norm)))
    values = chosen_points(own, "training", training, seed, Stream.TRAINING)
    solver: dict[str, Any] = {"ranks_per_factor": ranks_per_factor, "petsc_options": petsc_options}
    with blas_threads(), ExitStack() as stack:
        pool = stack.enter_context(FactorPool(own.operator, memory=memory, **solver))
        norm = stack.enter_context(Norm(own.product, own.space.numbering, like=pool))
        if method == "standard":
            classical = Classical(own, norm, minimal=False)
            terms = ReducedTerms(own, Probes.of(own, norm, seed, PROBES), classical.adjoints)
            terms.add_factors(1)
            run = _Run(own, pool, terms, lambda: classical.system(terms), values, None)
        elif inverse is not None and fixed is not None:
            terms, weights = (
                ReducedTerms(own, Probes.of(own, norm, seed, PROBES), fixed.adjoints),
                own_weights(inverse),
            )
            terms.add_factors(len(fixed))
            run = _Run(own, pool, terms, lambda: terms.system(weights), values, fixed)
        else:
            span = Span(own, pool, semi_norm)
            terms = ReducedTerms(own, Probes.of(own, norm, seed, PROBES), span.adjoints)

            def system() -> ReducedSystem:
                return terms.system(replace(span.fit, nonnegative=nonnegative))

            run = _Run(own, pool, terms, system, values, span)
        return run.until(size, each)


def _check(size: int, method: str, inverse: object, nonnegative: bool, each: object) -> None:
    check_count("size", size)
    check_choice("method", method, _METHODS)
    if (method == "preconditioned") != (inverse is not None):
        raise Error(
            "method='preconditioned' needs inverse=, the result of fx.interpolate_inverse, and "
            "the other methods take none."
        )
    if nonnegative not in (False, method == "reuse"):
        raise Error(
            "nonnegative is True or False, and only for method='reuse'. For a fixed "
            "preconditioner, give it to fx.interpolate_inverse."
        )
    if each is not None and not callable(each):
        raise Error("each must be a function that takes a model, such as models.append.")


class _Run:
    """One greedy. It keeps its factorizations if ``span`` is on its own ``pool``."""

    def __init__(
        self,
        problem: AffineProblem,
        pool: FactorPool,
        terms: ReducedTerms,
        system: Callable[[], ReducedSystem],
        training: Array,
        span: Span | None,
    ) -> None:
        self._problem, self._pool, self._terms, self._system = problem, pool, terms, system
        self._training, self._span = training, span
        self._chosen: list[int] = []
        self._history: list[Step] = []
        self._began = time.monotonic()
        self._stalled = False

    def until(self, size: int, each: Callable[[ReducedModel], object] | None) -> ReducedModel:
        for _ in greedy(self._score, lambda index: self._extend(index, size)):
            if self._stalled:
                return self._model("round-off")
            if each is not None and self._terms.size:
                model = self._model("max_size")
                with collective(self._problem.comm):
                    each(model)
            if self._terms.size == size:
                break
        return self._model("max_size")

    def _score(self) -> Array:
        if not self._terms.factors:
            return self._load_norms()
        system = self._system()

        def rows(mine: Array) -> Array:
            solved = system.solve(mine)
            return np.vstack([np.column_stack([s.error, s.relative_error]) for s in solved])

        errors, relative_errors = share_out(self._problem.comm, rows, self._training).T
        if self._terms.size > len(self._history):
            seconds, worst = time.monotonic() - self._began, float(relative_errors.max())
            self._history.append(Step(self._terms.size, len(self._points()), worst, seconds))
        return errors

    def _load_norms(self) -> Array:
        """Algorithm 4 starts from ``u_0 = 0`` and ``P_0 = I``, which leaves ``‖b(ξ)‖_X``."""
        problem, rhs = self._problem, self._problem.rhs
        gram = blocks.inner(problem.comm, rhs.terms, blocks.multiply(problem.product, rhs.terms))
        phi = rhs.coefficients(self._training)
        return np.sqrt(abs(np.vecdot(phi, phi @ gram.T)))

    def _extend(self, index: int, size: int) -> None:
        value, terms, span = self._training[index : index + 1], self._terms, self._span
        reuse = span is not None and span.pool is self._pool
        solution = self._pool.solve(value, self._problem.rhs.at(value), keep=reuse)
        vectors, taken = orthonormalize(self._problem, terms.basis, solution)
        self._stalled = not taken
        self._chosen += [index] * len(taken)
        terms.add_basis(vectors)
        if span is not None and reuse and (taken or not terms.factors):
            span.check_room(min(size, len(self._training)))
            span.absorb()
            terms.add_factors(1)

    def _points(self) -> Array:
        return self._training[:0] if self._span is None else self._span.values

    def _model(self, reason: str) -> ReducedModel:
        problem = self._problem
        report = Report(
            tol=0.0,
            reason=reason,
            history=tuple(self._history),
            snapshots=problem.parameters.to_points(self._training[self._chosen]),
            factors=problem.parameters.to_points(self._points()),
            notes=(*problem.notes, DUAL_NORM_NOTE if self._span is None else UNCHECKED_NOTE),
        )
        return make_model(problem, self._system(), self._terms.basis, report)
