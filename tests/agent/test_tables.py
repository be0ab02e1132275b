"""The reader of CSV and XLSX tables."""

import csv
import io
import math
import sys
import zipfile
from datetime import UTC, datetime

import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from gridshed_agent.errors import InputError
from gridshed_agent.files.tables import read_table
from tests.support.files import anew

EVENING = datetime(2027, 1, 18, 17, 30, tzinfo=UTC).timestamp()
seeded = settings(
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=[HealthCheck.function_scoped_fixture],
)


@pytest.fixture
def read(tmp_path):
    def write_and_read(content, *columns):
        anew(tmp_path / "t.csv").write_bytes(content.encode() if isinstance(content, str) else content)
        return read_table(tmp_path / "t.csv", *columns)

    return write_and_read


def workbook(**sheets):
    book = pytest.importorskip("openpyxl").Workbook()
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(file := io.BytesIO())
    return file.getvalue()


def repacked(content, change):
    with zipfile.ZipFile(io.BytesIO(content)) as old, zipfile.ZipFile(file := io.BytesIO(), "w", 8) as new:
        for name in old.namelist():
            new.writestr(name, change(old.read(name)) if name.endswith("sheet2.xml") else old.read(name))
    return file.getvalue()


@settings(seeded, max_examples=150)
@given(
    rows=st.lists(
        st.tuples(st.integers(0, 10**6), st.floats(-1e6, 1e6), st.text('aü,;"\t|\n ', max_size=6)),
        min_size=1,
        max_size=5,
    ),
    delimiter=st.sampled_from(",;\t|"),
    mark=st.sampled_from(".,"),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
    headings=st.sampled_from(
        [("bus", "pd_mw", "note"), (" BUS ", "Pd (MW)", "Note"), ("Bus", "PdMW", "NOTE:")]
    ),
    title=st.sampled_from([[], [["Loads by bus, 2027; draft"], []], [["Bus"]]]),
    margin=st.sampled_from([[], [""]]),
    quoting=st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
    declared=st.booleans(),
)
def test_any_way_of_saving_gives_the_same_table(
    read, rows, delimiter, mark, encoding, headings, title, margin, quoting, declared
):
    text = io.StringIO(newline="")
    text.write(f"sep={delimiter}\r\n" * declared)
    body = [[bus, f"{mw:.4f}".replace(".", mark), note] for bus, mw, note in rows]
    cells = [[*margin, *row, *margin] for row in [headings, *body, ["", "", ""]]]
    csv.writer(text, delimiter=delimiter, quoting=quoting).writerows(title + cells)
    table = read(text.getvalue().encode(encoding), ("bus", "pd_mw"), ("note",))
    assert table.whole_numbers("bus") == [row[0] for row in rows]
    assert table.numbers("pd_mw") == pytest.approx([row[1] for row in rows], abs=1e-4)
    assert list(table.texts("note")) == [row[2].strip() for row in rows]


@settings(seeded, max_examples=150)
@given(
    st.lists(st.sampled_from([*'01259,.;:/-+"% \n\teTZ', "2027", "jan", "pm", "٣", "²", "\0"]), max_size=16)
)
def test_any_text_gives_values_or_an_input_error(read, pieces):
    for method in ("numbers", "whole_numbers", "shares", "readings", "times"):
        try:
            table = read("a;b\n" + "".join(pieces), ("a",))
            values = getattr(table, method)("a")
        except InputError:
            continue
        assert len(values) == len(table)
        assert method == "readings" or all(map(math.isfinite, values))


@pytest.mark.parametrize(
    ("text", "values"),
    [
        ("a,b\n1.234,1", [1.234]),
        ("a;b\n1,234;0,5", [1.234]),
        ("a;b\n1.234;1\n12,5;1", [1234, 12.5]),
        ('a,b\n"1,234",1\n"1,234.5",1', [1234, 1234.5]),
        ("a;b\n1\u202f234,5;1\n−1'000;1\n1,5E+3;1", [1234.5, -1000, 1500]),
        ("a\n0,5\n7", [0.5, 7]),
        ("a,b\n1,1\n# checked\na,b\n2", [1, 2]),
        (",a\n0,5\n1,6", [5, 6]),
    ],
)
def test_numbers(read, text, values):
    assert read(text, ("a",)).numbers("a") == values


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a;b\n1,234;1", ":2: column 'a': '1,234' is ambiguous.*write 1234 or 1,2340"),
        ("a;b\n1.023;0,5", ":2: .*ambiguous"),
        ("a\tb\n1.234\t1", ":2: .*ambiguous"),
        ("a,b\n1,5,2", ":2: this row has more cells.*decimal commas"),
        ("Title\n\nA,b\n12 MW,1", ":4: column 'A': .*write the number alone"),
        ("a,b\nnan,1", ":2: .*expected a number"),
        ("a,b\n1e999,1", ":2: .*too large"),
        ("a,b\n,1", ":2: .*the cell is empty"),
        ("a,,b\n1,7,1", ":2: '7' is in column 2, which has no name"),
        ("a,b,A\n1,1,1", ":1: duplicate column"),
        ("c,b\n1,1", ":1: no column 'a'"),
        ('a,b\n1,"x\n2,y\n', ":2: a quote opens on this line"),
        ("a,b\n", ":1: the table has no rows"),
        (" \n\n", ": the table is empty"),
        (b"\xd0\xcf\x11\xe0\xa1\xb1", ": an old .xls"),
    ],
)
def test_faults_name_place_and_cause(read, text, message):
    with pytest.raises(InputError, match="t.csv" + message):
        read(text, ("a",)).numbers("a")


