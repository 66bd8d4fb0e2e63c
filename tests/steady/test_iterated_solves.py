"""reduce and validate with the iteration of large problems, forced on small, hard ones in 3D."""

from functools import reduce

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import spsolve

import fxprecond as fx
from fxprecond.algebra import multigrid, strategy, work
from fxprecond.algebra.point_inverse import PointInverse
from fxprecond.steady.offline import held_factors
from support.finite_differences import each, whole

SIDE = 6
CELLS = SIDE**3
EYE = sp.eye_array(SIDE)
#: Differences on a grid that is held at its low faces, and free at the others.
SLOPES = [
    reduce(sp.kron, [EYE - sp.eye_array(SIDE, k=-1) if j == axis else EYE for j in range(3)])
    for axis in range(3)
]
X, Y, Z = np.reshape(np.meshgrid(*3 * [(np.arange(SIDE) + 0.5) / SIDE], indexing="ij"), (3, -1))
INSIDE = 1.0 * (np.maximum.reduce([abs(X - 0.5), abs(Y - 0.5), abs(Z - 0.5)]) < 0.3)
BUMP = np.exp(-20 * ((X - 0.9) ** 2 + (Y - 0.2) ** 2 + (Z - 0.9) ** 2)) * (1 - INSIDE)
SWIRL, DIVERGENCE = np.concatenate([Y * Z, 1 - X, X * Y]), sp.hstack(SLOPES)
A = fx.Parameter("a", 0.1, 10, scale="log")


def laplace(weights=1.0):
    return sum(slope.T @ sp.diags_array(weights * np.ones(CELLS)) @ slope for slope in SLOPES)


def vector_laplace(weights=1.0):
    return sp.block_diag(3 * [laplace(weights)])


def contrast(low, high):
    outside = (("1", 1.0 * (X < 0.5)), ("a", 1.0 * (X > 0.5)))
    terms = [(theta, laplace(half * (1 - INSIDE))) for theta, half in outside]
    terms.append(("b", laplace(INSIDE)))
    return terms, BUMP + min(low, 0.01) * INSIDE, fx.Parameter("b", low, high, "log"), laplace()


def incompressible():
    terms = [("1", vector_laplace(1 - INSIDE)), ("a", vector_laplace(INSIDE))]
    terms.append(("b", DIVERGENCE.T @ DIVERGENCE))
    return terms, SWIRL, fx.Parameter("b", 1, 1e6, "log"), vector_laplace()


def stokes():
    def on_velocity(block):
        return sp.block_diag([block, sp.csr_array((CELLS, CELLS))])

    coupling = sp.block_array([[None, DIVERGENCE.T], [DIVERGENCE, None]])
    drag = on_velocity(sp.diags_array(np.tile(INSIDE, 3)))
    terms = [("1", coupling), ("a", on_velocity(vector_laplace())), ("b", drag)]
    product = sp.block_diag([vector_laplace(), sp.eye_array(CELLS)])
    return terms, np.append(SWIRL, 0 * X), fx.Parameter("b", 0.01, 100, "log"), product


def helmholtz(loss="0"):
    """With about ten resonances in the band."""
    terms = [("1", laplace()), ("a / 100", laplace(INSIDE)), (f"{loss} - b", sp.eye_array(CELLS))]
    return terms, BUMP, fx.Parameter("b", 0.05, 1.5), laplace()


CASES = {
    "a stiff inclusion": contrast(1, 1e8),
    "a soft inclusion": contrast(1e-8, 1),
    "nearly incompressible": incompressible(),
    "Stokes": stokes(),
    "Helmholtz": helmholtz(),
    "damped Helmholtz": helmholtz("0.01j"),
    "mild": contrast(0.1, 10),
}


@pytest.fixture(autouse=True)
def factorizations(monkeypatch):
    """Makes every problem count as large, and lists this rank's factorizations."""
    monkeypatch.setattr(strategy, "_LARGE", 0)
    monkeypatch.setattr(strategy, "_SEPARATOR_WORK", -1)
    monkeypatch.setattr(work, "worth_iterating", lambda *_: True)
    monkeypatch.setitem(multigrid._GAMG, "pc_gamg_coarse_eq_limit", 60)
    made, factorize = [], PointInverse.factorize

    def listed(self, *arguments, **options):
        made.append(self.method)
        factorize(self, *arguments, **options)

    monkeypatch.setattr(PointInverse, "factorize", listed)
    return made


def problem_of(name):
    terms, load, second, product = CASES[name]
    return fx.from_matrices(terms, load, [A, second], product=product, outputs={"work": load})


