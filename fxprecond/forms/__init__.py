"""A problem from UFL forms. No other package imports UFL or DOLFINx."""

# First, because older versions fail in obscure ways, some of them on import.
from fxprecond.forms import version  # noqa: F401  # isort: skip
from fxprecond.forms.build import from_forms
from fxprecond.forms.quantities.sensors import At
from fxprecond.forms.splitting.regions import Regions
from fxprecond.forms.unknowns.periodic import Periodic

__all__ = ["At", "Periodic", "Regions", "from_forms"]
