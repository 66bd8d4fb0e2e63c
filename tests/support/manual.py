"""The pages of the manual, and the Python in them."""

import re

from support.processes import ROOT

BLOCK = re.compile(r"^```python\n(.*?)^```", re.MULTILINE | re.DOTALL)
PAGES = [*ROOT.glob("README.md"), *sorted(ROOT.glob("docs/*.md"))]


def script_of(page):
    """The page with all but its Python blanked, so that a traceback gives the page's own lines."""
    pieces = BLOCK.split(page.read_text())
    return "".join(
        piece if index % 2 else "\n" * (piece.count("\n") + 1) for index, piece in enumerate(pieces)
    )


def name_of(page):
    return page.name


def written(page, folder):
    (path := folder / f"{page.stem}-page.py").write_text(script_of(page))
    return path


PAPER_PAGES = [page for page in PAGES if "fx.paper" in script_of(page)]
