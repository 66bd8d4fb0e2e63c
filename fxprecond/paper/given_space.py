"""``fx.paper.project``: four projections on a given space, and the choice of points by δ."""

from collections.abc import Sequence
from contextlib import ExitStack
from functools import partial
from typing import Any

import numpy as np

from fxprecond.algebra.collective import check_same, collective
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
from fxprecond.paper.classical import Classical
from fxprecond.paper.given_model import own_weights, report_of, span_for, terms_of
from fxprecond.paper.projection import (
    WEIGHTS,
    PetrovGalerkin,
    Projection,
    check_weights,
    least_squares_weights,
)
from fxprecond.paper.proximality import Proximality
from fxprecond.paper.reduced_space import Basis, given_space
from fxprecond.problem.full_problem import chosen_points

_METHODS = ("preconditioned", "galerkin", "minimal-residual", "best")
#: Under this δ, the projection's error is the best one to twelve digits.
_EXACT = 1e-6


def project(
    problem: Problem,
    basis: Basis | ReducedModel | Sequence[Any],
    *,
    method: str = "preconditioned",
    size: int | None = None,
    inverse: InterpolatedInverse | None = None,
    weights: str = "fitted",
    nonnegative: bool = False,
    training: int | Points = 1000,
    sketch: str = "srht",
    columns: int = 64,
    seed: int = 0,
    memory: float | str | None = None,
    ranks_per_factor: int | None = None,
    petsc_options: Options | None = None,
) -> Projection:
    """Find ``u_r = U a`` in a given space from ``Uᴴ R P(ξ) (b(ξ) − A(ξ) U a) = 0``. Collective.

    Args:
        problem: From ``from_forms`` or ``from_matrices``.
        basis: From ``Snapshots``; or a reduced model, or a list of fields like ``problem.solve``'s.
        method: P is the interpolated inverse for ``"preconditioned"``, R⁻¹ for ``"galerkin"``,
            ``R⁻¹ Aᴴ R⁻¹`` for ``"minimal-residual"``, and A⁻¹ itself for ``"best"``.
        size: Choose this many interpolation points, each where δ is largest, starting from the
            Galerkin projection. It stops early if δ is round-off at all training points.
        inverse: In place of ``size``, use the points and factors of this interpolated inverse.
        weights: ``"fitted"`` minimises a bound on δ for this space, and is the best choice.
            ``"frobenius"`` minimises ``‖I − P A‖_F``, as the paper does. ``"inverse"`` takes the
            weights of ``inverse`` as they are.
        nonnegative: Allow no negative weights: the paper's Y_m^+.
        training: The candidates for ``size``: a count of random points, or your own points.
        sketch: With ``size``, the sketch of the Frobenius norm, as in ``fx.interpolate_inverse``.
        columns: Its columns K.
        seed: Seeds the training points, the sketch and the estimate's probes.
        memory: The budget over all ranks, in bytes or as in ``"4GB"``. Default: half the memory.
        ranks_per_factor: As in ``fx.reduce``.
        petsc_options: A preconditioner in place of exact factors, as in ``fx.reduce``.
    """
    own = steady_problem_in(problem)
    with collective(own.comm):
        _check(method, size, inverse, weights, nonnegative)
        semi_norm = Sketch(sketch, columns, "left", 256, seed)
        span = None if inverse is None else span_for(own, inverse)
    check_same(own.comm, "options", repr((method, size, weights, nonnegative, semi_norm)))
    with blas_threads(), ExitStack() as stack:
        block, snapshots = given_space(own, basis)
        if method == "best":
            solve = partial(own.solve, petsc_options=petsc_options)
            return Projection(own, block, method, solve)
        pool = FactorPool(
            own.operator,
            memory=memory,
            ranks_per_factor=ranks_per_factor,
            petsc_options=petsc_options,
        )
        stack.enter_context(pool)
        like = pool if span is None else span.pool
        norm = stack.enter_context(Norm(own.product, own.space.numbering, like))
        classical = Classical(own, norm, minimal=method == "minimal-residual")
        proximality = Proximality(own, block, like)
        if method != "preconditioned":
            proximality.add_factors(classical.testing_adjoints, len(classical))
            system = classical.system(terms_of(classical, block, like, seed))
            equations = PetrovGalerkin(system, proximality, report_of(classical, snapshots))
            return Projection(own, block, method, equations)
        if span is None:
            span = Span(own, pool, semi_norm)
            values = chosen_points(own, "training", training, seed, Stream.TRAINING)
            _grow_by_delta(span, classical, proximality, values, size or 0, weights, nonnegative)
        else:
            proximality.add_factors(span.adjoints, len(span))
        if inverse is not None and weights == "inverse":
            rule = own_weights(inverse)
        else:
            rule = least_squares_weights(proximality, span.fit, len(span), weights, nonnegative)
        system = terms_of(span, block, like, seed).system(rule)
    equations = PetrovGalerkin(system, proximality, report_of(span, snapshots), span.fit)
    return Projection(own, block, method, equations)


def _check(method: str, size: int | None, inverse: object, weights: str, nonnegative: bool) -> None:
    check_choice("method", method, _METHODS)
    check_weights(weights, nonnegative, (*WEIGHTS, "inverse"))
    if method != "preconditioned":
        if size is not None or inverse is not None or weights != "fitted" or nonnegative:
            raise Error(
                f"method={method!r} has no interpolated inverse. Leave out size, inverse, weights "
                "and nonnegative; for a smaller space, truncate the basis."
            )
    elif (size is None) == (inverse is None):
        raise Error(
            "Give either size=, the number of interpolation points to choose, or inverse=, the "
            "result of fx.interpolate_inverse."
        )
    elif weights == "inverse" and (inverse is None or nonnegative):
        raise Error(
            "weights='inverse' takes the weights of inverse= as they are. Give inverse=, and "
            "leave nonnegative to fx.interpolate_inverse."
        )
    if size is not None:
        check_count("size", size)


def _grow_by_delta(
    span: Span,
    galerkin: Classical,
    proximality: Proximality,
    training: Array,
    size: int,
    kind: str,
    nonnegative: bool,
) -> None:
    """Factorize where δ is largest, from ``P_0 = R⁻¹`` on."""
    size = min(size, len(training))
    proximality.check_room(size)
    first = Proximality(span.problem, proximality.basis, span.pool)
    first.add_factors(galerkin.adjoints, 1)
    tangents = first.tangents(galerkin.weights, 1, training, only_worst=True)
    while not len(span) or tangents.max() > _EXACT:
        span.add(training[[index := worst(tangents)]])
        span.check_room(size)
        proximality.add_factors(span.adjoints, 1)
        if len(span) == size:
            return
        # An inexact P_i can leave δ largest at its own point, where another would not help.
        training = np.delete(training, index, axis=0)
        weights = least_squares_weights(proximality, span.fit, len(span), kind, nonnegative)
        tangents = proximality.tangents(weights, len(span), training, only_worst=True)
