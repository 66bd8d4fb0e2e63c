"""A program as C files that stand alone. The user's names enter them only as escaped strings."""

import re
import shlex
from collections.abc import Iterable
from contextlib import ExitStack
from pathlib import Path
from string import Template

import numpy as np

from fxprecond.base.arrays import Array
from fxprecond.base.paths import replacing
from fxprecond.compiled.c_program import CProgram, joined, number, read

_TEMPLATES = Path(__file__).with_name("templates")
_NUMBERS_IN_A_LINE = 4


def prefix_for(path: Path) -> str:
    """What the model's public names begin with. The library's own begin with fx_."""
    name = re.sub("[^A-Za-z0-9]+", "_", path.stem).strip("_") or "model"
    return f"model_{name}" if re.match(r"\d|fx(_|$)", name, re.IGNORECASE) else name


def filled(template: str, prefix: str, **values: object) -> str:
    text = read(_TEMPLATES / f"{template}.in")
    return Template(text).substitute(values, m=prefix, M=prefix.upper())


def middle(program: CProgram) -> Array:
    return program.parameters.from_unit(np.full((1, len(program.parameters)), 0.5))[0]


def numbers(values: Iterable[float]) -> str:
    """An array's initializer, which C does not allow to be empty."""
    return ", ".join(map(number, values)) or "0"


def _strings(names: Iterable[str]) -> str:
    """Every byte but a plain one is in octal, so no quote, trigraph or end of a comment is left."""

    def escaped(name: str) -> str:
        plain = name.encode(errors="replace").decode("latin-1")
        return re.sub(r"[^A-Za-z0-9_ .,\[\]()+-]", lambda found: f"\\{ord(found[0]):03o}", plain)

    return ", ".join([*(f'"{escaped(name)}"' for name in names), "NULL"])


def _constants(arrays: list[Array]) -> str:
    pieces = []
    for index, array in enumerate(arrays):
        kind = {"i": "int", "f": "float", "d": "double"}[array.dtype.char]
        words = list(map(str if kind == "int" else number, array.tolist()))
        starts = range(0, len(words), _NUMBERS_IN_A_LINE)
        lines = ",\n".join(",".join(words[at : at + _NUMBERS_IN_A_LINE]) for at in starts)
        pieces.append(f"static const FX_ALIGNED {kind} fx_array_{index}[] = {{\n{lines}}};")
    table = ",\n".join(f"    fx_array_{index}" for index in range(len(arrays)))
    return "\n".join([*pieces, f"static const void *const fx_arrays[] = {{\n{table}}};"])


def header_text(program: CProgram, prefix: str) -> str:
    return filled(
        "model.h",
        prefix,
        parameter_count=len(program.parameters),
        input_count=len(program.inputs),
        output_count=len(program.outputs),
        output_room=max(len(program.outputs), 1),
        workspace=program.workspace,
        is_in_time=int(program.is_in_time),
    )


def source_text(program: CProgram, prefix: str, header: str) -> str:
    return filled(
        "model.c",
        prefix,
        header=header,
        library=joined(program.files),
        parameter_names=_strings(program.parameters.names),
        input_names=_strings(program.inputs),
        output_names=_strings(program.outputs),
        low=numbers(each.low for each in program.parameters),
        high=numbers(each.high for each in program.parameters),
        middle=numbers(middle(program)),
        code=program.code,
        arrays=_constants(program.arrays),
    )


def _example_text(program: CProgram, prefix: str, **files: str) -> str:
    if not (program.step and program.duration):
        return filled("solve_example.c", prefix, **files)
    return filled(
        "run_example.c",
        prefix,
        held=numbers(1.0 if ends is None else ends[1] for ends in program.inputs.values()),
        step=number(program.step),
        steps=max(int(program.duration / program.step + 1e-9), 1),
        **files,
    )


def write_sources(program: CProgram, path: Path) -> list[Path]:
    """The source, its header and the example. None is replaced until all are written."""
    prefix = prefix_for(path)
    is_plain = shlex.quote(path.name) == path.name
    stem = path.stem if is_plain else prefix
    header, example = f"{stem}.h", f"{stem}_example.c"
    shown = path.name if is_plain else "SOURCE"
    texts = {
        path: source_text(program, prefix, header),
        path.with_name(header): header_text(program, prefix),
        path.with_name(example): _example_text(
            program, prefix, header=header, example=example, source=shown
        ),
    }
    with ExitStack() as files:
        for target, text in texts.items():
            files.enter_context(replacing(target)).write(text.encode())
    return list(texts)
