"""The affine terms that from_forms finds, against direct assembly."""

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from ufl import conditional, dot, dS, ds, dx, grad, inner, lt

import fxprecond as fx
from fxprecond.algebra.blocks import IS_COMPLEX
from support.cases import Case, arguments, constant, random_points


@pytest.fixture(scope="module")
def square():
    domain = mesh.create_unit_square(MPI.COMM_WORLD, 3, 3)
    return domain, *arguments(domain)


def case_of(a, v, **constants):
    parameters = {c: fx.Parameter(name, 0.5, 2) for name, c in constants.items()}
    return Case(a, inner(1, v) * dx, [], parameters)


class RandomForms:
    """Sums, products, quotients, powers, functions and conditionals that stay affine."""

    def __init__(self, seed, domain, V):
        self.rng = np.random.default_rng(seed)
        self.scalar, self.vector = constant(domain), constant(domain, [1, 1])
        self.tensor, self.frozen = constant(domain, np.eye(2)), constant(domain, [0.7, 1.3])
        self.function, self.x = fem.Function(V), ufl.SpatialCoordinate(domain)
        self.function.interpolate(lambda x: 1 + x[0] * x[1])
        p, q, r, s, t = (fx.Parameter(name, 0.5, 2) for name in "pqrst")
        self.parameters = {self.scalar: p, self.vector: [q, r], self.tensor: [[s, 0.2], [t, s]]}

    def pick(self, *choices):
        return choices[self.rng.integers(len(choices))]()

    def pure(self, depth):
        """A positive function of the parameters."""
        if depth == 0:
            leaves = [self.scalar, self.vector[1], self.tensor[1, 0], self.frozen[0]]
            leaves += [dot(self.vector, self.frozen), ufl.tr(self.tensor)]
            return leaves[self.rng.integers(len(leaves))]
        a, b = self.pure(depth - 1), self.pure(depth - 1)
        return self.pick(
            lambda: 2 * a + b,
            lambda: a * b,
            lambda: a / (b + 1),
            lambda: (a + b) ** -2,
            lambda: a**0.3,
            lambda: 2 - ufl.tanh(a - b),
            lambda: ufl.exp(-a) + abs(a - b),
            lambda: ufl.max_value(ufl.real(a), ufl.real(ufl.sqrt(b))),
            lambda: conditional(ufl.Or(lt(ufl.real(a), 1), ufl.Not(lt(ufl.real(b), 2))), a, 3),
        )

    def field(self):
        return self.pick(lambda: self.function, lambda: 1 + self.x[0], lambda: ufl.exp(self.x[1]))

    def mixed(self, depth):
        if depth == 0:
            return self.pick(self.field, lambda: self.pure(self.rng.integers(3)))
        a, b = self.mixed(depth - 1), self.mixed(depth - 1)
        return self.pick(
            lambda: a - b,
            lambda: a * b,
            lambda: a**2,
            lambda: a / (self.pure(1) * self.field()),
            lambda: a + 1j * b if IS_COMPLEX else a + b,
            lambda: ufl.real(a) + (ufl.imag if IS_COMPLEX else ufl.real)(a * ufl.conj(b)),
            lambda: conditional(lt(self.x[0], 0.4), a, b),
            lambda: conditional(lt(ufl.real(self.scalar), 1.2), a, b),
            lambda: dot(self.vector, grad(self.scalar * self.function)) + a,
        )

    def form(self, u, v):
        wind = ufl.as_vector([self.mixed(1), self.pure(1)]) + self.vector
        diffusion = self.pick(lambda: self.tensor, lambda: ufl.inv(self.tensor).T)
        return (
            inner(self.mixed(1) * diffusion * grad(u), grad(v)) * dx
            + inner(dot(wind, grad(u)), self.mixed(0) * v) * dx(degree=2)
            + self.mixed(2) * inner(u, v) * ds
            + self.scalar * inner(ufl.jump(self.mixed(1) * grad(u)), ufl.jump(grad(v))) * dS
        )


@pytest.mark.parametrize("seed", [pytest.param(0, marks=pytest.mark.any_scalar), *range(1, 4)])
def test_random_forms_equal_direct_assembly(square, seed):
    domain, V, u, v = square
    forms = RandomForms(seed, domain, V)
    case = Case(forms.form(u, v), inner(1, v) * dx, [], forms.parameters)
    problem = case.problem()
    assert not any("interpolated" in note for note in problem.notes)
    outside = dict.fromkeys("pqrst", 2.5)
    for point in [*random_points(problem, 4), outside]:
        assert case.assembly_error(problem, point) < 1e-12


