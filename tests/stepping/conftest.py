from types import SimpleNamespace

import pytest

from support import loops


@pytest.fixture(scope="session")
def quench():
    """The script, its problem, its model, and a point with signals. Do not change them."""
    loop = loops.quench()
    problem, (point, inputs) = loop.problem(), loop.middle()
    rom = loop.reduce(problem, 1e-2)
    return SimpleNamespace(
        loop=loop, problem=problem, rom=rom, point=point, times=loop.times, inputs=inputs
    )
