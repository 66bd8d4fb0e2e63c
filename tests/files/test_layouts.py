"""Files that give no shape, no numbering or only one triangle, as parts of a problem."""

import json

from mpi4py import MPI

import numpy as np
import pytest
import scipy.io
import scipy.linalg
import scipy.sparse as sp
from petsc4py import PETSc

import fxprecond as fx
from fxprecond.algebra import blocks
from fxprecond.front.commands.info import info

pytestmark = pytest.mark.filterwarnings("error::fxprecond.AccuracyWarning")

N = 12
K = sp.diags_array([-1.0, 2, -1], offsets=[-1, 0, 1], shape=(N, N)).toarray()
B = np.linspace(0.5, 2, N)


def entries(matrix, row="{} {} {!r}", first=1):
    listed = sp.coo_array(matrix)
    places = zip(listed.row + first, listed.col + first, listed.data.tolist(), strict=True)
    return "\n".join(row.format(*entry) for entry in places)


@pytest.fixture
def solve(tmp_path, monkeypatch):
    """The solution at k = 2, with the first term in the file A, and the load in b."""
    monkeypatch.chdir(tmp_path)

    def call(keys="", *, terms="", rhs='"b"', more="", **texts):
        for name, text in ({"b": "\n".join(map(str, B))} | texts).items():
            (tmp_path / name).write_text(text)
        first = f'{{ coefficient = "k", file = "A" {keys and ","} {keys} }}'
        lines = ["parameters.k = { low = 1, high = 2 }", f"operator = [{first}, {terms}]"]
        (tmp_path / "p.toml").write_text("\n".join([*lines, f"rhs = {rhs}", more]))
        return fx.from_toml("p.toml").solve({"k": 2}).array_r.copy()

    return call


def check(found, operator=2 * K, load=B):
    np.testing.assert_allclose(found, np.linalg.solve(operator, load), rtol=1e-10, atol=1e-12)


@pytest.mark.parametrize(
    "text",
    [
        entries(K),
        entries(K, first=0),
        "row,column,value\n" + entries(K, "{},{},{},"),
        "# spconvert\n" + entries(K, "{:.7e}\t{:.7e}\t{:.7e}").replace("e+", "D+"),
        f"{N} {N} {np.count_nonzero(K)}\n" + entries(K),
        entries(K / 2) + "\n" + entries(K / 2),
        entries(K, "{} {} {} 0.0"),
        "\n".join(";".join(map(str, row)) for row in K),
        'Stiffness\n""\ni;j;value\n-;-;[N/m]\n' + entries(K, "{};{};{}").replace(".", ","),
        f"```csv\n{entries(K)}\n```",
    ],
    ids=[
        "plain",
        "from 0",
        "CSV",
        "floats",
        "sizes",
        "repeated",
        "complex",
        "dense",
        "sheet",
        "fenced",
    ],
)
def test_matrices_in_text(solve, text):
    check(solve(A=text))


def test_headings_give_the_order_of_the_columns(solve):
    skewed = K + np.triu(K)
    check(solve(A="value,col,row\n" + entries(skewed, "{2},{1},{0}")), 2 * skewed)
    check(solve(A="value,col,row\nN/m,-,-\n" + entries(skewed, "{2},{1},{0}")), 2 * skewed)
    check(solve(A="# col row value\n" + entries(skewed, "{1} {0} {2}")), 2 * skewed)


@pytest.mark.parametrize("count", [33, 35])
def test_a_row_of_sizes_must_be_right(solve, count):
    with pytest.raises(fx.Error, match=f"declare {count} entries, and 34 follow"):
        solve(A=f"{N} {N} {count}\n" + entries(K))
    with pytest.raises(fx.Error, match="the operator has 12 rows"):
        solve(terms="{ identity = true }", A=f"{N} {N} 34\n" + entries(K), b="1.5\n" * 13)


def test_lists_of_entries_take_the_size_of_the_problem(solve):
    corner, load = np.diag(np.arange(N) < 2) * 1.5, np.eye(N)[3] * 2.5
    terms = '"C", { identity = true, coefficient = "k^2" }'
    for b in ("4 2.5", "4 1 2.5", "1 4 2.5"):
        found = solve(terms=terms, A=entries(K), C=entries(corner), b=b)
        check(found, 2 * K + corner + 4 * np.eye(N), load)


def test_a_list_that_does_not_show_its_first_index_must_say(solve):
    texts = {"A": entries(K, first=0), "b": "3 1.0"}
    with pytest.raises(fx.Error, match="Add first_index"):
        solve(**texts)
    check(solve(rhs='{ file = "b", first_index = 0 }', **texts), load=np.eye(N)[3])


