"""Names are used once, imports make no cycle, and the steady kind stands without the others."""

import re
from collections import Counter
from graphlib import TopologicalSorter

import grimp

from fxprecond.calls.kinds import KINDS
from support.processes import ROOT

MODULES = [*(ROOT / "fxprecond").rglob("*.py"), *(ROOT / "problems").glob("*.py")]
WITHOUT_OTHER_KINDS = """
import sys

for package in sys.argv[1:]:
    sys.modules[f"fxprecond.{package}"] = None  # so that importing it fails

import numpy as np
import fxprecond as fx
from fxprecond.front.cli import main

terms = [("1", np.eye(9)), ("k", np.diag(np.arange(9.0)))]
problem = fx.from_matrices(terms, np.ones(9), [fx.Parameter("k", 0, 1)], outputs={"y": np.ones(9)})
fx.reduce(problem, 1e-3, training=50).save("model.npz")
assert fx.validate(fx.load("model.npz", problem), problem, 5).relative_error.max() < 1e-3
sys.exit(main(["info", "model.npz"]))
"""


def repeated(names):
    return [name for name, count in Counter(names).items() if count > 1]


def test_no_two_files_of_the_package_share_a_name():
    names = (path.name for path in MODULES if path.parent.name != "commands")
    assert repeated(names) == ["__init__.py"]


def test_no_two_classes_of_the_package_share_a_name():
    names = re.findall(r"(?m)^ *class (\w+)[(:\[]", "\n".join(path.read_text() for path in MODULES))
    assert "ReducedModel" in names
    assert repeated(names) == []


def test_imports_make_no_cycle():
    graph = grimp.build_graph("fxprecond", cache_dir=None)
    # The package itself only spells out its lazy names, for type checkers.
    modules = graph.modules - {"fxprecond"}
    imports = {name: graph.find_modules_directly_imported_by(name) for name in modules}
    assert set(TopologicalSorter(imports).static_order()) >= modules


def test_the_steady_kind_needs_no_other(run):
    others = {model.partition(".")[0] for model, _ in KINDS.values()} - {"steady"}
    assert "transient" in others
    assert "outputs: y" in run("python", "-c", WITHOUT_OTHER_KINDS, *others).stdout
