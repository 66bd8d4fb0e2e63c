"""The values of ``fx_form.h``'s and ``fx_newton.h``'s structures, and a form's steps as C."""

from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np

from fxprecond.base.expressions import Operation
from fxprecond.compiled.c_program import CFunction, Records, Room, number, padded
from fxprecond.compiled.formulas import needed, spelt
from fxprecond.compiled.layouts import Fields, factors, pad, terms
from fxprecond.nonlinear.model import newton
from fxprecond.nonlinear.model.program import ARITIES, NAMES, Program
from fxprecond.nonlinear.model.reduced_form import ReducedForm, Rule

NEWTON_HEADER = Path(__file__).with_name("fx_newton.h")


def _statements(
    program: Program, results: Sequence[int], places: Mapping[int, int], points: int
) -> tuple[list[str], list[str]]:
    """The steps that all points share, and the others. ``places`` are the rows of the fields."""
    names = [NAMES[code] for code in program.operations]
    rows = program.operands.tolist()
    steps = [Operation(n, tuple(r[: ARITIES.get(n, 0)])) for n, r in zip(names, rows, strict=True)]
    varying: set[int] = set()
    lines: tuple[list[str], list[str]] = [], []
    for at in needed(steps, results):
        (name, operands, _), index = steps[at], rows[at][0]
        if name in ("field", "datum") or varying.intersection(operands):
            varying.add(at)
        match name:
            case "number":
                text = number(program.numbers[at])
            case "variable":
                text = f"variables[{index}]"
            case "field":
                text = f"fields[{places[index] * points} + q]"
            case "datum":
                text = f"data[{index * points} + q]"
            case _:
                text = spelt(name, [f"s{operand}" for operand in operands])
        lines[at in varying].append(f"const double s{at} = {text};")
    return lines


def of_variables(program: Program, results: Sequence[int]) -> CFunction:
    """An ``fx_function``."""
    lines = ["(void)variables, (void)results;", *_statements(program, results, {}, 0)[0]]
    lines += [f"results[{index}] = s{at};" for index, at in enumerate(results)]
    return CFunction("const double *variables, double *results", lines)


def _pointwise(
    program: Program, results: Sequence[int], places: Mapping[int, int], points: int
) -> CFunction:
    """An ``fx_pointwise``, whose loop the compiler can give to vector instructions."""
    once, each = _statements(program, results, places, points)
    each += [f"results[{index * points} + q] = s{at};" for index, at in enumerate(results)]
    loop = [f"for (int q = 0; q < {points}; q++) {{", *(f"    {line}" for line in each), "}"]
    given = ", ".join(f"const double *restrict {name}" for name in ("variables", "fields", "data"))
    lines = ["(void)variables, (void)fields, (void)data;", *once, *loop]
    return CFunction(f"{given}, double *restrict results", lines)


def _rule(rule: Rule, unknowns: int, rows: int) -> Fields:
    """Its fields go by slot, and its tangents by flux. Padding repeats a point, with no weight."""
    (count, fluxes, own_rows), points = rule.test.shape, padded(len(rule.test))
    repeated, order = (
        np.minimum(np.arange(points), count - 1),
        np.argsort(rule.slots, kind="stable"),
    )
    places = {int(field): place for place, field in enumerate(order)}
    trial = rule.trial[repeated][:, order]
    test = np.pad(rule.test, [(0, points - count), (0, 0), (0, 0)]).transpose(1, 0, 2)
    test = pad(test) if own_rows == rows else test
    by_flux = np.argsort(rule.tangents[:, 0], kind="stable")
    results = rule.program.results[np.r_[:fluxes, fluxes + by_flux]].tolist()
    slots = np.unique(rule.slots[order], return_index=True, return_counts=True)
    groups = [
        {"slot": slot, "first": first, "count": size, "table": trial[:, first : first + size].T}
        for slot, first, size in zip(*slots, strict=True)
    ]
    own = int((rule.slots == 0).sum())
    return {
        "points": points,
        "fluxes": fluxes,
        "row": rule.row,
        "rows": test.shape[2],
        "groups": len(groups),
        "of_fluxes": _pointwise(rule.program, results[:fluxes], places, points),
        "of_tangents": _pointwise(rule.program, results, places, points),
        "fields": Records("fx_fields", groups),
        "data": rule.data[:, repeated],
        "test": test,
        "trial": pad(trial[:, :own, :unknowns]),
        "own_fields": own,
        "ends": np.cumsum(np.bincount(rule.tangents[:, 0], minlength=fluxes)),
        "fields_of": np.array([places[field] for field in rule.tangents[by_flux, 1]], int),
        "values": Room(len(order) * points),
        "results": Room(len(results) * points),
        "images": Room(fluxes * points * padded(unknowns)),
    }


def form_fields(form: ReducedForm, unknowns: int) -> Fields:
    """``fx_form``, whose Jacobian is by the first ``unknowns`` of the state."""
    (linear, rows, state), loads = form.matrices.shape, len(form.loads)
    is_own = ~form.slots.any(axis=1)
    matrices, tensors = pad(form.matrices.mT), pad(form.tensors.transpose(0, 3, 1, 2))
    own_tensors = tensors[is_own[linear:]]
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
        "tensors": terms(own_tensors.reshape(len(own_tensors) * state, state * padded(rows))),
    }
    return {
        "rows": rows,
        "state": state,
        "unknowns": unknowns,
        "given_count": len(given),
        "rule_count": len(rules),
        "coefficients": of_variables(form.coefficients, form.coefficients.results[order].tolist()),
        **sums,
        "given": Records("fx_given_term", given),
        "rules": Records("fx_rule", rules),
        "theta": Room(len(order)),
        "weighted": Room(max(len(own_tensors), 1) * state),
        "load": Room(sums["loads"]["length"]),
        "matrix": Room(sums["matrices"]["length"]),
        "half": Room(sums["tensors"]["length"]),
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
    }