def test_a_table_that_could_be_entries_must_say(solve):
    texts = {"A": "2 1 0\n1 2 1\n0 1 2", "b": "1\n2\n3"}
    with pytest.raises(fx.Error, match="Say which, with layout"):
        solve(**texts)
    check(solve('layout = "table"', **texts), 2 * abs(K[:3, :3]), [1, 2, 3])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("1,5\n2,25", "one number or two"),
        ("1 1 2,5", "line 1.*decimal points"),
        ("1;1,5\n2;1.250", "line 2.*second decimal mark"),
        ("1,1.5\n#REF!,2.5", "line 2, '#REF!"),
        ("1.0\n2.0 3.0", "line 2"),
        ("nan\n1.0", "NaN"),
        ("13 1.0", "outside the 12 rows"),
        ("# name: a\n1\n# name: b\n2", "second variable"),
        ("*CLOAD, REAL\n1,1, 2.0", "no Abaqus matrix has node 1"),
    ],
)
def test_doubtful_text_is_refused(solve, text, message):
    with pytest.raises(fx.Error, match=message):
        solve(A=entries(K), b=text)


def test_abaqus_files_share_one_numbering(solve):
    nodes = [(-1, 1), (-1, 2)] + [(node, dof) for node in (3, 4, 10, 11, 500) for dof in (1, 6)]

    def nodal(matrix):
        places = zip(*np.nonzero(matrix), strict=True)
        return "\n".join(
            "{},{}, {},{},  {}".format(*nodes[i], *nodes[j], matrix[i, j]) for i, j in places
        )

    spring = np.diag(np.arange(N) > 8) * 0.5
    load = "** Assembled nodal loads\n*CLOAD, REAL\n10,6,  3.0e+00"
    for stored, whole in [(np.tril(K), K), (K + np.triu(K), K + np.triu(K))]:
        found = solve(terms='"C"', A=nodal(stored), C=nodal(spring), b=load)
        check(found, 2 * whole + spring, 3 * np.eye(N)[7])


@pytest.mark.parametrize("block_size", [1, 3])
def test_petsc_sbaij_is_refused_until_its_symmetry_is_given(solve, block_size):
    rows = sp.csr_array(K)
    matrix = PETSc.Mat().createSBAIJ(K.shape, block_size, nnz=2, comm=MPI.COMM_SELF)
    matrix.setOption(PETSc.Mat.Option.IGNORE_LOWER_TRIANGULAR, True)
    matrix.setValuesCSR(rows.indptr, rows.indices, rows.data.astype(blocks.SCALAR))
    matrix.assemble()
    viewer = PETSc.Viewer().createBinary("A", "w", comm=MPI.COMM_SELF)
    matrix.view(viewer)
    viewer.destroy()
    with pytest.raises(fx.Error, match="one side of its diagonal"):
        solve()
    check(solve('symmetry = "symmetric"'))


@pytest.mark.parametrize(
    "write",
    [
        lambda file, matrix: scipy.io.mmwrite(file, sp.coo_array(matrix)),
        lambda file, matrix: scipy.io.savemat(file, {"K": sp.csc_array(matrix)}),
        np.save,
    ],
    ids=["Matrix Market", "MATLAB", "dense"],
)
def test_a_triangle_is_questioned_and_an_upwind_term_is_not(solve, tmp_path, write):
    def stored(matrix):
        with (tmp_path / "A").open("wb") as file:
            write(file, matrix)
        return 2 * matrix

    half = stored(np.tril(K))
    with pytest.warns(fx.AccuracyWarning, match='symmetry = "symmetric"'):
        check(solve(), half)
    check(solve('symmetry = "general"'), half)
    check(solve('symmetry = "Symmetric"'))
    upwind = stored(np.tril(K) - np.eye(N))
    check(solve(), upwind)


def test_symmetry_in_a_list_of_entries(solve):
    with pytest.raises(fx.Error, match="one side of its diagonal"):
        solve(A=entries(np.triu(K)))
    check(solve('symmetry = "symmetric"', more='product = "R"', R=entries(np.triu(K))))
    with pytest.raises(fx.Error, match="both triangles, and they are not symmetric"):
        solve('symmetry = "symmetric"', A=entries(K + np.triu(K)))


