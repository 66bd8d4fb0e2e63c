"""An affine problem from UFL forms. Only this and the kinds' own ``forms`` use DOLFINx."""

# First, because older versions fail in obscure ways, some of them on import.
from fxprecond.forms import version  # noqa: F401  # isort: skip
from fxprecond.forms.quantities.sensors import At
from fxprecond.forms.splitting.regions import Regions
from fxprecond.forms.unknowns.periodic import Periodic

__all__ = ["At", "Periodic", "Regions"]
