"""The nonlinear demos, at small sizes."""

import re

import matplotlib.image
import pytest

from support.processes import ROOT


def numbers(pattern, said):
    return [float(each) for each in re.search(pattern, said).groups()]


@pytest.fixture
def demo(script, tmp_path):
    def run(name, size, tol):
        said = script(ROOT / f"demos/{name}.py", "--size", size, "--tol", tol)
        assert matplotlib.image.imread(tmp_path / f"output/{name}.png").std() > 0.1
        return said

    return run


def test_the_mount_has_the_force_of_a_full_solve(demo):
    force, band, true = numbers(
        r"force: (\S+) ± (\S+), in full (\S+)", demo("rubber_mount", 2, 0.02)
    )
    assert abs(force - true) <= band + 1e-5 and true == pytest.approx(27, rel=0.1)


def test_the_cylinder_has_its_published_drag(demo):
    said = demo("cylinder_flow", 16, 0.01)
    assert numbers(r"drag at Re = 20: (\S+)", said) == pytest.approx([5.5795], rel=0.01)
    assert numbers(r"pressure drop: (\S+)", said) == pytest.approx([0.11752], rel=0.03)


def test_the_magnet_gives_one_tesla_at_the_current_found(demo):
    said = demo("saturating_magnet", 1, 0.02)
    assert numbers(r"at its current: (\S+) T", said) == pytest.approx([1], abs=0.01)
