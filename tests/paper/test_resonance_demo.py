"""The demo that sets our estimate beside the classical one, on two ranks."""

import re

from support.processes import ROOT


def test_the_resonance_demo(run):
    printed = run("python", ROOT / "demos" / "resonance_sweep.py", "--cells", 6, ranks=2).stdout
    ours, _, classical = (
        [float(x) for x in pair] for pair in re.findall(r"(\S+) to (\S+)$", printed, re.M)
    )
    assert 0.5 < ours[0] <= ours[1] < 2
    assert classical[1] > 100
