"""The gallery's full solves against LinearProblem's."""

import pytest

from support.gallery import CASES


@pytest.mark.parametrize(
    "name",
    [
        "thermal_block",
        "elasticity",
        pytest.param("oseen", marks=pytest.mark.parallel),
        pytest.param("transport", marks=pytest.mark.parallel),
        "helmholtz",
        pytest.param("complex_helmholtz", marks=[pytest.mark.complex, pytest.mark.parallel]),
    ],
)
def test_full_solves_agree_with_linear_problem(name):
    case = CASES[name]()
    assert case.worst_distance(case.problem(), 3) < 1e-9


def test_a_moving_source_agrees_to_the_interpolation_tolerance():
    case = CASES["moving_source"]()
    problem = case.problem()
    assert 0 < problem.interpolation_error <= 1e-6
    assert case.worst_distance(problem, 5) < min(1e-6, 10 * problem.interpolation_error)
