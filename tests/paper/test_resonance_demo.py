"""The demo that sets our estimate beside the classical one."""

import re

import pytest

from support.processes import ROOT


@pytest.mark.parametrize("ranks", [1, 2])
def test_the_resonance_demo(run, ranks):
    printed = run(
        "python", ROOT / "demos" / "resonance_sweep.py", "--cells", 10, ranks=ranks
    ).stdout
    ours, _, classical = (
        [float(x) for x in pair] for pair in re.findall(r"(\S+) to (\S+)$", printed, re.M)
    )
    assert 0.5 < ours[0] <= ours[1] < 2
    assert classical[1] > 100
