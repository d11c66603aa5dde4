import io
import sys
from datetime import date, datetime
from decimal import Decimal

import numpy as np
import openpyxl
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

from nvjax.tables.columns import find_column
from nvjax.tables.errors import TableError
from nvjax.tables.files.read import load_table, read_table
from nvjax.tables.files.read_options import ReadOptions

CLEAN = "date,shop,sku,price,demand\n2024-01-05,Köln,007,-1.5,1250\n2024-01-13,Bonn,120,2.25,980\n"
HEADER, FIRST, SECOND = CLEAN.splitlines(keepends=True)
GERMAN = "date;shop;sku;price;demand\n05.01.2024;Köln;007;-1,5;1.250\n13.01.2024;Bonn;120;2,25;980"
EXPECTED = pd.DataFrame(
    {
        "date": np.array(["2024-01-05", "2024-01-13"], dtype="datetime64[s]"),
        "shop": ["Köln", "Bonn"],
        "sku": ["007", "120"],
        "price": [-1.5, 2.25],
        "demand": [1250, 980],
    }
)
ROWS = [list(EXPECTED.columns), *EXPECTED.to_numpy().tolist()]
SPELLINGS = {
    "clean": CLEAN,
    **{name: CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-be", "latin-1")},
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "tabs": CLEAN.replace(",", "\t"),
    "spaces": CLEAN.replace(",", " , "),
    "decomposed": CLEAN.replace("ö", "o\u0308"),
    "german": GERMAN,
    "declared separator": "sep=;\n" + GERMAN,
    "title": "Sales, all shops\nExported:,2024-02-01\n\n" + CLEAN,
    "groups": "Key,Key,Key,Value,Value\n" + CLEAN,
    "units": HEADER + ",,,EUR,pieces\n" + FIRST + SECOND,
    "blank rows": HEADER + "\n" + FIRST + ",,,,\n" + SECOND,
    "joined files": HEADER + FIRST + HEADER + SECOND,
    "total": CLEAN + "Total,,,0.75,2230\nSource: the tills\n",
    "trailing separator": CLEAN.replace("\n", ",\n"),
    "thousands": CLEAN.replace("1250", '"1,250"'),
    "accounting": CLEAN.replace("-1.5", "($1.50)"),
}


def assert_clean(frame):
    assert_frame_equal(frame.reset_index(drop=True), EXPECTED)


def workbook(*sheets, edit=lambda sheet: None):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for number, rows in enumerate(sheets):
        sheet = book.create_sheet(f"Page {number}")
        for row in rows:
            sheet.append(row)
    edit(sheet)
    stream = io.BytesIO()
    book.save(stream)
    return io.BytesIO(stream.getvalue())


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_text_files_read_like_the_clean_one(save, spelling):
    assert_clean(read_table(save(SPELLINGS[spelling])))


def test_workbooks_parquet_and_standard_input_read_alike(monkeypatch):
    assert_clean(read_table(workbook([["Read me"]], [["Title"], [], *([None, *r] for r in ROWS)])))
    assert_clean(read_table(io.BytesIO(EXPECTED.set_index("demand").to_parquet())))
    other_types = EXPECTED.assign(
        date=[date(2024, 1, 5), date(2024, 1, 13)], price=[Decimal("-1.5"), Decimal("2.25")]
    )
    assert_clean(read_table(io.BytesIO(other_types.set_axis([7, 3]).to_parquet())))
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(CLEAN.encode())))
    assert_clean(read_table("-"))


def test_a_sheet_is_read_as_it_is_shown():
    def edit(sheet):
        sheet["A2"].number_format = "000"
        sheet.merge_cells("A2:A3")

    frame = read_table(workbook([["sku", "demand"], [7, 1], [None, 2]], edit=edit))
    assert frame["sku"].tolist() == ["007", "007"]


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("31/01/2024", "2024-01-31"),
        ("1/31/24", "2024-01-31"),
        ("31.1.24", "2024-01-31"),
        ("2024/1/31", "2024-01-31"),
        ("31-Jan-24", "2024-01-31"),
        ("20240131", "2024-01-31"),
        ("Wed, January 31st, 2024", "2024-01-31"),
        ("45322", "2024-01-31"),
        ("2024年1月31日", "2024-01-31"),
        ("2024-01-31T23:30:00+09:00", "2024-01-31 23:30"),
        ("1/31/2024 12:15 AM", "2024-01-31 00:15"),
        ("01.02.2024", "2024-02-01"),
        ("Feb 2024", "2024-02-01"),
        ("2024-W05", "2024-01-29"),
    ],
)
def test_date_spellings(save, text, expected):
    frame = read_table(save(f"day;demand\n{text};1"), dates=["Day"])
    assert frame["day"].tolist() == [pd.Timestamp(expected)]


