"""What a full run asks of its problem."""

from collections.abc import Mapping, Sequence
from typing import Any, Protocol

from mpi4py import MPI

from fxprecond.base.arrays import Array
from fxprecond.forms.unknowns.form_space import FormSpace
from fxprecond.nonlinear.forms.residual import Residual
from fxprecond.nonlinear.problem.full_newton import FullNewton, Instance
from fxprecond.nonlinear.problem.metric import Metric
from fxprecond.stepping.model.scheme import Schedule, Scheme


class Stepped(Protocol):
    """``LoopProblem`` is one, and describes each member."""

    comm: MPI.Intracomm
    residual: Residual
    space: FormSpace
    metric: Metric
    scheme: Scheme

    @property
    def outputs(self) -> Sequence[str]: ...
    def newton(self, solver: Mapping[str, Any]) -> FullNewton: ...
    def instance(self, variables: Array, others: Array) -> Instance: ...
    def start_at(self, variables: Array) -> Array: ...
    def free_part(self, whole: Array) -> Array: ...
    def solution(self, schedule: Schedule, steps: dict[int, tuple[float, Array]]) -> Any: ...
