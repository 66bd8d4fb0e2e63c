"""The pages of the manual whose code uses ``fx.paper``."""

import pytest

from support.manual import PAPER_PAGES, name_of, run_page


@pytest.mark.parametrize("page", PAPER_PAGES, ids=name_of)
def test_the_code_runs(page, run, tmp_path):
    run_page(page, run, tmp_path)
