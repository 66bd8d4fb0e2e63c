"""The values of ``fx_form.h``'s and ``fx_newton.h``'s structures, and a form's steps as C."""

from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np

from fxprecond.base.expressions import Operation
from fxprecond.compiled.c_program import CFunction, Records, Room, number, padded
from fxprecond.compiled.formulas import CALLS, needed, spelt
from fxprecond.compiled.layouts import BLOCK, Fields, factors, pad, terms
from fxprecond.nonlinear.model import newton
from fxprecond.nonlinear.model.program import ARITIES, NAMES, Program
from fxprecond.nonlinear.model.reduced_form import ReducedForm, Rule

NEWTON_HEADER = Path(__file__).with_name("fx_newton.h")


def _steps(program: Program) -> list[Operation]:
    """The word of a number or an input is its value or its index."""
    found = []
    for code, row, value in zip(
        program.operations, program.operands.tolist(), program.numbers, strict=True
    ):
        name = NAMES[code]
        word = number(value) if name == "number" else str(row[0])
        found.append(Operation(name, tuple(row[: ARITIES.get(name, 0)]), word))
    return found


def _statement(at: int, step: Operation, places: Mapping[int, int], points: int) -> str:
    """``places`` are the rows of the fields."""
    match step.name:
        case "number":
            text = step.word
        case "variable":
            text = f"variables[{step.word}]"
        case "field":
            text = f"fields[{places[int(step.word)] * points} + q]"
        case "datum":
            text = f"data[{int(step.word) * points} + q]"
        case "result":
            text = f"results[{int(step.word) * points} + q]"
        case _:
            text = spelt(step.name, [f"s{operand}" for operand in step.operands])
    return f"const double s{at} = {text};"


def of_variables(program: Program, results: Sequence[int]) -> CFunction:
    """An ``fx_function``."""
    steps, lines = _steps(program), ["(void)variables, (void)results;"]
    lines += [_statement(at, steps[at], {}, 0) for at in needed(steps, results)]
    lines += [f"results[{index}] = s{at};" for index, at in enumerate(results)]
    return CFunction("const double *variables, double *results", lines)


def _pointwise(
    program: Program, results: Sequence[int], places: Mapping[int, int], points: int
) -> tuple[CFunction, int]:
    """An ``fx_pointwise``, and how many rows of results it writes.

    The compiler gives a loop to vector instructions only if it calls no function. So earlier loops
    make the calls, and leave their values in further rows.
    """
    steps, lines = _steps(program), ["(void)variables, (void)fields, (void)data;"]
    depths: dict[int, int] = {}  # for each step that varies, how deeply it nests calls
    for at in needed(steps, results):
        name, operands, _ = steps[at]
        if name in ("field", "datum") or depths.keys() & operands:
            depths[at] = max([0, *(depths.get(each, 0) for each in operands)]) + (name in CALLS)
        else:
            lines.append(_statement(at, steps[at], places, points))

    def add_loop(wanted: Sequence[int], first: int) -> None:
        body = [
            _statement(at, steps[at], places, points)
            for at in needed(steps, wanted)
            if at in depths
        ]
        body += [f"results[{row * points} + q] = s{at};" for row, at in enumerate(wanted, first)]
        lines.extend([f"for (int q = 0; q < {points}; q++) {{", *(f"    {x}" for x in body), "}"])

    rows = len(results)
    for depth in range(1, max(depths.values(), default=0) + 1):
        calls = [at for at in depths if depths[at] == depth and steps[at].name in CALLS]
        add_loop(calls, rows)
        for at in calls:
            steps[at], rows = Operation("result", (), str(rows)), rows + 1
    add_loop(results, 0)
    given = ", ".join(f"const double *restrict {name}" for name in ("variables", "fields", "data"))
    return CFunction(f"{given}, double *restrict results", lines), rows


