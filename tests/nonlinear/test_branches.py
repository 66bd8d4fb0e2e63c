"""Folds, buckling and first guesses, on an interval."""

import re

import numpy as np
import pytest
import ufl
from dolfinx import fem

import fxprecond as fx
from support.residuals import rod

#: Of −u'' = λ eᵘ on the unit interval: the greatest θ² / (2 cosh²(θ/4)).
FOLD = 3.513830719
QUICK = {"training": 60, "checks": 5}


def bratu(high, guess=0.0):
    s = rod(16, 2)
    s.u.interpolate(lambda x: guess * np.sin(np.pi * x[0]))
    F = (s.u.dx(0) * s.v.dx(0) - s.c * ufl.exp(s.u) * s.v) * ufl.dx(degree=4)
    parameters = {s.c: fx.Parameter("c", 0.5, high)}
    return fx.from_residual(F, s.u, s.held, parameters=parameters, outputs={"top": fx.At(0.5)})


def exact(theta):
    """λ, and the solution in the middle."""
    return theta**2 / (2 * np.cosh(theta / 4) ** 2), 2 * np.log(np.cosh(theta / 4))


def test_ranges_past_a_fold_are_refused_with_its_place():
    with pytest.raises(fx.Error, match="has no solution at") as caught:
        fx.reduce(bratu(4), **QUICK)
    stop = re.search(r"stopped at c=([\d.]+)\.", str(caught.value))
    assert float(stop[1]) == pytest.approx(FOLD, abs=2e-3)


def test_a_model_answers_up_to_a_fold_and_fails_past_it():
    rom = fx.reduce(bratu(3.5), 1e-5, **QUICK)
    c, top = exact(np.array([1.2, 3.0, 4.4]))
    assert rom.solve({"c": c}).outputs["top"] == pytest.approx(top, rel=2e-4)
    with pytest.warns(fx.AccuracyWarning):
        assert rom.solve({"c": [3.52, 3.6, 5, 50]}).failed.all()


@pytest.mark.filterwarnings("ignore:The problem has several solutions")
def test_the_first_guess_chooses_the_branch():
    rom = fx.reduce(bratu(3, guess=4), 1e-4, **QUICK)
    c, top = exact(np.array([7.0, 12.0]))
    assert rom.solve({"c": c}).outputs["top"] == pytest.approx(top, rel=1e-3)


def test_a_check_that_lands_on_another_branch_raises_a_doubt():
    """A strut buckles toward a small side load. Newton from rest stays nearly straight."""
    s = rod()
    F = (s.u.dx(0) * s.v.dx(0) - (s.c * ufl.sin(s.u) + 0.05) * s.v) * ufl.dx(degree=2)
    s.c.value = 9
    parameters = {s.c: fx.Parameter("c", 9, 25)}
    problem = fx.from_residual(F, s.u, s.held, parameters=parameters, outputs={"top": fx.At(0.5)})
    with pytest.warns(fx.AccuracyWarning, match="several solutions"):
        rom = fx.reduce(problem, 1e-3, **QUICK)
    with pytest.warns(fx.AccuracyWarning, match="several solutions"):
        assert (rom.solve({"c": np.linspace(12, 25, 9)}).outputs["top"] > 1).all()


def test_nafems_t2_has_its_published_temperature():
    s = rod(4, length=0.1)
    hot = fem.Constant(s.domain, 1000.0)
    F = 55.6 * s.u.dx(0) * s.v.dx(0) * ufl.dx + s.c * 5.67e-8 * (s.u**4 - 300.0**4) * s.v * ufl.ds
    parameters = {s.c: fx.Parameter("emissivity", 0.2, 1), hot: fx.Parameter("hot", 600, 1400)}
    bcs, outputs = [fem.dirichletbc(hot, s.ends[0], s.V)], {"end": fx.At(0.1)}
    rom = fx.reduce(fx.from_residual(F, s.u, bcs, parameters=parameters, outputs=outputs), **QUICK)
    assert rom.report.converged and rom.size <= 2
    assert rom.solve({"emissivity": 0.98, "hot": 1000}).outputs["end"] == pytest.approx(
        927, abs=0.05
    )
    assert not s.u.x.array.any() and hot.value == 1000


