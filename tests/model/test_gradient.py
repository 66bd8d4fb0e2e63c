"""``rom.gradient`` against differences of ``rom.solve`` and of full solves."""

from pathlib import Path

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import default_scalar_type, fem, mesh
from ufl import ds, dx, grad, inner

import fxprecond as fx
from support.cases import arguments, constant, on_side

pytestmark = pytest.mark.filterwarnings("ignore::fxprecond.AccuracyWarning")
PARAMETERS = [fx.Parameter("a", 0.5, 2), fx.Parameter("b", 0.1, 3, "log"), fx.Parameter("c", -1, 1)]


def differences(outputs_at, point, step=1e-3):
    """Of fourth order, by output and parameter."""
    found = {}
    for name in point:
        near = [outputs_at({**point, name: point[name] + k * step}) for k in (-2, -1, 1, 2)]
        for output in near[0]:
            slope = np.array([1, -8, 8, -1]) @ np.array([each[output] for each in near]) / 12 / step
            found.setdefault(output, {})[name] = slope
    return found


def assert_close(found, expected, tol):
    assert list(found) == list(expected)
    for output, slopes in expected.items():
        assert list(found[output]) == list(slopes)
        table = np.array(list(slopes.values()))
        assert abs(np.array(list(found[output].values())) - table).max() < tol * abs(table).max()


def assert_exact(rom, tol=1e-7):
    points = rom.parameters.sample(5, seed=3)
    assert_close(
        rom.gradient(points), differences(lambda p: rom.solve(p).outputs, points, 1e-4), tol
    )


def system(unit=1):
    """Dense, unsymmetric and hard to reduce, so that the corrections are large."""
    rng = np.random.default_rng(0)
    matrices, vectors = rng.standard_normal((3, 40, 40)) / 20, rng.standard_normal((4, 40))
    operator = [("a", np.eye(40) + matrices[0]), (f"{unit}*sqrt(b)/3", matrices[1])]
    return fx.from_matrices(
        [*operator, ("c*a/2", matrices[2])],
        [("1", vectors[0]), (f"exp({unit}*c)", vectors[1])],
        PARAMETERS,
        outputs={"y": vectors[2], "z": [("a*b", vectors[3]), (f"abs(c + 2*{unit})", vectors[0])]},
    )


@pytest.mark.parametrize("unit", [1, "1j"])
@pytest.mark.parametrize("projection", ["galerkin", "preconditioned"])
def test_corrections_are_differentiated_too(projection, unit):
    rom = fx.reduce(system(unit), tol=1e-2, training=200, projection=projection).truncate(3)
    answer = rom.solve(rom.parameters.sample(5, seed=3))
    assert abs(answer.corrections["y"]).max() > 1e-3 * abs(answer.outputs["y"]).max()
    assert_exact(rom)


@pytest.mark.any_scalar
def test_all_kinds_of_output_agree_with_full_solves():
    domain = mesh.create_unit_square(MPI.COMM_WORLD, 4, 4)
    V, u, v = arguments(domain)
    k, wall, length = (constant(domain) for _ in range(3))
    x = ufl.SpatialCoordinate(domain)
    unit = 1j if np.iscomplexobj(k.value) else 1
    a = (ufl.exp(k * x[1]) * inner(grad(u), grad(v)) + unit * inner(u, v)) * dx
    problem = fx.from_forms(
        a,
        inner(1, v) * dx,
        [fem.dirichletbc(wall, fem.locate_dofs_geometrical(V, on_side(0, 0)), V)],
        parameters=dict(zip((length, k, wall), PARAMETERS, strict=True)),
        outputs={
            "probe": fx.At((0.7, 0.4), u.dx(0)),
            "loss": k * (u - wall**2) * ds,
            "energy": a,
            "misfit": inner(u - k, u - k) * dx,
        },
        displacement=ufl.as_vector([(length - 1) * x[0], 0]),
        interpolation_tol=1e-7,
    )
    rom, point = fx.reduce(problem, tol=1e-7, training=200), {"a": 1.3, "b": 0.7, "c": 0.4}
    found = rom.gradient(point)
    assert_close(found, differences(lambda p: problem.evaluate(problem.solve(p), p), point), 1e-5)
    for name, value in rom.solve(point).outputs.items():
        assert type(found[name]["a"]) is type(value)
    assert_exact(rom.truncate(3))


def test_a_file_of_the_first_version():
    assert_exact(fx.load(Path(__file__).with_name("model-version-1.npz")), 1e-6)


@pytest.mark.any_scalar
@pytest.mark.parametrize("options", [{"method": "standard"}, {}, {"nonnegative": True}])
def test_the_weights_of_the_papers_models_are_differentiated_too(options):
    problem = system("1j" if np.dtype(default_scalar_type).kind == "c" else 1)
    rom = fx.paper.weak_greedy(problem, 5, training=20, **options)
    assert (rom.weights(rom.parameters.sample(5, seed=3)) == 0).any() == ("nonnegative" in options)
    assert_exact(rom)


def test_shapes_and_points_that_have_no_derivative():
    problem = fx.from_matrices(
        [("a", np.eye(2))],
        [("sqrt(b - 0.1) + c", np.ones(2))],
        PARAMETERS,
        outputs={"y": np.ones(2)},
    )
    rom = fx.reduce(problem, tol=1e-6)
    assert rom.gradient({"a": [], "b": 1, "c": 0})["y"]["a"].shape == (0,)
    many = rom.gradient({"a": np.linspace(0.5, 2, 600), "b": 1, "c": 0})["y"]["c"]
    np.testing.assert_allclose(many, 2 / np.linspace(0.5, 2, 600))
    with pytest.warns(fx.AccuracyWarning, match="singular"):
        assert np.isnan(rom.gradient({"a": [0, 1], "b": 1, "c": 0})["y"]["c"]).tolist() == [
            True,
            False,
        ]
    with pytest.warns(fx.AccuracyWarning, match="no finite derivative by b"):
        assert rom.gradient({"a": 1, "b": 0.1, "c": 1})["y"] == pytest.approx(
            {"a": -2, "b": np.inf, "c": 2}
        )
