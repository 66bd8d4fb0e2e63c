"""A model from a system and a basis that no ``fx.reduce`` has built, and its P."""

import numpy as np

from fxprecond.algebra.pool import FactorPool
from fxprecond.base.arrays import Array
from fxprecond.base.errors import Error
from fxprecond.calls.reduced_model import ReducedModel
from fxprecond.inverse.interpolated import InterpolatedInverse, checked_inverse
from fxprecond.inverse.span import Span
from fxprecond.inverse.weight_rules import FreeWeights
from fxprecond.model.contents import Contents, GreedyState
from fxprecond.model.report import Report
from fxprecond.model.weights import Weights
from fxprecond.paper.classical import Classical
from fxprecond.problem.affine_problem import AffineProblem
from fxprecond.steady.model.equations import ReducedSystem
from fxprecond.steady.model.steady_model import SteadyModel
from fxprecond.steady.offline.probes import Probes
from fxprecond.steady.offline.terms import ReducedTerms

#: These models have no spare vectors, so their whole estimate rests on the probes.
_PROBES = 48
_DUAL_NORM = (
    "The estimate is the dual norm of the residual. It does not track the error: it scales with "
    "the operator, and can be far too large or too small. The outputs have no estimate."
)
_UNCHECKED = (
    "The estimate has not been checked against full solves, and with few factorizations it can "
    "be far too small. Use fx.validate."
)


def span_for(problem: AffineProblem, inverse: InterpolatedInverse) -> Span:
    """The inverse's factors, if they are alive and of this problem."""
    span = checked_inverse(inverse).span
    if span.problem is not problem:
        raise Error("The inverse belongs to another problem. Interpolate the inverse of this one.")
    span.check_alive()
    return span


def own_weights(inverse: InterpolatedInverse) -> Weights:
    """The inverse's weights. Free ones take the form that is quick, and that a file can hold."""
    weights = inverse.current_weights()
    return weights.fit if isinstance(weights, FreeWeights) else weights


def terms_of(factors: Span | Classical, basis: Array, like: FactorPool, seed: int) -> ReducedTerms:
    """Collective."""
    problem = factors.problem
    terms = ReducedTerms(problem, Probes.of(problem, like, seed, _PROBES), factors.adjoints)
    terms.add_basis(basis)
    terms.add_factors(len(factors))
    return terms


def report_of(factors: Span | Classical, snapshots: Array) -> Report:
    problem, is_span = factors.problem, isinstance(factors, Span)
    return Report(
        tol=0.0,
        reason="given",
        history=(),
        snapshots=problem.parameters.to_points(snapshots),
        factors=problem.parameters.to_points(factors.values),
        notes=(*problem.notes, _UNCHECKED if is_span else _DUAL_NORM),
    )


def make_model(
    problem: AffineProblem, system: ReducedSystem, basis: Array, report: Report
) -> ReducedModel:
    """``basis`` is this rank's rows. Collective."""
    snapshots = problem.parameters.to_values(report.snapshots)[0]
    contents = Contents(
        report=report,
        state=GreedyState(extra=snapshots[:0]),
        coordinates=problem.parameters,
        snapshots=snapshots,
        unknowns=problem.size,
        fingerprint=problem.fingerprint(),
        basis=basis.copy(order="F"),
        link=problem,
    )
    return ReducedModel(SteadyModel(contents, system, np.zeros(len(system.outputs))))
