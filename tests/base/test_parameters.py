import numpy as np
import pytest
import scipy.stats

import fxprecond as fx
from fxprecond.base.parameters import Parameters

PARAMETERS = Parameters([fx.Parameter("kappa", 1e-2, 1e2, "log"), fx.Parameter("v", -1, 3)])


def test_samples_follow_their_laws_and_their_seed():
    points = PARAMETERS.sample(2000, seed=3)
    assert scipy.stats.kstest(points["kappa"], "loguniform", (1e-2, 1e2)).pvalue > 0.01
    assert scipy.stats.kstest(points["v"], "uniform", (-1, 4)).pvalue > 0.01
    assert np.array_equal(points["v"], PARAMETERS.sample(2000, seed=3)["v"])
    assert not np.isin(points["v"], PARAMETERS.sample(2000, seed=4)["v"]).any()


def test_arrays_broadcast():
    values, scalar = PARAMETERS.to_values({"v": [1, 2], "kappa": 5})
    assert values.tolist() == [[5, 1], [5, 2]]
    assert not scalar


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("a", 1, 1), "is empty"),
        (("a", 2, 1), "is reversed"),
        (("a", 0, 1, "log"), "holds zero"),
        (("a", -1, 1, "log"), "holds zero"),
        (("a", 0, np.inf), "finite"),
        (("a", np.nan, 1), "finite"),
        (("a b", 0, 1), "cannot name"),
        (("a", 1, 2, "logg"), "Did you mean 'log'"),
    ],
)
def test_bad_parameters(arguments, message):
    with pytest.raises(fx.Error, match=message):
        fx.Parameter(*arguments)


@pytest.mark.parametrize(
    ("points", "message"),
    [
        ({"kapa": 1, "v": 1}, "Did you mean 'kappa'"),
        ({"v": 1}, "'kappa' is missing"),
        ({"kappa": [1, np.nan], "v": 1}, "'kappa' is nan at point 1"),
        ({"kappa": [1, 2], "v": [1, 2, 3]}, "differ in length"),
        ({"kappa": "1", "v": 1}, "must be a real number"),
        ({"kappa": [[1]], "v": 1}, "1-D array"),
        ([1, 1], "mapping"),
    ],
)
def test_bad_points(points, message):
    with pytest.raises(fx.Error, match=message):
        PARAMETERS.to_values(points)