def test_shares_whole_numbers_gaps_and_defaults(read):
    table = read("a;b (%);c;d\n20 %;12,5;7,0;NaN\n0,5;1;;1,5\n", ("a", "b"))
    assert (table.shares("a"), table.shares("b")) == ([0.2, 0.5], [0.125, 0.01])
    assert (table.whole_numbers("c", 0), table.numbers("absent", 3.0)) == ([7, 0], [3, 3])
    assert table.readings("d") == pytest.approx([math.nan, 1.5], nan_ok=True)
    with pytest.raises(InputError, match="whole number"):
        table.whole_numbers("b")
    with pytest.raises(InputError, match="ambiguous"):
        read("a,b\n1.000,0.5").whole_numbers("a")


@pytest.mark.parametrize(
    "text",
    [
        *("2027-01-18 17:30", "2027-01-18T17:30:00.000Z", "2027-01-18T18:30+01:00", "2027/1/18 17:30:00 UTC"),
        *("18.01.2027 17:30", "18.1.27 17.30", "18/01/2027 17:30", "1/18/2027 5:30 PM", "18-Jan-27 17:30"),
        *(
            "Mon, 18 Jan 2027 12:30:00 -0500",
            "January 18th, 2027 5:30 p.m.",
            "20270118T173000",
            "202701181730",
        ),
        *(
            f"{EVENING:.0f}",
            f"{EVENING:.0f},0",
            f"{EVENING:.0f}000",
            f"{EVENING:.0f}000000000",
            "46405.72916667",
        ),
    ],
)
def test_spellings_of_a_time(read, text):
    assert read(f"t;x\n{text};1").times("t", dated=True) == [EVENING]


@settings(seeded, max_examples=60)
@given(
    st.lists(st.datetimes(datetime(2000, 1, 1), datetime(2099, 1, 1)), max_size=4),
    st.sampled_from(
        ["%d/%m/%Y %H:%M:%S.%f", "%m/%d/%y %I:%M:%S.%f %p", "%d.%m.%Y %H:%M:%S,%f", "%Y-%m-%d %X.%f"]
    ),
)
def test_one_clear_row_settles_the_order_of_day_and_month(read, times, form):
    times = [*times, datetime(2027, 1, 18)]
    table = read("t;x\n" + "".join(f"{time:{form}};1\n" for time in times))
    assert table.times("t") == pytest.approx(
        [t.replace(tzinfo=UTC).timestamp() for t in times], abs=1e-5, rel=0
    )


def test_date_and_time_in_two_columns(read):
    table = read("Date;Time (UTC)\n18.01.2027;17:30", ("time",))
    assert (table.times("time"), table.has_zone("time")) == ([EVENING], True)


def test_a_recording_may_count_from_any_start(read):
    assert read("t\n0\n0.5").times("t") == [0, 0.5]
    assert read("t\n43200.00\n43200.02").times("t") == [43200, 43200.02]
    assert read("t\n12:00:00\n12:00:00.5").times("t") == [43200, 43200.5]
    assert read("t\n46405.729166667\n46405.729172454").times("t") == [EVENING, EVENING + 0.5]


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        ("01/02/2026 10:00", ":2: .*ambiguous.*write it like 2026-01-31"),
        ("13/01/2026\n01/13/2026", ":3: .*expected a time"),
        ("2026-02-30 10:00", ":2: .*expected a time"),
        ("2026-01-02 10:00 CET", ":2: .*expected a time"),
        ("2026-01-02 10:00Z\n2026-01-02 11:00", ":3: .*has a time zone"),
        ("1.8E+09", ":2: .*rounded"),
    ],
)
def test_times_that_are_refused(read, cells, message):
    with pytest.raises(InputError, match=message):
        read("t\n" + cells).times("t")


def test_a_workbook(read):
    rows = [["Loads"], [], [None, "Time", "MW", "Share"], [None, datetime(2027, 1, 18, 17, 30), 1.234, 0.2]]
    table = read(
        workbook(Notes=[["Read me"]], Data=[*rows, [], [None, "18.01.2027 17:30", "2,5", "x"]]), ("mw",)
    )
    assert (table.times("time"), table.numbers("mw")) == ([EVENING] * 2, [1.234, 2.5])
    with pytest.raises(InputError, match=":6: sheet 'Data', column 'Share': expected a number"):
        table.shares("share")


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: workbook(A=[["a"], [1]], B=[["a"], [2]]), "sheets 'A' and 'B' both"),
        (lambda: workbook(A=[["a", "b"], [1, "=A2*2"]]), "cell B2 has a formula but no value"),
        (lambda: workbook(A=[["a"], [1]])[:-40], "damaged"),
        (lambda: repacked(workbook(A=[["a"], [1]]), lambda xml: xml[:-30]), "damaged"),
        (lambda: repacked(workbook(A=[["a"]]), lambda xml: xml + b" " * 10**7), "unpacks to more than"),
        (
            lambda: repacked(workbook(A=[["a"]]), lambda xml: b'<!DOCTYPE a [<!ENTITY b "c">]>' + xml),
            "entities",
        ),
        (
            lambda: repacked(workbook(A=[["a"], [1]]), lambda xml: xml.replace(b'r="2"', b'r="2000000000"')),
            "limit",
        ),
        (lambda: "a\n" + "1\n" * 2_000_000, "limit of 2000000 rows"),
        (lambda: "a" + ",b" * 2000 + "\n1", "limit of 2000 columns"),
        (lambda: "a\n" + "1" * 200_000, "longer than the limit"),
    ],
)
def test_unsound_and_oversized_files(read, make, message):
    with pytest.raises(InputError, match=message):
        read(make(), ("a",))


def test_without_openpyxl_the_error_names_the_extra(read, monkeypatch):
    monkeypatch.setitem(sys.modules, "openpyxl", None)
    with pytest.raises(InputError, match=r"gridshed\[xlsx\]"):
        read(b"PK\x03\x04")
