"""A heated pin in kelvin, whose outline is a parameter, against DOLFINx on the moved mesh."""

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import mesh
from dolfinx.fem.petsc import LinearProblem
from ufl import ds, dx, grad, inner

import fxprecond as fx
from support.cases import arguments, constant


@pytest.mark.parametrize("varies", [False, True], ids=["fixed cooling", "cooling as a parameter"])
def test_interpolation_hides_under_the_estimates_despite_an_offset(varies):
    pin = mesh.create_rectangle(MPI.COMM_WORLD, [[0, 0], [0.01, 0.05]], [3, 8])
    (_, u, v), (r, z) = arguments(pin), ufl.SpatialCoordinate(pin)
    bulge, h = constant(pin), constant(pin, 30)
    a = 200 * inner(grad(u), grad(v)) * r * dx + h * u * v * r * ds
    L = h * 293 * v * r * ds + 1e4 * v * r * dx
    problem = fx.from_forms(
        a,
        L,
        parameters={bulge: fx.Parameter("bulge", -0.5, 1)}
        | ({h: fx.Parameter("h", 10, 100)} if varies else {}),
        outputs={"loss": h * (u - 293) * r * ds},
        displacement=ufl.as_vector([bulge * r * ufl.sin(60 * z), 0]),
    )
    assert all(len(note) < 90 and "grad" not in note for note in problem.notes)
    script = LinearProblem(a, L, petsc_options_prefix="pin_", petsc_options={"pc_type": "lu"})

    def solve(point):
        h.value = point.get("h", 30)
        with problem.moved(point):
            return script.solve()

    result = fx.validate(fx.reduce(problem, training=100, checks=5), problem, 60, solve=solve)
    assert np.mean(result.output_errors["loss"] <= result.output_estimates["loss"]) >= 0.95
    assert np.quantile(result.effectivity, 0.05) > 0.5
