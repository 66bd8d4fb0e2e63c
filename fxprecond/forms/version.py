"""The check, on import, that DOLFINx is new enough."""

import re

import dolfinx

from fxprecond.base.errors import Error

if tuple(map(int, re.findall(r"\d+", dolfinx.__version__)[:2])) < (0, 11):
    raise Error(
        f"Problems from forms need DOLFINx 0.11 or later, and this is {dolfinx.__version__}. "
        "Upgrade it, or assemble the terms yourself and use fx.from_matrices."
    )
