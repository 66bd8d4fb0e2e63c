"""Problems from TOML files."""

from mpi4py import MPI

import hypothesis
import hypothesis.strategies as st
import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp

import fxprecond as fx
from fxprecond.algebra import blocks
from fxprecond.files.description import read_description
from support import small_problem
from support.small_problem import FLOW, LOAD, MEAN, STIFFNESS, TOML

WORLD = MPI.COMM_WORLD


@pytest.fixture(scope="module")
def described(tmp_path_factory):
    path = tmp_path_factory.mktemp("toml") / "problem.toml"

    def call(content):
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        found = read_description(path)
        return list(found["parameters"]), found["operator"], found["rhs"], found["outputs"]

    return call


@pytest.mark.parametrize(
    "content",
    [
        TOML.encode("utf-8-sig"),
        TOML.replace("\n", "\r\n").encode("utf-16"),
        TOML.replace("0.05", "5.0D-2").replace("high = 2", "high = 2."),
        TOML.replace("0.05", ".05").replace("high = 2", 'high = " 2d0 "'),
        TOML.replace("[[operator]]", "[[Operator]]").replace("low", "LOW", 2).replace("log", "Log"),
        'title = "A duct, 1D0"\n\n' + TOML.replace(" = ", "\u00a0=  ").replace('"v"', '" v "'),
    ],
    ids=["byte-order mark", "UTF-16", "Fortran", "loose numbers", "case", "title and spaces"],
)
def test_variants_say_what_the_clean_file_says(described, content):
    assert described(content) == described(TOML)


def test_text_that_looks_like_fortran_is_left_alone(described):
    _, operator, *_ = described(TOML.replace('"flow.mtx"', r"'run\3d2 1.mtx'"))
    assert operator[1].source.path.parts[-2:] == ("run", "3d2 1.mtx")


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("0.05", "0,05", "line 2.*decimal point"),
        ('"nu"', "“nu”", "line 6.*straight quotes"),
        ("flow.mtx", r"data\Flow.mtx", "forward slashes"),
        ("[parameters]", "My problem\n[parameters]", "line 1.*'My problem'"),
        ("[[rhs]]", "[[rsh]]", "Did you mean 'rhs'"),
        ("coefficient", "coeficient", "Term 1 of .*Did you mean 'coefficient'"),
        ('coefficient = "v"', "", "No coefficient uses the parameter 'v'"),
        ('"nu"', '"nuu"', "Did you mean 'nu'"),
        ('"nu"', "\"__import__('os').mkdir('ran')\"", "not allowed"),
        ('"nu"', '["nu"]', "text in quotes"),
        ('"flow.mtx"', '"flow.mtx"\nsymmetry = "symetric"', "Did you mean 'symmetric'"),
        ('"flow.mtx"', '"flow.mtx"\nidentity = true', "takes no 'file'"),
        ("high = 1", "high = 0.01", "reversed"),
        ("low = 0.05", "low = 0", "holds zero"),
        ("low = 0.05", "low = true", "two numbers"),
        ("{ low = 0, high = 2 }", "[0, 2]", "keys low, high"),
        pytest.param('"mean.mtx"', "[" * 5000, "nested too deeply", id="deep"),
        pytest.param('"mean.mtx"', str(["a"] * 1001), "1000 terms", id="many"),
        pytest.param("0.05", "0x" + "f" * 5000, "integer", id="huge"),
        pytest.param("[outputs]", "#" * 2**20, "limit of 1 MiB", id="long"),
    ],
)
def test_what_is_wrong_is_named(described, old, new, message):
    with pytest.raises(fx.Error, match=message):
        described(TOML.replace(old, new))


PIECES = [*"[]{}=,.\"'\\#\n -_", "1", "1D3", "9" * 5000, "inf", "true", "2020-01-01", "file", "\0"]


@hypothesis.given(
    st.integers(0, len(TOML)), st.integers(0, 30), st.lists(st.sampled_from(PIECES), max_size=6)
)
@hypothesis.settings(max_examples=300)
def test_any_edit_gives_a_description_or_a_message(described, place, cut, pieces):
    try:
        parameters, operator, *_ = described(TOML[:place] + "".join(pieces) + TOML[place + cut :])
    except fx.Error:
        return
    assert operator and all(p.low < p.high for p in parameters)


MIXED = """
parameters.k = { low = 1, high = 2 }
operator = [{ coefficient = "k", file = "a.npz" }, { file = "all.mat", variable = "B" }]
rhs = [{ file = "all.mat", variable = "row" }, { coefficient = "k^2", file = "b.npy" }]
product = "a.npz"
outputs.y = { coefficient = "1/k", file = "all.mat", variable = "C" }
"""


