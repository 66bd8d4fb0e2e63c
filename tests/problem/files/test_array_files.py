"""Matrix files: written by SciPy, PETSc and MATLAB, damaged, and declaring too much."""

import bz2
import gzip
import io
import struct
import tracemalloc
import zipfile
from contextlib import suppress
from pathlib import Path

from mpi4py import MPI

import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp
from petsc4py import PETSc

import fxprecond as fx
from fxprecond.algebra import blocks
from fxprecond.problem.files.arrays import read_array

RNG = np.random.default_rng(0)
REAL = RNG.normal(size=(5, 5)) * (RNG.random((5, 5)) < 0.6)
COMPLEX = REAL + 1j * REAL[::-1]
BANNER = b"%%MatrixMarket matrix coordinate real "


@pytest.fixture
def read(tmp_path):
    def call(content, variable=None):
        (tmp_path / "file").write_bytes(content)
        array = read_array(tmp_path / "file", variable)
        return array.toarray() if sp.issparse(array) and max(array.shape) < 100 else array

    return call


def written(write, *arguments, **options):
    buffer = io.BytesIO()
    write(buffer, *arguments, **options)
    return buffer.getvalue()


def petsc_bytes(matrix, index=">i4", scalar=">f8"):
    """The layout in the manual page of MatLoad, for the builds that we do not have."""
    rows = sp.csr_array(matrix)
    head = [1211216, *rows.shape, rows.nnz, *np.diff(rows.indptr), *rows.indices]
    return np.array(head, index).tobytes() + rows.data.astype(scalar).tobytes()


@pytest.mark.parametrize("storage", [np.asarray, sp.coo_array])
@pytest.mark.parametrize(
    ("matrix", "symmetry"),
    [
        (REAL[:3], "general"),
        (COMPLEX, "general"),
        ((REAL * 9).astype(int), "general"),
        (REAL + REAL.T, "symmetric"),
        (COMPLEX + COMPLEX.T, "symmetric"),
        (REAL - REAL.T, "skew-symmetric"),
        (COMPLEX + COMPLEX.conj().T, "hermitian"),
    ],
)
def test_matrix_market(read, storage, matrix, symmetry):
    content = written(scipy.io.mmwrite, storage(matrix), symmetry=symmetry)
    for packed in (content, gzip.compress(content), bz2.compress(content)):
        np.testing.assert_array_equal(read(packed), matrix)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_matrix_market_from_fortran_and_windows(read, encoding):
    text = "%%matrixmarket Matrix coordinate REAL symmetric\r\n% Wärme\r\n\r\n 2 2 2\r\n"
    content = (text + "1\t1 1.0D-3\r\n\r\n 1 2 -.5d+1").encode(encoding)
    assert read(content).tolist() == [[1e-3, -5], [-5, 0]]


@pytest.mark.parametrize("matrix", [REAL[:3], COMPLEX])
def test_matlab_numpy_and_scipy(read, matrix):
    variables = {"dense": matrix, "s": sp.csc_array(matrix), "note": "text", "cell": {"a": 1}}
    for compressed in (False, True):
        content = written(scipy.io.savemat, variables, do_compression=compressed)
        np.testing.assert_array_equal(read(content, "dense"), matrix)
        np.testing.assert_array_equal(read(gzip.compress(content), "s"), matrix)
    for kind in ("csr", "csc", "coo", "bsr", "dia"):
        content = written(sp.save_npz, sp.coo_array(matrix).asformat(kind))
        np.testing.assert_array_equal(read(content), matrix)
    np.testing.assert_array_equal(read(written(np.save, matrix[0])), matrix[0])
    np.testing.assert_array_equal(read(bz2.compress(written(np.savez, a=0, b=matrix)), "b"), matrix)


def test_files_that_matlab_itself_wrote():
    folder = Path(scipy.io.matlab.__file__).parent / "tests" / "data"
    kinds = ("double", "complex", "matrix", "minus", "sparse", "sparsecomplex", "multi", "bool")
    paths = [path for kind in kinds for path in folder.glob(f"test{kind}_[6-8]*.mat")]
    if not paths:
        pytest.skip("this SciPy comes without its test data")
    for path in [*paths, folder / "logical_sparse.mat"]:
        for name, *_ in scipy.io.whosmat(path):
            expected = scipy.io.loadmat(path, spmatrix=False)[name]
            assert abs(read_array(path, name) - expected.astype(complex)).max() == 0


@pytest.mark.any_scalar
def test_a_petsc_file_with_a_matrix_and_a_vector(tmp_path):
    matrix = COMPLEX if blocks.IS_COMPLEX else REAL
    viewer = PETSc.Viewer().createBinary(str(tmp_path / "system"), "w", comm=MPI.COMM_SELF)
    blocks.from_owned_rows(MPI.COMM_SELF, sp.csr_array(matrix)).view(viewer)
    blocks.as_vector(MPI.COMM_SELF, matrix[0]).view(viewer)
    viewer.destroy()
    np.testing.assert_array_equal(read_array(tmp_path / "system", "1").toarray(), matrix)
    np.testing.assert_array_equal(read_array(tmp_path / "system", "2")[:, 0], matrix[0])


