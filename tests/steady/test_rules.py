"""The greedy's rules, on the cases that are named beside them in the source."""

import pytest

import fxprecond as fx
from fxprecond.steady.offline.error_measure import ErrorMeasure
from support import searches

pytestmark = pytest.mark.filterwarnings("ignore:This model is not much quicker")


def built(monkeypatch, problem, tol):
    """The model, and how many points were estimated on the way."""
    counts, estimate = [], ErrorMeasure.estimate

    def counted(self, system, spread, values, slack):
        counts.append(len(values))
        return estimate(self, system, spread, values, slack)

    monkeypatch.setattr(ErrorMeasure, "estimate", counted)
    rom = fx.reduce(problem, tol, training=1000)
    assert rom.report.converged and not rom.report.doubts
    return rom, sum(counts)


def test_patches_keep_galerkin_few_spare_vectors_and_short_sweeps(monkeypatch):
    rom, estimated = built(monkeypatch, searches.patches(), 1e-3)
    assert rom.report.projection == "galerkin" and len(rom.report.factors["E0"]) <= 2
    assert rom.vectors - rom.size <= 10
    assert estimated < 28_000


def test_films_get_the_factors_that_keep_their_basis_small(monkeypatch):
    rom, _ = built(monkeypatch, searches.films(), 1e-6)
    assert rom.report.projection == "preconditioned"
    assert rom.size <= 28 and len(rom.report.factors["top"]) <= 20


def test_a_room_needs_one_factor_and_short_sweeps(monkeypatch):
    rom, estimated = built(monkeypatch, problem := searches.room(), 1e-4)
    assert fx.validate(rom, problem, 60).effectivity == pytest.approx(1, abs=0.3)
    assert len(rom.report.factors["k"]) == 1 and estimated < 35_000


def test_fresh_points_make_up_for_too_few_training_points():
    rom = fx.reduce(searches.wind(10), 1e-3, training=8, checks=0)
    errors = rom.solve(rom.parameters.sample(2000, seed=5)).relative_error
    assert (errors > 1e-3).mean() < 0.01