def test_a_petsc_operator_in_single_complex_is_refused_until_that_is_said(solve, tmp_path):
    rows = sp.csr_array(K)
    head = np.array([1211216, N, N, rows.nnz, *np.diff(rows.indptr), *rows.indices], ">i4")
    (tmp_path / "A").write_bytes(head.tobytes() + rows.data.astype(">c8").tobytes())
    with pytest.raises(fx.Error, match='scalars = "complex64"'):
        solve()
    with pytest.warns(fx.AccuracyWarning, match='scalars = "complex64"'):
        solve(terms='"C"', C=entries(K))
    check(solve('scalars = "complex64"'))


def test_a_null_space_from_a_file(solve):
    floating, load = K - np.diag(K.sum(axis=1)), B - B.mean()
    texts = {"A": entries(floating), "b": "\n".join(map(str, load)), "ones": "1\n" * N}
    found = solve(more='nullspace = "ones"\nnear_nullspace = ["ones"]', **texts)
    np.testing.assert_allclose(found, np.linalg.pinv(2 * floating) @ load, atol=1e-10)


def test_a_problem_in_time(tmp_path):
    scipy.io.savemat(tmp_path / "s.mat", {"K": sp.csc_array(K), "b": B})
    (tmp_path / "p.toml").write_text("""
        parameters.k = { low = 1, high = 2 }
        operator = { file = "s.mat", variable = "K" }
        time_derivatives.1 = { identity = true, coefficient = "k" }
        inputs.heat = { file = "s.mat", variable = "b" }
        initial = { file = "s.mat", variable = "b", coefficient = "3" }
        outputs.y = { file = "s.mat", variable = "b" }
    """)
    run = fx.from_toml(tmp_path / "p.toml").simulate({"k": 2}, np.linspace(0, 1, 101), {"heat": 1})
    steady = np.linalg.solve(K, B)
    exact = steady + scipy.linalg.expm(-K / 2) @ (3 * B - steady)
    np.testing.assert_allclose(run.outputs["y"][-1], B @ exact, rtol=1e-3)


def test_feedthrough_from_a_number_a_table_and_a_variable(tmp_path):
    ports, D = np.column_stack([B, B[::-1]]), np.array([[1, 2], [3, 4]])
    scipy.io.savemat(tmp_path / "s.mat", {"K": K, "b": B, "B": ports, "C": ports.T, "D": D})
    np.savetxt(tmp_path / "D.txt", D, "%d")
    (tmp_path / "p.toml").write_text("""
        parameters.k = { low = 1, high = 2 }
        operator = { file = "s.mat", variable = "K" }
        time_derivatives.1 = { identity = true }
        inputs = { w = { file = "s.mat", variable = "B" }, v = { file = "s.mat", variable = "b" } }
        outputs = { y = { file = "s.mat", variable = "C" }, z = { file = "s.mat", variable = "b" } }
        feedthrough.y.w = ["D.txt", { file = "s.mat", variable = "D", coefficient = "k" }]
        feedthrough.z.v = 0.5
    """)
    signals = {"w[0]": 1, "w[1]": 10, "v": 4}
    run = fx.from_toml(tmp_path / "p.toml").simulate({"k": 2}, [0, 1], signals)
    at_rest = {name: series[0] for name, series in run.outputs.items()}
    assert at_rest == pytest.approx({"y[0]": 63, "y[1]": 129, "z": 2})


def test_a_problem_in_time_needs_no_parameter_and_may_start_from_a_number(tmp_path):
    scipy.io.savemat(tmp_path / "s.mat", {"K": sp.csc_array(K), "b": B})
    (tmp_path / "p.toml").write_text("""
        operator = { file = "s.mat", variable = "K" }
        time_derivatives.1 = { identity = true }
        initial = 293
        outputs.y = { file = "s.mat", variable = "b" }
    """)
    run = fx.from_toml(tmp_path / "p.toml").simulate({}, [0, 1])
    np.testing.assert_allclose(run.outputs["y"][-1], 293 * B @ scipy.linalg.expm(-K).sum(axis=1))


def test_info_lists_a_data_file_as_toml_spells_it(tmp_path, capsys):
    scipy.io.savemat(tmp_path / "s.mat", {"Problem": {"A": sp.csc_array(K), "b": B[:, None]}})
    info(tmp_path / "s.mat")
    assert capsys.readouterr().out.splitlines()[1:] == [
        '  variable = "Problem.A"  # 12 x 12, real, sparse, 34 stored, symmetric',
        '  variable = "Problem.b"  # 12 x 1, real, dense',
    ]
    sp.save_npz(tmp_path / "k.npz", sp.csr_array(np.triu(K)))
    info(tmp_path / "k.npz", json=True)
    assert json.loads(capsys.readouterr().out)["arrays"][0]["symmetry"] == "one triangle"
