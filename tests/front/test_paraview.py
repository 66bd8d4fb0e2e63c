"""Exported fields, as VTK reads them back."""

from xml.etree import ElementTree

from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

import fxprecond as fx
from fxprecond.forms.paraview import write_fields

WORLD = MPI.COMM_WORLD


def steps_in(path):
    """The coordinates and the arrays of each step. VTK leaves the list of steps to ParaView."""
    # Imported late, since it is slow to load and the complex build has no use for it.
    from vtkmodules.util.numpy_support import vtk_to_numpy
    from vtkmodules.vtkIOXML import vtkXMLPUnstructuredGridReader

    for step in ElementTree.parse(path).iter("DataSet"):
        reader = vtkXMLPUnstructuredGridReader()
        reader.SetFileName(str(path.parent / step.get("file")))
        reader.Update()
        grid = reader.GetOutput()
        data = grid.GetPointData()
        arrays = map(data.GetArray, range(data.GetNumberOfArrays()))
        yield (
            vtk_to_numpy(grid.GetPoints().GetData()),
            {array.GetName(): vtk_to_numpy(array) for array in arrays},
        )


def ramp(domain, factors):
    """The field ``factors * (1 + x + 2 y)``."""
    u = fem.Function(fem.functionspace(domain, ("Lagrange", 1, np.shape(factors))))
    u.interpolate(lambda x: np.outer(factors, 1 + x[0] + 2 * x[1]))
    return u


@pytest.mark.parametrize(
    "name", [pytest.param("tol0.01.pvd", marks=pytest.mark.parallel), "a & é.b.c.pvd"]
)
def test_each_step_and_rank_has_its_own_file(shared_path, name):
    square = mesh.create_unit_square(WORLD, 3, 3)
    write_fields(shared_path / name, ({"u": ramp(square, step)} for step in (1, 2, 3)))
    steps = list(steps_in(shared_path / name))
    assert len(steps) == 3 and len(list(shared_path.glob("*.vtu"))) == 3 * WORLD.size
    for step, (x, arrays) in enumerate(steps, 1):
        assert len(np.unique(x.round(9), axis=0)) == 16
        assert_allclose(arrays["u"], step * (1 + x @ [1, 2, 0]))


@pytest.mark.parametrize("dimension", [pytest.param(2, marks=pytest.mark.parallel), 3])
def test_components_keep_their_places(shared_path, dimension):
    create = mesh.create_unit_square if dimension == 2 else mesh.create_unit_cube
    domain = create(WORLD, *[2] * dimension)
    cases = {
        "pair": ([1, 2], [1, 2, 0]),
        "triple": ([1, 2, 3], [1, 2, 3]),
        "five": ([1, 2, 3, 4, 5], [1, 2, 3, 4, 5]),
        "square": ([[1, 2], [3, 4]], [1, 2, 0, 3, 4, 0, 0, 0, 0]),
        "tall": ([[1, 2], [3, 4], [5, 6]], [1, 2, 0, 3, 4, 0, 5, 6, 0]),
        "wide": ([[1, 2, 3, 4], [5, 6, 7, 8]], [1, 2, 3, 4, 5, 6, 7, 8]),
    }
    fields = {name: ramp(domain, given) for name, (given, _) in cases.items()}
    write_fields(shared_path / "u.pvd", [fields])
    [(x, arrays)] = steps_in(shared_path / "u.pvd")
    for name, (_, expected) in cases.items():
        assert_allclose(arrays[name], np.outer(1 + x @ [1, 2, 0], expected), err_msg=name)


@pytest.mark.parametrize(("cell", "degree"), [("tetrahedron", 2), ("prism", 3), ("hexahedron", 3)])
def test_values_at_quadrature_points_are_fitted_in_each_cell(shared_path, cell, degree):
    cube = mesh.create_unit_cube(WORLD, 2, 1, 1, mesh.CellType[cell])
    u = fem.Function(
        fem.functionspace(cube, basix.ufl.quadrature_element(cell, (2,), degree=degree))
    )
    u.interpolate(lambda x: np.outer([1, 2], x[0] - x[2]))
    write_fields(shared_path / "u.pvd", [{"u": u}])
    [(x, arrays)] = steps_in(shared_path / "u.pvd")
    assert_allclose(arrays["u"], np.outer(x @ [1, 0, -1], [1, 2, 0]), atol=1e-9)


def test_cubics_on_prisms_are_written_at_the_nodes_of_quadratics(shared_path):
    cube = mesh.create_unit_cube(WORLD, 1, 1, 1, mesh.CellType.prism)
    u = fem.Function(fem.functionspace(cube, ("DG", 3)))
    u.interpolate(lambda x: x[0] ** 3 + x[2])
    with pytest.warns(fx.AccuracyWarning, match="degree 3"):
        write_fields(shared_path / "u.pvd", [{"u": u}])
    [(x, arrays)] = steps_in(shared_path / "u.pvd")
    assert len(x) == 2 * 18
    assert_allclose(arrays["u"], x[:, 0] ** 3 + x[:, 2], atol=1e-9)


@pytest.mark.parallel
def test_a_failure_leaves_the_folder_as_it_was(shared_path):
    square = mesh.create_unit_square(WORLD, 2, 2)

    def failing():
        yield {"u": ramp(square, 2)}
        raise fx.Error("singular")

    def contents():
        WORLD.Barrier()
        found = {file.name: file.read_bytes() for file in shared_path.iterdir()}
        WORLD.Barrier()
        return found

    write_fields(shared_path / "u.pvd", [{"u": ramp(square, 1)}])
    before = contents()
    with pytest.raises(fx.Error, match="singular"):
        write_fields(shared_path / "u.pvd", failing())
    assert contents() == before


def test_exports_and_pictures_show_the_moved_shape(shared_path):
    square = mesh.create_unit_square(WORLD, 2, 2)
    V = fem.functionspace(square, ("Lagrange", 1))
    u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(square)
    length, reference = fem.Constant(square, 1.0), square.geometry.x.copy()
    problem = fx.from_forms(  # u = x, at the true x
        u * v * ufl.dx,
        x[0] * v * ufl.dx,
        parameters={length: fx.Parameter("length", 1, 3)},
        displacement=ufl.as_vector([(length - 1) * x[0], 0]),
    )
    solutions = [problem.solve({"length": value}) for value in (2, 3)]
    write_fields(shared_path / "u.pvd", [{"u": each} for each in solutions])
    for value, (places, arrays) in zip((2, 3), steps_in(shared_path / "u.pvd"), strict=True):
        assert_allclose(places.max(axis=0), [value, 1, 0])
        assert_allclose(arrays["u"], places[:, 0], atol=1e-9)
    assert fx.plot.field(solutions[0], ax=Figure().subplots()).get_xlim() == pytest.approx((0, 2))
    assert (square.geometry.x == reference).all()
