"""``fxprecond info``."""

import zipfile
from pathlib import Path
from typing import Annotated, Any

import typer

import fxprecond as fx
from fxprecond.front.commands import options
from fxprecond.front.console import as_json

File = Annotated[
    Path,
    typer.Argument(metavar="FILE", help="A model, or a file of matrices."),
]


def info(file: File, json: options.Json = False) -> None:
    """Show what a model or a file of matrices holds. It needs no DOLFINx.

    For a model: its parameters, outputs and accuracy. For matrices: their names, as a TOML file
    takes them.

    \b
    Examples:
      fxprecond info opus.npz
      fxprecond info opus.npz --json
      fxprecond info system.mat
    """
    if _is_data(file):
        # SciPy's sparse arrays are slow to import, and a model does without them.
        from fxprecond.files.inventory import inventory

        facts = inventory(file)
        print(as_json(facts) if json else _listed(facts))
    else:
        print_summary(file, fx.load(file), json=json)


def _is_data(path: Path) -> bool:
    """A missing file or a damaged archive is left to ``fx.load`` to explain."""
    try:
        with path.open("rb") as file:
            if file.read(2) != b"PK":
                return True
        with zipfile.ZipFile(path) as archive:
            return "header.npy" not in archive.namelist()
    except (OSError, ValueError, NotImplementedError, zipfile.BadZipFile):
        return False


def _listed(facts: dict[str, Any]) -> str:
    keys = [f'variable = "{array["variable"]}"' for array in facts["arrays"]]
    lines, width = [f"{facts['file']}: {facts['format']}"], max(map(len, keys))
    for key, array in zip(keys, facts["arrays"], strict=True):
        shape = " x ".join(map(str, array["shape"])) or "a number"
        count = "" if array["storage"] == "dense" else f"{array['entries']:,} stored"
        words = (shape, array["scalars"], array["storage"], count, array["symmetry"])
        lines.append(f"  {key:{width}}  # {', '.join(filter(None, words))}")
    return "\n".join(lines + facts["notes"])


def print_summary(path: Path, rom: "fx.ReducedModel", *, json: bool) -> None:
    facts = {
        "file": str(path),
        "size": rom.size,
        "parameters": list(rom.parameters),
        "outputs": rom.output_names,
        "converged": rom.report.converged,
        "report": rom.report,
    }
    if options.is_in_time(rom):
        facts["inputs"] = rom.input_names
        facts |= {"duration": rom.duration, "max_frequency": rom.max_frequency}
    print(as_json(facts) if json else f"{path}: {rom}")
