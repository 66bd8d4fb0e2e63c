"""A transient thermal block: pyMOR's ``ParabolicRBReductor`` and POD-greedy beside ours.

Both get the same matrices, norm, output and test points. pyMOR gets its quickest form: a constant
training signal, only 100 implicit Euler steps, several POD modes from each snapshot, and a stop as
soon as its true error is under the tolerance, long before its bound is. Its errors are measured
against its own full model, so those of its time steps are not counted against it.
"""

import itertools
from typing import NamedTuple

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from measure import best, timed
from pymor.algorithms.greedy import RBSurrogate
from pymor.algorithms.timestepping import ImplicitEulerTimeStepper
from pymor.core.logger import set_log_levels
from pymor.models.basic import InstationaryModel
from pymor.operators.constructions import LincombOperator
from pymor.operators.numpy import NumpyMatrixOperator
from pymor.parallel.dummy import dummy_pool
from pymor.parameters.functionals import ExpressionParameterFunctional
from pymor.parameters.functionals import ProjectionParameterFunctional as Entry
from pymor.reductors.parabolic import ParabolicRBReductor

import fxprecond as fx

TOL, STEPS, POD_MODES, TEST_POINTS, LOW = 1e-3, 100, 5, 10, 0.1
TIMES = np.linspace(0, 1, STEPS + 1)
#: Two heaters, of which pyMOR's training signal has both fully on.
SIGNALS = {
    "training": ("1 + 0*t[0]", "1 + 0*t[0]"),
    "other": ("sin(40*t[0])", "sin(25*t[0]*t[0])"),
}
NAMES = [f"k{index}" for index in range(4)]


class Block(NamedTuple):
    mass: object
    stiffnesses: list
    loads: np.ndarray


def block(cells: int) -> Block:
    """The unit square in four materials, held at zero, and heated in its two halves."""
    domain = mesh.create_unit_square(MPI.COMM_SELF, cells, cells)
    V = fem.functionspace(domain, ("Lagrange", 1))
    u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(domain)
    free = abs(V.tabulate_dof_coordinates()[:, :2] - 0.5).max(axis=1) < 0.5 - 1e-9
    left, low = (ufl.conditional(each < 0.5, 1.0, 0.0) for each in x)

    def matrix(integrand: ufl.classes.Expr) -> object:
        return fem.assemble_matrix(fem.form(integrand * ufl.dx)).to_scipy()[free][:, free].tocsc()

    parts = itertools.product((left, 1 - left), (low, 1 - low))
    loads = [fem.assemble_vector(fem.form(p * v * ufl.dx)).array[free] for p in (left, 1 - left)]
    conduction = ufl.inner(ufl.grad(u), ufl.grad(v))
    return Block(matrix(u * v), [matrix(p * q * conduction) for p, q in parts], np.transpose(loads))


def row(name: str, size: int, build: float, runs: tuple[float, float], trials: dict) -> None:
    cells = "".join(
        f"{errors.max():10.1e}{ratios.min():7.2f} to{ratios.max():6.2f}"
        for errors, ratios in trials.values()
    )
    print(
        f"{name:<28}{size:4}{build:9.1f}{1e3 * runs[0]:9.2f}{1e3 * runs[1]:9.2f}{cells}", flush=True
    )


def ours(data: Block, test: dict, training: int) -> tuple[float, float, float]:
    problem = fx.from_matrices(
        list(zip(NAMES, data.stiffnesses, strict=True)),
        None,
        [fx.Parameter(name, LOW, 1) for name in NAMES],
        time_derivatives={1: data.mass},
        inputs={"heater": data.loads},
        outputs={"mean": data.loads.sum(axis=1)},
        product=sum(data.stiffnesses),
    )
    rom, build = timed(
        lambda: fx.reduce(problem, TOL, duration=1, max_frequency=10, training=training)
    )
    trials, scope = {}, {"sin": np.sin, "t": TIMES[None]}
    for name, texts in SIGNALS.items():
        inputs = dict(zip(rom.input_names, (eval(text, scope) for text in texts), strict=True))
        found = fx.validate(rom, problem, test, times=TIMES, inputs=inputs)
        sizes = [np.linalg.norm(e, axis=1) for e in (found.estimate_in_time, found.error_in_time)]
        trials[name] = found.relative_error, np.divide(*sizes)
    point, inputs = {name: test[name][0] for name in NAMES}, dict.fromkeys(rom.input_names, 1)
    runs = (
        best(lambda: rom.simulate(point, TIMES, inputs).outputs, 20),
        best(lambda: rom.simulate(point, TIMES, inputs).error, 20),
    )
    row(f"fx.reduce, {training:,} points", rom.size, build, runs, trials)
    return build, *runs


