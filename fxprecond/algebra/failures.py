"""The ways in which a solve at one point fails. The pool adds the point and the mend."""

from fxprecond.base.errors import Error


class SingularError(Error):
    """A matrix has no inverse in floating-point arithmetic."""


class UnsolvedError(SingularError):
    """An inexact solver failed: it is too weak for the matrix, or else that is singular."""


class NotNullError(Error):
    """A vector that was declared to be in the null space is not."""


class UnbalancedError(Error):
    """A load has a part that a singular matrix cannot produce."""


def explained(cause: Error, point: str, solver: str, declared: bool) -> Error:
    """``cause`` as the user should read it.

    Args:
        cause: What a solver raised.
        point: The point, in words.
        solver: A sentence on how to mend an inexact solver.
        declared: Whether the operator has a declared null space.
    """
    free = (
        "Look for a vector that nullspace= leaves out."
        if declared
        else "Give any constant, pressure or rigid motion that is meant to be free as nullspace=."
    )
    messages = {
        SingularError: f"The operator is singular at {point}: {cause}. Look for a missing boundary "
        f"condition, a coefficient that vanishes, or a resonance at that point. {free}",
        UnsolvedError: f"The iterative solver failed at {point}: {cause}. {solver} If no solver "
        f"succeeds there, the operator may have no inverse. {free}",
        NotNullError: f"nullspace= is not in the operator's null space at {point}: {cause}. Leave "
        "out any vector that a boundary condition or a term of the operator resists, and give the "
        "others to full precision.",
        UnbalancedError: f"The problem has no solution at {point}: {cause}. With nullspace=, the "
        "sources and fluxes, or the forces and moments, must sum to zero. Subtract the load's "
        "mean, or raise its quadrature degree if it balances only in exact arithmetic.",
    }
    return type(cause)(messages.get(type(cause), str(cause)))
