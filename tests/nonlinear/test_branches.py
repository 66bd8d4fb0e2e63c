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
