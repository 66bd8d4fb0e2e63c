"""The names, signatures and attributes of each release. More may be added."""

import inspect
from pathlib import Path

import numpy as np
import pytest

import fxprecond as fx
from support.released import breaks, calls_in, lacking, public

CALLS = {
    (release, name): signature
    for release in ("0.1.0", "format-2")
    for name, signature in calls_in(Path(__file__).with_name(f"calls-{release}.txt")).items()
}
NAMES = """AccuracyWarning Answer Error InterpolatedInverse Parameter Periodic Problem ReducedModel
    Validation from_forms from_matrices from_toml interpolate_inverse load plot reduce validate
    At Regions paper"""
POINT = {"nu": 0.3, "wall": 2.0}


@pytest.mark.parametrize(("release", "name"), CALLS)
def test_a_call_takes_what_it_took(release, name):
    assert breaks(CALLS[release, name], public(name)) == []


@pytest.mark.parametrize(
    ("today", "found"),
    [
        (lambda a, b=1.0, new=0, *, c=2, more=0, **others: 0, []),
        (lambda a, b=1: 0, ["c= is gone"]),
        (lambda a, /, b=1, *, c=2: 0, ["a= is gone"]),
        (lambda a, new=0, b=1, *, c=2: 0, ["b has moved"]),
        (lambda a, *, b=1, c=2: 0, ["b has moved"]),
        (lambda a, b=1, *, c=3: 0, ["c has another default"]),
        (lambda a, b=1, *, c, new: 0, ["c has another default", "new is required"]),
    ],
)
def test_the_comparison_allows_only_additions(today, found):
    assert breaks(inspect.signature(lambda a, b=1, *, c=2: 0), today) == found


def test_names():
    assert lacking(fx, NAMES) == [] and set(NAMES.split()) <= set(fx.__all__)
    assert {name[5:] for _, name in CALLS if name.startswith("plot.")} <= set(fx.plot.__all__)
    assert issubclass(fx.Error, Exception) and issubclass(fx.AccuracyWarning, UserWarning)
    assert public("problems.opus.AMBIENT") == 300


@pytest.mark.parametrize(
    ("name", "parameters", "outputs"),
    [("opus", "e r kappa_ic D", "component_rise outlet_rise"), ("rotating", "xi", "at_source")],
)
def test_the_shipped_problems(name, parameters, outputs):
    problem = public(f"problems.{name}.build")(2 if name == "opus" else 4)
    point = {each.name: each.high for each in problem.parameters}
    assert list(point) == parameters.split()
    assert set(outputs.split()) <= set(problem.evaluate(problem.solve(point), point))


def test_attributes_of_a_problem(wall):
    assert isinstance(wall, fx.Problem)
    assert lacking(wall, "size comm dtype parameters notes interpolation_error") == []
    assert list(wall.parameters.names) == [each.name for each in wall.parameters] == list(POINT)
    nu = wall.parameters["nu"]
    assert (nu.name, nu.low, nu.high, nu.scale) == ("nu", 0.05, 1, "log")
    assert wall.parameters.sample(n=3, seed=0)["nu"].shape == (3,)
    matrix, vector = wall.assemble(POINT)
    assert matrix.size == (wall.size, vector.size)


def test_attributes_of_a_model(wall):
    steps = []
    rom = fx.reduce(wall, 1e-2, training=50, checks=3, progress=steps.append)
    assert isinstance(rom, fx.ReducedModel)
    assert lacking(rom, "size parameters output_names report") == []
    report = rom.report
    assert (report.tol, report.converged, report.reason) == (1e-2, True, "tolerance")
    assert lacking(report, "history snapshots factors check notes doubts") == []
    assert lacking(report, "output_tol projection choices") == []
    assert lacking(report.cost, "build full_solve query repaid_after") == []
    for step in (report.history[-1], steps[-1]):
        assert lacking(step, "size factors seconds estimate error checked") == []
    check = "points worst_error under_tol lowest_effectivity highest_effectivity"
    assert lacking(report.check, check) == []
    assert rom.weights(POINT).shape == report.factors["nu"].shape

    for points, shape in [(POINT, ()), (POINT | {"nu": [0.1, 0.2]}, (2,))]:
        answer = rom.solve(points)
        assert isinstance(answer, fx.Answer)
        for name in ("outputs", "output_errors", "corrections"):
            assert np.shape(getattr(answer, name)["mean"]) == shape
        for name in ("error", "relative_error", "outside", "failed"):
            assert np.shape(getattr(answer, name)) == shape
        assert answer.coefficients.shape == (*shape, rom.size)

    validation = fx.validate(rom, wall, 3)
    assert isinstance(validation, fx.Validation) and validation.tol == 1e-2
    for name in ("error", "relative_error", "estimate", "relative_estimate", "effectivity"):
        assert getattr(validation, name).shape == validation.points["nu"].shape == (3,)
    for name in ("outputs", "output_errors", "output_estimates"):
        assert getattr(validation, name)["mean"].shape == (3,)


def test_attributes_of_an_inverse(wall):
    with fx.interpolate_inverse(wall, POINT) as inverse:
        assert isinstance(inverse, fx.InterpolatedInverse)
        assert lacking(inverse, "size points parameters") == []
        solved = inverse.solve(POINT)
    assert lacking(solved, "solutions outputs residuals converged iterations refactorized") == []
