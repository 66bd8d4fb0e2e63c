"""The values of ``fx_steady.h``'s structures, for one model."""

from functools import partial
from pathlib import Path

import numpy as np

from fxprecond.base.errors import Error
from fxprecond.base.expressions import Coefficients
from fxprecond.compiled.answers import CompiledAnswers
from fxprecond.compiled.c_program import SOLVE, CProgram, Records, Room, padded, real
from fxprecond.compiled.formulas import coefficient_function
from fxprecond.compiled.layouts import BLOCK, Fields, factors, packed, pad, ranges, terms
from fxprecond.model.weights import RIDGE, FittedWeights, GivenWeights
from fxprecond.steady.compiled.compact_terms import compact_fields
from fxprecond.steady.model import answering, equations
from fxprecond.steady.model.equations import ReducedSystem
from fxprecond.steady.model.nested import is_symmetric
from fxprecond.steady.model.steady_model import SteadyModel

OUTPUTS_HEADER = Path(__file__).with_name("fx_outputs.h")
#: So many points share one reading of the terms. On OPUS, a point alone takes twice as long.
_CHUNK = 16
#: LAPACK's LU is the quicker beyond this order. Cholesky's method was not overtaken by 600.
_LARGEST_LU = 420
_CONSTANTS = {
    "round_off": float(equations.ROUND_OFF),
    "with_full_solve": equations.WITH_FULL_SOLVE,
    "singular": equations.SINGULAR,
    "least_gain": equations.LEAST_GAIN,
    "cancelled": equations.CANCELLED,
    "least_left": answering.LEAST_LEFT,
    "beyond": answering.BEYOND,
}


def queries(model: SteadyModel) -> CompiledAnswers:
    system = model.system
    by_cholesky = system.galerkin is not None and is_symmetric(system.galerkin.operator)
    return CompiledAnswers(
        model,
        program(model, _CHUNK, compact_fields(system, _CHUNK)),
        later=partial(answering.coefficients_at, system),
        most=np.inf if by_cholesky or system.vectors <= _LARGEST_LU else 0,
    )


def program(model: SteadyModel, chunk: int = 1, compact: Fields | None = None) -> CProgram:
    system = model.system
    functions = system.theta + system.phi + system.gamma + output_shares(system)
    weights = _weights(system, chunk, len(functions))
    if isinstance(system.weights, GivenWeights):
        functions += system.weights.coefficients
    sums = _sums(system)
    outputs, state = padded(len(system.outputs)), padded(system.vectors + len(system.gamma))
    for_each_point = {
        "table": len(functions),
        "mix": sums["of_basis"]["count"],
        "load_mix": sums["of_load"]["count"],
        "sizes": sums["matrix"]["count"],
        "loads": sums["load"]["length"],
        "doubts": sums["magnitudes"]["length"],
        "measured_loads": sums["of_load"]["length"],
    }
    fields = {
        "size": system.size,
        "vectors": system.vectors,
        "probes": system.probes,
        "theta_count": len(system.theta),
        "phi_count": len(system.phi),
        "chunk": chunk,
        "ranges": ranges(model.parameters),
        "coefficients": coefficient_function(functions),
        "coefficient_count": len(functions),
        "weights": weights,
        "outputs": output_fields(system),
        **sums,
        "compact": compact or {"count": 0},
        "load_sizes": system.load_sizes,
        "is_sketched": system.sketched is not None,
        "sketched": np.empty(0) if system.sketched is None else pad(system.sketched),
        "signs": system.signs,
        "spread": model.spread,
        "constants": _CONSTANTS,
        **{name: Room(chunk * length) for name, length in for_each_point.items()},
        "matrices": Room((1 if compact else chunk) * sums["matrix"]["length"]),
        "measured_bases": Room((1 if compact else chunk) * sums["of_basis"]["length"]),
        "factors": factors(system.vectors, system.size),
        "block": Room(padded(system.vectors) * BLOCK),
        "states": Room(3 * state),
        "products": Room(2 * state),
        "measured": Room(2 * sums["of_load"]["length"]),
        "sketch": Room(padded(system.probes)),
        "slopes": Room(system.vectors * outputs),
        "gradients": Room(system.vectors * outputs),
        "sums": Room(2 * outputs),
    }
    return CProgram(
        type="fx_steady",
        fields=fields,
        headers=[Path(__file__).with_name("fx_steady.h")],
        calls={"solve": SOLVE},
        parameters=model.parameters,
        outputs=model.output_names,
    )


