"""A program as an FMI 2.0 co-simulation unit: its description, its sources and one binary."""

import hashlib
import re
import sys
import uuid
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple
from xml.etree.ElementTree import Element, SubElement, indent, tostring

from fxprecond.base.paths import replacing
from fxprecond.compiled.c_export import (
    filled,
    header_text,
    middle,
    numbers,
    prefix_for,
    source_text,
)
from fxprecond.compiled.c_program import CProgram, number
from fxprecond.compiled.toolchain import compiler

#: What a variable's name cannot hold: XML's forbidden characters, tabs and ends of lines.
_FORBIDDEN = re.compile("[\x00-\x1f\ud800-\udfff\ufffe\uffff]")
_PLATFORMS = {"darwin": ("darwin", ".dylib"), "win32": ("win", ".dll")}
_CAPABILITIES = (
    "canHandleVariableCommunicationStepSize",
    "canNotUseMemoryManagementFunctions",
    "canGetAndSetFMUstate",
    "canInterpolateInputs",
)


class _Variable(NamedTuple):
    name: str
    causality: str
    description: str
    numbers: dict[str, float] = {}
    type: str = "Real"


def _variables(program: CProgram) -> Iterator[_Variable]:
    """In the order of the references in ``templates/fmi2.c.in``."""
    for each, start in zip(program.parameters, middle(program), strict=True):
        values = {"start": start, "min": each.low, "max": each.high}
        yield _Variable(each.name, "parameter", "A parameter, with its trained range", values)
    for name, ends in program.inputs.items():
        values = {"start": 0.0}
        if ends is not None:
            values = {"start": min(max(0.0, ends[0]), ends[1]), "min": ends[0], "max": ends[1]}
        yield _Variable(name, "input", "An input", values)
    for name in program.outputs:
        yield _Variable(name, "output", "An output")
    for name in program.outputs:
        yield _Variable(f"{name}_error", "output", "An estimate of that output's absolute error")
    yield _Variable("error", "output", "An estimate of the field's error, in the problem's norm")
    yield _Variable("relative_error", "output", "The same, as a share of the field's norm")
    yield _Variable("outside", "output", "The model was not trained here", type="Boolean")
    yield _Variable("failed", "output", "There is no solution; the outputs are NaN", type="Boolean")


def _add_variables(root: Element, program: CProgram) -> None:
    """A name that is taken gains an underscore. The user's names come first."""
    listed, structure = SubElement(root, "ModelVariables"), SubElement(root, "ModelStructure")
    unknowns = [SubElement(structure, tag) for tag in ("Outputs", "InitialUnknowns")]
    taken, counts = set(), {"Real": 0, "Boolean": 0}
    for index, each in enumerate(_variables(program), 1):
        name = _FORBIDDEN.sub("_", each.name)
        while not name or name in taken:
            name += "_"
        taken.add(name)
        variability = "continuous" if each.type == "Real" else "discrete"
        if each.causality == "parameter":
            variability = "fixed" if program.is_in_time else "tunable"
        variable = SubElement(
            listed,
            "ScalarVariable",
            name=name,
            valueReference=str(counts[each.type]),
            description=each.description,
            causality=each.causality,
            variability=variability,
        )
        counts[each.type] += 1
        SubElement(variable, each.type, {key: number(x) for key, x in each.numbers.items()})
        if each.causality == "output":
            for group in unknowns:
                SubElement(group, "Unknown", index=str(index))


def _description(program: CProgram, prefix: str, guid: str) -> bytes:
    root = Element(
        "fmiModelDescription",
        fmiVersion="2.0",
        modelName=prefix,
        guid=guid,
        description="A reduced model with an error estimate",
        generationTool="fxprecond",
        variableNamingConvention="flat",
        numberOfEventIndicators="0",
    )
    offered = dict.fromkeys(_CAPABILITIES, "true")
    unit = SubElement(root, "CoSimulation", offered, modelIdentifier=prefix)
    SubElement(SubElement(unit, "SourceFiles"), "File", name=f"{prefix}.c")
    categories = SubElement(root, "LogCategories")
    for name in "logStatusWarning", "logStatusError":
        SubElement(categories, "Category", name=name)
    stop, step = number(program.duration or 1.0), number(program.step or 1.0)
    SubElement(root, "DefaultExperiment", startTime="0.0", stopTime=stop, stepSize=step)
    _add_variables(root, program)
    indent(root)
    return tostring(root, encoding="UTF-8", xml_declaration=True)


def write_unit(program: CProgram, path: Path) -> list[Path]:
    """Its binary uses only the instructions that all processors of this family have."""
    portable, prefix = compiler(native=False), prefix_for(path)
    header, model = header_text(program, prefix), source_text(program, prefix, f"{prefix}.h")
    guid = f"{{{uuid.UUID(bytes=hashlib.sha256((header + model).encode()).digest()[:16])}}}"
    starts = [each.numbers["start"] for each in _variables(program) if each.numbers]
    source = f"{model}\n{filled('fmi2.c', prefix, guid=guid, starts=numbers(starts))}"
    system, suffix = _PLATFORMS.get(sys.platform, ("linux", ".so"))
    binary = f"binaries/{system}{64 if sys.maxsize > 2**32 else 32}/{prefix}{suffix}"
    whole = source.replace(f'#include "{prefix}.h"\n', header, 1)
    members = {
        "modelDescription.xml": _description(program, prefix, guid),
        f"sources/{prefix}.h": header.encode(),
        f"sources/{prefix}.c": source.encode(),
        binary: portable.build(whole, suffix, ["-shared", "-fvisibility=hidden", "-lm"]),
    }
    with replacing(path) as file, zipfile.ZipFile(file, "w") as archive:
        for name, content in members.items():
            member = zipfile.ZipInfo(name)
            member.external_attr = (0o100755 if name == binary else 0o100644) << 16
            archive.writestr(member, content, zipfile.ZIP_DEFLATED, compresslevel=1)
    return [path]