def theirs(data: Block, test: dict, training: int) -> tuple[float, float, float]:
    def combination(matrices: list, name: str) -> LincombOperator:
        shares = [Entry(name, len(matrices), index) for index in range(len(matrices))]
        return LincombOperator([NumpyMatrixOperator(each) for each in matrices], shares)

    product = NumpyMatrixOperator(sum(data.stiffnesses))
    model = InstationaryModel(
        1.0,
        product.source.zeros(),
        combination(data.stiffnesses, "k"),
        combination([load[:, None] for load in data.loads.T], "w"),
        mass=NumpyMatrixOperator(data.mass),
        time_stepper=ImplicitEulerTimeStepper(STEPS),
        output_functional=NumpyMatrixOperator(data.loads.sum(axis=1)[None]),
        products={"l2": NumpyMatrixOperator(data.mass)},
    )
    bound = ExpressionParameterFunctional("min(k)", {"k": 4})
    reductor = ParabolicRBReductor(model, product=product, coercivity_estimator=bound)
    surrogate = RBSurrogate(model, reductor, True, None, {"pod_modes": POD_MODES}, dummy_pool)

    def points(table: np.ndarray, signal: str) -> list:
        w = [1, 1] if signal == "training" else f"[{', '.join(SIGNALS[signal])}]"
        return [model.parameters.parse({"k": k, "w": w}) for k in table]

    table = np.column_stack([test[name] for name in NAMES])
    truths = {name: [(mu, model.solve(mu)) for mu in points(table, name)] for name in SIGNALS}

    def trial(signal: str) -> tuple[np.ndarray, np.ndarray]:
        errors, ratios = [], []
        for mu, truth in truths[signal]:
            reduced, estimate = surrogate.rom.solve(mu, return_error_estimate=True)
            error = truth - reductor.reconstruct(reduced)
            sizes = error.norm(product)
            errors.append(sizes.max() / truth.norm(product).max())
            # What its estimate bounds, as its documentation gives it.
            bounded = error[-1].norm2(model.mass)[0] / bound(mu) + (sizes**2).sum() / STEPS
            ratios.append(np.ravel(estimate)[-1] / np.sqrt(bounded))
        return np.array(errors), np.array(ratios)

    draws = points(np.random.default_rng(1).uniform(LOW, 1, (training, 4)), "training")
    build, worst = timed(lambda: surrogate.extend(draws[0]))[1], np.inf
    while (worst := trial("training")[0].max()) > TOL and len(reductor.bases["RB"]) < 150:
        build += timed(lambda: surrogate.extend(surrogate.evaluate(draws)[1]))[1]
    rom, mu = surrogate.rom, truths["training"][0][0]
    runs = (
        best(lambda: rom.output(mu)),
        best(lambda: rom.output(mu, return_error_estimate=True)),
    )
    name = f"pyMOR, {training:,} points" + " (missed)" * bool(worst > TOL)
    row(name, rom.order, build, runs, {signal: trial(signal) for signal in SIGNALS})
    return build, *runs


def compare(cells: int = 100, training: int = 1000) -> None:
    set_log_levels({"pymor": "ERROR"})
    data, random = block(cells), np.random.default_rng(2)
    test = {name: random.uniform(LOW, 1, TEST_POINTS) for name in NAMES}
    print(f"{len(data.loads):,} unknowns, {STEPS} steps, tol {TOL:g}, {TEST_POINTS} test points")
    trials = "".join(f"{name + ' signal: error, effectivity':>38}"[-38:] for name in SIGNALS)
    print(f"{'':<28}{'r':>4}{'build s':>9}{'run ms':>9}{'+ est.':>9}{trials}")
    us = ours(data, test, training)
    for count in (training // 10, training):
        gains = np.divide(theirs(data, test, count), us)
        print(f"{'  pyMOR ÷ ours':<32}" + "".join(f"{gain:9.1f}" for gain in gains), flush=True)
