"""A problem from UFL forms. No other package imports UFL or DOLFINx."""

from fxprecond.problem.forms.build import from_forms
from fxprecond.problem.forms.unknowns.periodic import Periodic

__all__ = ["Periodic", "from_forms"]
