"""The oldest libraries that work. Older ones fail in obscure ways, some of them on import."""

import re

from fxprecond.base.errors import Error

_OLDEST = {
    "PETSc": ("3.24", "Models are built with", "Upgrade it. A saved model answers without it."),
    "DOLFINx": (
        "0.11",
        "Problems from forms need",
        "Upgrade it, or assemble the terms yourself and use fx.from_matrices.",
    ),
}


def require(library: str, version: str) -> None:
    oldest, subject, mend = _OLDEST[library]
    found, needed = ([*map(int, re.findall(r"\d+", text)[:2])] for text in (version, oldest))
    if found < needed:
        raise Error(f"{subject} {library} {oldest} or later, and this is {version}. {mend}")
