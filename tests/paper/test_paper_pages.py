"""The pages of the manual whose code uses ``fx.paper``."""

import pytest

from support.manual import PAPER_PAGES, name_of, written


@pytest.mark.parametrize("page", PAPER_PAGES, ids=name_of)
def test_the_code_runs(page, script, tmp_path):
    script(written(page, tmp_path))
