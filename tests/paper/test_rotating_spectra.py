"""The paper's section 5.1: condition numbers against the Fourier oracle, and Algorithm 2."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import fxprecond as fx
from fxprecond.problems import rotating
from support import fourier

SIDE = 20
NODES = np.array([0.05, 0.2, 0.8])
GRID = np.linspace(0, 1, 250)
SOME = np.array([0.1, 0.5])


@pytest.fixture(scope="module")
def problem():
    return rotating.build(SIDE)


def test_condition_numbers_match_the_oracle(problem):
    spectrum = fourier.spectrum(SIDE, NODES, SOME, fourier.exact_weights(SIDE, NODES, SOME))
    with fx.interpolate_inverse(problem, {"xi": NODES}, sketch="exact") as exact:
        found = fx.paper.singular_values(exact, {"xi": SOME})
    assert_allclose(found.smallest, abs(spectrum).min(axis=1), rtol=1e-8)
    assert_allclose(found.condition, fourier.condition(spectrum), rtol=1e-8)


def test_eim_finds_five_terms_for_m_and_three_for_s(problem):
    with fx.interpolate_inverse(problem, {"xi": NODES}, columns=8) as inverse:
        M, S = fx.paper.decompose_normal_equations(inverse, training={"xi": GRID})
    assert (len(M), len(S)) == (5, 3)
    weights = np.linalg.solve(M({"xi": GRID}), S({"xi": GRID})[..., None])[..., 0]
    assert_allclose(weights, inverse.weights({"xi": GRID}), atol=1e-9)
