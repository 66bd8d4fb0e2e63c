"""A bar for whoever watches a long run, and silence otherwise."""

import io
import math
import sys

import pytest

import fxprecond as fx
from fxprecond.greedy import progress_bar
from fxprecond.model.report import Step


class Terminal(io.StringIO):
    def isatty(self):
        return True


class Notebook(io.StringIO):
    __module__ = "ipykernel.iostream"


def shown(monkeypatch, stream, progress, delay, tol=1e-4):
    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.setattr(progress_bar, "DELAY_SECONDS", delay)
    monkeypatch.setattr(sys, "stderr", stream)
    with progress_bar.listening(progress, tol, 200) as tell:
        tell(Step(size=7, factors=2, estimate=0.01, seconds=1.0))
        print("a result")
    return stream.getvalue()


@pytest.mark.parametrize("kind", [Terminal, Notebook])
@pytest.mark.parametrize(("progress", "delay", "tol"), [(None, 0, 1e-4), (True, 999, math.inf)])
def test_a_watched_run_gets_a_bar(capsys, monkeypatch, kind, progress, delay, tol):
    said = shown(monkeypatch, kind(), progress, delay, tol)
    assert "size   7" in said and ("━" in said or tol > 1)
    assert capsys.readouterr().out == "a result\n"


@pytest.mark.parametrize(
    ("kind", "progress", "delay"),
    [(io.StringIO, None, 0), (Terminal, False, 0), (Terminal, None, 999), (Notebook, None, 999)],
)
def test_logs_and_short_runs_stay_quiet(monkeypatch, kind, progress, delay):
    assert shown(monkeypatch, kind(), progress, delay) == ""


def test_anything_else_is_refused():
    with pytest.raises(fx.Error, match="progress must be a function"):
        progress_bar.listening("bar", 1e-4, 200)
