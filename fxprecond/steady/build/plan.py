"""The part of ``reduce`` that differs between steady problems and those in time."""

from fxprecond.algebra.pool import FactorPool
from fxprecond.model.contents import Contents
from fxprecond.calls.reduced_model import ReducedModel
from fxprecond.problem.problem import Problem
from fxprecond.greedy.reporting import model_of
from fxprecond.greedy.goal import Goal
from fxprecond.steady.build.opening import begin
from fxprecond.greedy.loop import Search
from fxprecond.greedy.training import Training


class Plan:
    """That of a steady problem. Every method is collective."""

    def __init__(self, problem: Problem, goal: Goal) -> None:
        self.problem, self.goal = problem, goal

    def training(self, pool: FactorPool, earlier: Contents | None) -> Training:
        """The points, with a first model or an earlier one."""
        growth, record = begin(self.problem, pool, self.goal, earlier)
        return Training(growth, self.goal, record)

    def model(self, search: Search, reason: str) -> ReducedModel:
        return model_of(search, reason)
