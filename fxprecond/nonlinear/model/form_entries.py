"""A reduced form in a model file. Every index is checked as it is read."""

from functools import partial
from typing import Any

import numpy as np

from fxprecond.base.arrays import Array
from fxprecond.base.errors import check_count
from fxprecond.model.archive import REAL, Archive, Shape
from fxprecond.nonlinear.model.program import NAMES, Program
from fxprecond.nonlinear.model.reduced_form import ReducedForm, Rule

_FORM, _RULE = (
    ("loads", "matrices", "tensors", "slots"),
    ("tangents", "slots", "trial", "test", "data"),
)


def form_entries(form: ReducedForm, prefix: str) -> tuple[dict[str, Any], dict[str, Array]]:
    """Its part of the header, and its arrays, whose names start with ``prefix``."""
    arrays = {f"{prefix}.{name}": getattr(form, name) for name in _FORM}
    arrays |= program_entries(form.coefficients, prefix)
    for index, rule in enumerate(form.rules):
        arrays |= {f"{prefix}.{index}.{name}": getattr(rule, name) for name in _RULE}
        arrays |= program_entries(rule.program, f"{prefix}.{index}")
    return {"operations": NAMES, "rules": [rule.row for rule in form.rules]}, arrays


def program_entries(program: Program, prefix: str) -> dict[str, Array]:
    names = ("operations", "operands", "numbers", "results")
    return {f"{prefix}.{name}": getattr(program, name) for name in names}


def _indices(archive: Archive, name: str, shape: Shape, limit: Any) -> Array:
    found = archive.array(name, shape, ("int64",))
    if ((found < 0) | (found >= limit)).any():
        raise ValueError(f"its array {name!r} points to what does not exist")
    return found


def read_program(
    names: list[str], archive: Archive, prefix: str, results: int, inputs: tuple[int, int, int]
) -> Program:
    """The reverse of ``program_entries``, given the file's ``names`` of the operations."""
    if unknown := [name for name in names if name not in NAMES]:
        raise ValueError(f"its steps hold {unknown[0]!r}, which is no operation")
    codes = np.array([NAMES.index(name) for name in names], np.int64)
    operations = codes[_indices(archive, f"{prefix}.operations", (None,), len(codes))]
    found = Program(
        operations,
        archive.array(f"{prefix}.operands", (len(operations), 3), ("int64",)),
        archive.array(f"{prefix}.numbers", (len(operations),), REAL),
        archive.array(f"{prefix}.results", (results,), ("int64",)),
    )
    found.check(*inputs)
    return found


def read_form(
    header: dict[str, Any], archive: Archive, prefix: str, *, variables: int, state: int, slots: int
) -> ReducedForm:
    """The reverse of ``form_entries``, for that many variables, entries of a state, and states."""
    indices = partial(_indices, archive)

    def program(own: str, results: int, fields: int = 0, data: int = 0) -> Program:
        return read_program(header["operations"], archive, own, results, (variables, fields, data))

    def rule(own: str, row: int) -> Rule:
        trial = archive.array(f"{own}.trial", (None, None, state), REAL)
        points, fields, _ = trial.shape
        test = archive.array(f"{own}.test", (points, None, None), REAL)
        data = archive.array(f"{own}.data", (None, points), REAL)
        tangents = indices(f"{own}.tangents", (None, 2), [test.shape[1], fields])
        if not test.size or check_count("a rule's row", row, 0) + test.shape[2] > rows:
            raise ValueError(f"its rule {own!r} does not fit the form's rows")
        steps = program(own, test.shape[1] + len(tangents), fields, len(data))
        return Rule(
            steps, tangents, indices(f"{own}.slots", (fields,), slots), trial, test, data, row
        )

    loads = archive.array(f"{prefix}.loads", (None, None), REAL)
    rows = loads.shape[1]
    matrices = archive.array(f"{prefix}.matrices", (None, rows, state), REAL)
    tensors = archive.array(f"{prefix}.tensors", (None, state, rows, state), REAL)
    terms = len(matrices) + len(tensors)
    return ReducedForm(
        program(prefix, len(loads) + terms),
        loads,
        matrices,
        tensors,
        indices(f"{prefix}.slots", (terms, 2), slots),
        tuple(rule(f"{prefix}.{index}", row) for index, row in enumerate(header["rules"])),
    )
