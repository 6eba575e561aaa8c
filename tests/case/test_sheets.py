"""The reader of CSV files: the forms that it takes, and what it refuses."""

import csv
import io
from datetime import datetime, timedelta
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from parpde.case.checks import Check
from parpde.case.expression import Scope
from parpde.case.sheets.curve import curve_of
from parpde.case.sheets.sheet import MAX_BYTES, MAX_LINES, Sheet, read_sheet
from parpde.errors import InputError

ENCODINGS = ["utf-8", "utf-8-sig", "cp1252", "utf-16", "utf-32"]
ENCODINGS += ["utf-16-le", "utf-16-be", "utf-32-le", "utf-32-be"]


def read(text, *columns, **keys):
    content = text if isinstance(text, bytes) else text.encode()
    x, y, _ = curve_of(Sheet(Path("data.csv"), content), *columns, **keys)
    return x.tolist(), y.tolist()


# Each has the values 1.5, -2 and 1250.25 at 0, 60 and 3600, in columns that "time" and "T" name.
NAMED = [
    "time,T\n0,1.5\n60,-2\n3600,1250.25",
    "sep=;\ntime;T\n0;1,5\n60;-2\n3600;1250,25\n",
    "time (s)\tT [°C]\r0\t1,5\r60\t−2\r3600\t1.250,25\r",
    "time (s)   T (deg C)\n 0  1.5\n 60  -2\n 3600  1.25025D+03\n",
    "time T\n0 1,5\n60 -2,0\n3600 1250,25\n",
    "time\t\tT\n0\t\t1.5\n60\t\t-2\n3600\t1250.25\n",
    '"time","T"\n"0","1,5"\n"60","-2"\n"3600","1250,25"\n',
    'time, T\n0, 1.5\n60, -2\n"3,600", "1,250.25"\n',
    "time;T\n0;1,5\n60;-2\n3 600;1\u00a0250,25\n",
    "Run 4, north wall,,\n,,\ntime,T,\ns,°C,\n0,1.5,\n,,\n\n60,-2,\n3600,1250.25,\n,,\n",
    "Logger,A7\nInterval,10\nDate,2024-01-01\nGain,2\nBias,0\ntime,T\n0,1.5\n60,-2\n3600,1250.25\n",
    "time,T\nsec,centigrade\n0,1.5\n# a pause\n60,-2\n3600,1250.25\nEnd of data\n",
    "time,T\ns,1\n0,1.5\n60,-2\n3600,1250.25\n",
    'The 5" pipe\n"time\n(s)",T,note\n0,1.5,"one\ntwo, three"\n60,-2\n3600,1250.25,a;b\n',
    "time,T\n0,1.5,start\n60,-2\n3600,1250.25\n",
    "note,time,,T,note\nrun 1 of 2 3,0,,1.5,\nn/a,60,,-2,x\n,3600,,1250.25,y\n",
    "day,time,T\n2024-01-01,0,1.5\n2024-01-02,60,-2\n2024-01-03,3600,1250.25\n",
    "T,time\n1.5,0\n-2,60\n1250.25,3600\n",
    "# Made by hand\n# time T\n# s K\n0 1.5\n60 -2\n3600 1250.25\n",
    "# time,T\n0.0e+00 1.5e+00\n6.0e+01 -2.0e+00\n3.6e+03 1.25025e+03\n",
    "% Model: wall\n% time T\n0,1.5\n60,-2\n3600,1250.25\n",
    "Time / s|T / K\n0|1.5\n60|-2\n3600|1250.25\n",
    "time,T\n2024-12-31T23:30:00Z,1.5\n2025-01-01T00:31+01:00,-2\n2024-12-31 19:00-0530,1250.25\n",
    "time;T\n31.12.2024 23:30;1,5\n31.12.2024 23:31;-2\n01.01.2025 00:30;1250,25\n",
    "time,T\n12/31/24 11:30 PM,1.5\n12/31/24 11:31 PM,-2\n1/1/25 12:30 AM,1250.25\n",
    "time,T\n01/02/2024 09:00,1.5\n01/02/2024 09:01,-2\n01/02/2024 10:00,1250.25\n",
    "time,T\n29-Feb-2024,1.5\n29-Feb-2024 00:01,-2\n29-Feb-2024 01:00:00.000,1250.25\n",
    "date;time;T\n31.12.24;23:30:00;1,5\n31.12.24;23:31:00;-2\n01.01.25;00:30:00;1250,25\n",
    "time T\n2024-12-31 11:30 PM 1.5\n2024-12-31 11:31 PM -2\n2025-01-01 12:30 AM 1250.25\n",
    "time,T\n20241231T233000Z,1.5\n20241231T233100Z,-2\n20250101T003000Z,1250.25\n",
    ",time,T\n0,0,1.5\n1,60,-2\n2,3600,1250.25\n",
    "time\tT\n0\t1,5\n60\t-2\n3 600\t1 250,25\n",
    "time T\n0 1.5 # switched on\n60 -2\n3600 1250.25\n",
    "time,T\n9:00,1.5\n9:01,-2\n10:00,1250.25\n",
    "time,T\n47:00:00,1.5\n47:01:00,-2\n48:00:00,1250.25\n",
]


