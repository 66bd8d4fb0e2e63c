import numpy as np
import pytest

import fxprecond as fx
from fxprecond.base.derivatives import pull_back
from fxprecond.base.expressions import FUNCTIONS, Coefficients
from fxprecond.base.parameters import Parameters

PARAMETERS = Parameters([fx.Parameter("a", 0.1, 0.9), fx.Parameter("b", 1.1, 2)])
REAL = [
    *(f"{name}(a/b)" for name, (_, count) in FUNCTIONS.items() if count == 1),
    *(f"bessel_{kind}(1, a*b)" for kind in "jyik"),
    *("a + b", "a - b", "-a * +b", "a/b", "a**b", "(-a)**3", "2**a", "a*a*a", "7", "b"),
    *("atan2(a, b)", "min(a, b/3)", "max(a, b/3)", "(a < 0.5) * b"),
    "where(a > 0.5, sqrt(a - 0.5), abs(log(0.5 - a)) * b)",
]
COMPLEX = [
    *(f"{name}(a + 0.3j*a*b)" for name, (_, count) in FUNCTIONS.items() if count == 1),
    *("sqrt(a - b + 0j)", "asin(b + 0j)", "acos(b + 0j)", "a**(1j*b)", "(a + 1j)**b"),
    *("1j * abs(a + 1j*b)", "imag(a) + imag(1j*b) / (a + 2j)", "bessel_j(0, a + 1j*b)"),
]


@pytest.mark.parametrize("texts", [REAL, COMPLEX], ids=["real", "complex"])
@pytest.mark.parametrize("count", [1, 12])
def test_every_operation_agrees_with_differences(texts, count):
    coefficients, values = Coefficients(texts, PARAMETERS), PARAMETERS.draw(count, 0)
    seeds = np.broadcast_to(np.eye(len(texts))[:, None], (len(texts), count, len(texts)))
    found = pull_back(coefficients, values, seeds) + 1j * pull_back(
        coefficients, values, 1j * seeds
    )
    for index, step in enumerate(1e-6 * np.eye(2)):
        expected = (coefficients(values + step) - coefficients(values - step)).T / 2e-6
        np.testing.assert_allclose(found[..., index], expected, rtol=1e-6, atol=1e-8)


def test_a_parameter_in_a_bessel_order_is_refused():
    coefficients = Coefficients(["bessel_j(a, b)"], PARAMETERS)
    with pytest.raises(fx.Error, match="order of a Bessel"):
        pull_back(coefficients, PARAMETERS.draw(1, 0), np.ones((1, 1)))
