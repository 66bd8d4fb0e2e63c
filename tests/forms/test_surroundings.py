"""Other versions of DOLFINx, large meshes, and problems that are dropped."""

import gc
import importlib

from mpi4py import MPI

import dolfinx
import numpy as np
import petsc4py
import pytest
from dolfinx import fem, mesh
from ufl import dx, grad, inner

import fxprecond as fx
from support.cases import Case, arguments, constant, on_side

K = fx.Parameter("k", 1, 5)


def bar(domain):
    (V, u, v), k = arguments(domain), constant(domain)
    bc = fem.dirichletbc(k, fem.locate_dofs_geometrical(V, on_side(0, 0)), V)
    return V, Case(inner(k * grad(u), grad(v)) * dx, inner(1, v) * dx, [bc], {k: K})


@pytest.mark.parametrize(
    ("library", "package", "old", "message"),
    [
        (dolfinx, "forms", "0.9.0", r"DOLFINx 0\.11 or later, and this is 0\.9\.0"),
        (petsc4py, "algebra", "3.9.4", r"PETSc 3\.24 or later, and this is 3\.9\.4"),
    ],
)
def test_an_old_library_is_named(monkeypatch, library, package, old, message):
    module = importlib.import_module(f"fxprecond.{package}")
    monkeypatch.setattr(library, "__version__", old)
    with pytest.raises(fx.Error, match=message):
        importlib.reload(module)


def test_a_boundary_function_of_zeros_gets_no_note():
    V, case = bar(mesh.create_unit_interval(MPI.COMM_WORLD, 4))
    wall = fem.Function(V, name="wall")
    wall.interpolate(lambda x: x[0])
    for side, count in ((0, 0), (1, 1)):
        bc = fem.dirichletbc(wall, fem.locate_dofs_geometrical(V, on_side(0, side)))
        notes = fx.from_forms(case.a, case.L, [bc], parameters=case.parameters).notes
        assert ["'wall'" in note for note in notes] == [True] * count


def test_conditions_that_give_python_wrappers_as_after_0_11(monkeypatch):
    V, case = bar(mesh.create_unit_interval(MPI.COMM_WORLD, 4))
    [k] = case.parameters
    monkeypatch.setattr(fem.DirichletBC, "g", property(lambda _: k))
    monkeypatch.setattr(fem.DirichletBC, "function_space", property(lambda _: V))
    assert case.problem().solve({"k": 5}).x.array.min() == pytest.approx(5)


def test_a_single_precision_mesh_is_named():
    domain = mesh.create_unit_interval(MPI.COMM_WORLD, 4, dtype=np.float32)
    (_, u, v), k = arguments(domain), constant(domain)
    with pytest.raises(fx.Error, match="default_real_type"):
        Case(k * inner(u, v) * dx, 0, [], {k: K}).problem()


@pytest.mark.parallel
def test_terms_are_assembled_by_subdomain_on_a_large_mesh():
    domain = mesh.create_unit_interval(MPI.COMM_WORLD, 6000)
    (_, u, v), k = arguments(domain), constant(domain, [1, 1])
    cells = np.arange(domain.topology.index_map(1).size_local, dtype=np.int32)
    thirds = (3 * mesh.compute_midpoints(domain, 1, cells)[:, 0]).astype(np.int32)
    part = dx(subdomain_data=mesh.meshtags(domain, 1, cells, thirds))
    weights = {0: k[0], (1, 2): k[1], 2: k[0] * k[1], "everywhere": 2}
    a = sum(weight * inner(u, v) * part(tags) for tags, weight in weights.items())
    case = Case(a, 0, [], {k: [K, fx.Parameter("m", 1, 2)]})
    assert case.assembly_error(case.problem(), {"k": 3, "m": 1.5}) < 1e-14


def unused_communicators():
    made = []
    try:
        while len(made) < 3000:  # MPICH has 2,048
            made.append(MPI.COMM_SELF.Dup())
    except MPI.Exception:
        pass
    for comm in made:
        comm.Free()
    return len(made)


@pytest.mark.parallel
def test_dropped_problems_give_back_their_communicators():
    counts = []
    for _ in range(4):
        bar(mesh.create_unit_interval(MPI.COMM_WORLD, 8))[1].problem().solve({"k": 2})
        gc.collect()
        counts.append(unused_communicators())
    assert counts[-1] == counts[1]