@pytest.mark.parametrize("text", NAMED)
def test_a_form_gives_the_same_function(text):
    expected = ([0, 60, 3600], [1.5, -2, 1250.25])
    assert read(text) == expected
    assert read(text, "time", "T") == expected


def test_columns_are_chosen_in_full_or_by_number():
    text = "time (s),T (K),T (°C)\n0,273,0\n1,274,1\n"
    assert read(text, "time (s)", "T (°C)") == read(text, 1, 3) == ([0, 1], [0, 1])
    assert read("A title\n0 5 6\n1 7 8\n", 1, 3) == ([0, 1], [6, 8])
    assert read("t,100,400\n0,5,6\n1,7,8\n", "t", "400") == ([0, 1], [6, 8])


def test_keys_settle_what_the_data_cannot():
    text = "t\tP\n0\t1,234\n1\t2,500\n"
    assert read(text, decimal=",")[1] == [1.234, 2.5] == read(text.replace("\t", ";"))[1]
    assert read(text, decimal=".")[1] == [1234, 2500]
    text = "t,P\n01/02/2024,1\n01/03/2024,2\n"
    assert read(text, date_order="mdy")[0] == [0, 86400]
    assert read(text, date_order="dmy")[0] == [0, 29 * 86400]


@pytest.mark.parametrize(
    ("text", "columns", "message"),
    [
        ("t,P,P\n0,1,2\n1,2,3", (), "line 1: 'P' is repeated, as columns 2 and 3"),
        ("t,P (W),P (kW)\n0,1,2\n1,2,3", ("t", "P"), "line 1: 'P' is repeated"),
        ("t,P\n0,1\n\n2,1\n2,3", (), "line 5: 't' is '2', after '2' on line 4, but .* increase"),
        ("t,P\n0,n/a\n1,2\n2,3", (), "line 2: 'P' is 'n/a', which is not a number"),
        ("t,P\nn/a,n/a\n1,2\n2,3", (), "line 2: 't' is 'n/a'"),
        ("t,P\n0s,5W\n1,2\n2,3", (), "line 2: 't' is '0s'"),
        ("t,P\nstart,1\n1,2\n2,3", (), "line 2: 't' is 'start'"),
        ("a,0,n/a\nb,1,2\nc,2,3", (), "line 1: column 3 is 'n/a'"),
        ("0,off\n1,2\n2,3", (), "line 1: column 2 is 'off'"),
        ("t,P\n0,1\n#N/A,2\n2,3", (), "line 3: 't' is '#N/A'"),
        ("t,P\n0,1\n1,\n2,3", (), "line 3: 'P' is empty"),
        ("t,P\n0,1\n1,nan\n2,3", (), "line 3: 'P' is 'nan'"),
        ("t,P\n0,1\n1,1e999\n2,3", (), "line 3: 'P' is '1e999', which is too large"),
        ("t,P\n0,1 W\n1,2 W\n2,3 W", (), "line 2: 'P' is '1 W'"),
        ("t,P\n0,1\n1,2\nt,P\n2,3", (), "line 4: 't' is 't'"),
        ("t,P\n0,1\n1,2\nSecond run\n2,3", (), "line 4: is text among the rows"),
        ('t,P\n0,"1,234"\n1,"2,500"', (), "line 2: .* may mark decimals or thousands"),
        ("t;P\n0;750\n1;1,250", (), "line 3: .* may mark decimals or thousands"),
        ("t;P\n0;1,5\n1;2.5", (), "line 3: 'P' is '2.5', but the column's decimal mark is a comma"),
        ("t,P\n0,5,1,5\n1,5,2,5", (1, 2), "line 2: has 4 cells, but the header on line 1 has 2"),
        ("t,P\n0,1\n1,2,5\n2,3", (), "line 3: has 3 cell"),
        ("t a b\n0 1 2\n1 3\n2 4 5", ("t", "a"), "line 3: has 2 cell"),
        ('t,P,note\n0,1,"a\n1,2,b\n2,3,c', (), "line 2: a quote"),
        ("t,a,b\n0,1,2\n1,2,3", (), "several columns to choose from: 't', 'a', 'b'"),
        ("when,T,RH\n2024-01-01,1,2\n2024-01-02,2,3", (), "several columns"),
        ("t,a,b\n0,n/a,2\n1,n/a,3", (), "several columns"),
        ("1\t100 200\n2\t300 400", (), "several columns"),
        ("P,time\n1,0\n2,1", (), "the argument may be 'P' or 'time'"),
        ("t,P\n01/02/2024,1\n01/03/2024,2", (), "line 3: .* the day or the month comes first"),
        ("t,P\n2023-02-28,1\n2023-02-29,2", (), "line 3: .* not a date"),
        ("t,P\n2024-01-01T00:00Z,1\n2024-01-01T05:00,2", (), "line 3: .* time zone"),
        ("t,P\n23:00,1\n00:00,2", (), "line 3: .* past midnight give dates"),
        ("t,P\n10:00,1\n40:00,2", (), "line 3: .* hours or minutes"),
        ("t,power\n0,1\n1,2", ("t", "pwr"), "no column 'pwr'. Did you mean 'power'"),
        ("t,P\n0,1\n1,2", (0, 1), "has columns 1 to 2, not 0"),
        ("t,P\n0,1", (), "has one row"),
        ("t,P\n", (), "no row of numbers"),
        ("PK\x03\x04", (), "Save it as CSV"),
    ],
)
def test_what_is_ambiguous_is_refused(text, columns, message):
    with pytest.raises(InputError, match=f"data.csv.*{message}"):
        read(text, *columns)


