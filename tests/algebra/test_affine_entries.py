import numpy as np
import pytest

from fxprecond.algebra import affine
from fxprecond.algebra.family import rows_at
from support.finite_differences import Plate


@pytest.mark.parallel
@pytest.mark.any_scalar
def test_a_large_operator_is_assembled_without_a_copy_of_its_terms(monkeypatch):
    plate, value = Plate(side=6), np.array([0.3, 0.7, 0.0])
    copied = plate.problem().operator
    expected, held = rows_at(copied, value).toarray(), copied.bytes
    monkeypatch.setattr(affine, "_MOST_COPIED", 0)
    lean = plate.problem().operator
    assert rows_at(lean, value).toarray() == pytest.approx(expected)
    assert lean.bytes < 0.75 * held