def test_terms_with_the_same_coefficient_merge(square):
    domain, _, u, v = square
    p, q, two = constant(domain), constant(domain), constant(domain, 2)
    a = (p * q / (1 + p) * inner(u, v) + (3 * p / p + two) * inner(u, v)) * dx
    a += (q * two * p / (2 * p + 2)) * inner(grad(u), grad(v)) * dx
    a += 5 * q / (p + 1) * (p * inner(u, v)) * ds + inner(u, v) * ds
    case = case_of(a, v, p=p, q=q)
    problem = case.problem()
    assert problem.operator.coefficients.texts == ("1", "p*q/(p + 1)")
    assert case.assembly_error(problem, {"p": 0.6, "q": 1.7}) < 1e-13


def test_a_one_point_rule_does_not_leak_into_another_on_the_same_cells(square):
    domain, _, u, v = square
    p, x = constant(domain), ufl.SpatialCoordinate(domain)[0]
    a = conditional(lt(x, 0.4), p, 1) * inner(grad(u), grad(v)) * dx
    case = case_of(a + x * inner(u, v) * dx(degree=2), v, p=p)
    assert case.assembly_error(case.problem(), {"p": 2}) < 1e-13


def test_a_form_with_twenty_parameters_has_a_term_for_each(square):
    domain, _, u, v = square
    k, x = constant(domain, np.ones(20)), ufl.SpatialCoordinate(domain)
    kappa = 1 + sum(k[i] * ufl.cos(i * x[0]) / 25 for i in range(20))
    parameters = {k: [fx.Parameter(f"k{i}", -1, 1) for i in range(20)]}
    case = Case(kappa * inner(u, v) * dx(degree=2), inner(1, v) * dx, [], parameters)
    problem = case.problem()
    assert len(problem.operator.terms) == 21
    assert case.assembly_error(problem, random_points(problem, 1)[0]) < 1e-13


def test_a_million_terms_are_refused_before_they_are_made(square):
    domain, _, u, v = square
    k, x = constant(domain, np.ones(20)), ufl.SpatialCoordinate(domain)
    kappa = np.prod([1 + k[i] * x[0] for i in range(20)])
    parameters = {k: [fx.Parameter(f"k{i}", 0, 1) for i in range(20)]}
    with pytest.raises(fx.Error, match=r"expression '.*k\d.*more than 1000 affine terms"):
        Case(kappa * inner(u, v) * dx, inner(1, v) * dx, [], parameters).problem()


def test_other_data_are_frozen_and_the_users_objects_left_alone(square):
    domain, V, u, v = square
    p, c, f = constant(domain, 0.25), constant(domain, 3), fem.Function(V)
    f.x.array[:] = 2
    case = Case(c * f * inner(u, v) * dx, inner(p, v) * dx, [], {p: fx.Parameter("p", 1, 2)})
    problem = case.problem(outputs={"y": p**2 * u * dx})
    assert (p.value, c.value, f.x.array.min(), f.x.array.max()) == (0.25, 3, 2, 2)
    c.value, f.x.array[:] = 100, 100
    solution = problem.solve({"p": 1.5})
    assert p.value == 0.25
    assert problem.operator.coefficients.texts == ("1",)
    np.testing.assert_allclose(solution.x.array, 1.5 / 6, rtol=1e-12)
    assert problem.evaluate(solution, {"p": 1.5})["y"] == pytest.approx(1.5**3 / 6, rel=1e-12)


@pytest.mark.complex
def test_a_root_of_a_negative_number_is_imaginary_as_in_dolfinx(square):
    domain, _, u, v = square
    k = constant(domain)
    case = case_of(inner(u, ufl.sqrt(k - 1) * v) * dx + inner(grad(u), grad(v)) * dx, v, k=k)
    problem = case.problem(outputs={"plain": 1j * v * dx, "conjugated": inner(1j, v) * dx})
    assert max(case.assembly_error(problem, {"k": k}) for k in (0.6, 1.9)) < 1e-13
    outputs = problem.evaluate(problem.solve({"k": 0.75}), {"k": 0.75})
    assert outputs == pytest.approx({"plain": -2, "conjugated": -2})  # u = 1 / conj(i / 2)
