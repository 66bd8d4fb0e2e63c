"""The mistakes that users make, each with a message that names its mend."""

from types import SimpleNamespace

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from ufl import ds, dx, grad, inner

import fxprecond as fx
from support.cases import JIT, arguments, constant, everywhere, zero_where

MU = fx.Parameter("mu", 0.5, 2)


@pytest.fixture(scope="module")
def s():
    """The parts of a script that works."""
    domain = mesh.create_unit_square(MPI.COMM_WORLD, 3, 3)
    V, u, v = arguments(domain)
    W, p, q = arguments(domain, ("Lagrange", 2))
    mu, g, nan = constant(domain), fem.Function(V), fem.Function(V)
    nan.x.array[:] = np.nan if domain.comm.rank == 0 else 1
    a, L = mu * inner(u, v) * dx, inner(1, v) * dx
    bc = fem.dirichletbc(g, np.zeros(0, np.int32))
    return SimpleNamespace(**locals())


def from_forms(s, **changes):
    given = {"a": s.a, "L": s.L, "parameters": {s.mu: MU}, "jit_options": JIT}
    return fx.from_forms(**given | changes)


MISTAKES = {
    "parameter nu is not in the forms": lambda s: {
        "parameters": {s.mu: MU, constant(s.domain): fx.Parameter("nu", 0, 1)}
    },
    "must map each fem.Constant": lambda s: {"parameters": [MU]},
    "key of parameters is a str": lambda s: {"parameters": {"mu": MU}},
    "at least one fx.Parameter": lambda s: {"parameters": {}},
    "Give an fx.Parameter": lambda s: {"parameters": {s.mu: "mu"}},
    r"to \(1, 2\). Give an fx.Parameter\(name": lambda s: {"parameters": {s.mu: (1, 2)}},
    r"shape \(\) is mapped to .* \(2,\)": lambda s: {"parameters": {s.mu: [MU, MU]}},
    "Two parameters are named 'mu'": lambda s: {
        "parameters": {s.mu: MU, constant(s.domain): fx.Parameter("mu", 0, 1)}
    },
    r"not linear .* at 'v_1 \*\* 2'": lambda s: {"a": s.a + inner(s.u**2, s.v) * ds},
    "ufl.system": lambda s: {"a": s.a - s.L},
    "nonlinear problem": lambda s: {"a": s.mu * inner(s.g**2, s.v) * dx},
    "multiply it by a measure": lambda s: {"a": inner(s.u, s.v)},
    "compiled already": lambda s: {"L": fem.form(s.L, jit_options=JIT)},
    "It is a NoneType": lambda s: {"L": None},
    "L must be a linear form": lambda s: {"L": s.a},
    "a is zero": lambda s: {"a": 0 * s.a.integrals()[0].integrand() * dx(s.domain)},
    "a assembles to zero": lambda s: {"a": s.mu * s.g * inner(s.u, s.v) * dx},
    "L has .* in another space": lambda s: {"L": inner(1, s.q) * dx},
    "a has .* in another space": lambda s: {"a": s.mu * inner(s.u, s.q) * dx},
    "mixes test or trial functions": lambda s: {"a": s.a + inner(s.p, s.v) * dx},
    "one set of mesh tags, and have 0": lambda s: {"L": inner(1, s.v) * ds(1)},
    "one set of mesh tags, and have 2": lambda s: {
        "L": sum(inner(1, s.v) * ds(i, subdomain_data=[(i, [])]) for i in (1, 2))
    },
    "must make a square": lambda s: {"a": [[s.a, inner(s.p, s.v) * dx]]},
    "more blocks than a": lambda s: {"L": [s.L, s.L]},
    "output 'y' must be a linear form": lambda s: {"outputs": {"y": s.g * dx}},
    "outputs must map": lambda s: {"outputs": [s.L]},
    "product must be a bilinear form": lambda s: {"product": "H1"},
    "condition is on another space": lambda s: {"bcs": [zero_where(s.W, everywhere)]},
    "bcs holds a Function": lambda s: {"bcs": [s.g]},
    "no free unknowns": lambda s: {
        "bcs": [fem.dirichletbc(s.g, fem.locate_dofs_geometrical(s.V, everywhere))]
    },
    "not the fem.Function of any condition": lambda s: {"boundary_values": {s.g: s.mu}},
    r"expression of shape \(\)": lambda s: {"bcs": [s.bc], "boundary_values": {s.g: grad(s.g)}},
    "has the value nan": lambda s: {"L": inner(constant(s.domain, np.nan), s.v) * dx},
    "'1/0' in the forms is inf": lambda s: {
        "L": inner(s.mu * (1 / constant(s.domain, 0)), s.v) * dx
    },
    "right-hand side holds NaN": lambda s: {"L": inner(s.nan, s.v) * dx},
    "extra 'complex'": lambda s: {"L": inner(ufl.exp(1j * s.g), s.v) * dx},
    "default_scalar_type": lambda s: {"L": inner(fem.Constant(s.domain, np.float32(1)), s.v) * dx},
    "bare UFL Constant": lambda s: {"L": inner(ufl.Constant(s.domain), s.v) * dx},
    "interpolation_tol must be": lambda s: {"interpolation_tol": 0},
}


# These are found from data, of which each rank sees a part.
DISTRIBUTED = ("a assembles to zero", "no free unknowns", "right-hand side holds NaN")


@pytest.mark.parametrize(
    "message",
    [pytest.param(m, marks=[pytest.mark.parallel] * (m in DISTRIBUTED)) for m in MISTAKES],
)
def test_a_mistake_is_named_on_every_rank(s, message):
    with pytest.raises(fx.Error, match=message):
        from_forms(s, **MISTAKES[message](s))


def test_a_solution_from_another_space_is_refused(s):
    with pytest.raises(fx.Error, match="in the forms' space"):
        from_forms(s).evaluate(fem.Function(s.W), {"mu": 1})


def test_a_zero_load_is_no_mistake(s):
    assert not from_forms(s, L=ufl.ZeroBaseForm((s.v,))).solve({"mu": 1}).x.array.any()


def test_a_parameter_on_a_tag_that_the_mesh_lacks_gives_a_warning(s):
    nu, tags = constant(s.domain), mesh.meshtags(s.domain, 2, np.array([0], np.int32), 1)
    L = inner(nu, s.v) * dx(7, subdomain_data=tags)
    with pytest.warns(UserWarning, match="Nothing depends on nu:"):
        from_forms(s, L=L, parameters={s.mu: MU, nu: fx.Parameter("nu", 0, 1)})
