"""The values of ``fx_loop.h``'s and ``fx_stepper.h``'s structures, for one model."""

from pathlib import Path

from fxprecond.compiled.c_program import START, STEP, CProgram, Room, padded
from fxprecond.compiled.formulas import coefficient_function
from fxprecond.compiled.layouts import OUTPUTS, Fields, pad, ranges, terms
from fxprecond.nonlinear.compiled.form_fields import (
    NEWTON_HEADER,
    form_fields,
    newton_fields,
    of_variables,
)
from fxprecond.nonlinear.model import nonlinear_system
from fxprecond.stepping.model import broyden, loop_system, stepper
from fxprecond.stepping.model.loop_model import LoopModel
from fxprecond.stepping.model.loop_system import LoopSystem
from fxprecond.stepping.model.scheme import MOST_STEPS, NEAR, Scheme

_TRACE = (
    "int is_finer, const double *values, const double *grid, const double *signals, int count, "
    "const int *wanted, double *trace"
)
_KEPT_NUMBERS, _CLOCK = 9, 5  # as the enumerations have them


def program(model: LoopModel, *, by_steps: bool = True) -> CProgram:
    """One that goes by steps runs both loops together. The other runs either, whole."""
    system, scheme = model.system, model.system.scheme
    answer, finer, outputs = _stepper(system.answer), _stepper(system), len(model.output_names)
    fields = {
        "scheme": _scheme(system),
        "answer": answer,
        "finer": finer,
        "ranges": ranges(model.parameters),
        "input_ranges": ranges(model.input_ranges),
        "spread": system.spread,
        "step": float(scheme.step),
        "near": NEAR,
        "most_steps": float(MOST_STEPS),
        "most_left": loop_system.MOST_LEFT,
        "unseen": float(system.unseen),
        "least_left": nonlinear_system.LEAST_LEFT,
        "least_slope": nonlinear_system.LEAST_SLOPE,
        "clock": Room(_CLOCK),
        **{name: Room(scheme.inputs) for name in ("given", "assumed", "inputs")},
        **{name: Room(OUTPUTS + 3 * outputs) for name in ("behind", "ahead")},
        "saved": Room(answer["kept_length"] + finer["kept_length"]),
        "values": Room(2 * outputs),
    }
    return CProgram(
        type="fx_loop",
        fields=fields,
        headers=[NEWTON_HEADER, Path(__file__).with_name("fx_loop.h")],
        calls={"start": START, "step": STEP} if by_steps else {"trace": _TRACE},
        parameters=model.parameters,
        outputs=model.output_names,
        inputs={each.name: (each.low, each.high) for each in model.input_ranges},
        step=scheme.step,
        duration=model.duration,
    )


def _most_lag(scheme: Scheme) -> int:
    return int(scheme.delays[:, 1].max(initial=0))


def _scheme(system: LoopSystem) -> Fields:
    scheme = system.scheme
    return {
        "parameters": len(scheme.parameters),
        "inputs": scheme.inputs,
        "delay_count": len(scheme.delays),
        "most_lag": _most_lag(scheme),
        "slots": scheme.slots,
        "lifts": len(system.lift),
        "delays": scheme.delays,
        "lift": coefficient_function(system.lift),
        "updates": of_variables(scheme.updates, scheme.updates.results.tolist()),
        "shares": coefficient_function(system.shares),
        "accuracy": float(system.accuracy),
        "ceiling": float(system.ceiling),
        "still": stepper.STILL,
        "longest": broyden.LONG,
        "round_off": broyden.ROUND_OFF,
        "refresh": stepper.REFRESH,
        "least": broyden.LEAST,
        "most": broyden.MOST,
    }


def _stepper(system: LoopSystem) -> Fields:
    scheme, vectors, (state, levels) = system.scheme, system.vectors, system.levels.shape
    square, probes = padded(vectors), padded(system.residual.loads.shape[1] - vectors)
    start, left = terms(system.start), terms(system.left)
    past = (_most_lag(scheme) + 1) * (scheme.time + 1)
    kept = padded(_KEPT_NUMBERS + 2 * scheme.slots * state + levels + past, 8)
    kept += vectors * (square + probes)
    return {
        "size": system.size,
        "level_count": levels,
        "newton": newton_fields(system.residual, vectors),
        "outputs": form_fields(system.outputs, vectors),
        "start": start,
        "left": left,
        "gram": pad(system.gram),
        "levels": system.levels.T,
        "kept_length": kept,
        "kept": Room(kept),
        "variables": Room(len(scheme.variables)),
        "table": Room(max(len(system.shares), len(scheme.updates.results))),
        "last": Room(state),
        "image": Room(max(start["length"], left["length"], padded(state), square**2, probes)),
        "steps": Room((broyden.MOST + 1) * square),
        "lengths": Room(broyden.MOST),
        "values": Room(padded(len(system.output_names))),
    }
