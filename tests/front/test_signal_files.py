"""Files of signals, as spreadsheets, loggers and data libraries write them."""

import pytest

import fxprecond as fx
from fxprecond.front.signal_table import read_signals

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

ROWS = "0,0\n0.5,1\n2,4\n"
LABVIEW = "LabVIEW Measurement\t\nDate\t2024/03/01\nTime\t11:59:59\n***End_of_Header***\t\n\n"


def stamped(*times, header="time,w"):
    return "\n".join([header, *(f"{time},{w}" for time, w in zip(times, (0, 1, 4), strict=True))])


SAME = {
    **{
        header: f"{header}\n{ROWS}"
        for header in (
            *("t,w", "Time (s),W (W)", "time[sec],w [W/(m K)]", "t/s,w/W", "Time_s,w in W"),
            *("Elapsed Time,w", "time,w\ns,W", "time,w\n[s],[1/s]\n,Avg", ",w", "Unnamed: 0,w"),
        )
    },
    "LabVIEW": f"{LABVIEW}X_Value\tw\tComment\n" + ROWS.replace(",", "\t").replace(".", ","),
    "units between spaces": "% Time (s)  x (m)  w (W)\n0 7 0\n0.5 7 1\n2 7 4\n",
    "units in cells": "time,w\n0 s,0 W\n0.5 s,1 W\n2 s,4 W\n",
    "full width": "time（s）,w\n０,０\n０．５,１\n２,４\n",
    "Markdown": f"```csv\ntime,w\n{ROWS}```\n",
    "row numbers beside times": ",time,w\n0,0,0\n1,0.5,1\n2,2,4\n",
    "a name before one with a unit": "time (ms),time,w,w (kW)\n0,0,0,0\n500,0.5,1,0\n2e3,2,4,0\n",
    "ISO": stamped("2023-12-31T23:59:59", "2023-12-31T23:59:59.5", "2024-01-01T00:00:01"),
    "zones": stamped(
        "2024-03-31 01:59:59+01:00", "2024-03-30 21:29:59.5-0330", "2024-03-31 01:00:01Z"
    ),
    "logger": stamped(
        "31.03.2024 23:59:59",
        "31.03.2024 23:59:59.5",
        "01.04.2024 00:00:01",
        header="TIMESTAMP,w\nTS,W",
    ),
    "noon": stamped("3/1/2024 11:59:59 AM", "3/1/2024 11:59:59.5 AM", "3/1/2024 12:00:01 PM"),
    "clock": stamped("11:59:59", "11:59:59.500", "12:00:01"),
    "durations": stamped("0 days 23:59:59", "0 days 23:59:59.5", "1 days 00:00:01", header=",w"),
    "dates apart": stamped(
        "29-Feb-2024,23:59:59", "29-Feb-2024,23:59:59.5", "1-Mar-2024,0:00:01", header="Date,Time,w"
    ),
}


@pytest.fixture
def read(tmp_path):
    def call(text, names=("w",), encoding="utf-8"):
        (path := tmp_path / "signals.csv").write_bytes(text.encode(encoding))
        return read_signals(path, names)

    return call


@pytest.mark.parametrize("variant", SAME)
def test_variants_give_the_clean_signal(read, variant):
    signals = read(SAME[variant])
    assert signals.times.tolist() == [0, 0.5, 2]
    assert {name: each.tolist() for name, each in signals.inputs.items()} == {"w": [0, 1, 4]}


def test_jumps_survive_a_spreadsheet_and_finer_steps(read):
    text = "Duty cycle;\r\n\r\nPower;Time\r\n1,5;0\r\n1,5;0,25\r\n0;0,25\r\n3;1\r\n2;1\r\n"
    signals = read(text, ["power"], "utf-16").refined(4)
    assert signals.times.tolist() == [0, 0.25, 0.25, 0.5, 0.75, 1, 1]
    assert signals.inputs["power"].tolist() == [1.5, 1.5, 0, 1, 2, 3, 2]


def test_an_input_may_be_named_as_the_times_could(read):
    signals = read("t,flux (top),Time (s)\n5,6,0\n7,8,1\n", ["t", "flux (top)"])
    assert signals.times.tolist() == [0, 1] and signals.inputs["t"].tolist() == [5, 7]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("time,w (kW)\n" + ROWS, "w in kW. Numbers are taken as they stand"),
        (SAME["ISO"], "seconds from 2023-12-31T23:59:59"),
        (SAME[",w"], "taken for the times"),
    ],
)
def test_what_is_assumed_is_said(read, text, message):
    with pytest.warns(UserWarning, match=message):
        read(text)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("time,w\n0,1\n2,1\n1,1\n", "Row 4 has the time 1, after 2"),
        ("time,w\n0,1\n1,1\n1,2\n1,3\n", "Row 5 .* and no more"),
        ("time,w\n0,1\n", "only one time"),
        ("time,w\n", "no samples"),
        ("T,w\n" + ROWS, "no column 'time'"),
        ("time [min],w\n" + ROWS, "in 'min'"),
        ("time_ms,w\n" + ROWS, "in 'ms'"),
        ("time,w\nh,W\n" + ROWS, "in 'h'"),
        ("time,w\n0,1\n00:01,1\n", "Row 3 has '00:01'"),
        ("time,w\n00:00,1\n00:01,1\n", "Row 2 has '00:00'"),
        ("time,w\n0,1\n1,\n", "Row 3 has nothing for 'w'"),
        ("time,w\n,1\n" + ROWS, "Row 2 has nothing for 'time'"),
        ("time,w\n0,1 W\n1,1 kW\n", "Row 2 has '1 W'"),
        ("time,w\n0 ms,1\n1 ms,1\n", "in 'ms'"),
        ("Date,w\n45363,1\n45364,1\n", "count days"),
        (",w\n0,0\n1,1\n2,4\n", "count the rows"),
        (stamped("01/02/2024", "02/02/2024", "03/02/2024"), "day or the month first"),
        (stamped("2024-02-28", "2024-02-29", "2024-02-30"), "one calendar"),
        (
            stamped("2024-03-01 10:00Z", "2024-03-01 11:00", "2024-03-01 12:00"),
            "Row 3 has the time",
        ),
        (stamped("23:59:58", "23:59:59", "00:00:00"), "Row 4 has the time 00:00:00, after"),
    ],
)
def test_what_is_wrong_or_ambiguous_is_named(read, text, message):
    with pytest.raises(fx.Error, match=message):
        read(text)