def _sums(system: ReducedSystem) -> Fields:
    """The affine terms of the equations and of the measures."""
    operator, rhs = (
        real(each).reshape(each.shape[0] * each.shape[1], *each.shape[2:])
        for each in (system.operator, system.rhs)
    )
    first = system.probes + len(system.constants)
    matrix, load = system.galerkin or (operator[..., first:], rhs[..., first:])
    symmetric = system.galerkin is not None and is_symmetric(matrix)
    return {
        "is_galerkin": system.galerkin is not None,
        "is_symmetric": symmetric,
        "matrix": terms(packed(matrix) if symmetric else pad(matrix, 2)),
        "load": terms(load),
        "magnitudes": terms(system.magnitudes),
        "of_basis": terms(pad(operator[..., :first])),
        "of_load": terms(rhs[..., :first]),
    }


def _weights(system: ReducedSystem, chunk: int, place: int) -> Fields:
    weights, count = system.weights, len(system.operator)
    if isinstance(weights, GivenWeights):
        return {"count": count, "given": place}
    if not isinstance(weights, FittedWeights) or weights.nonnegative:
        raise Error(
            "The C library fits free weights only, and this model's are constrained. Use the plain "
            "model, or build one without the constraint."
        )
    gram, moments = weights.normal_terms
    gram = gram.reshape(len(moments), len(moments), count, count)
    left, right = np.triu_indices(len(moments))
    normal = terms(packed(gram[left, right] + (left < right)[:, None, None] * gram[right, left]))
    return {
        "count": count,
        "ridge": RIDGE,
        "normal": normal,
        "moments": (loads := terms(moments)),
        "pairs": Room(chunk * normal["count"]),
        "matrices": Room(chunk * normal["length"]),
        "values": Room(chunk * loads["length"]),
        "scales": Room(count),
        "factors": factors(count),
    }


def output_shares(system: ReducedSystem) -> Coefficients:
    """The coefficients that ``fx_outputs`` calls its shares."""
    parts = [*system.outputs.values(), *(each.coefficients for each in system.quadratics.values())]
    return sum(parts, Coefficients([], system.theta.parameters))


def output_fields(system: ReducedSystem) -> Fields:
    """``fx_outputs``."""
    names, first = list(system.outputs), len(system.constants)
    quadratics: list[Fields] = []
    for name, each in system.quadratics.items():
        matrices = terms(pad(each.matrices + each.matrices.mT) / 2)
        quadratics.append(
            {
                "output": names.index(name),
                "shares": first,
                "matrices": matrices,
                "doubts": each.doubts,
            }
        )
        first += len(each.coefficients)
    counts = np.array([len(each) for each in system.outputs.values()], int)
    return {
        "count": len(names),
        "terms": len(system.constants),
        "quadratic_count": len(quadratics),
        "vectors": system.vectors,
        "lifts": len(system.gamma),
        "owners": np.repeat(np.arange(len(names)), counts),
        "functionals": pad(system.functionals),
        "constants": system.constants,
        "corrected": system.corrected,
        "interpolation": system.interpolation,
        "coupling": np.hstack([2 * system.coupling.T, system.gram]),
        "quadratics": Records("fx_quadratic", quadratics),
        "term_values": Room(padded(len(system.constants))),
        "matrix": Room(max((each["matrices"]["length"] for each in quadratics), default=0)),
    }
