"""The compiler, and its cache."""

import ctypes
import sys
from contextlib import ExitStack

import pytest

import fxprecond as fx
from fxprecond.compiled.toolchain import cache_folder, compiler
from support import processes

POINT = {"nu": 0.1, "v": 1.0}
SEVEN = "int seven(void) { return 7; }", ".so", ["-shared"]


@pytest.mark.parametrize(
    "variable, value, cause", [("PATH", "", "none of cc"), ("CC", "no-such-cc", "no-such-cc")]
)
def test_with_no_compiler_it_says_so(small, monkeypatch, tmp_path, variable, value, cause):
    monkeypatch.delenv("CC", raising=False)
    monkeypatch.setenv(variable, value)
    for call in small.rom.compiled, lambda: small.rom.export(tmp_path / "m.fmu"):
        with pytest.raises(fx.Error, match=f"needs a C compiler, and .*{cause}"):
            call()
    assert not list(tmp_path.iterdir())
    assert not small.rom.solve(POINT).failed
    assert len(small.rom.export(tmp_path / "m.c")) == 3


def test_a_failure_gives_the_compilers_words():
    with pytest.raises(fx.Error, match="(?s)failed.*out of cheese"):
        compiler(native=True).cached("#error out of cheese", ".o", ["-c"])


def test_processes_may_race_for_one_file(tmp_path):
    script = (
        "import ctypes; from fxprecond.compiled.toolchain import compiler; "
        "cc = compiler(native=True); print(flush=True); input(); "
        f"print(ctypes.CDLL(cc.cached(*{SEVEN})).seven())"
    )
    options = {"cwd": tmp_path, "env": {"XDG_CACHE_HOME": str(tmp_path)}}
    with ExitStack() as stack:
        racers = [
            stack.enter_context(processes.started(sys.executable, "-c", script, **options))
            for _ in range(3)
        ]
        assert [each.stdout.readline() for each in racers] == ["\n"] * 3
        for each in racers:
            print(file=each.stdin, flush=True)
        assert [each.communicate(timeout=60)[0] for each in racers] == ["7\n"] * 3
    assert len(list((tmp_path / "fxprecond").iterdir())) == 1


def test_a_file_is_built_once_unless_it_is_damaged(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    native = compiler(native=True)
    first = (path := native.cached(*SEVEN)).stat()
    assert native.cached(*SEVEN).stat().st_ino == first.st_ino
    assert compiler(native=False).cached(*SEVEN) != path
    path.write_bytes(path.read_bytes()[:1000])
    assert ctypes.CDLL(native.cached(*SEVEN)).seven() == 7


def test_a_cache_that_cannot_be_made_is_replaced(tmp_path, monkeypatch):
    (tmp_path / "file").touch()
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "file"))
    assert tmp_path not in cache_folder().parents
    assert ctypes.CDLL(compiler(native=True).cached(*SEVEN)).seven() == 7


@pytest.mark.parallel
def test_every_rank_may_compile_and_export(shared_path):
    rom = fx.load(processes.ROOT / "tests/release/slab-format-2.npz")
    point = rom.parameters.sample(1)
    assert rom.compiled().solve(point).error == pytest.approx(rom.solve(point).error)
    assert all(path.stat().st_size for path in rom.export(shared_path / "slab.c"))
