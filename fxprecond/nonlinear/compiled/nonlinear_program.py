"""The values of ``fx_nonlinear.h``'s structures, for one model."""

from pathlib import Path

import numpy as np

from fxprecond.compiled.answers import CompiledAnswers
from fxprecond.compiled.c_program import SOLVE, CProgram, Room, padded
from fxprecond.compiled.formulas import coefficient_function
from fxprecond.compiled.layouts import Fields, pad, ranges
from fxprecond.nonlinear.compiled.form_fields import form_fields, newton_fields
from fxprecond.nonlinear.model import nonlinear_system
from fxprecond.nonlinear.model.newton_start import LEASH
from fxprecond.nonlinear.model.nonlinear_model import FAILURE, NonlinearModel
from fxprecond.nonlinear.model.nonlinear_system import NonlinearSystem


def queries(model: NonlinearModel) -> CompiledAnswers:
    return CompiledAnswers(model, program(model), failure=FAILURE)


def program(model: NonlinearModel) -> CProgram:
    system = model.system
    fields = {
        "size": system.size,
        "ranges": ranges(model.parameters),
        "lift": coefficient_function(system.lift),
        "start": _spline(system),
        "newton": newton_fields(system.residual, system.vectors),
        "outputs": form_fields(system.outputs, system.vectors),
        "gram": pad(system.gram),
        "spread": system.spread,
        "noise": float(system.noise),
        "newton_share": nonlinear_system.NEWTON_SHARE,
        "round_off": nonlinear_system.ROUND_OFF,
        "least_left": nonlinear_system.LEAST_LEFT,
        "least_slope": nonlinear_system.LEAST_SLOPE,
        "z": Room(padded(len(system.gram))),
        "image": Room(padded(len(system.gram))),
        "values": Room(padded(len(system.output_names))),
    }
    return CProgram(
        type="fx_nonlinear",
        fields=fields,
        headers=[Path(__file__).with_name("fx_nonlinear.h")],
        calls={"solve": SOLVE},
        parameters=model.parameters,
        outputs=model.output_names,
    )


def _spline(system: NonlinearSystem) -> Fields:
    is_log = np.array([each.scale == "log" for each in system.parameters])
    ends = np.array([(each.low, each.high) for each in system.parameters])
    ends[is_log] = np.log(abs(ends[is_log]))
    return {
        "count": len(system.start.centres),
        "is_log": is_log.astype(int),
        "origin": ends[:, 0],
        "span": ends[:, 1] - ends[:, 0],
        "centres": system.start.centres,
        "weights": pad(system.start.weights),
        "at_centres": system.start.at_centres,
        "leash": LEASH,
        "features": Room(len(system.start.weights)),
    }
