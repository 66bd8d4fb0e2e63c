"""Matrix files: written by SciPy, PETSc and MATLAB, damaged, and declaring too much."""

import bz2
import gzip
import io
import math
import struct
import tracemalloc
import zipfile
from contextlib import suppress
from fractions import Fraction

from mpi4py import MPI

import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp
from petsc4py import PETSc

import fxprecond as fx
from fxprecond.algebra import blocks
from fxprecond.files.readers import ArrayReader
from fxprecond.files.stored import Source

RNG = np.random.default_rng(0)
REAL = RNG.normal(size=(5, 5)) * (RNG.random((5, 5)) < 0.6)
COMPLEX = REAL + 1j * REAL[::-1]
BANNER = b"%%MatrixMarket matrix coordinate real "
HARWELL_BOEING = f"""\
{"A rod":72}ROD
             4             1             1             1             1
RSA                        3             3             5             0
(4I1)           (5I1)           (1P,5D10.3)         (3F4.1)
F                          1             0
1356
12233
 2.000D+00-1.000D+00 2.000D 00-1.000-100    30.000
 1.0-2.010.5
"""


def read_array(path, variable=None, **keys):
    return ArrayReader()(Source(path, variable, **keys))[0]


@pytest.fixture
def read(tmp_path):
    def call(content, variable=None, **keys):
        (tmp_path / "file").write_bytes(content)
        array = read_array(tmp_path / "file", variable, **keys)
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


@pytest.mark.parametrize(
    "body",
    [
        "array real general\n3\n1.5\n0\n-2",
        "array real\n3 1\n1.5\n0\n-2",
        "coordinate real general\n3 2\n3 -2\n1 1.5",
        "coordinate real general\n3\n1 1.5\n2 0\n3 -2",
    ],
)
def test_matrix_market_vectors(read, body):
    assert read(f"%%MatrixMarket vector {body}".encode()).tolist() == [[1.5], [0], [-2]]


def test_harwell_boeing_from_scipy(read, tmp_path):
    scipy.io.hb_write(tmp_path / "a.rua", sp.csc_array(REAL))
    np.testing.assert_allclose(read((tmp_path / "a.rua").read_bytes()), REAL, rtol=1e-15)


def test_harwell_boeing_in_fortran_columns_with_a_load(read):
    content = HARWELL_BOEING.encode()
    assert read(content, "A").tolist() == [[2, -1, 0], [-1, 2, -1e-100], [0, -1e-100, 3]]
    assert read(content, "b").tolist() == [[1], [-2], [10.5]]
    for old, new, message in [
        (b"RSA", b"RSE", "unassembled"),
        (b"1356", b"1354", "pointers"),
        (b"    30.000", b"     30000", "no decimal point"),
        (b" 1.0-2.010.5", b"", "cut short"),
    ]:
        with pytest.raises(fx.Error, match=message):
            read(content.replace(old, new), "A")


@pytest.mark.parametrize(
    ("kind", "values", "expected"),
    [
        ("cha", "1. 0. 2. 3.", [[1, 2 - 3j], [2 + 3j, 0]]),
        ("rza", "0. 2.", [[0, -2], [2, 0]]),
        ("iua", "4 5", [[4, 0], [5, 0]]),
        ("psa", "", [[1, 1], [1, 0]]),
    ],
)
def test_rutherford_boeing(read, kind, values, expected):
    text = f"Title\n3 1 1 1\n{kind} 2 2 2 0\n(40I2) (40I2) (4E20.12)\n 1 3 3\n 1 2\n{values}\n"
    assert read(text.encode()).tolist() == expected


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


def quadruple_bytes(values):
    """IEEE binary128, by exact arithmetic on fractions."""
    words = []
    for value in values:
        exponent = math.floor(math.log2(abs(value)))
        fraction = round((abs(value) / Fraction(2) ** exponent - 1) * 2**112)
        words.append((value < 0) << 127 | (exponent + 16383) << 112 | fraction)
    return struct.pack(">2i", 1211214, len(values)) + b"".join(w.to_bytes(16) for w in words)


