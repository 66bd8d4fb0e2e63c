"""Tables of points, as people save them."""

import gzip

import hypothesis
import hypothesis.strategies as st
import numpy as np
import pytest

import fxprecond as fx
from fxprecond.base.parameters import Parameters
from fxprecond.front import point_table
from fxprecond.front.assignments import parse_assignments

PARAMETERS = Parameters([fx.Parameter("kappa_ic", 1, 1e4, "log"), fx.Parameter("D", -1, 1)])
CLEAN = "kappa_ic,D\n1500.5,0.001\n2,-0.25\n"


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("points") / "points.csv"

    def call(content, parameters=PARAMETERS):
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return point_table.read_points(path, parameters)

    return call


SAME = {
    "clean": CLEAN,
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "UTF-16": CLEAN.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
    "UTF-16 without a mark": CLEAN.encode("utf-16-be"),
    "UTF-32": CLEAN.encode("utf-32"),
    "gzip": gzip.compress(CLEAN.encode(), mtime=0),
    "old Mac line ends": CLEAN.replace("\n", "\r"),
    "decimal commas": "kappa_ic;D\n1500,5;0,001\n2;-0,25\n",
    "decimal commas and tabs": "kappa_ic\tD\n1500,5\t0,001\n2\t-0,25\n",
    "quoted decimal commas": 'kappa_ic,D\n"1500,5","0,001"\n2,"-0,25"\n',
    "thousands": 'kappa_ic,D\n"1,500.5",0.001\n2,-0.25\n',
    "German thousands": "sep=;\nkappa_ic;D\n1.500,5;0,001\n2;-0,25\n",
    "French thousands": "kappa_ic;D\n1\u202f500,5;0,001\n2;\N{MINUS SIGN}0,25\n",
    "accountants' negatives": "kappa_ic,D\n1500.5,0.001\n2,(0.25)\n",
    "trailing minus": "kappa_ic;D\n1500,5;0,001\n2;0,25-\n",
    "case and spaces": " Kappa IC , d \n 1500.5 , 0.001\n2\u00a0, -0.25",
    "blank rows": "\n,,\nkappa_ic,D,,\n\n1500.5,0.001,,\n,\n2,-0.25\n\n",
    "title": "Sweep of kappa_ic and D , run 3\n\n" + CLEAN,
    "extra columns": "D,note,kappa_ic\n0.001,a,1500.5\n-0.25,,2\n",
    "Fortran": "A sweep of kappa_ic and D\n  kappa_ic     D\n  1.5005D+03  1.0D-3\n  2.d0  -.25\n",
    "numpy.savetxt": "# kappa_ic D\n1.5005e+03 1e-03\n# a remark\n2 -2.5e-01\n",
    "commented row": "kappa_ic,D\n1500.5,0.001\n#3,4\n2,-0.25\n",
    "files joined": "kappa_ic,D\n1500.5,0.001\nkappa_ic,D\n2,-0.25\n",
    "hashes and short rows": "case,kappa_ic,D,note\n#1,1500.5,0.001,a\n# one, two\n#2,2,-0.25\n",
    "hashes between spaces": "case kappa_ic D x\n#1 1500.5 0.001\n# 2 more rows\n#2 2 -0.25\n",
    "labels with hashes": "case,kappa_ic,D\n#1,1500.5,0.001\n#2,2,-0.25\n",
}


@pytest.mark.parametrize("variant", SAME)
def test_variants_give_the_clean_points(read, variant):
    found = read(SAME[variant]).points
    assert {name: column.tolist() for name, column in found.items()} == {
        "kappa_ic": [1500.5, 2],
        "D": [0.001, -0.25],
    }


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "No row names the parameters"),
        ("1,2\n3,4\n", "Add the header kappa_ic,D"),
        ("kappa_ic,D\n", "no points under the header"),
        ("title\nkapa_ic,D\n1,2\n", "row 2 has no column 'kappa_ic'.*'kapa_ic'"),
        ("kappa_ic,D\nn/a,NaN\n1,2\n", "Row 2 has 'n/a'"),
        ("case,kappa_ic,D\na,,\nb,1,2\n", "Row 2 has nothing"),
        ("kappa_ic,D,D\n1,2,3\n", "'D' twice"),
        ("kappa_ic,D\n1,2\n\n3,\n", "Row 4 has nothing for 'D'"),
        ("kappa_ic,D\n1,nan\n", "Row 2 has 'nan'"),
        ("kappa_ic,D\n1,1e999\n", "Row 2 has '1e999'"),
        ("kappa_ic,D\n1_0,1\n", "Row 2 has '1_0'"),
        ("kappa_ic,D\n#N/A,1\n2,1\n", "Row 2 has '#N/A'"),
        ("case,kappa_ic,D\n#1,1,2\n#2,3\n", "Row 3 has nothing for 'D'"),
        ("case,kappa_ic,D\n#1,1,2\n#2,3,4,5\n", "Row 3 has 4 cells"),
        ("kappa_ic,D\n20 00,1\n", "Row 2 has '20 00'"),
        ("kappa_ic,D\n1,5,0,25\n", "Row 2 has 4 cells under 2 headings"),
        ("kappa_ic\tD\n1,500\t1\n", "Row 2 has '1,500'.*decimals or thousands"),
        ("kappa_ic;D\n1.500;1\n", "Row 2 has '1.500'.*decimals or thousands"),
        ("kappa_ic;D\n1.500;0,5\n", "one decimal mark"),
        ('kappa_ic,D,note\n1,2,"open\n3,4,b\n', "Row 2 .* quotes"),
        ("case,kappa_ic,D\na,1,2\nb,3,4\nTotal,4,6\n", "Row 4 holds totals"),
        (b"PK\x03\x04...", "workbook"),
        (b"\x1f\x8b\x08 cut short", "Cannot read"),
    ],
)
def test_what_is_wrong_or_ambiguous_is_named(read, content, message):
    with pytest.raises(fx.Error, match=message):
        read(content)


