"""Coefficient functions as C. No name or digit of the user's text is copied into it."""

from collections.abc import Mapping, Sequence

from fxprecond.base.errors import Error
from fxprecond.base.expressions import Coefficients, Operation
from fxprecond.compiled.c_program import CFunction, complex_model, number

_SAME = "sqrt exp log log10 sin cos tan sinh cosh tanh asin acos atan erf"
_SIGNS = {"Add": "+", "Sub": "-", "Mult": "*", "Div": "/"}
_SIGNS |= {"Lt": "<", "LtE": "<=", "Gt": ">", "GtE": ">=", "Eq": "==", "NotEq": "!="}
#: For each of ``expressions.OPERATIONS`` that C has, its text.
_SPELT = {
    **{name: f"{name}({{}})" for name in _SAME.split()},
    **{name: f"{{}} {sign} {{}}" for name, sign in _SIGNS.items()},
    **dict.fromkeys(["UAdd", "conj", "real"], "{}"),
    "USub": "-{}",
    "Pow": "pow({}, {})",
    "abs": "fabs({})",
    "sign": "fx_sign({})",
    "imag": "((void){}, 0)",
    "atan2": "atan2({}, {})",
    "min": "fx_min({}, {})",
    "max": "fx_max({}, {})",
    "where": "{} != 0 ? {} : {}",
}
#: Those that no instruction does.
CALLS = {*_SAME.split(), "Pow", "atan2"} - {"sqrt"}


def spelt(name: str, operands: Sequence[str]) -> str:
    """One operation on C's variables."""
    if name not in _SPELT:
        raise Error(
            f"This model uses {name}, which C's standard library lacks. Use the plain model, or "
            "state the problem without that function."
        )
    return _SPELT[name].format(*operands)


def needed(steps: Sequence[Operation], results: Sequence[int]) -> list[int]:
    """The places of the steps that the results depend on, in order."""
    wanted = set(results)
    for at in reversed(range(len(steps))):
        if at in wanted:
            wanted.update(steps[at].operands)
    return sorted(wanted)


def coefficient_function(
    coefficients: Coefficients, fixed: Mapping[str, float] | None = None
) -> CFunction:
    """An ``fx_function``, in which some parameters may be ``fixed``."""
    steps = _with_values(coefficients.steps, fixed or {})
    lines = ["(void)given, (void)results;"]
    for at in needed(steps, coefficients.results):
        step = steps[at]
        if step.name == "parameter":
            text = f"given[{coefficients.parameters.names.index(step.word)}]"
        elif step.name != "number":
            text = spelt(step.name, [f"s{operand}" for operand in step.operands])
        elif step.word.endswith("j"):
            raise complex_model()
        else:
            text = number(float(step.number))
        lines.append(f"const double s{at} = {text};")
    lines += [f"results[{index}] = s{at};" for index, at in enumerate(coefficients.results)]
    return CFunction("const double *given, double *results", lines)


def _with_values(steps: Sequence[Operation], fixed: Mapping[str, float]) -> list[Operation]:
    """A product with a parameter that is fixed at 0 vanishes, even if it is imaginary."""
    zero, found = Operation("number", (), "0.0"), []
    for step in steps:
        if step.name == "parameter" and step.word in fixed:
            step = Operation("number", (), repr(float(fixed[step.word])))
        elif step.name == "Mult" and any(fixed.get(steps[at].word) == 0 for at in step.operands):
            step = zero
        found.append(step)
    return found
