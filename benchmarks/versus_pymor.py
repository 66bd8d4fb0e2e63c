"""pyMOR's certified reduced basis method beside ours, on one core.

    python benchmarks/versus_pymor.py [opus] [blocks]

Both get the same matrices, norm, training points, test points and basis size. pyMOR gets its
quickest form: the coefficients are evaluated beforehand, and passed as plain numbers. Times are
CPU seconds.
"""

import sys
import tempfile
import warnings
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import scipy.sparse.linalg
import workloads
from measure import best, in_new_process, timed
from pymor.algorithms.greedy import rb_greedy
from pymor.core.logger import set_log_levels
from pymor.models.basic import StationaryModel
from pymor.operators.constructions import LincombOperator
from pymor.operators.numpy import NumpyMatrixOperator
from pymor.parameters.functionals import MinThetaParameterFunctional, ProjectionParameterFunctional
from pymor.reductors.coercive import CoerciveRBReductor, SimpleCoerciveRBReductor
from threadpoolctl import threadpool_limits

import fxprecond as fx
from fxprecond.algebra.blocks import owned_rows
from fxprecond.problems import opus

#: name -> (builder, basis size, training points, pyMOR's reductor). With many affine terms, the
#: simple one spares pyMOR minutes of orthonormalizing the residual's terms.
CASES = {
    "opus": (opus.build, 50, 10_000, CoerciveRBReductor),
    "blocks": (
        lambda: workloads.problem(*workloads.blocks(100, 4)),
        110,
        1000,
        SimpleCoerciveRBReductor,
    ),
}
TEST_POINTS = 160


@dataclass
class Result:
    build: float
    batch: float  # seconds for each point
    single: float
    errors: np.ndarray  # true and relative
    effectivities: np.ndarray


def one_by_one(points: dict) -> list[dict]:
    return [dict(zip(points, row, strict=True)) for row in zip(*points.values(), strict=True)]


class Pymor:
    """The same system in pyMOR. The set-up of its min-theta bound is not timed."""

    def __init__(self, problem: fx.Problem, reductor: type) -> None:
        def combination(name: str, matrices: list) -> LincombOperator:
            count = len(matrices)
            weights = [ProjectionParameterFunctional(name, count, k) for k in range(count)]
            return LincombOperator(list(map(NumpyMatrixOperator, matrices)), weights)

        self.problem = problem
        operator = combination("theta", [owned_rows(t).tocsc() for t in problem.operator.terms])
        load = combination("phi", [b[:, None] for b in problem.rhs.terms.T])
        self.model = StationaryModel(operator, load)
        norm = owned_rows(problem.product).tocsc()
        centre = problem.parameters.from_unit(np.full((1, len(problem.parameters)), 0.5))
        matrix = owned_rows(problem.operator.at(centre[0]))
        [coercivity], _ = scipy.sparse.linalg.eigsh((matrix + matrix.T) / 2, 1, norm, sigma=0)
        [middle] = self.points(problem.parameters.to_points(centre))
        bound = MinThetaParameterFunctional(operator.coefficients, middle, float(coercivity))
        self.reductor = reductor(
            self.model, product=NumpyMatrixOperator(norm), coercivity_estimator=bound
        )

    def points(self, points: dict) -> list:
        values, _ = self.problem.parameters.to_values(points)
        theta, phi = (
            part.coefficients(values) for part in (self.problem.operator, self.problem.rhs)
        )
        return list(map(self.model.parameters.parse, one_by_one({"theta": theta, "phi": phi})))

    def build(self, training: dict, size: int) -> float:
        points = self.points(training)
        greedy, seconds = timed(
            lambda: rb_greedy(self.model, self.reductor, points, max_extensions=size)
        )
        self.rom = greedy["rom"]
        return seconds

    def result(self, build: float, test: dict) -> Result:
        problem, rom, points = self.problem, self.rom, self.points(test)
        # No outputs are asked of pyMOR here, though our times include them.
        query = best(lambda: [rom.solve(mu, return_error_estimate=True) for mu in points])
        errors, norms, bounds = [], [], []
        for mu, point in zip(points, one_by_one(test), strict=True):
            reduced, bound = rom.solve(mu, return_error_estimate=True)
            exact = problem.space.restrict(problem.solve(point))[:, None]
            errors.append(problem.norms(exact - self.reductor.reconstruct(reduced).to_numpy())[0])
            norms.append(problem.norms(exact)[0])
            bounds.append(bound[0])
        each = query / len(points)
        return Result(build, each, each, np.divide(errors, norms), np.divide(bounds, errors))


def ours(problem: fx.Problem, rom: fx.ReducedModel, build: float, test: dict) -> Result:
    many, singles = problem.parameters.sample(3000, seed=3), one_by_one(test)
    validation = fx.validate(rom, problem, test)
    return Result(
        build,
        best(lambda: rom.solve(many)) / 3000,
        best(lambda: [rom.solve(point) for point in singles]) / len(singles),
        validation.relative_error,
        validation.effectivity,
    )


def cold_start(rom: fx.ReducedModel) -> None:
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "model.npz")
        rom.save(path)
        script = str(Path(__file__).with_name("cold_start.py"))
        runs = [in_new_process(script, path, count) for count in (1, 1, 1, 10**5)]
    print(f"import, load and one answer: {min(run['seconds'] for run in runs[:3]):.2f} s")
    print(f"100,000 points: peak {runs[3]['bytes'] / 1e6:.0f} MB")


def compare(name: str) -> None:
    builder, size, count, reductor = CASES[name]
    problem = builder()
    training, test = problem.parameters.sample(count, 1), problem.parameters.sample(TEST_POINTS, 2)
    with threadpool_limits(1, user_api="blas"):
        pymor = Pymor(problem, reductor)
        their_build = pymor.build(training, size)
        rom, build = timed(lambda: fx.reduce(problem, 0, max_size=size, training=training))
        us, them = ours(problem, rom, build, test), pymor.result(their_build, test)
    print(f"\n{name}: {problem.size:,} unknowns, {count:,} training points, r = {rom.size}")
    print(*rom.report.choices, sep="\n")
    print(f"{'':<10}{'build s':>10}{'batch µs':>10}{'single µs':>10}{'error':>9}  effectivity")
    for label, each in {"pyMOR": them, "fxprecond": us}.items():
        print(
            f"{label:<10}{each.build:10.1f}{1e6 * each.batch:10.0f}{1e6 * each.single:10.0f}"
            f"{each.errors.max():9.5f}  {each.effectivities.min():.3g} to "
            f"{each.effectivities.max():.3g}"
        )
    print(
        f"{'gain':<10}{them.build / us.build:10.2f}{them.batch / us.batch:10.2f}"
        f"{them.single / us.single:10.2f}{them.errors.max() / us.errors.max():9.2f}",
        flush=True,
    )
    cold_start(rom)


if __name__ == "__main__":
    set_log_levels({"pymor": "ERROR"})
    warnings.simplefilter("ignore", fx.AccuracyWarning)
    for case in sys.argv[1:] or CASES:
        compare(case)