@pytest.mark.parametrize(
    ("cells", "expected"),
    [
        (["1 234,5", "\u22122", "3-"], [1234.5, -2, -3]),
        (["1'234.5", "1e3", "12,34,567"], [1234.5, 1000, 1234567]),
        (["0.125", "1.234"], [0.125, 1.234]),
        (["1.234.567", "1.234"], [1234567, 1234]),
        (["7%", "n/a", "#DIV/0!"], [0.07, np.nan, np.nan]),
        (["05", "1,5", "1.250"], [5, 1.5, 1250]),
        (["TRUE", "false"], [True, False]),
        (["NA", "DE"], ["NA", "DE"]),
        (["12345678901234567890", "1"], ["12345678901234567890", "1"]),
        (["500 g", "1 kg"], ["500 g", "1 kg"]),
    ],
)
def test_cell_spellings(save, cells, expected):
    frame = read_table(save("n;x\n" + "".join(f"1;{cell}\n" for cell in cells)))
    np.testing.assert_equal(frame["x"].tolist(), expected)


@pytest.mark.parametrize(
    ("content", "message", "option", "expected"),
    [
        ("n;x\n1;1.234", "line 2.*'1.234'.*--decimal", {"decimal": ","}, 1234),
        ("n,x\n1,1.234", "line 2.*--decimal", {"decimal": "."}, 1.234),
        (
            "n,x\n\n1,01/02/2024",
            "line 3.*--date-order",
            {"date_order": "mdy"},
            datetime(2024, 1, 2),
        ),
        (
            "n,x\n1,24/01/05\n1,24/01/06",
            "--date-order",
            {"date_order": "ymd"},
            datetime(2024, 1, 5),
        ),
        ("n,x\n1,Москва".encode("cp1251"), "line 2.*--encoding", {"encoding": "cp1251"}, "Москва"),
        ("n,x\n1,Łódź".encode("cp1250"), "line 2.*--encoding", {"encoding": "cp1250"}, "Łódź"),
        ("n,x\n1,東京".encode("cp932"), "line 2.*--encoding", {"encoding": "cp932"}, "東京"),
        ("n,x\n1,1\n1,2\n1,3\n1,XL", "line 5.*'XL'.*--text", {"text": ("x",)}, "1"),
        ("x\n1,5\n2,5", "--delimiter", {"delimiter": ";"}, 1.5),
        ("2023,2024,x\n1,2,n/a\n3,4,b", "--header-row", {"header_row": 1}, "n/a"),
    ],
)
def test_an_ambiguity_names_the_option_that_settles_it(save, content, message, option, expected):
    with pytest.raises(TableError, match=message):
        read_table(save(content))
    assert read_table(save(content), ReadOptions(**option))["x"].iloc[0] == expected


def test_two_tables_in_a_workbook_need_a_choice():
    with pytest.raises(TableError, match=r"'Page 0', 'Page 1'.*--sheet"):
        read_table(workbook(ROWS[:2], ROWS))
    for sheet in ("page 1", "2"):
        assert_clean(read_table(workbook(ROWS[:2], ROWS), ReadOptions(sheet=sheet)))


def test_one_row_is_settled_by_the_training_file(save):
    hints = load_table(save(GERMAN)).conventions
    path = save("Date;SKU;Price;other\n03/04/2025;120;1.234;01/13/x")
    table = load_table(path, hints=hints)
    assert table.frame.iloc[0].tolist() == [pd.Timestamp("2025-04-03"), "120", 1234, "01/13/x"]
    assert sum("like the training file" in note for note in table.notes) == 2
    own_proof = load_table(save("date;price\n04/13/2025;1.5"), hints=hints).frame
    assert own_proof.iloc[0].tolist() == [pd.Timestamp("2025-04-13"), 1.5]
    with pytest.raises(TableError, match="--decimal"):
        load_table(save("sku,price\n120,1.234"), hints=hints)


