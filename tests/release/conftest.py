"""Programs and files written for a release keep working.

The files ``*-0.1.0.*`` and ``*-format-2*`` were written by the releases with model files of
format 1 and 2. Never write them again.
"""

from pathlib import Path

import pytest

from support import heated_wall


@pytest.fixture(scope="session")
def model_file():
    """``fx.reduce(heated_wall.build(), 1e-2, training=100, checks=5)``, as 0.1.0 saved it."""
    return Path(__file__).with_name("wall-0.1.0.npz")


@pytest.fixture(scope="session")
def wall():
    return heated_wall.build()
