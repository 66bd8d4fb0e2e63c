"""An affine problem from UFL forms. Only this and the kinds' own ``forms`` use DOLFINx."""

import dolfinx

from fxprecond.base.versions import require

require("DOLFINx", dolfinx.__version__)

# ruff: noqa: E402
from fxprecond.forms.quantities.sensors import At
from fxprecond.forms.splitting.regions import Regions
from fxprecond.forms.unknowns.periodic import Periodic

__all__ = ["At", "Periodic", "Regions"]
