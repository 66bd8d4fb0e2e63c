"""MATLAB's files of every version, and its spelling of their parts."""

import io
import struct
from pathlib import Path

import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp

import fxprecond as fx
from fxprecond.files.inventory import inventory
from fxprecond.files.readers import ArrayReader
from fxprecond.files.stored import Source

DATA = Path(scipy.io.matlab.__file__).parent / "tests" / "data"
A = np.arange(12.0).reshape(3, 4)
PAGES = np.arange(24.0).reshape(2, 3, 4)
PARTS = {
    "Problem.A": A,
    "Problem": A,
    "Problem(1).A(:, 2)": A[:, 1:2],
    "sys.A{2}": 2j * A,
    "sys.A{1,2}": 3 * A,
    "sys.A{end}(end,1:2:end)": 4 * A[-1:, ::2],
    "runs(2).b": A[1:2],
    "B(:)": A.reshape(-1, 1, order="F"),
    "pages(:,:,3)": PAGES[:, :, 2],
}


def read(path, variable=None):
    array = ArrayReader()(Source(path, variable))[0]
    return array.toarray() if sp.issparse(array) else array


def write_version_7(path):
    cell = np.empty((2, 2), object)
    cell[0, 0], cell[1, 0], cell[0, 1], cell[1, 1] = A, sp.csc_array(2j * A), 3 * A, 4 * A
    runs = np.empty((1, 2), [("b", object)])
    runs["b"][0, 0], runs["b"][0, 1] = A[:1], A[1:2]
    problem = {"name": "rod", "A": sp.csc_array(A), "id": 7}
    variables = {"Problem": problem, "sys": {"A": cell}, "runs": runs, "B": A, "pages": PAGES}
    scipy.io.savemat(path, variables, do_compression=True)


def write_version_73(path):
    """The same variables, laid out in HDF5 as MATLAB does."""
    h5py = pytest.importorskip("h5py")

    def classed(item, kind):
        item.attrs["MATLAB_class"] = np.bytes_(kind)
        return item

    def put(group, name, value):
        if not sp.issparse(value):
            return classed(group.create_dataset(name, data=np.transpose(value)), "double")
        item, data = classed(group.create_group(name), "double"), value.data
        item.attrs["MATLAB_sparse"] = np.uint64(value.shape[0])
        item["data"] = data.view([("real", float), ("imag", float)]) if data.imag.any() else data
        item["ir"], item["jc"] = value.indices.astype("u8"), value.indptr.astype("u8")
        return item

    with h5py.File(path, "w", userblock_size=512) as file:
        pool = file.create_group("#refs#")

        def links(values, shape):
            made = [put(pool, str(len(pool)), value).ref for value in values]
            return np.array(made, h5py.ref_dtype).reshape(shape[::-1])

        problem, system, runs = (
            classed(file.create_group(name), "struct") for name in ("Problem", "sys", "runs")
        )
        classed(put(problem, "name", [[114], [111]]), "char")
        for group, name, value in [
            (problem, "A", sp.csc_array(A)),
            (problem, "id", [[7]]),
            (file, "B", A),
            (file, "pages", PAGES),
        ]:
            put(group, name, value)
        system["A"] = links([A, sp.csc_array(2j * A), 3 * A, 4 * A], (2, 2))
        classed(system["A"], "cell")
        runs["b"] = links([A[:1], A[1:2]], (1, 2))
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")


@pytest.mark.parametrize("write", [write_version_7, write_version_73])
def test_structs_cells_and_columns(tmp_path, write):
    write(path := tmp_path / "all.mat")
    for variable, expected in PARTS.items():
        np.testing.assert_array_equal(read(path, variable), expected)
    cells = {f"sys.A{{{number}}}" for number in range(1, 5)}
    names = {"Problem.A", "Problem.id", "runs(1).b", "runs(2).b", "B", "pages", *cells}
    assert {array["variable"] for array in inventory(path)["arrays"]} == names
    for variable, message in [
        ("Problem.a", "Did you mean 'Problem.A'"),
        ("sys", "holds 4 arrays: sys.A{1}, "),
        ("sys.A{5}", "from 1 to 4"),
        ("B(:,0)", "from 1 to 4"),
        ("pages", "take a page"),
    ]:
        with pytest.raises(fx.Error) as refusal:
            read(path, variable)
        assert message in str(refusal.value)