def test_no_answer_is_the_negative_temperature_that_radiates_as_much():
    s = rod(8)
    s.u.x.array[:], heat = 300, fem.Constant(s.domain, 1e3)
    F = (s.c * s.u.dx(0) * s.v.dx(0) - heat * s.x * s.v) * ufl.dx + 5.67e-8 * s.u**4 * s.v * ufl.ds
    parameters = {s.c: fx.Parameter("k", 1, 100, "log"), heat: fx.Parameter("q", 0.1, 1e5, "log")}
    problem = fx.from_residual(F, s.u, parameters=parameters, outputs={"ends": fx.At([[0], [1]])})
    rom = fx.reduce(problem, 1e-3, **QUICK)
    points = rom.parameters.sample(500)
    ends = np.array(list(rom.solve(points).outputs.values()))
    assert rom.report.converged and (ends > 0).all()
    assert 5.67e-8 * (ends**4).sum(axis=0) == pytest.approx(points["q"] / 2, rel=1e-2)


def test_boundary_values_lead_to_the_scripts_root_and_no_load_to_none():
    """Joule heat in a wire. Set at once, the voltage would lead to a negative conductivity."""
    s = rod(16)
    other = s.V.clone()
    T, volts, q = s.u, fem.Function(other), ufl.TestFunction(other)
    T.x.array[:], s.c.value = 293, 0.05
    sigma, dx = 5.8e7 / (1 + 0.0039 * (T - 293)), ufl.dx(degree=2)
    heat = 400 * T.dx(0) * s.v.dx(0) - sigma * volts.dx(0) ** 2 * s.v
    F = [heat * dx, sigma * volts.dx(0) * q.dx(0) * dx]
    bcs = [fem.dirichletbc(293.0, np.concatenate(s.ends), s.V)]
    bcs += [fem.dirichletbc(0.0, s.ends[0], other), fem.dirichletbc(s.c, s.ends[1], other)]
    problem = fx.from_residual(
        F,
        [T, volts],
        bcs,
        parameters={s.c: fx.Parameter("U", 0, 0.2)},
        outputs={"T": fx.At(0.5, T)},
    )
    rom = fx.reduce(problem, 1e-4, **QUICK)
    # Kohlrausch: U² / 8 is the integral of k / σ over the temperature.
    rise = (np.sqrt(1 + 2 * 0.0039 * 5.8e7 / 400 * np.array([0, 0.15]) ** 2 / 8) - 1) / 0.0039
    assert rom.report.converged and not rom.report.doubts and rom.size <= 8
    assert rom.solve({"U": [0, 0.15]}).outputs["T"] == pytest.approx(293 + rise, rel=5e-3)
    full = problem.evaluate(problem.solve({"U": 0.15}), {"U": 0.15})
    assert full["T"] == pytest.approx(293 + rise[1], rel=5e-3)


def test_an_unloaded_point_is_exact_and_an_exact_basis_converges():
    """The solution is c x, for every c."""
    s = rod(6)
    F = ((1 + s.u**2) * s.u.dx(0) * s.v.dx(0) + 2 * s.c**3 * s.x * s.v) * ufl.dx
    bcs = [s.held[0], fem.dirichletbc(s.c, s.ends[1], s.V)]
    parameters, outputs = {s.c: fx.Parameter("c", -1, 2)}, {"middle": fx.At(0.5)}
    rom = fx.reduce(fx.from_residual(F, s.u, bcs, parameters=parameters, outputs=outputs), **QUICK)
    answer = rom.solve({"c": [0, 1.3]})
    assert rom.report.converged and rom.size == 1 and answer.relative_error[0] == 0
    assert answer.outputs["middle"] == pytest.approx([0, 0.65], abs=1e-6)