@pytest.mark.parametrize("index", [">i4", ">i8"])
@pytest.mark.parametrize(("matrix", "scalar"), [(REAL, ">f8"), (REAL, ">f4"), (COMPLEX, ">c16")])
def test_petsc_files_of_other_builds(read, matrix, index, scalar):
    content = petsc_bytes(matrix, index, scalar)
    for packed in (content, gzip.compress(content)):
        np.testing.assert_array_equal(read(packed), matrix.astype(scalar))


def csr_file(indices, pointers, shape=(2, 2)):
    arrays = {"data": np.ones(len(indices)), "indices": indices, "indptr": pointers}
    return written(np.savez, format="csr", shape=shape, **arrays)


REFUSED = {
    "is not Matrix Market": b"1 1 2.0\n",
    "line 3, '1 1 2,5'": BANNER + b"general\n1 1 1\n1 1 2,5\n",
    "line 3.* 3 number": BANNER + b"general\n1 1 1\n1 1 2.0 3.0\n",
    "declares 2 entries and holds 1": BANNER + b"general\n2 2 2\n1 1 2\n",
    "holds more": BANNER + b"general\n2 2 1\n1 1 2\n2 2 2\n",
    "count from 1": BANNER + b"general\n2 2 1\n0 0 2\n",
    "both triangles": BANNER + b"symmetric\n2 2 2\n1 2 5\n2 1 5\n",
    "NaN": BANNER + b"general\n1 1 1\n1 1 nan\n",
    "-v7": b"MATLAB 7.3 MAT-file".ljust(600),
    "not a numeric matrix": written(scipy.io.savemat, {"system": {"A": REAL}}),
    "2 arrays: A, b": written(scipy.io.savemat, {"A": REAL, "b": REAL[0]}),
    "never loaded": written(np.save, np.array([print])),
    "no matrix": written(np.save, np.ones((2, 2, 2))),
    "indices must be": csr_file([0, 7], [0, 1, 2]),
    "pointers decrease": csr_file(np.zeros(0, int), [0, 99, 0]),
    "length does not match": petsc_bytes(REAL)[:-3],
}


@pytest.mark.parametrize("message", REFUSED)
def test_what_is_wrong_is_named(read, message):
    with pytest.raises(fx.Error, match=message):
        read(REFUSED[message])


def test_an_unknown_variable_gets_the_nearest_name(read):
    with pytest.raises(fx.Error, match="Did you mean 'A_conv'"):
        read(written(scipy.io.savemat, {"A_conv": REAL, "b": REAL[0]}), "a_konv")


def _huge_files():
    header = {"descr": "<f8", "fortran_order": False, "shape": (10**5, 10**5)}
    npy = written(np.lib.format.write_array_header_1_0, header)
    npz = io.BytesIO()
    with zipfile.ZipFile(npz, "w") as archive:
        archive.writestr("a.npy", npy)
    mat = written(scipy.io.savemat, {"A": np.ones((3, 7))})
    return [
        BANNER + b"general\n9 9 99999999999\n",
        BANNER + b"general\n2000000000 2000000000 1\n1 1 1\n",
        b"%%MatrixMarket matrix array real general\n100000 100000\n",
        npy,
        npz.getvalue(),
        csr_file([0], [0, 1], (1, 10**12)),
        struct.pack(">4i", 1211216, 9, 9, 2 * 10**9),
        mat.replace(struct.pack("<2i", 3, 7), struct.pack("<2i", 10**5, 10**5)),
    ]


def test_declared_sizes_are_refused_before_memory_is_taken(read):
    files = _huge_files()
    tracemalloc.start()
    try:
        for content in files:
            with pytest.raises(fx.Error, match="the limits are"):
                read(content)
        assert tracemalloc.get_traced_memory()[1] < 10e6
    finally:
        tracemalloc.stop()


SAMPLES = {
    "Matrix Market": written(scipy.io.mmwrite, sp.coo_array(REAL + REAL.T)),
    "MATLAB": written(scipy.io.savemat, {"A": sp.csc_array(COMPLEX)}),
    "compressed MATLAB": written(scipy.io.savemat, {"A": sp.csc_array(REAL)}, do_compression=True),
    "SciPy": written(sp.save_npz, sp.csr_array(REAL), compressed=False),
    "NumPy": written(np.save, REAL),
    "PETSc": petsc_bytes(REAL),
}


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("kind", SAMPLES)
def test_damage_gives_a_message_or_an_array_and_a_checksum_is_heeded(read, kind):
    rng, sound, refused = np.random.default_rng(1), SAMPLES[kind], 0
    for trial in range(300):
        content = np.frombuffer(sound, np.uint8).copy()
        content[rng.integers(len(content), size=2)] = rng.integers(256, size=2)
        refused += 1
        with suppress(fx.Error):
            array = read(content.tobytes()[: None if trial % 5 else rng.integers(len(content))])
            refused -= 1
            if kind in ("compressed MATLAB", "SciPy"):
                np.testing.assert_array_equal(array, REAL)
    assert refused > 60