def doubted(tmp_path, content):
    (tmp_path / "file").write_bytes(content)
    return ArrayReader()(Source(tmp_path / "file"))[1].doubt is not None


STENCIL = sp.diags_array([-1.0, 2, -1], offsets=[-1, 0, 1], shape=(5, 5)).toarray()


@pytest.mark.parametrize(
    "matrix", [COMPLEX, REAL, STENCIL, STENCIL / 10, STENCIL + 0.1j, 1j * REAL]
)
def test_petsc_single_complex_is_noticed_and_can_be_named(read, tmp_path, matrix):
    content = petsc_bytes(matrix, scalar=">c8")
    assert doubted(tmp_path, content)
    np.testing.assert_array_equal(read(content, scalars="complex64"), matrix.astype("c8"))


@pytest.mark.parametrize("denominator", [1, 7])
def test_petsc_quadruple_is_noticed_and_can_be_named(read, tmp_path, denominator):
    values = [Fraction(n, denominator) for n in (4, -1, 6, 100)]
    assert doubted(tmp_path, quadruple_bytes(values))
    found = read(quadruple_bytes(values), scalars="float128")[:, 0]
    np.testing.assert_allclose(found, np.array(values, float), rtol=1e-15)


@pytest.mark.parametrize("scalar", [">f8", ">c16"])
def test_usual_petsc_scalars_raise_no_doubt(tmp_path, scalar):
    stencils = [STENCIL * factor for factor in (1, 1 / 3, 1e4, 0.3, 999**2)]
    for matrix in (REAL, REAL.astype("f4"), *stencils):
        assert not doubted(tmp_path, petsc_bytes(matrix, scalar=scalar))


def csr_file(indices, pointers, shape=(2, 2)):
    arrays = {"data": np.ones(len(indices)), "indices": indices, "indptr": pointers}
    return written(np.savez, format="csr", shape=shape, **arrays)


REFUSED = {
    "is not text, nor": bytes(range(256)),
    "line 1.*is not like": b"%MatrixMarket matrix coordinate real general\n1 1 1\n1 1 2\n",
    "line 3, '1 1 2,5'": BANNER + b"general\n1 1 1\n1 1 2,5\n",
    "line 3.* 3 number": BANNER + b"general\n1 1 1\n1 1 2.0 3.0\n",
    "declares 2 entries and holds 1": BANNER + b"general\n2 2 2\n1 1 2\n",
    "holds more": BANNER + b"general\n2 2 1\n1 1 2\n2 2 2\n",
    "count from 1": BANNER + b"general\n2 2 1\n0 0 2\n",
    "both triangles": BANNER + b"symmetric\n2 2 2\n1 2 5\n2 1 5\n",
    "NaN": BANNER + b"general\n1 1 1\n1 1 nan\n",
    "no numeric array": written(scipy.io.savemat, {"system": {"name": "text"}}),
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
    "Harwell-Boeing": HARWELL_BOEING.encode(),
}


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("kind", SAMPLES)
def test_damage_gives_a_message_or_an_array_and_a_checksum_is_heeded(read, kind):
    rng, sound, refused = np.random.default_rng(1), SAMPLES[kind], 0
    trials = 60 if kind == "MATLAB" else 300  # each crash starts another child process
    for trial in range(trials):
        content = np.frombuffer(sound, np.uint8).copy()
        content[rng.integers(len(content), size=2)] = rng.integers(256, size=2)
        refused += 1
        with suppress(fx.Error):
            array = read(content.tobytes()[: None if trial % 5 else rng.integers(len(content))])
            refused -= 1
            if kind in ("compressed MATLAB", "SciPy"):
                np.testing.assert_array_equal(array, REAL)
    assert refused > trials / 10
