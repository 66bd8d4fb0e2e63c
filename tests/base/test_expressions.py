import math
import string

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import fxprecond as fx
from fxprecond.base.expressions import FUNCTIONS, MAX_DEPTH, MAX_LENGTH, Coefficients
from fxprecond.base.parameters import Parameters

PARAMETERS = Parameters([fx.Parameter("a", 0, 1), fx.Parameter("lambda", 1, 3)])
POINT = np.array([[0.5, 2.0]])


def value(text):
    return Coefficients([text], PARAMETERS)(POINT)[0, 0]


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("1", 1),
        ("1.0D-3", 1e-3),
        ("-a^2", -0.25),
        ("2**-lambda", 0.25),
        ("cos(2*pi*a) / lambda", -0.5),
        ("where(a < 1, max(a, 3), 0)", 3),
        ("erf(a)", math.erf(0.5)),
        ("2j * a", 1j),
    ],
)
def test_values(text, expected):
    assert value(text) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("lamda", "Did you mean 'lambda'"),
        ("coss(a)", "Did you mean 'cos'"),
        ("2 a", "needs its '\\*'"),
        ("", "not a formula"),
        ("a.real", "'.' is not allowed"),
        ("__import__('os')", "not allowed"),
        ("max(a)", "takes 2"),
        ("1 / (a - 0.5)", "is inf at a=0.5, lambda=2"),
        ("9**9**9**9", "is inf"),
        ("1j*sqrt(a - 1)", r"sqrt of -0.5 is not real.*add \+0j"),
        ("(a - 1)**0.5", r"power of -0.5 is not real.*add \+0j"),
        ("log(-1)", r"add \+0j"),
        ("-" * (MAX_DEPTH + 1) + "a", "nested"),
        ("(" * 5000 + "a" + ")" * 5000, "nested"),
        ("a+" * MAX_LENGTH + "a", "longer than"),
    ],
    ids=lambda text: text[:20],
)
def test_refusals(text, message):
    with pytest.raises(fx.Error, match=message):
        value(text)


def test_shared_parts_are_evaluated_once_and_alike_for_one_point_or_many():
    first = Coefficients(["exp(a*lambda)", "a", "2"], PARAMETERS)
    joined = first + Coefficients(["1j/exp(a*lambda)", "a*lambda"], PARAMETERS)
    assert [step.name for step in joined.steps].count("exp") == 1
    values = PARAMETERS.draw(3, 0)
    a, product = values[:, 0], values.prod(axis=1)
    expected = np.array([np.exp(product), a, 2 + 0 * a, 1j / np.exp(product), product]).T
    np.testing.assert_allclose(joined(values), expected, rtol=1e-15)
    np.testing.assert_allclose(joined(values[:1]), expected[:1], rtol=1e-15)


LETTERS = string.printable + "\0ν²×−٣\ufeff"
SIGNS = "a lambda pi 0 1 2.5 1e400 2j + - * / ** ^ ( ) ( ) , < == // if not"
WORDS = [*FUNCTIONS, *SIGNS.split()]


@settings(max_examples=400)
@given(st.text(LETTERS, max_size=12) | st.lists(st.sampled_from(WORDS), max_size=9).map(" ".join))
def test_any_text_gives_a_finite_number_or_an_error(text):
    try:
        result = value(text)
    except fx.Error as error:
        assert "coefficient" in str(error)
    else:
        assert np.isfinite(result)


def test_any_function_of_any_operands_gives_a_finite_number_or_an_error():
    operands = ["a", "-lambda", "2j", "0", "1e308", "(a < 1)"]
    rng = np.random.default_rng(0)
    for name, (_, count) in FUNCTIONS.items():
        for _ in range(12):
            test_any_text_gives_a_finite_number_or_an_error.hypothesis.inner_test(
                f"{name}({', '.join(rng.choice(operands, count))})"
            )
