"""The file that a command's ``--plot`` names."""

from pathlib import Path
from typing import Any

import fxprecond as fx
from fxprecond.base.errors import check_choice
from fxprecond.base.paths import check_writable, replacing


def check_picture(path: Path) -> None:
    fx.plot  # noqa: B018 (loads Matplotlib, or says what to install)
    check_choice("the suffix of --plot", path.suffix.lower(), (".png", ".pdf", ".svg"))
    check_writable(path)


def save_picture(figure: Any, path: Path) -> None:
    with replacing(path) as file:
        figure.savefig(file, format=path.suffix[1:].lower(), dpi=130)