@pytest.mark.parametrize("gap", " \u00a0\u202f\u2009'’")
def test_whole_numbers_may_have_spaces_between_thousands(read, gap):
    found = read(f"kappa_ic;D\n2{gap}000;-1{gap}234{gap}567\n").points
    assert found == {"kappa_ic": [2000], "D": [-1234567]}


def test_one_grouped_number_explains_the_others(read):
    for text in ('kappa_ic,D\n"4,000","1,250.5"\n', "kappa_ic;D\n4.000;1.250,5\n"):
        assert read(text).points == {"kappa_ic": [4000], "D": [1250.5]}


@pytest.mark.parametrize("text", [" [mm]\n1,2", "\n,mm\n1,2", "\n1,2 mm"])
def test_units_are_named_and_not_converted(read, text):
    with pytest.warns(UserWarning, match="D in mm. Numbers are taken as they stand"):
        assert read(f"kappa_ic,D{text}").points == {"kappa_ic": [1], "D": [2]}


def test_case_counts_where_it_tells_names_apart(read):
    both = Parameters([fx.Parameter("d", 0, 1), fx.Parameter("D", 0, 1)])
    assert read("D,d\n1,2\n", both).points == {"d": [2], "D": [1]}
    assert read("d,kappa_ic,D\n1,2,3\n").points["D"] == [3]


def test_a_lone_column_may_have_decimal_commas(read):
    assert read("D\n0,5\n", Parameters([PARAMETERS["D"]])).points == {"D": [0.5]}


def test_a_legacy_code_page_is_read_with_a_warning(read):
    with pytest.warns(UnicodeWarning, match="Line 2"):
        table = read("who;kappa_ic;D;mass\nMüller;1,5;2;-0,5\n".encode("cp1252"))
    assert table.others == [("who", ["Müller"]), ("mass", ["-0.5"])]


def test_the_size_is_limited_after_decompression(read, monkeypatch):
    monkeypatch.setattr(point_table, "MAX_BYTES", 2**20)
    with pytest.raises(fx.Error, match="limit of 1 MiB"):
        read(gzip.compress(b"0" * 2**22))


PIECES = ["kappa_ic", "D", "1", "0,5", "2.5", "1D3", *',;\t \n\r"#%-|\0é', "\ufeff"]


@pytest.mark.filterwarnings("ignore::UnicodeWarning", "ignore::UserWarning")
@hypothesis.given(
    st.sampled_from([b"", b"kappa_ic,D\n", b"D;kappa_ic;x\n1;2\n", b"\xff\xfe"]),
    st.lists(st.sampled_from(PIECES)).map("".join).map(str.encode) | st.binary(),
)
@hypothesis.settings(max_examples=300)
def test_any_bytes_give_finite_points_or_a_message(read, start, rest):
    try:
        table = read(start + rest)
    except fx.Error:
        return
    assert np.isfinite(list(table.points.values())).all()


def test_assignments_make_a_grid_in_each_parameters_scale():
    grid = parse_assignments(["kappa_ic=1:100:3", "D = 0:1D0:2"], PARAMETERS)
    np.testing.assert_allclose(grid["kappa_ic"], [1, 1, 10, 10, 100, 100])
    np.testing.assert_allclose(grid["D"], [0, 1] * 3)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ("D", "name=value"),
        ("D=0,5", "decimal point"),
        ("D=inf", "finite"),
        ("D=1,D=2", "twice"),
        ("kappa=1", "Did you mean 'kappa_ic'"),
        ("D=0:1:1e6,kappa_ic=1:2:1e6", "limit"),
    ],
)
def test_bad_assignments_are_named(given, message):
    with pytest.raises(fx.Error, match=message):
        parse_assignments([given], PARAMETERS)