def _rule(rule: Rule, unknowns: int, rows: int) -> Fields:
    """Its fields go by slot, and its tangents by flux. Padding repeats a point, with no weight."""
    (count, fluxes, own_rows), points = rule.test.shape, padded(len(rule.test))
    # Rows that lie a large power of two apart would evict each other from the cache.
    points += BLOCK * (points % 64 == 0)
    repeated, order = (
        np.minimum(np.arange(points), count - 1),
        np.argsort(rule.slots, kind="stable"),
    )
    places = {int(field): place for place, field in enumerate(order)}
    trial = rule.trial[repeated][:, order]
    test = np.pad(rule.test, [(0, points - count), (0, 0), (0, 0)]).transpose(1, 0, 2)
    test = pad(test) if own_rows == rows else test
    by_flux = np.lexsort(rule.tangents.T[::-1])
    results = rule.program.results[np.r_[:fluxes, fluxes + by_flux]].tolist()
    slots = np.unique(rule.slots[order], return_index=True, return_counts=True)
    groups = [
        {"slot": slot, "first": first, "count": size, "table": trial[:, first : first + size].T}
        for slot, first, size in zip(*slots, strict=True)
    ]
    own = int((rule.slots == 0).sum())
    of_fluxes, _ = _pointwise(rule.program, results[:fluxes], places, points)
    of_tangents, written = _pointwise(rule.program, results, places, points)
    return {
        "points": points,
        "fluxes": fluxes,
        "row": rule.row,
        "rows": test.shape[2],
        "groups": len(groups),
        "of_fluxes": of_fluxes,
        "of_tangents": of_tangents,
        "fields": Records("fx_fields", groups),
        "data": rule.data[:, repeated],
        "test": test,
        "trial": pad(trial[:, :own, :unknowns]),
        "own_fields": own,
        "ends": np.cumsum(np.bincount(rule.tangents[:, 0], minlength=fluxes)),
        "fields_of": np.array([places[field] for field in rule.tangents[by_flux, 1]], int),
        "values": Room(len(order) * points),
        "results": Room(written * points),
        "images": Room(fluxes * points * padded(unknowns)),
    }


def form_fields(form: ReducedForm, unknowns: int) -> Fields:
    """``fx_form``, whose Jacobian is by the first ``unknowns`` of the state."""
    (linear, rows, state), loads = form.matrices.shape, len(form.loads)
    is_own = ~form.slots.any(axis=1)
    matrices, tensors = pad(form.matrices.mT), pad(form.tensors.transpose(0, 3, 1, 2))
    first, second = np.triu_indices(state)
    own_tensors = tensors[is_own[linear:]][:, first, second] * (1 + (first < second))[:, None]
    given = [
        {"is_tensor": k >= linear, "first": form.slots[k, 0], "second": form.slots[k, 1]}
        | {"entries": matrices[k] if k < linear else tensors[k - linear]}
        for k in np.flatnonzero(~is_own)
    ]
    order = np.r_[:loads, loads + np.argsort(~is_own, kind="stable")]
    rules = [_rule(rule, unknowns, rows) for rule in form.rules if rule.test.size]
    sums = {
        "loads": terms(form.loads),
        "matrices": terms(matrices[is_own[:linear]]),
    }
    return {
        "rows": rows,
        "state": state,
        "unknowns": unknowns,
        "tensor_count": len(own_tensors),
        "given_count": len(given),
        "rule_count": len(rules),
        "coefficients": of_variables(form.coefficients, form.coefficients.results[order].tolist()),
        **sums,
        "tensors": own_tensors,
        "given": Records("fx_given_term", given),
        "rules": Records("fx_rule", rules),
        "theta": Room(len(order)),
        "weighted": Room(state),
        "load": Room(sums["loads"]["length"]),
        "matrix": Room(sums["matrices"]["length"]),
        "half": Room(state * padded(rows)),
        "jacobian": Room(unknowns * padded(rows)),
    }


def newton_fields(form: ReducedForm, unknowns: int) -> Fields:
    """``fx_newton``."""
    _, rows, state = form.matrices.shape
    return {
        "form": form_fields(form, unknowns),
        "iterations": newton.ITERATIONS,
        "halvings": newton.HALVINGS,
        "bold_steps": newton.BOLD_STEPS,
        "contraction": newton.CONTRACTION,
        "short_step": newton.SHORT,
        "factors": factors(unknowns),
        "residual": Room(padded(rows)),
        "step": Room(unknowns),
        "correction": Room(unknowns),
        "ahead": Room(state),
        "corrected": Room(state),
    }
