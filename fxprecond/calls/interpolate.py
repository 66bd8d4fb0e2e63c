"""``fx.interpolate_inverse``."""

from contextlib import ExitStack

from fxprecond.algebra.collective import check_same, collective
from fxprecond.algebra.pool import FactorPool
from fxprecond.algebra.random_rows import Stream
from fxprecond.algebra.solver import Options
from fxprecond.base.errors import Error, check_count
from fxprecond.base.parameters import Points
from fxprecond.base.threads import blas_threads
from fxprecond.calls.problem import Problem, steady_problem_in
from fxprecond.inverse.interpolated import InterpolatedInverse
from fxprecond.inverse.residual_greedy import grow_by_residual
from fxprecond.inverse.span import Sketch, Span
from fxprecond.inverse.weight_rules import projection
from fxprecond.problem.full_problem import chosen_points, values_of


def interpolate_inverse(
    problem: Problem,
    points: Points | None = None,
    *,
    size: int | None = None,
    training: int | Points = 1000,
    sketch: str = "srht",
    columns: int = 64,
    side: str = "left",
    rows: int | None = 256,
    nonnegative: bool = False,
    max_condition: float | None = None,
    seed: int = 0,
    memory: float | str | None = None,
    ranks_per_factor: int | None = None,
    petsc_options: Options | None = None,
) -> InterpolatedInverse:
    """``P(ξ) = Σ_i λ_i(ξ) A(ξ_i)⁻¹``, with the weights that minimise ``‖I − P A(ξ)‖_F``.

    Each ``A(ξ_i)`` is factorized once. Use the result in a ``with`` block, or call its
    ``destroy``, to free the factorizations. Collective.

    Args:
        problem: From ``from_forms`` or ``from_matrices``.
        points: The interpolation points ξ_i.
        size: Add points to these, each where the residual is largest, until there are so many or
            P is exact at all training points. Without ``points``, the first training point starts.
        training: The candidates for those: a count of random points, or your own points.
        sketch: How the norm is estimated: ``"srht"``, ``"rademacher"`` or ``"hadamard"``.
            ``"exact"`` keeps n² numbers for each point and affine term, so suits small n only.
        columns: The sketch's columns K. The error in the weights falls as ``1/√K``.
        side: ``"left"`` takes K adjoint solves for each point. ``"right"``, the paper's, takes K
            solves for each point and affine term, and needs no adjoint.
        rows: The sketch's long side is compressed to this length. None leaves it at n, as the
            paper does, and keeps nK numbers for each point and affine term.
        nonnegative: Allow no negative weights. P is then invertible if A is positive definite.
        max_condition: Allow only weights that provably keep the condition number of P itself
            under this. A must be positive definite. It takes three eigenproblems for each point.
        seed: Seeds the sketch and the training points.
        memory: The budget over all ranks, in bytes or as in ``"4GB"``. Default: half the memory.
        ranks_per_factor: How many ranks share one factorization. Default: as few as fit it.
        petsc_options: A preconditioner in place of exact factors, such as ``{"pc_type": "gamg"}``.

    Warns:
        AccuracyWarning: If ``memory`` stopped the greedy short of ``size``.
    """
    own = steady_problem_in(problem)
    given = None if points is None else values_of(own, points)
    with collective(own.comm):
        semi_norm = Sketch(sketch, columns, side, rows, seed)
        rule = projection(nonnegative=nonnegative, max_condition=max_condition)
        count = _count(None if given is None else len(given), size)
    check_same(own.comm, "options", repr((semi_norm, count, nonnegative, max_condition)))
    candidates = chosen_points(own, "training", training, seed, Stream.TRAINING)
    first = candidates[:1] if given is None else given
    own.operator.coefficients(first if size is None else candidates)
    with blas_threads(), ExitStack() as on_failure:
        pool = FactorPool(
            own.operator,
            memory=memory,
            ranks_per_factor=ranks_per_factor,
            petsc_options=petsc_options,
        )
        on_failure.enter_context(pool)
        inverse = InterpolatedInverse(Span(own, pool, semi_norm), rule)
        inverse.span.add(first)
        grow_by_residual(inverse, candidates, count)
        inverse.current_weights()
        on_failure.pop_all()
    return inverse


def _count(given: int | None, size: int | None) -> int:
    """The number of interpolation points that was asked for."""
    if given == 0:
        raise Error("points is empty. Give at least one point, or leave it out and give size=.")
    if size is not None:
        return check_count("size", size, given or 1)
    if given is None:
        raise Error("Give the interpolation points as points=, or their number as size=.")
    return given
