"""The values of ``fx_transient.h``'s structures, for one model."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from fxprecond.base.expressions import Coefficients
from fxprecond.compiled.c_program import START, STEP, CFunction, CProgram, Room, padded
from fxprecond.compiled.formulas import coefficient_function
from fxprecond.compiled.layouts import Fields, factors, ranges, terms
from fxprecond.steady.compiled.steady_program import OUTPUTS_HEADER, output_fields, output_shares
from fxprecond.steady.model.equations import ReducedSystem
from fxprecond.transient.model import dynamics, first_order, motion, run_errors
from fxprecond.transient.model.timing import Timing
from fxprecond.transient.model.transient_model import TransientModel

_LEVELS = 7  # as FX_LEVELS
_RUN = (
    "const double *values, int count, const double *lengths, const double *signals, double usual, "
    "double quickest, double *outputs"
)
#: An exported model's default step gives this many to a period at ``max_frequency``.
_STEPS_IN_A_PERIOD = 20
#: Step by step, this share of the error stands in for what P would see. With 0.2, the band on
#: ``plume`` covers the error at only two instants in three.
_LEFT = 0.7
_CONSTANTS = {
    "zero": first_order.ZERO,
    "least_quickest": motion.QUICKEST[0],
    "most_growth": dynamics.MOST_GROWTH,
    "cancellation": dynamics.CANCELLATION,
    "spare_share": run_errors.SPARE_SHARE,
    "left": _LEFT,
    "round_off": run_errors.ROUND_OFF,
}


def program(model: TransientModel, *, by_steps: bool = True) -> CProgram:
    """One that goes by steps has estimates. The other gives the outputs of whole runs."""
    system, setting, timing = _real(model.system), model.setting, model.setting.timing
    report = model.contents.report
    assert system.galerkin is not None
    of_outputs, state = system.gamma + output_shares(system), system.vectors + len(system.gamma)
    matrix, load = (terms(each.real) for each in system.galerkin)
    start = terms(np.pad(setting.start, [(0, 0), (0, system.vectors - setting.start.shape[1])]))
    sizes = system.size, system.vectors if by_steps and system.spare else 0
    room, levels = (
        _shared_room(max(sizes), timing),
        np.roll(setting.levels[:state], system.vectors, 0),
    )
    fields = {
        "order": timing.order,
        "channels": timing.channels,
        "is_algebraic": timing.algebraic,
        "is_steady": timing.steady,
        "fields": levels.shape[1],
        "duration": float(setting.duration),
        "ranges": ranges(model.parameters),
        "of_equations": _in_time(system.theta + system.phi),
        "of_outputs": _in_time(of_outputs),
        "of_start": coefficient_function(setting.shares),
        "share_count": len(of_outputs),
        "operator_orders": np.array(timing.operator_orders, int),
        "load_orders": np.array(timing.load_orders, int),
        "matrix": matrix,
        "load": load,
        "start": start,
        "outputs": output_fields(system),
        "answer": _motion(sizes[0], timing, room),
        "finer": _motion(sizes[1], timing, room),
        "levels": levels.T,
        "trained_error": float(report.history[-1].estimate if report.history else report.tol),
        "spread": model.spread,
        **_CONSTANTS,
        "point": Room(len(model.parameters) + timing.channels),
        "origin": Room(timing.channels),
        "given": Room(3 * timing.channels),
        "first": Room(start["length"]),
        "offset": Room(levels.shape[1]),
        **{name: Room(len(system.outputs)) for name in ("seen", "peaks", "values")},
        "kept": Room(8),
        "table": Room(max(matrix["count"] + load["count"], len(of_outputs), start["count"])),
        "weights": Room(max(matrix["count"], load["count"])),
        "matrices": Room((timing.order + 1) * matrix["length"]),
        "loads": Room(3 * timing.channels * load["length"]),
        "states": Room(2 * padded(state)),
        "products": Room(padded(state)),
    }
    return CProgram(
        type="fx_transient",
        fields=fields,
        headers=[
            OUTPUTS_HEADER,
            *(Path(__file__).with_name(f"fx_{n}.h") for n in ("projector", "transient")),
        ],
        calls={"start": START, "step": STEP} if by_steps else {"run": _RUN},
        parameters=model.parameters,
        outputs=model.output_names,
        inputs=dict.fromkeys(model.input_names),
        step=min(1 / (_STEPS_IN_A_PERIOD * setting.max_frequency), setting.duration / 100),
        duration=setting.duration,
    )


def _real(system: ReducedSystem) -> ReducedSystem:
    """The basis is real, and so is all that a run reads, whatever its type."""
    parts = {n: getattr(system, n).real for n in ("functionals", "constants", "coupling", "gram")}
    quadratics = {n: replace(q, matrices=q.matrices.real) for n, q in system.quadratics.items()}
    return replace(system, quadratics=quadratics, **parts)


def _in_time(coefficients: Coefficients) -> CFunction:
    """At s = 1."""
    return coefficient_function(
        coefficients, dict(zip(coefficients.parameters.names[-2:], (1, 0), strict=True))
    )


def _shared_room(size: int, timing: Timing) -> Fields:
    states = timing.order * size
    return {
        "tables": Room(4 * padded(states) * padded(states + 3 * timing.channels)),
        "schur": Room(max(4 * states**2, 2 * padded(states + 2 * timing.channels) ** 2)),
        "scales": Room(2 * states),
        "factors": factors(states),
    }


def _motion(size: int, timing: Timing, room: Fields) -> Fields:
    states = timing.order * size
    order = padded(states + 2 * timing.channels)
    return {
        "size": size,
        "exponential": {
            "states": states,
            "order": order,
            "generator": Room(order**2),
            "table": Room(_LEVELS * order**2),
            "usual": Room(order**2),
            "kept": Room(8),
            "room": room["schur"],
        },
        "row": Room(order),
        "units": Room(states),
        "rest": Room(size),
        "direct": Room(3 * timing.channels * size),
        "width": padded(states + 3 * timing.channels),
        **room,
    }