def test_a_file_past_the_limits_is_refused(tmp_path):
    with (tmp_path / "huge.csv").open("wb") as file:
        file.truncate(MAX_BYTES + 1)
    with pytest.raises(InputError, match="the limit is 250 MB"):
        read_sheet(tmp_path / "huge.csv")
    with pytest.raises(InputError, match="the limit is 5,000,000"):
        read(b"1\n" * (MAX_LINES + 1))


def test_a_long_file_is_read_whole_and_again_when_it_changes(tmp_path):
    path, rows = tmp_path / "long.txt", np.c_[np.arange(3000), np.cos(np.arange(3000))]
    np.savetxt(path, rows, header="x y")
    assert read_sheet(path) is read_sheet(path)
    assert np.array_equal(curve_of(read_sheet(path), "x", "y")[:2], rows.T)
    rows[2500, 0] = 0
    np.savetxt(path, rows, header="x y")
    with pytest.raises(InputError, match=r"line 2502: .* must increase"):
        curve_of(read_sheet(path), "x", "y")


def check_columns(folder, text, **keys):
    (folder / "data.csv").write_text(text, encoding="cp1252")
    entry = {"quantity": "q", "time": "time", "value": "T", "tolerance": 1, "table": "data.csv"}
    columns = Check.model_validate(entry | keys, context=Scope(folder=folder)).columns()
    return columns["time"].tolist(), columns["T"].tolist()