def by_scipy(name, rom, points):
    """The model's true errors, and the true solutions' norms and outputs."""
    terms, load, _, product = CASES[name]
    rows = []
    for point in each(points):
        exact = spsolve(sum(eval(theta, point | {}) * term for theta, term in terms).tocsc(), load)
        reduced = rom.reconstruct(point)  # an array, if PETSc's vectors cannot hold it
        pair = exact - (reduced if isinstance(reduced, np.ndarray) else whole(reduced)), exact
        rows.append([*(np.sqrt(np.vdot(v, product @ v).real) for v in pair), load @ exact])
    errors, norms, outputs = np.transpose(rows)
    return errors.real, norms.real, outputs


def assert_true(name, rom, problem, count=12):
    points = problem.parameters.sample(count, seed=7)
    errors, norms, outputs = by_scipy(name, rom, points)
    assert rom.report.converged
    assert (errors / norms).max() < rom.report.tol
    effectivity = rom.solve(points).error / errors
    assert 0.5 < effectivity.min() <= effectivity.max() < 2
    validation = fx.validate(rom, problem, points)
    assert validation.error == pytest.approx(errors, rel=0.01)
    assert validation.outputs["work"] == pytest.approx(outputs, rel=1e-7)


@pytest.mark.parametrize("name", list(CASES)[:-1])
def test_hard_problems_keep_true_estimates(name, factorizations):
    problem = problem_of(name)
    rom = fx.reduce(problem, tol=1e-3, training=300)
    assert len(factorizations) < rom.size + 24  # which is fewer than the full solves
    assert_true(name, rom, problem)


@pytest.mark.parallel
@pytest.mark.any_scalar
@pytest.mark.parametrize("options", [None, {"pc_type": "gamg"}], ids=["single", "multigrid"])
def test_few_points_are_factorized(options, factorizations):
    problem = problem_of("mild")
    rom = fx.reduce(problem, tol=1e-3, training=100, checks=10, petsc_options=options)
    assert len(factorizations) <= len(rom.report.factors["a"]) + 4 < rom.size
    assert_true("mild", rom, problem, 4)


@pytest.mark.filterwarnings("ignore::fxprecond.AccuracyWarning")
def test_validate_does_not_trust_a_preconditioner_that_is_blind(monkeypatch):
    """The one factor is where the inclusion is stiff. At the other points, neither it nor the
    residual shows an error inside the inclusion."""
    problem = problem_of("a soft inclusion")
    rom = fx.reduce(problem, tol=1e-3, training={"a": np.geomspace(0.1, 10, 20), "b": 1.0})
    monkeypatch.setattr(held_factors, "_MOST", 1)
    points = {"a": np.array([1.0, 1.0, 3.0]), "b": np.array([1.0, 1e-8, 1e-7])}
    errors, _, _ = by_scipy("a soft inclusion", rom, points)
    assert fx.validate(rom, problem, points).error == pytest.approx(errors, rel=0.01)


def test_narrow_ranges_take_one_factor(factorizations):
    points = {"a": np.geomspace(0.8, 1.25, 30), "b": 1 + 0.2 * np.cos(np.arange(30))}
    assert fx.reduce(problem_of("mild"), tol=1e-4, training=points).report.converged
    assert len(factorizations) == 1


def test_a_resumed_run_ends_as_an_unbroken_one(tmp_path):
    problem, options = problem_of("mild"), {"tol": 1e-4, "training": 100, "checks": 4}

    def crash(step):
        if step.size > 8:
            raise fx.Error("power cut")

    with pytest.raises(fx.Error, match="power cut"):
        fx.reduce(problem, checkpoint=tmp_path / "part.npz", progress=crash, **options)
    resumed = fx.reduce(problem, start=fx.load(tmp_path / "part.npz", problem), **options)
    unbroken = fx.reduce(problem, **options)
    assert resumed.report.snapshots["b"].tolist() == unbroken.report.snapshots["b"].tolist()
    assert resumed.report.factors["b"].tolist() == unbroken.report.factors["b"].tolist()


def test_the_interpolated_inverse_solves_a_complex_problem_on_any_build():
    terms, load, _, _ = CASES["damped Helmholtz"]
    problem = problem_of("damped Helmholtz")
    points = problem.parameters.sample(40)
    with fx.interpolate_inverse(problem, size=4, training=50) as inverse:
        result = inverse.solve(points, rtol=1e-10)
    assert result.converged.all()
    assert not result.refactorized.any()
    for point, output in zip(each(points), result.outputs["work"], strict=True):
        matrix = sum(eval(theta, point | {}) * term for theta, term in terms)
        assert output == pytest.approx(load @ spsolve(matrix.tocsc(), load), rel=1e-7)
