"""The scalar steps of random integrands, and their tangents, against DOLFINx's assembly."""

from dataclasses import replace

from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh

import fxprecond as fx
from fxprecond.nonlinear.forms.residual import Residual
from fxprecond.nonlinear.forms.sampler import with_ghosts
from fxprecond.nonlinear.forms.script import Script
from fxprecond.nonlinear.offline.exact_terms import exact_form

UNARY = [
    *(ufl.sin, ufl.cos, ufl.tanh, ufl.atan, ufl.erf, abs),
    *(lambda a, f=f: f(ufl.sin(a)) for f in (ufl.exp, ufl.tan, ufl.sinh, ufl.cosh)),
    *(lambda a, f=f: f(ufl.cos(a) / 2) for f in (ufl.asin, ufl.acos)),
    *(lambda a, f=f: f(1 + a * a) for f in (ufl.sqrt, ufl.ln)),
    *(lambda a, p=p: (2 + ufl.sin(a)) ** p for p in (-3, 5, 1.7)),
    *(lambda a, f=f: f(1, 2 + ufl.sin(a)) for f in (ufl.bessel_J, ufl.bessel_Y)),
    lambda a: ufl.diff(ufl.cos(w := ufl.variable(a)) * w, w),
]
BINARY = [
    lambda a, b: a / (2 + ufl.sin(b)),
    lambda a, b: (2 + ufl.cos(a)) ** ufl.sin(b),
    lambda a, b: ufl.atan2(a, 2 + b * b),
    lambda a, b: ufl.max_value(a, b + 0.1),
    lambda a, b: ufl.min_value(a, b + 0.1),
    lambda a, b: ufl.conditional(ufl.Or(a > 0.3, ufl.Not(b <= 0.2)), a, b * b),
    lambda a, b: ufl.conditional(ufl.And(a >= -0.1, ufl.ne(b, 7)), b, -a),
]
ARITHMETIC = [lambda a, b: a + b, lambda a, b: a - 2 * b, lambda a, b: a * b]


def random_integrand(rng, leaves, tests, functions):
    """A polynomial and some of the ``functions``, which it uses up, times each test."""

    def polynomial(depth):
        if not depth:
            return leaves[rng.integers(len(leaves))]
        return ARITHMETIC[rng.integers(3)](polynomial(depth - 1), polynomial(rng.integers(depth)))

    total = 0
    for test in tests:
        flux = polynomial(2)
        for function in [functions.pop() for _ in range(min(3, len(functions)))]:
            value = function(*(polynomial(1) for _ in range(1 + (function in BINARY))))
            flux = ARITHMETIC[rng.integers(3)](flux, value)
        total += flux * test
    return total


def space(name):
    comm, element = MPI.COMM_SELF, basix.ufl.element
    if name == "mixed":
        domain = mesh.create_unit_square(comm, 2, 2)
        parts = [element("Lagrange", "triangle", 2, shape=(2,)), element("DG", "triangle", 1)]
        return fem.functionspace(domain, basix.ufl.mixed_element(parts))
    return fem.functionspace(mesh.create_unit_cube(comm, 1, 1, 1), ("N1curl", 1))


@pytest.mark.parametrize(("name", "seed"), [("mixed", 0), ("edges", 1)])
def test_random_integrands_and_their_tangents_are_those_of_dolfinx(name, seed):
    rng, V = np.random.default_rng(seed), space(name)
    domain, dim = V.mesh, V.mesh.topology.dim
    domain.geometry.x[:, :dim] += rng.uniform(-0.05, 0.05, (len(domain.geometry.x), dim))
    u, old, v = fem.Function(V), fem.Function(V), ufl.TestFunction(V)
    data = fem.Function(fem.functionspace(domain, ("DG", 1)))
    for function in (u, old, data):
        function.x.array[:] = rng.uniform(-0.2, 0.2, len(function.x.array))
    p, frozen = fem.Constant(domain, (0.4, -0.7)), fem.Constant(domain, 1.3)
    x, n, h = ufl.SpatialCoordinate(domain), ufl.FacetNormal(domain), ufl.CellDiameter(domain)
    scalars = [p[0], p[1], ufl.conditional(p[0] < 0.5, p[1], frozen), x[0]]
    fields = [u[0], u[2], u[1].dx(0), u[0].dx(1), old[1], data, data.dx(0), h]
    masked = ufl.conditional(x[1] < 0.5, u[0] * p[0], u[2] * old[0] / p[1])
    sided = [field(side) for field in (*fields, n[0]) for side in "+-"]
    tags = mesh.meshtags(domain, dim, np.arange(4, dtype=np.int32), np.int32([1, 2, 1, 3]))
    dx, functions = ufl.Measure("dx", domain, subdomain_data=tags), [*UNARY, *BINARY]
    rng.shuffle(functions)
    F = sum(
        random_integrand(rng, scalars + leaves, tests, functions) * measure
        for leaves, tests, measure in [
            ([*fields, masked], [v[0], v[1].dx(1), v[2]], dx(degree=2)),
            ([*fields, *u], [v[0].dx(0), v[2]], dx((1, 3), degree=3)),
            ([*fields, n[1]], [v[2], v[0].dx(1)], ufl.ds(degree=2)),
            (sided, [ufl.jump(v[2]), ufl.avg(v[1].dx(0))], ufl.dS(degree=2)),
        ]
    )
    F += (u[2] * old[0] + p[1] * u[1].dx(0) * u[2]) * v[1] * dx(2, degree=1)  # all of it is exact
    assert not functions
    ranges = {p: [fx.Parameter(name, -1, 1) for name in "ab"]}
    residual = Residual(Script(F, u, [], parameters=ranges, others=[old]))

    basis = with_ghosts(residual.dofs, np.eye(count := residual.dofs.owned))
    own = residual.integrands
    form = exact_form(domain.comm, residual.steps, own, basis, basis, count)
    rules = [rule for x in own if x.pointwise for _, rule in x.pointwise.rules(basis, basis)]
    equations = replace(form, rules=tuple(rules)).given(p.value[None], old.x.array[None, None])
    [ours], [jacobian] = equations.linearized(u.x.array[None])

    theirs = fem.assemble_vector(fem.form(F)).array
    assert len(form.matrices) and len(form.tensors)
    for found in (ours, equations.residual(u.x.array[None])[0]):
        assert found == pytest.approx(theirs, abs=1e-9 * abs(theirs).max())
    theirs = fem.assemble_matrix(fem.form(ufl.derivative(F, u))).to_dense()
    assert jacobian == pytest.approx(theirs, abs=1e-9 * abs(theirs).max())