def test_a_check_reads_the_same_forms_and_only_the_rows_that_it_picks(tmp_path):
    text = "Tests\nprobe;Pr;time (s);T (°C)\na;0,7;09:00;1,5\nb;0,7;09:01;n/a\na;inf;09:02;2\n"
    assert check_columns(tmp_path, text, rows={"probe": "a"}) == ([0, 120], [1.5, 2])
    assert check_columns(tmp_path, text, rows={"probe": "a", "Pr": 0.7}) == ([0], [1.5])
    with pytest.raises(InputError, match=r"line 4: 'T \(°C\)' is 'n/a'"):
        check_columns(tmp_path, text)
    with pytest.raises(InputError, match="line 1: 'T' is repeated"):
        check_columns(tmp_path, "time,T,T\n0,1,2\n")


@st.composite
def files(draw):
    """A file in a random style, and the columns that it holds. One value may be spoilt."""
    delimiter, decimal = draw(st.sampled_from(",;\t ")), draw(st.sampled_from(".,"))
    seconds = sorted(draw(st.sets(st.integers(0, 10**7), min_size=2, max_size=8)))
    values = [draw(st.floats(-1e9, 1e9)) for _ in seconds]
    style = draw(st.sampled_from([None, "%Y-%m-%dT%H:%M:%S", "%d.%m.%Y %H:%M:%S"]))
    start = datetime(2023, 12, 30, 22)
    times = [(start + timedelta(seconds=s)).strftime(style) if style else str(s) for s in seconds]
    # Four decimals or an exponent, as three could be thousands.
    form = draw(st.sampled_from(["{:.4f}", "{:.17e}"]))
    cells = [form.format(value) for value in values]
    expected = [s - seconds[0] * bool(style) for s in seconds], list(map(float, cells))
    cells = [cell.replace(".", decimal) for cell in cells]
    if spoilt := draw(st.sampled_from([None, None, "n/a", "NaN", "-", "off"])):
        cells[draw(st.integers(0, len(cells) - 1))] = spoilt
    columns = [["time (s)", "s", *times], ["T", "°C", *cells]]
    if draw(st.booleans()):
        notes = [draw(st.sampled_from(["ok", "a, b", "x;y", 'é"'])) for _ in times]
        notes = ["ok"] * len(times) if delimiter == " " else notes
        columns.insert(draw(st.integers(0, 2)), ["note", "-", *notes])
    header, units, *rows = zip(*columns, strict=True)
    rows.insert(draw(st.integers(0, len(rows))), ())
    top = [("A day's readings",), header, units][draw(st.integers(0, 1)) : draw(st.integers(2, 3))]
    text = io.StringIO()
    ending = draw(st.sampled_from(["\n", "\r\n", "\r"]))
    quoting = draw(st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]))
    csv.writer(text, delimiter=delimiter, lineterminator=ending, quoting=quoting).writerows(
        top + rows
    )
    return text.getvalue().encode(draw(st.sampled_from(ENCODINGS))), None if spoilt else expected


@settings(max_examples=150, derandomize=True)
@given(files())
def test_any_style_gives_the_numbers_written_or_a_refusal(file):
    content, expected = file
    for columns in ((), ("time", "T")):
        if expected:
            assert read(content, *columns) == expected
        else:
            with pytest.raises(InputError, match=r"data\.csv, line \d+"):
                read(content, *columns)
