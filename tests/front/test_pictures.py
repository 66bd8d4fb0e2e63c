"""Each picture shows the numbers that it should."""

import io
from xml.etree import ElementTree

from mpi4py import MPI

import basix.ufl
import matplotlib.pyplot as plt
import numpy as np
import pytest
from dolfinx import fem, mesh

import fxprecond as fx
from fxprecond.forms.fields import triangulated
from fxprecond.forms.paraview import write_fields
from support.small_problem import MEAN, solution


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def test_convergence_and_effectivity(small):
    estimates, errors, *_ = fx.plot.convergence(small.rom).lines
    history = small.rom.report.history
    assert estimates.get_xydata().tolist() == [[step.size, step.estimate] for step in history]
    assert errors.get_ydata()[0] == history[0].error
    validation = fx.validate(small.rom, small.problem, 9)
    drawn = fx.plot.effectivity(validation).collections[0].get_offsets()
    np.testing.assert_allclose(drawn[:, 1], validation.estimate / validation.error)


def test_points_and_weights(small):
    factors = small.rom.report.factors
    ax = fx.plot.points(small.rom, "v")
    assert (ax.get_ylabel(), ax.get_yscale()) == ("nu", "log")
    np.testing.assert_array_equal(ax.collections[0].get_offsets().T, [factors["v"], factors["nu"]])
    ax = fx.plot.weights(small.rom, "v", at={"nu": 0.3})
    starts = sorted(line.get_ydata()[0] for line in ax.lines)
    np.testing.assert_allclose(starts, np.sort(small.rom.weights({"nu": 0.3, "v": 0})), atol=1e-9)


def test_an_output_has_its_error_band(small):
    coarse = small.rom.truncate(2)
    ax = fx.plot.output(coarse, "mean", at={"nu": 0.1})
    v, drawn = ax.lines[0].get_xydata()[-1]
    error = coarse.solve({"nu": 0.1, "v": v}).output_errors["mean"]
    assert v == 2 and drawn == pytest.approx(MEAN @ solution(0.1, 2), abs=3 * error)
    band = ax.collections[0].get_paths()[0].vertices
    assert np.ptp(band[band[:, 0] == 2, 1]) == pytest.approx(2 * error)


def test_names_with_dollars_stay_text():
    name, source, ones = "cost_$_a_b$", "$w_a_b$", np.ones(2)
    given = {"parameters": [fx.Parameter("k", 1, 2)], "outputs": {name: ones}}
    steady = fx.reduce(fx.from_matrices([("k", np.eye(2))], ones, **given), training=9, checks=1)
    given |= {"time_derivatives": {1: np.eye(2)}, "inputs": {source: ones}}
    problem = fx.from_matrices([("k", np.eye(2))], None, **given)
    rom = fx.reduce(problem, duration=1, max_frequency=1, training=9, checks=1)
    for ax, words in (
        (fx.plot.output(steady, name), [name]),
        (fx.plot.time_series(rom.simulate({"k": 1}, [0, 1], {source: 1}), name), [name]),
        (fx.plot.bode(rom.frequency_response({"k": 1}, [0.1, 1]), name), [name, source]),
    ):
        with plt.rc_context({"svg.fonttype": "none"}):
            ax.figure.savefig(picture := io.StringIO(), format="svg")
        texts = ElementTree.fromstring(picture.getvalue()).itertext()
        assert set(words) <= set(" ".join(texts).replace(",", " ").split())


def test_bad_arguments_are_named(small):
    with pytest.raises(fx.Error, match="Did you mean 'mean'"):
        fx.plot.output(small.rom, "men")
    with pytest.raises(fx.Error, match="Did you mean 'nu'"):
        fx.plot.weights(small.rom, at={"mu": 1})
    with pytest.raises(fx.Error, match="no mesh"):
        fx.plot.field(small.problem.solve({"nu": 1, "v": 1}))
    line = mesh.create_unit_interval(MPI.COMM_SELF, 2)
    with pytest.raises(fx.Error, match="2D"):
        fx.plot.field(fem.Function(fem.functionspace(line, ("P", 1))))


def swirl(x):
    return np.array([1 - x[1], x[0]])


def mixed_function(cell):
    """Parts in H(curl), in cubics and in constants, each of which holds its field exactly."""
    domain = mesh.create_unit_square(MPI.COMM_WORLD, 3, 2, mesh.CellType[cell])
    kinds = [("N1curl", 1), ("P", 3), ("DG", 0)]
    element = basix.ufl.mixed_element([basix.ufl.element(name, cell, k) for name, k in kinds])
    u = fem.Function(fem.functionspace(domain, element))
    for index, exact in enumerate([swirl, lambda x: x[0] ** 3 - x[1], lambda x: x[1] > 0.5]):
        u.sub(index).interpolate(exact)
    u.x.scatter_forward()
    return u


@pytest.mark.parallel
@pytest.mark.any_scalar
@pytest.mark.parametrize("cell", ["triangle", "quadrilateral"])
def test_fields_of_any_space_are_drawn_whole_and_exactly(cell):
    u = mixed_function(cell)
    x, triangles, values = triangulated(u, 0)
    np.testing.assert_allclose(values.T, swirl(x), atol=1e-12)
    x, triangles, values = triangulated([u], 1)
    np.testing.assert_allclose(values[:, 0], x[0] ** 3 - x[1], atol=1e-12)
    edges = x.T[triangles[:, 1:]] - x.T[triangles[:, :1]]
    assert abs(np.linalg.det(edges)).sum() / 2 == pytest.approx(1)
    ax = fx.plot.field(u, warp=lambda x: 2 * x)
    assert ax.get_xlim() == pytest.approx((0, 2))
    assert ax.collections[0].get_array().max() == pytest.approx(np.sqrt(2))


def test_a_symmetric_tensor_gets_all_its_components():
    domain = mesh.create_unit_square(MPI.COMM_SELF, 1, 1)
    stress = fem.Function(fem.functionspace(domain, ("P", 1, (2, 2), True)))
    stress.x.array.reshape(-1, 3)[:] = 1, 2, 3
    np.testing.assert_allclose(triangulated(stress, 0)[2], [[1, 2, 2, 3]] * 6)


def test_the_parts_of_a_solution_are_written_for_paraview(tmp_path):
    write_fields(tmp_path / "u.pvd", [{"u": [mixed_function("triangle") for _ in range(2)]}])
    assert (tmp_path / "u_1.pvd").exists()  # for the second mesh
    piece = ElementTree.parse(tmp_path / "u_p0_000000.vtu")

    def table(path):
        return np.array(piece.find(path).text.split(), float)

    x = table(".//Points/DataArray").reshape(-1, 3).T
    np.testing.assert_allclose(table(".//*[@Name='u_0']").reshape(-1, 3).T[:2], swirl(x), atol=1e-9)
    np.testing.assert_allclose(table(".//*[@Name='u_1']"), x[0] ** 3 - x[1], atol=1e-9)
    assert set(table(".//*[@Name='u_2']").round(9)) == {0, 1}
