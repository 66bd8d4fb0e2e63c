"""A problem in time as a stationary one: its checks, and its coefficients at a complex s.

It begins as the *pencil*: an ordinary problem ``Σ_d s^d M_d u = b(w)``, in which a real s and the
inputs w are parameters. Elimination has then put the boundary values' derivatives in its load.
"""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from fxprecond.algebra import blocks
from fxprecond.algebra.affine import AffineVector
from fxprecond.algebra.random_rows import Stream
from fxprecond.base.arrays import Array
from fxprecond.base.errors import Error
from fxprecond.base.expressions import Coefficients
from fxprecond.problem.affine_problem import AffineProblem
from fxprecond.problem.outputs import Output
from fxprecond.transient.model.timing import Timing
from fxprecond.transient.problem.index import has_singular_mass
from fxprecond.transient.problem.laplace_variables import Variables

#: A load that is this small beside the terms that cancel in it is round-off.
_CANCELLED = 1e-12


def laplace_problem(
    pencil: AffineProblem, variables: Variables, field: AffineVector, *, steady: bool
) -> tuple[AffineProblem, Timing]:
    """The problem for the change since the start, from the initial ``field``. Collective."""
    _check_inputs(pencil, variables)
    _check_real(pencil)
    parameters = variables.extended
    texts, terms = _load(pencil, variables, field)
    somewhere = parameters.draw(8, 0)

    def switched(text: str) -> str:
        """Linear in the channels: what does not vary belongs to the constant one."""
        rest, switch = variables.without_inputs(text), variables.constant.name
        if rest == text:
            return f"{switch}*({text})"
        vanishes = not Coefficients([rest], parameters)(somewhere).any()
        return text if vanishes else f"{text} + ({switch} - 1)*({rest})"

    def parsed(some: Iterable[str]) -> Coefficients:
        return Coefficients(map(variables.with_complex_s, some), parameters)

    def output(given: Output) -> Output:
        quadratic = given.quadratic and replace(
            given.quadratic, coefficients=parsed(given.quadratic.coefficients.texts)
        )
        return replace(given, coefficients=parsed(given.coefficients.texts), quadratic=quadratic)

    operator, lift = pencil.operator, pencil.lift
    orders = tuple(map(variables.order_of, operator.coefficients.texts))
    timing = Timing(
        inputs=tuple(variables.inputs),
        operator_orders=orders,
        load_orders=tuple(map(variables.order_of, texts)),
        steady=steady,
        algebraic=has_singular_mass(operator, orders),
    )
    laplace = replace(
        pencil,
        parameters=parameters,
        operator=replace(operator, coefficients=parsed(operator.coefficients.texts)),
        rhs=AffineVector(parsed(map(switched, texts)), terms),
        lift=replace(lift, coefficients=parsed(map(switched, lift.coefficients.texts))),
        outputs={name: output(each) for name, each in pencil.outputs.items()},
    )
    return laplace, timing


def _load(
    pencil: AffineProblem, variables: Variables, field: AffineVector
) -> tuple[list[str], Array]:
    """The pencil's load, less the operator's image of the initial field.

    A start at 293 K then leaves no trace in the equations, if the boundaries are at 293 K too.
    """
    texts, terms = list(pencil.rhs.coefficients.texts), [pencil.rhs.terms]
    sizes = [abs(pencil.rhs.terms)]
    for theta, matrix in zip(
        pencil.operator.coefficients.texts, pencil.operator.terms, strict=True
    ):
        if len(field.coefficients):
            texts += [f"({theta})*({text})" for text in field.coefficients.texts]
            terms.append(-blocks.multiply(matrix, field.terms))
            magnitudes = blocks.from_owned_rows(pencil.comm, abs(blocks.owned_rows(matrix)))
            sizes.append(blocks.multiply(magnitudes, abs(field.terms)).real)
            magnitudes.destroy()
    columns, bounds = np.hstack(terms), np.hstack(sizes)
    # Terms whose coefficients are in proportion are one term, and may cancel.
    table = Coefficients(texts, pencil.parameters)(pencil.parameters.draw(64, 0, Stream.START)).real
    table = pencil.comm.bcast(table)
    merged: dict[int, tuple[Array, Array]] = {}
    with np.errstate(all="ignore"):
        shapes = table[1] / table[0]
    for index, samples in enumerate(table.T):
        near = np.flatnonzero(np.isclose(shapes[:index], shapes[index], 1e-12, 0)).tolist()
        near = [i for i in near if i in merged]
        same = (i for i in near if _are_alike(table[:, i], samples, texts[i], texts[index]))
        first = next(same, index)
        ratio = 1.0 if first == index else samples[0] / table[0, first]
        total, bound = merged.get(first, (0, 0))
        merged[first] = total + ratio * columns[:, index], bound + abs(ratio) * bounds[:, index]
    cleaned = {i: np.where(abs(t) > _CANCELLED * bound, t, 0) for i, (t, bound) in merged.items()}
    kept = [i for i, term in cleaned.items() if pencil.comm.allreduce(int(term.any()))] or [0]
    return [texts[i] for i in kept], np.asfortranarray(np.column_stack([cleaned[i] for i in kept]))


