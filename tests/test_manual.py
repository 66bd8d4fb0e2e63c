"""The Python blocks of each page run in order, as one script, in an empty folder."""

import re

import pytest

from support.manual import PAGES, PAPER_PAGES, name_of, script_of, written
from support.processes import ROOT

WITH_CODE = [page for page in PAGES if script_of(page).strip() and page not in PAPER_PAGES]


@pytest.mark.parametrize("page", WITH_CODE, ids=name_of)
def test_the_code_runs(page, run, script, tmp_path):
    if page.name == "README.md":  # one of them in a process that has imported nothing
        run("python", written(page, tmp_path))
    else:
        script(written(page, tmp_path))


def test_the_readme_has_a_script():
    assert "fx.reduce(" in script_of(ROOT / "README.md")


@pytest.mark.parametrize("page", PAGES, ids=name_of)
def test_links_lead_somewhere(page):
    prose = re.sub(r"```.*?```|`[^`\n]*`", "", page.read_text(), flags=re.DOTALL)
    targets = re.findall(r"\]\((?!https?:)([^)#\s]+)", prose)
    assert [target for target in targets if not (page.parent / target).exists()] == []
