"""C sources and FMI units, with names that C and XML cannot take as they are."""

import re
import zipfile

import fmpy
import numpy as np
import pytest
from fmpy.fmi1 import FMICallException
from fmpy.validation import validate_fmu

import fxprecond as fx
from support.exported import STRICT
from support.processes import ROOT

NAMES = ['a "b" */ \\', "<T> & 温度 ??/", "tab\tend\n%s", "failed", "ν"]
POINT = {"ν": 0.25, "int": 2.0}


@pytest.fixture(scope="module")
def rom():
    problem = fx.from_matrices(
        [("ν", np.diag([1.0, 2, 3, 4, 5])), ("int", np.eye(5))],
        np.ones(5),
        [fx.Parameter("ν", 0.1, 10, "log"), fx.Parameter("int", 1, 3)],
        outputs=dict(zip(NAMES, np.eye(5), strict=True)),
    )
    return fx.reduce(problem, 1e-2, training=30, checks=2)


@pytest.fixture(scope="module")
def unit(rom, tmp_path_factory):
    [path] = rom.export(tmp_path_factory.mktemp("unit") / "2 plates.fmu")
    return str(path)


def test_the_example_builds_with_its_one_command_and_answers(rom, run, tmp_path):
    source, header, example = rom.export(tmp_path / "plate-1.c")
    assert (header.name, example.name) == ("plate-1.h", "plate-1_example.c")
    assert "温度" not in source.read_text()
    [command] = [line.split() for line in example.read_text().splitlines() if " cc " in line]
    # A second model in the same program shares none of its names.
    run(*command, "-O0", *STRICT, rom.truncate(1).export(tmp_path / "fx.c")[0])
    said, answer = run(f"./{command[-1]}", *POINT.values()).stdout, rom.solve(POINT)
    for name in NAMES:
        assert said.startswith(f"{name} = ")
        line, _, said = said.removeprefix(f"{name} = ").partition("\n")
        value, band = map(float, line.split("+-"))
        assert value == pytest.approx(answer.outputs[name], rel=1e-12)
        assert band == pytest.approx(answer.output_errors[name], rel=1e-4, abs=1e-14)
    assert "ν in [0.1, 10]" in run(f"./{command[-1]}", "1", "two", status=2).stderr


def test_fmpy_validates_the_unit(unit):
    assert validate_fmu(unit) == []
    variables = {each.name: each for each in fmpy.read_model_description(unit).modelVariables}
    assert [float(getattr(variables["ν"], key)) for key in ("min", "start", "max")] == [
        0.1,
        pytest.approx(1),
        10,
    ]
    assert {*NAMES[:2], "tab_end_%s", "failed", "ν_", "failed_", "outside"} <= set(variables)


def test_the_units_sources_are_strict_c(unit, run, tmp_path):
    zipfile.ZipFile(unit).extractall(tmp_path)
    run("cc", *STRICT, "-fsyntax-only", "sources/model_2_plates.c")


def test_the_unit_answers_as_we_do(rom, unit):
    result, answer = fmpy.simulate_fmu(unit, start_values=POINT)[-1], rom.solve(POINT)
    assert result[NAMES[0]] == pytest.approx(answer.outputs[NAMES[0]], rel=1e-12)
    assert result[f"{NAMES[1]}_error"] == pytest.approx(answer.output_errors[NAMES[1]], abs=1e-12)
    assert result["relative_error"] == pytest.approx(answer.relative_error, abs=1e-12)
    assert not result["outside"] and not result["failed_"]


def test_the_units_parameters_may_be_tuned_and_its_flags_rise(rom, unit, tmp_path):
    folder = fmpy.extract(unit, tmp_path)
    slave = fmpy.instantiate_fmu(folder, fmpy.read_model_description(unit))
    slave.setupExperiment()
    slave.enterInitializationMode()
    slave.exitInitializationMode()
    for values, flags in [([0.25, 4], [1, 0]), ([0, 0], [1, 1]), ([np.nan, 2], [0, 1])]:
        slave.setReal([0, 1], values)
        slave.doStep(0, 0.3)
        assert slave.getBoolean([0, 1]) == flags
        assert np.isnan(slave.getReal([2])) == flags[1]
    slave.setReal([0, 1], list(POINT.values()))
    assert slave.getReal([2]) == pytest.approx([rom.solve(POINT).outputs[NAMES[0]]], rel=1e-12)
    for misuse in (
        lambda: slave.setReal([2], [0]),
        lambda: slave.getReal([99]),
        lambda: slave.doStep(0, -1),
    ):
        with pytest.raises(FMICallException):
            misuse()
    slave.freeInstance()


def test_a_wrong_path_is_refused(rom, tmp_path):
    with pytest.raises(fx.Error, match=r"suffix.*\.fmu"):
        rom.export(tmp_path / "m.npz")
    with pytest.raises(fx.Error, match="Cannot write"):
        rom.export(tmp_path / "absent" / "m.c")
    (tmp_path / "m.h").mkdir()
    with pytest.raises(fx.Error, match="m.h.*folder"):
        rom.export(tmp_path / "m.c")
    assert [path.name for path in tmp_path.iterdir()] == ["m.h"]


def test_the_command(cli, small, tmp_path):
    written = cli("export", small.model, "-o", "c/small.c").out.split()
    assert written == ["c/small.c", "c/small.h", "c/small_example.c"]
    assert "only MODEL" in cli("export", small.model, small.toml, "-o", "m.fmu", status=1).err
    assert "needs the problem" in cli("export", small.model, "-o", "u.pvd", status=2).err


def test_an_eigenvalue_model_is_refused_with_the_reason(tmp_path):
    stiffness = [("k", np.diag(np.arange(1.0, 13)))]
    problem = fx.from_eigenproblem(
        stiffness, np.eye(12), parameters=[fx.Parameter("k", 1, 2)], count=1
    )
    rom = fx.reduce(problem, training=5, checks=1)
    for call in rom.compiled, lambda: rom.export(tmp_path / "m.fmu"):
        with pytest.raises(fx.Error, match="no solver.*eigen.*plain model"):
            call()


def test_the_control_loop_holds_its_set_point(script, tmp_path):
    said = script(ROOT / "demos/control_loop.py", "--size", 4)
    centre, _, error, estimate = map(float, re.findall(r"(\S+) [KW]\b", said))
    assert centre == pytest.approx(40, abs=0.5)
    assert error < estimate < 0.1
    assert (tmp_path / "output/control_loop.png").exists()