def test_a_saved_index_needs_no_name(save):
    assert read_table(save(",a\n0,5\n1,6")).to_dict("list") == {"column 1": [0, 1], "a": [5, 6]}


def test_unused_columns_cannot_stop_a_file(save):
    path = save("a,b\n1,01/02/2024")
    for table in (load_table(path, needed=["A", "absent"]), load_table(path, drop=["B"])):
        assert table.frame.iloc[0].tolist() == [1, "01/02/2024"]


def test_what_is_skipped_or_assumed_is_noted(save):
    assert load_table(save(CLEAN)).notes == ()
    for spelling in ("latin-1", "title", "units", "total", "joined files", "accounting"):
        assert load_table(save(SPELLINGS[spelling])).notes
    grouped = load_table(save('n,x\n1,"1,250"'))
    assert (grouped.frame["x"].item(), len(grouped.notes)) == (1250, 1)
    assert len(read_table(save("brand,demand\nTotal,1\nShell,2\nTotal,3"))) == 3


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "empty"),
        (HEADER, "no rows of data"),
        (FIRST + SECOND, "no row of column names"),
        ("a,a\n1,2", "several columns are called 'a'"),
        ("a,b\n1,2\n1,2,5", "line 3 has 3 cells"),
        ('a,b\n1,"open\n2,3', "line 2: a quoted cell"),
        ("a;b\n1;1,5\n1;2,5\n1;2.5", "line 4.*'2.5'"),
        ("a,b\n1,13/01/2024\n1,14/01/2024\n1,01/15/2024", "line 4.*'01/15/2024'"),
        (CLEAN + FIRST + SECOND.replace("01-13", "02-30"), "line 5.*not a date"),
        (b"PK\x03\x04 cut short", "not a readable xlsx"),
        (b"PAR1 cut short", "damaged"),
        (b"\xd0\xcf\x11\xe0", "not a readable xlsx, xls"),
        (bytes(range(256)), "not a CSV"),
        (workbook([["a", "b"], [1, "=A2*2"]]).read(), "B2 holds a formula"),
        (
            workbook([["d"], [date(2024, 11, 1)], [date(2024, 12, 1)], ["13/01/2024"]]).read(),
            "swapped",
        ),
    ],
    ids=lambda value: value[:20] if isinstance(value, str) else "bytes",
)
def test_broken_files_get_one_line(save, content, message):
    with pytest.raises(TableError, match=message) as caught:
        read_table(save(content))
    assert "table.csv: " in str(caught.value)
    assert "\n" not in str(caught.value)


def test_the_size_limit_counts_unpacked_bytes(save):
    zeros = pd.DataFrame({"a": np.zeros(2000), "b": 0})
    small = ReadOptions(max_file_mb=0.025)
    large = ReadOptions(max_file_mb=1)
    packed = [zeros.to_parquet(), workbook([["a", "b"], *[[0, 0]] * 2000]).read()]
    assert max(map(len, packed)) < 25_000
    for content in (*packed, zeros.to_csv(float_format="%.9f").encode()):
        for source in (save(content), io.BytesIO(content)):
            with pytest.raises(TableError, match="--max-file-mb"):
                read_table(source, small)
        assert len(read_table(save(content), large)) == 2000


def test_bad_options_and_paths_are_refused(save, tmp_path):
    for option in ({"encoding": "nope"}, {"delimiter": ";;"}, {"decimal": ";"}, {"header_row": 0}):
        with pytest.raises(TableError, match=next(iter(option)).replace("_", "-")):
            ReadOptions(**option)
    with pytest.raises(TableError, match="--sheet does not apply"):
        read_table(save(CLEAN), ReadOptions(sheet="1"))
    with pytest.raises(TableError, match=r"absent\.csv: cannot be read"):
        read_table(tmp_path / "absent.csv")


def test_lookup_forgives_case_and_spaces_but_does_not_guess():
    table = pd.DataFrame(columns=["Units Sold", "rain", "Rain"])
    assert find_column(table, "units_sold") == "Units Sold"
    assert find_column(table, "Rain") == "Rain"
    with pytest.raises(TableError, match="2 columns"):
        find_column(table, "RAIN")
