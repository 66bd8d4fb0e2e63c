from types import SimpleNamespace

import numpy as np
import pytest

import fxprecond as fx
from support import pencils


@pytest.fixture(scope="session")
def rod():
    """A pencil with a linear and a quadratic output, its problem and its model."""
    x = np.linspace(0, 1, 61)[1:-1]
    energy = {"quadratic": [("k", pencils.diagonal(x))], "linear": x / 50, "constant": "w"}
    pencil = pencils.rod(outputs={"probe": [("1 + g", np.eye(59)[10])], "energy": energy})
    problem = pencil.problem()
    rom = fx.reduce(problem, 1e-5, **pencils.QUICK)
    return SimpleNamespace(pencil=pencil, problem=problem, rom=rom)
