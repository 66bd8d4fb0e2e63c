"""A transient thermal block: pyMOR's ``ParabolicRBReductor`` and POD-greedy beside ours.

Both get the same matrices, norm, output and test points. pyMOR gets its quickest form: a constant
training signal, only 100 implicit Euler steps, several POD modes from each snapshot, and a stop as
soon as its true error is under the tolerance, before its bound is. Its errors are measured against
its own full model, and those of its time steps are given apart.
"""

import itertools
from functools import partial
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
#: Each as a function, and in pyMOR's own terms.
SIGNALS = {
    "training": (lambda t: 1, 1),
    "other": (lambda t: np.sin(30 * t**2), "[sin(30 * t[0]**2)]"),
}
NAMES = [f"k{index}" for index in range(4)]


class Block(NamedTuple):
    mass: object
    stiffnesses: list
    load: np.ndarray


def block(cells: int) -> Block:
    """The unit square in four materials, held at zero and heated evenly."""
    domain = mesh.create_unit_square(MPI.COMM_SELF, cells, cells)
    V = fem.functionspace(domain, ("Lagrange", 1))
    u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(domain)
    free = abs(V.tabulate_dof_coordinates()[:, :2] - 0.5).max(axis=1) < 0.5 - 1e-9
    left, low = (ufl.conditional(each < 0.5, 1.0, 0.0) for each in x)

    def matrix(integrand: ufl.classes.Expr) -> object:
        return fem.assemble_matrix(fem.form(integrand * ufl.dx)).to_scipy()[free][:, free].tocsc()

    parts = itertools.product((left, 1 - left), (low, 1 - low))
    conduction = ufl.inner(ufl.grad(u), ufl.grad(v))
    load = fem.assemble_vector(fem.form(v * ufl.dx)).array[free]
    return Block(matrix(u * v), [matrix(p * q * conduction) for p, q in parts], load)


def report(name: str, size: int, seconds: list[float], trials: dict) -> None:
    build, *runs = seconds
    print(f"{name}: r = {size}, built in {build:.1f} s")
    for steps, (plain, estimated) in zip(
        (STEPS, 10 * STEPS), np.reshape(runs, (2, 2)), strict=True
    ):
        print(
            f"  {steps:,} steps: {1e3 * plain:.2f} ms; {1e3 * estimated:.2f} ms with the estimate"
        )
    for signal, (errors, ratios) in trials.items():
        spread = f"{ratios.min():.2f} to {ratios.max():.2f}"
        print(
            f"  {signal} signal: worst error {errors.max():.1e}, effectivity {spread}", flush=True
        )


def ours(data: Block, test: dict, training: int) -> list[float]:
    problem = fx.from_matrices(
        list(zip(NAMES, data.stiffnesses, strict=True)),
        None,
        [fx.Parameter(name, LOW, 1) for name in NAMES],
        time_derivatives={1: data.mass},
        inputs={"heater": data.load},
        outputs={"mean": data.load},
        product=sum(data.stiffnesses),
    )
    rom, build = timed(
        lambda: fx.reduce(problem, TOL, duration=1, max_frequency=10, training=training)
    )
    trials = {}
    for name, (signal, _) in SIGNALS.items():
        found = fx.validate(rom, problem, test, times=TIMES, inputs={"heater": signal})
        sizes = [np.linalg.norm(e, axis=1) for e in (found.estimate_in_time, found.error_in_time)]
        trials[name] = found.relative_error, np.divide(*sizes)
    point, seconds = {name: test[name][0] for name in NAMES}, [build]
    for steps in (STEPS, 10 * STEPS):
        run = partial(rom.simulate, point, np.linspace(0, 1, steps + 1), {"heater": 1})
        seconds += [best(run, 20), best(lambda run=run: run().error, 20)]
    report(f"fx.reduce, {training:,} training points", rom.size, seconds, trials)
    return seconds


def theirs(data: Block, test: dict, training: int) -> list[float]:
    def combination(matrices: list, name: str) -> LincombOperator:
        shares = [Entry(name, len(matrices), index) for index in range(len(matrices))]
        return LincombOperator([NumpyMatrixOperator(each) for each in matrices], shares)

    product = NumpyMatrixOperator(sum(data.stiffnesses))
    model = InstationaryModel(
        1.0,
        product.source.zeros(),
        combination(data.stiffnesses, "k"),
        combination([data.load[:, None]], "w"),
        mass=NumpyMatrixOperator(data.mass),
        time_stepper=ImplicitEulerTimeStepper(STEPS),
        output_functional=NumpyMatrixOperator(data.load[None]),
        products={"l2": NumpyMatrixOperator(data.mass)},
    )
    finer = model.with_(time_stepper=ImplicitEulerTimeStepper(10 * STEPS))
    bound = ExpressionParameterFunctional("min(k)", {"k": 4})
    reductor = ParabolicRBReductor(model, product=product, coercivity_estimator=bound)
    surrogate = RBSurrogate(model, reductor, True, None, {"pod_modes": POD_MODES}, dummy_pool)

    def points(table: np.ndarray, signal: str) -> list:
        return [model.parameters.parse({"k": k, "w": SIGNALS[signal][1]}) for k in table]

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
    seconds = [timed(lambda: surrogate.extend(draws[0]))[1]]
    while trial("training")[0].max() > TOL:
        seconds[0] += timed(lambda: surrogate.extend(surrogate.evaluate(draws)[1]))[1]
    basis, (mu, truth) = reductor.bases["RB"], truths["training"][0]
    refined = ParabolicRBReductor(finer, basis, product, bound).reduce()
    for rom in (surrogate.rom, refined):
        seconds += [best(partial(rom.output, mu, return_error_estimate=e)) for e in (False, True)]
    trials = {signal: trial(signal) for signal in SIGNALS}
    report(f"pyMOR, {training:,} training points", len(basis), seconds, trials)
    stepping = (truth - finer.solve(mu)[::10]).norm(product).max() / truth.norm(product).max()
    print(f"  its full model changes by {stepping:.1e} from {STEPS} to {10 * STEPS:,} steps")
    return seconds


def compare(cells: int = 100, training: int = 1000) -> None:
    set_log_levels({"pymor": "ERROR"})
    data, random = block(cells), np.random.default_rng(2)
    test = {name: random.uniform(LOW, 1, TEST_POINTS) for name in NAMES}
    print(f"thermal block: {len(data.load):,} unknowns, tol {TOL:g}, {TEST_POINTS} test points")
    us = ours(data, test, training)
    for count in (training // 10, training):
        gains = ", ".join(f"{gain:.1f}" for gain in np.divide(theirs(data, test, count), us))
        print(f"  its times ÷ ours, in the order above: {gains}", flush=True)
