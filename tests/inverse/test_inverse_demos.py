"""The preconditioner's demo, on two ranks."""

import re

import numpy as np

from support.processes import ROOT


def test_the_preconditioner_in_a_ksp(run):
    script = ROOT / "demos" / "preconditioner_in_ksp.py"
    printed = run("python", script, "--cells", 5, ranks=2).stdout
    table = np.loadtxt(re.findall(r"^ +0\.\d+ .*", printed, re.MULTILINE))
    assert table.shape == (3, 6)
    assert table[:, 2].max() <= 15
    assert table[:, 2].sum() < table[:, 4].sum()
    assert table[:, 5].max() < 1e-7
    assert "100 of 100 converged" in printed
    assert " 0 refactorized" in printed
