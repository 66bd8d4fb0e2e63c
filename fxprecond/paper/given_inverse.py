"""A user's interpolated inverse as the preconditioner of a reduced model."""

from fxprecond.base.errors import Error
from fxprecond.inverse.interpolated import InterpolatedInverse, checked_inverse
from fxprecond.inverse.span import Span
from fxprecond.inverse.weight_rules import FreeWeights
from fxprecond.model.weights import Weights
from fxprecond.problem.affine_problem import AffineProblem

UNCHECKED_NOTE = (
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