def an_object(name):
    """A variable of a class such as string, table or ss. It has no shape, only a handle."""

    def element(kind, data):
        return struct.pack("=II", kind, len(data)) + data + bytes(-len(data) % 8)

    handle = [
        (6, struct.pack("=II", 13, 0)),
        (5, struct.pack("=ii", 1, 1)),
        (1, b""),
        (6, bytes(4)),
    ]
    parts = [(6, struct.pack("=II", 17, 0)), (1, name), (1, b"MCOS"), (1, b"ss")]
    parts.append((14, b"".join(element(*each) for each in handle)))
    return element(14, b"".join(element(*each) for each in parts))


@pytest.mark.parametrize("compressed", [False, True])
def test_objects_hide_no_matrix(tmp_path, compressed):
    buffer, path = io.BytesIO(), tmp_path / "a.mat"
    scipy.io.savemat(buffer, {"A": A, "s": {"B": sp.csc_array(2 * A)}}, do_compression=compressed)
    header, matrices = buffer.getvalue()[:128], buffer.getvalue()[128:]
    path.write_bytes(header + an_object(b"plant") + matrices + an_object(b"title"))
    np.testing.assert_array_equal(read(path, "A"), A)
    np.testing.assert_array_equal(read(path, "s.B"), 2 * A)
    assert [array["variable"] for array in inventory(path)["arrays"]] == ["A", "s.B"]
    with pytest.raises(fx.Error, match="'plant'.*an object.*save its matrices"):
        read(path, "plant")


def matrices_in(name, value):
    if sp.issparse(value):
        yield name, value.toarray()
    elif type(value) not in (np.ndarray, scipy.io.matlab.MatlabObject) or not value.size:
        return
    elif value.dtype.kind in "biufc":
        if value.ndim == 2:
            yield name, value
        else:
            yield f"{name}(:,:,2)", value[:, :, 1]
    elif value.dtype.hasobject:
        for (i, j), item in np.ndenumerate(value):
            if not value.dtype.names:
                yield from matrices_in(f"{name}{{{i + 1},{j + 1}}}", item)
            for field in value.dtype.names or ():
                yield from matrices_in(f"{name}({i + 1},{j + 1}).{field}", item[field])


@pytest.mark.filterwarnings("ignore")
@pytest.mark.skipif(not DATA.exists(), reason="this SciPy comes without its test data")
def test_every_matrix_that_matlab_itself_wrote_reads_as_loadmat_reads_it():
    count = 0
    for path in sorted(DATA.glob("*.mat")):
        try:
            variables = scipy.io.loadmat(path)
        except Exception:  # damaged on purpose, or of version 7.3
            continue
        for root in (name for name in variables if not name.startswith("__")):
            for name, expected in matrices_in(root, variables[root]):
                np.testing.assert_array_equal(read(path, name), expected, f"{name} in {path}")
                count += 1
    assert count > 100
    pytest.importorskip("h5py")
    np.testing.assert_array_equal(
        read(DATA / "testhdf5_7.4_GLNX86.mat"), read(DATA / "testdouble_7.4_GLNX86.mat")
    )


def test_a_file_that_crashes_scipy_or_declares_too_much_is_refused(tmp_path):
    buffer, path = io.BytesIO(), tmp_path / "a.mat"
    scipy.io.savemat(buffer, {"s": {"A": A, "c": np.full((1, 3), 1.0, object)}})
    for old, new in [((9, A.nbytes), (0x7F09, A.nbytes)), ((5, 8, 1, 3), (5, 8, 10**5, 10**4))]:
        packed = [struct.pack(f"<{len(words)}i", *words) for words in (old, new)]
        path.write_bytes(buffer.getvalue().replace(*packed))
        with pytest.raises(fx.Error, match="Cannot read s.A in .*a.mat"):
            read(path, "s.A")
    path.write_bytes(buffer.getvalue())
    np.testing.assert_array_equal(read(path, "s.A"), A)