def _are_alike(left: Array, right: Array, *texts: str) -> bool:
    """Whether two coefficients are in proportion. Samples cannot tell, if either has a kink."""
    if any(sign in text for text in texts for sign in ("<", ">", "=", "min(", "max(", "abs(")):
        return False
    return bool(left[0] and np.allclose(left * right[0], right * left[0], 1e-13, 0) and right[0])


def _check_inputs(pencil: AffineProblem, variables: Variables) -> None:
    for text in pencil.operator.coefficients.texts:
        if names := variables.inputs_in(text):
            raise Error(
                f"The input {names[0]!r} multiplies the solution, so the problem is not linear in "
                "it. An input may be in the load and in boundary values only. If it stays the "
                "same during a run, make it a parameter. If it varies, give your own time loop, "
                "with previous= and step= in place of time_derivatives=."
            )
    parameters, count = pencil.parameters, len(variables.inputs)
    places = [parameters.names.index(symbol.name) for symbol in variables.inputs.values()]
    values = parameters.draw(24, 0, Stream.START)
    trials = values[:, places] * np.geomspace(1e-3, 1e6, len(values))[:, None]

    def at(coefficients: Coefficients, signals: Array) -> Array:
        points = values.copy()
        points[:, places] = signals
        return coefficients.unchecked(points)

    for coefficients in (pencil.lift.coefficients, pencil.rhs.coefficients):
        rest, units = at(coefficients, 0 * trials), [at(coefficients, e) for e in np.eye(count)]
        with np.errstate(all="ignore"):
            parts = [w[:, None] * (unit - rest) for w, unit in zip(trials.T, units, strict=True)]
            size = abs(rest) * (1 + abs(trials).sum(axis=1))[:, None] + sum(map(abs, parts))
            is_linear = (abs(at(coefficients, trials) - rest - sum(parts)) <= 1e-6 * size).all(0)
        for text, linear in zip(coefficients.texts, is_linear, strict=True):
            if not linear and (names := variables.inputs_in(text)):
                raise Error(
                    f"The input {' and '.join(map(repr, names))} does not enter linearly: one "
                    f"term has the coefficient {text[:80]!r}. Make the whole factor an input, "
                    "such as the power in place of the current, and give it that signal. For a "
                    "source that moves, give your own time loop, with previous= and step=."
                )


def _check_real(pencil: AffineProblem) -> None:
    values = pencil.parameters.draw(4, 0, Stream.START)
    data = [blocks.owned_rows(term).data for term in (pencil.product, *pencil.operator.terms)]
    data += [pencil.rhs.terms, *(output.vectors for output in pencil.outputs.values())]
    data += [coefficients.unchecked(values) for coefficients in pencil.coefficients]
    if pencil.comm.allreduce(sum(np.iscomplexobj(a) and bool(a.imag.any()) for a in data)):
        raise Error(
            "A problem in time must be real, and this one has a complex term or coefficient. "
            "Write its real and imaginary parts as two fields, and damping as a time derivative."
        )