@pytest.mark.parallel
@pytest.mark.any_scalar
def test_mixed_formats_give_the_dense_solution(shared_path):
    flow, sensors = FLOW * (1 + 2j if blocks.IS_COMPLEX else 1), np.array([MEAN, LOAD])
    if WORLD.rank == 0:
        sp.save_npz(shared_path / "a.npz", STIFFNESS)
        np.save(shared_path / "b.npy", MEAN)
        variables = {"B": flow, "row": sp.csc_array(LOAD[None]), "C": sensors}
        scipy.io.savemat(shared_path / "all.mat", variables)
        (shared_path / "mixed.toml").write_text(MIXED)
    WORLD.Barrier()
    problem = fx.from_toml(shared_path / "mixed.toml")
    solution = problem.solve({"k": 1.5})
    exact = np.linalg.solve((1.5 * STIFFNESS + flow).toarray(), LOAD + 1.5**2 * MEAN)
    outputs = problem.evaluate(solution, {"k": 1.5})
    np.testing.assert_allclose([outputs["y[0]"], outputs["y[1]"]], sensors @ exact / 1.5)
    norm = np.sqrt(exact.conj() @ STIFFNESS @ exact).real
    np.testing.assert_allclose(problem.norms(solution.array_r[:, None]), norm)


@pytest.mark.parallel
def test_a_file_that_one_rank_lacks_fails_on_all(tmp_path):
    toml = small_problem.write(tmp_path)
    if WORLD.rank == WORLD.size - 1:
        (tmp_path / "flow.mtx").rename(tmp_path / "Flow.mtx")
    with pytest.raises(fx.Error, match="no file .*flow.mtx.*Did you mean 'Flow.mtx'"):
        fx.from_toml(toml)


@pytest.mark.parametrize(
    ("name", "array", "message"),
    [
        ("flow", FLOW[:5, :5], "shape \\(5, 5\\)"),
        ("stiffness", sp.coo_array(([1.0], ([0], [0])), (10**7, 10**7)), "singular"),
        ("mean", sp.coo_array(([1.0], ([0], [0])), (10**7, 10**7)), "the limit is"),
    ],
)
def test_matrices_that_do_not_fit_are_refused(tmp_path, name, array, message):
    toml = small_problem.write(tmp_path)
    scipy.io.mmwrite(tmp_path / f"{name}.mtx", array, symmetry="general")
    with pytest.raises(fx.Error, match=message):
        fx.from_toml(toml)


# For each system: ranges, terms, and the first output of direct solves.
PUBLIC = {
    "anemometer": (
        {"c": "low=0, high=1", "kappa": "low=1, high=2", "v": "low=0.1, high=2"},
        {"-1": "A_solid", "-kappa": "A_fluid", "-c*v": "A_conv"},
        {(0, 1, 0.1): -0.02232061, (0.5, 1.5, 1): -0.31545438, (1, 2, 2): -0.01777363},
    ),
    "thermal_bci": (
        dict.fromkeys(["h_top", "h_bottom", "h_side"], "low=1, high=1e9, scale='log'"),
        {"-1": "A", "h_top": "Atop", "h_bottom": "Abottom", "h_side": "Aside"},
        {(1, 1, 1): 831.8239, (1e4, 1e4, 1e4): 7.557492, (1e9, 1e9, 1e9): 0.04576895},
    ),
}


@pytest.mark.parametrize("name", PUBLIC)
def test_public_systems_give_their_published_outputs(public_data, tmp_path, name):
    ranges, terms, published = PUBLIC[name]
    file = f"file = '{public_data / name / name}.mat'"
    lines = [f"parameters.{parameter} = {{ {given} }}" for parameter, given in ranges.items()]
    lines += [f"rhs = {{ {file}, variable = 'B' }}", f"outputs.y = {{ {file}, variable = 'C' }}"]
    lines += [f"[[operator]]\ncoefficient='{c}'\n{file}\nvariable='{v}'" for c, v in terms.items()]
    (tmp_path / "problem.toml").write_text("\n".join(lines))
    rom = fx.reduce(fx.from_toml(tmp_path / "problem.toml"), checks=4)
    answer = rom.solve(dict(zip(ranges, np.transpose(list(published)), strict=True)))
    outputs = answer.outputs[rom.output_names[0]]
    np.testing.assert_allclose(outputs, list(published.values()), rtol=1e-3)
