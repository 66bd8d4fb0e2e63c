"""Loops that cannot be reduced, and the errors that lead from one way in time to the other."""

from types import SimpleNamespace

import basix.ufl
import pytest
import ufl
from dolfinx import fem

import fxprecond as fx
from support import loops

pytestmark = pytest.mark.parallel


@pytest.fixture(scope="module")
def s():
    domain, V, x = loops.rod(6)
    u, old, other = (fem.Function(V, name=name) for name in ("u", "old", "other"))
    (k, t, power), v, trial = loops.constants(domain, 3), ufl.TestFunction(V), ufl.TrialFunction(V)
    F = ((u - old - power) * v + k * u.dx(0) * v.dx(0)) * ufl.dx
    a, L = ufl.system(ufl.replace(F, {u: trial}))
    points = fem.functionspace(domain, basix.ufl.quadrature_element("interval", degree=2))
    plastic, parameters = fem.Function(points), {k: fx.Parameter("k", 1, 2)}
    unset = fem.Constant(domain, 0.0)
    return SimpleNamespace(**locals())


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda s: {"previous": {s.old: ufl.max_value(s.u, s.old)}}, "not linear"),
        (lambda s: {"previous": {s.old: s.u**2}}, "not linear"),
        (lambda s: {"previous": {s.old: s.u, s.plastic: s.u}}, "quadrature points"),
        (lambda s: {"previous": {s.old: s.u.dx(0) + s.old}}, "holds a derivative"),
        (lambda s: {"previous": {s.u: s.old}}, "the solution itself"),
        (lambda s: {"previous": {s.old: s.old}}, "never takes anything"),
        (lambda s: {"previous": {s.old: s.u, s.other: s.u}}, "not in the forms"),
        (lambda s: {"previous": {s.old: 1.0}}, "to a float"),
        (lambda s: {"previous": [s.old]}, "previous must map"),
        (lambda s: {"previous": {s.old: s.u, s.power: s.k}}, "an input or of the time"),
        (lambda s: {"step": None}, "needs step="),
        (lambda s: {"step": 0}, "step"),
        (lambda s: {"step": s.unset}, "holds 0"),
        (lambda s: {"previous": {s.old: s.u / s.unset**2}}, "holds 0"),
        (lambda s: {"step": s.k}, "one role"),
        (lambda s: {"time": 0.0}, "scalar fem.Constant"),
        (lambda s: {"inputs": {s.power: "power"}}, "time_derivatives="),
        (lambda s: {"initial": "steady"}, "no start for this loop"),
        (lambda s: {"initial": {s.other: 1}}, "A key of initial"),
    ],
)
def test_a_bad_loop(s, change, message):
    options = {"parameters": s.parameters, "previous": {s.old: s.u}, "step": 0.1}
    with pytest.raises(fx.Error, match=message):
        fx.from_residual(s.F, s.u, **options | change(s))


def test_data_that_a_loop_seems_to_change_warn(s):
    with pytest.warns(UserWarning, match="give previous="):
        fx.from_residual(s.F, s.u, parameters=s.parameters, step=0.1)
    F, loop = s.F + s.other * s.v * ufl.dx, {"previous": {s.old: s.u}, "step": 0.1, "time": s.t}
    with pytest.warns(UserWarning, match="Nothing depends on the Constant of time="):
        fx.from_residual(F, s.u, parameters=s.parameters, **loop)


def test_both_ways_at_once(s):
    with pytest.raises(fx.Error, match="two ways in time"):
        fx.from_forms(
            s.a, s.L, parameters=s.parameters, previous={s.old: s.u}, time_derivatives={1: s.a}
        )


@pytest.mark.parametrize(
    "change",
    [
        lambda s: {"a": s.power * s.a},
        lambda s: {"L": ufl.exp(-((s.x - s.power) ** 2)) * s.v * ufl.dx},
        lambda s: {"inputs": {s.power: fx.Parameter("power", 0, 1)}},
    ],
)
def test_what_is_not_linear_in_time_points_to_a_loop(s, change):
    options = {"a": s.a, "L": s.power * s.v * ufl.dx, "inputs": {s.power: "power"}}
    mass = {1: s.trial * s.v * ufl.dx}
    with pytest.raises(fx.Error, match="previous="):
        fx.from_forms(parameters=s.parameters, time_derivatives=mass, **options | change(s))


def test_calls_that_a_loop_lacks(quench):
    rom, point = quench.rom, quench.point
    for call in (rom.solve, rom.state_space, rom.gradient, quench.problem.solve):
        with pytest.raises(fx.Error, match="simulate.*time_derivatives="):
            call(point)
    for band in ({}, {"duration": 1}):
        with pytest.raises(fx.Error, match="duration=.*max_frequency="):
            fx.reduce(quench.problem, **band)
    with pytest.raises(fx.Error, match="'film' is missing"):
        rom.simulate(point, quench.times)
    with pytest.raises(fx.Error, match="Check the units"):
        rom.simulate(point, [0, 1e9], {"film": 0.5})
