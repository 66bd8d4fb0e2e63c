"""``fx.paper.weak_greedy``: the paper's three feasible ways to a reduced basis."""

import time
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from fxprecond.algebra import blocks
from fxprecond.algebra.collective import check_same, collective, share_out
from fxprecond.algebra.norm import Norm
from fxprecond.algebra.pivoting import worst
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
from fxprecond.model.report import Step
from fxprecond.paper.classical import Classical
from fxprecond.paper.given_model import make_model, own_weights, report_of, span_for, terms_of
from fxprecond.problem.affine_problem import AffineProblem
from fxprecond.problem.basis import orthonormalize
from fxprecond.problem.full_problem import chosen_points
from fxprecond.steady.model.equations import ReducedSystem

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
    pool = FactorPool(
        own.operator, memory=memory, ranks_per_factor=ranks_per_factor, petsc_options=petsc_options
    )
    with blas_threads(), pool, Norm(own.product, own.space.numbering, pool) as norm:
        factors: Span | Classical = Classical(own, norm, minimal=False)
        if method != "standard":
            factors = Span(own, pool, semi_norm) if fixed is None else fixed
        terms = terms_of(factors, own.rhs.terms[:, :0], pool, seed)
        chosen, history, began, reason = list[int](), list[Step](), time.monotonic(), "max_size"

        def system() -> ReducedSystem:
            if isinstance(factors, Classical):
                return factors.system(terms)
            if inverse is not None:
                return terms.system(own_weights(inverse))
            return terms.system(replace(factors.fit, nonnegative=nonnegative))

        def model() -> ReducedModel:
            report = replace(report_of(factors, values[chosen]), reason=reason, history=(*history,))
            return make_model(own, system(), terms.basis, report)

        errors = _errors(own, system(), values)[0] if len(factors) else _load_norms(own, values)
        while terms.size < size:
            value = values[[index := worst(errors)]]
            solution = pool.solve(value, own.rhs.at(value), keep=method == "reuse")
            vectors, taken = orthonormalize(own, terms.basis, solution)
            terms.add_basis(vectors)
            if isinstance(factors, Span) and method == "reuse" and (taken or not len(factors)):
                factors.check_room(min(size, len(values)))
                factors.absorb()
                terms.add_factors(1)
            if not taken:
                reason = "round-off"
                break
            errors, shares = _errors(own, system(), values)
            chosen.append(index)
            seconds = time.monotonic() - began
            history.append(Step(terms.size, len(factors.values), float(shares.max()), seconds))
            if each is not None:
                latest = model()
                with collective(own.comm):
                    each(latest)
        return model()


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


def _errors(problem: AffineProblem, system: ReducedSystem, values: Array) -> Array:
    """The estimates, and the relative ones: ``(2, points)``."""

    def rows(mine: Array) -> Array:
        return np.vstack([np.column_stack([s.error, s.relative_error]) for s in system.solve(mine)])

    return share_out(problem.comm, rows, values).T


def _load_norms(problem: AffineProblem, values: Array) -> Array:
    """Algorithm 4 starts from ``u_0 = 0`` and ``P_0 = I``, which leaves ``‖b(ξ)‖_X``."""
    terms, phi = problem.rhs.terms, problem.rhs.coefficients(values)
    gram = blocks.inner(problem.comm, terms, blocks.multiply(problem.product, terms))
    return np.sqrt(abs(np.vecdot(phi, phi @ gram.T)))
