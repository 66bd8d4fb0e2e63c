"""A model from a system and a basis that no ``fx.reduce`` has built."""

import numpy as np

from fxprecond.base.arrays import Array
from fxprecond.calls.reduced_model import ReducedModel
from fxprecond.model.contents import Contents, GreedyState
from fxprecond.model.report import Report
from fxprecond.problem.affine_problem import AffineProblem
from fxprecond.steady.model.equations import ReducedSystem
from fxprecond.steady.model.steady_model import SteadyModel


def make_model(
    problem: AffineProblem, system: ReducedSystem, basis: Array, report: Report
) -> ReducedModel:
    """``basis`` is this rank's rows. Collective."""
    snapshots = problem.parameters.to_values(report.snapshots)[0]
    contents = Contents(
        report=report,
        state=GreedyState(extra=snapshots[:0]),
        coordinates=problem.parameters,
        snapshots=snapshots,
        unknowns=problem.size,
        fingerprint=problem.fingerprint(),
        basis=basis.copy(order="F"),
        link=problem,
    )
    return ReducedModel(SteadyModel(contents, system, np.zeros(len(system.outputs))))
