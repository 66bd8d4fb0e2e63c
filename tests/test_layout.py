"""A file's name alone finds it."""

from collections import Counter

from support.processes import ROOT


def test_no_two_files_of_the_package_share_a_name():
    modules = [*(ROOT / "fxprecond").rglob("*.py"), *(ROOT / "problems").glob("*.py")]
    names = Counter(path.name for path in modules if path.parent.name != "commands")
    assert [name for name, count in names.items() if count > 1] == ["__init__.py"]
