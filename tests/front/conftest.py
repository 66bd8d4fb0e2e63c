from types import SimpleNamespace

import pytest

import fxprecond as fx
from support import small_problem


@pytest.fixture(scope="session")
def small(tmp_path_factory):
    """The small problem's ``toml``, ``problem``, ``rom`` and ``model`` file. Do not change them."""
    toml = small_problem.write(tmp_path_factory.mktemp("small"))
    problem = fx.from_toml(toml)
    rom = fx.reduce(problem, 1e-5, training=300, checks=5)
    rom.save(model := toml.with_name("model.npz"))
    return SimpleNamespace(toml=toml, problem=problem, rom=rom, model=model)
