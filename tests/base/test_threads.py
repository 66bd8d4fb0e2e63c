"""BLAS's threads inside our calls, and after them."""

import pytest
from threadpoolctl import threadpool_info, threadpool_limits

from fxprecond.base.threads import blas_threads


def counts():
    return {each["num_threads"] for each in threadpool_info() if each["user_api"] == "blas"}


@pytest.fixture
def two_threads(monkeypatch):
    for library in ("OMP", "OPENBLAS", "MKL"):
        monkeypatch.delenv(f"{library}_NUM_THREADS", raising=False)
    with threadpool_limits(2, user_api="blas"):
        assert 2 in counts()
        yield counts()


def test_one_thread_inside_and_the_old_count_after_an_error(two_threads):
    with pytest.raises(KeyError), blas_threads():
        assert counts() == {1}
        raise KeyError
    assert counts() == two_threads


def test_the_users_setting_is_left_alone(two_threads, monkeypatch):
    monkeypatch.setenv("OMP_NUM_THREADS", "2")
    with blas_threads():
        assert counts() == two_threads
