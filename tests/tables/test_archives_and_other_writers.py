"""Archives, workbooks and Parquet files from other programs, and logs too long to read whole."""

import gzip
import io
import tracemalloc
import zipfile
from datetime import datetime

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import xlwt
from pandas.testing import assert_frame_equal

from nvjax.tables import ReadOptions, TableError, read_table
from nvjax.tables.files import read
from nvjax.tables.files.formats import long_log, parquet
from nvjax.tables.files.read import load_table
from nvjax.tables.files.read_options import LogColumns
from tests.tables.sales_files import as_log, tidied, tidy_sales
from tests.tables.test_files_read_alike import CLEAN, EXPECTED, ROWS, assert_clean, workbook

LOG = LogColumns(("date",), ("sku", "demand"))
ODS = (
    '<office:document-content xmlns:office="urn:oasis:names:tc:opendocument:xmlns:office:1.0" '
    'xmlns:table="urn:oasis:names:tc:opendocument:xmlns:table:1.0" '
    'xmlns:text="urn:oasis:names:tc:opendocument:xmlns:text:1.0"><office:body><office:spreadsheet>'
    '<table:table table:name="Sales">{}</table:table></office:spreadsheet></office:body>'
    "</office:document-content>"
)


def zipped(files):
    stream = io.BytesIO()
    with zipfile.ZipFile(stream, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in files.items():
            archive.writestr(name, content)
    return stream.getvalue()


def ods(rows, more=""):
    def cell(value):
        if isinstance(value, datetime):
            stored = f'office:value-type="date" office:date-value="{value.isoformat()}"'
        elif isinstance(value, str):
            stored = 'office:value-type="string"'
        else:
            stored = f'office:value-type="float" office:value="{value}"'
        start = f"<table:table-cell {stored}>"
        return f"{start}<text:p>{value}</text:p></table:table-cell>"

    body = "".join(f"<table:table-row>{''.join(map(cell, row))}</table:table-row>" for row in rows)
    kind = "application/vnd.oasis.opendocument.spreadsheet"
    return zipped(
        {"mimetype": kind, "content.xml": ODS.format(body + more), "META-INF/manifest.xml": "<m/>"}
    )


def xls(rows):
    book = xlwt.Workbook()
    sheet = book.add_sheet("Sales")
    for (row, column), value in np.ndenumerate(np.array(rows, object)):
        style = "yyyy-mm-dd" if isinstance(value, datetime) else "general"
        sheet.write(row, column, value, xlwt.easyxf(num_format_str=style))
    stream = io.BytesIO()
    book.save(stream)
    return stream.getvalue()


def edited(book, part, old, new):
    with zipfile.ZipFile(book) as archive:
        files = {name: archive.read(name) for name in archive.namelist()}
    assert old in files[part]
    return io.BytesIO(zipped(files | {part: files[part].replace(old, new)}))


def test_every_container_reads_like_the_plain_file(save):
    # LibreOffice ends a sheet with a million empty rows.
    padding = (
        '<table:table-row table:number-rows-repeated="1048570">'
        '<table:table-cell table:number-columns-repeated="1024"/></table:table-row>'
    )
    for content in (
        xls(ROWS),
        ods(ROWS, padding),
        gzip.compress(CLEAN.encode("utf-16")),
        gzip.compress(EXPECTED.to_parquet()),
        zipped({"data/sales.csv": CLEAN, "__MACOSX/data/._sales.csv": "", "README.md": "Sales"}),
        zipped({"sales.xlsx": workbook(ROWS).read()}),
    ):
        assert_clean(read_table(save(content)))
        assert_clean(read_table(io.BytesIO(content)))


def test_an_archive_with_several_tables_needs_a_choice(save):
    path = save(zipped({"a/stores.csv": "x\n1", "a/sales.csv": CLEAN}))
    with pytest.raises(TableError, match=r"'a/stores.csv', 'a/sales.csv'.*--sheet"):
        read_table(path)
    assert_clean(read_table(path, ReadOptions(sheet="Sales.csv")))
    for damaged in (gzip.compress(CLEAN.encode())[:-12], zipped({"a.csv": CLEAN})[:-30]):
        with pytest.raises(TableError, match="damaged or cut short"):
            read_table(save(damaged))


def test_what_unpacks_past_the_limit_is_refused_in_little_memory(save):
    lines = b"2024-01-01,1\n" * 3_000_000
    far_cell = workbook(ROWS, edit=lambda sheet: sheet.cell(90_000, 1000, 1)).read()
    repeats = (
        '<table:table-row table:number-rows-repeated="90000"><table:table-cell '
        'table:number-columns-repeated="1000" office:value-type="float" office:value="1"/>'
        "</table:table-row>"
    )
    # Of two joined gzip files, only the last one's size is declared.
    understated = gzip.compress(lines, 1) + gzip.compress(b"\n")
    contents = (
        gzip.compress(lines, 1),
        understated,
        zipped({"a.csv": lines}),
        far_cell,
        ods(ROWS, repeats),
    )
    read_table(workbook(ROWS))
    for content in contents:
        for log in (None, LOG):
            tracemalloc.start()
            with pytest.raises(TableError, match=r"above the limit.*--max-file-mb"):
                load_table(save(content), ReadOptions(max_file_mb=2), log=log)
            _, peak = tracemalloc.get_traced_memory()
            tracemalloc.stop()
            assert peak < len(lines) / 5


@pytest.mark.parametrize(
    "fill",
    [
        lambda sheet: sheet.cell(9000, 100, 1),
        lambda sheet: [sheet.append([0] * 10) for _ in range(500)],
    ],
    ids=["far cell", "many cells"],
)
def test_a_large_sheet_counts_only_if_it_is_read(fill):
    def hide(sheet):
        fill(sheet)
        sheet.sheet_state = "hidden"

    limit = 0.1
    assert_clean(read_table(workbook(ROWS, [], edit=hide), ReadOptions(max_file_mb=limit)))
    book = workbook(ROWS, [], edit=fill).read()
    assert_clean(read_table(io.BytesIO(book), ReadOptions(max_file_mb=limit, sheet="1")))
    with pytest.raises(TableError, match="above the limit"):
        read_table(io.BytesIO(book), ReadOptions(max_file_mb=limit, sheet="2"))
    with pytest.raises(TableError, match=r"'Page 1'.*--sheet.*above the limit"):
        read_table(io.BytesIO(book), ReadOptions(max_file_mb=limit))


def test_a_log_may_be_five_times_as_large(save):
    path = save("date,demand\n" + "2024-01-01,1\n" * 1000)
    options = ReadOptions(max_file_mb=0.003)
    with pytest.raises(TableError, match="A CSV log that --per sums may be 5 times as large"):
        load_table(path, options)
    assert len(load_table(path, options, log=LOG).frame) == 1000


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        ("Москва центр;Хлеб белый;Молоко пастеризованное", "cp1251"),
        ("Łódź śródmieście;Chleb żytni;Masło ekstra świeże", "cp1250"),
        ("東京の店;食パンと牛乳;おにぎり", "cp932"),
        ("Αθήνα κέντρο;Ψωμί χωριάτικο;Γάλα φρέσκο", "cp1253"),
    ],
)
def test_an_unknown_code_page_gets_a_suggestion(save, text, encoding):
    content = "n,name\n" + "".join(f"1,{line}\n" for line in text.split(";"))
    with pytest.raises(TableError, match=f"most likely {encoding}, which reads '{text[:4]}"):
        read_table(save(content.encode(encoding)))


def test_formulas_that_were_never_calculated_stop_the_reading():
    def book(result):
        formulas = workbook([["sold", "demand"], [5, "=A2"], [7, "=A3"]])
        return edited(formulas, "xl/worksheets/sheet1.xml", b"<v />", b"<v>%d</v>" % result)

    with pytest.raises(TableError, match=r"B2 .* formulas were never calculated"):
        read_table(book(0))
    assert read_table(book(5))["demand"].tolist() == [5, 5]
    calculated = edited(book(0), "xl/workbook.xml", b'fullCalcOnLoad="1"', b"")
    assert read_table(calculated)["demand"].tolist() == [0, 0]


def test_a_number_is_padded_with_zeros_as_its_own_format_says():
    def edit(sheet):
        sheet["A2"].number_format = "000"
        sheet["A3"].number_format = "00000"
        sheet["B150"].number_format = "000"

    book = workbook(
        [["sku", "shop", "demand"], [7, 7, 7], [8, 7, 7], *[[7, 7, 7]] * 147], edit=edit
    )
    # A cell or a row need not say where it is, if it is the next one.
    unplaced = edited(book, "xl/worksheets/sheet1.xml", b' r="B150"', b"")
    unplaced = edited(unplaced, "xl/worksheets/sheet1.xml", b' r="150"', b"")
    for source in (book, unplaced):
        table = load_table(io.BytesIO(source.getvalue()))
        frame = table.frame
        assert frame["sku"].tolist() == ["007", "00008"] + ["7"] * 147
        assert frame["shop"].tolist() == ["7"] * 148 + ["007"]
        assert "cell A4 shows '7' and an earlier one '007'" in table.notes[0]
        assert "cell B150 shows '007' and an earlier one '7'" in table.notes[1]
        assert frame["demand"].tolist() == [7] * 149


def test_day_numbers_count_from_the_workbooks_own_epoch():
    def edit(sheet):
        sheet.parent.epoch = openpyxl.utils.datetime.CALENDAR_MAC_1904

    frame = read_table(workbook([["date", "demand"], [44255, 1]], edit=edit))
    assert frame["date"].item() == pd.Timestamp("2025-03-01")


def test_parquet_with_periods_lists_and_a_stale_index():
    days = pd.period_range("2025-03-01", periods=6, freq="D")
    frame = pd.DataFrame({"date": days, "demand": range(6), "tags": [["a"]] * 6})
    sliced = pa.Table.from_pandas(frame.rename_axis("id")).slice(0, 5)
    stream = io.BytesIO()
    pq.write_table(sliced, stream)
    table = load_table(io.BytesIO(stream.getvalue()))
    assert table.frame.to_dict("list") == {
        "date": days.to_timestamp()[:5].tolist(),
        "demand": [*range(5)],
    }
    assert table.notes == ("left out 'tags': its cells hold lists or records",)


def test_a_column_of_codes_is_a_category_but_a_typo_is_none(save):
    def column(cells):
        return read_table(save("n,x\n" + "".join(f"1,{cell}\n" for cell in cells)))["x"]

    assert set(column("0" * 40 + "a")) == {"0", "a"}
    assert set(column("012" * 20 + "aabb")) == {"0", "1", "2", "a", "b"}
    with pytest.raises(TableError, match="'l' is not a number"):
        column("01" * 20 + "l")


@pytest.fixture
def in_pieces(monkeypatch):
    """Read even a short log as a long one, in many pieces."""

    def load(path):
        with monkeypatch.context() as patch:
            patch.setattr(read, "LONG_LOG_BYTES", 0)
            patch.setattr(long_log, "SAMPLE_CHARACTERS", 500)
            patch.setattr(long_log, "PIECE_CHARACTERS", 2000)
            patch.setattr(long_log, "MOST_VALUES", 100)
            return load_table(path, kinds={"sku": "text"}, log=LOG)

    return load


LINES = as_log(tidy_sales((20, 3), 30)).assign(shop="Köln, Mitte")
TEXT = LINES.to_csv(index=False)
HEADER, *BODY = TEXT.splitlines(keepends=True)
LONG_LOGS = {
    "plain": TEXT,
    "gzip": gzip.compress(TEXT.encode()),
    "parquet": LINES.to_parquet(),
    "zoned parquet": LINES.assign(date=LINES.date.dt.tz_localize("Asia/Tokyo")).to_parquet(),
    "utf-16": TEXT.replace("\n", "\r\n").encode("utf-16"),
    "german": LINES.to_csv(index=False, sep=";", date_format="%d.%m.%Y %H:%M:%S").encode("cp1252"),
    "american": LINES.to_csv(index=False, date_format="%m/%d/%Y %I:%M %p"),
    "title and total": f"Till export\n\n{TEXT}Total,,700,,\nSource: the tills\n",
    "joined files": "".join([HEADER, *BODY[:300], "\n,,,,\n", HEADER, *BODY[300:]]),
    "line breaks in cells": TEXT.replace("Köln, Mitte", "Köln,\nMitte"),
}


@pytest.mark.parametrize("name", LONG_LOGS)
def test_a_log_read_in_pieces_gives_the_same_lines_and_sums(save, in_pieces, name):
    path = save(LONG_LOGS[name])
    long = in_pieces(path)
    short = load_table(path, kinds={"sku": "text"}, log=LOG)
    assert long.frame.index.tolist() == short.frame.index.tolist()
    assert "left out 'receipt', with over 100 different values" in long.notes
    expected = tidied(LINES, by="sku", per="hour").frame
    found = tidied(long.frame, by="sku", per="hour").frame
    assert_frame_equal(found.drop(columns="shop"), expected.drop(columns="shop"))


def test_a_long_log_loses_only_the_unnamed_columns_that_are_empty(save, in_pieces):
    lines = ["date,demand,,,note\n", *["2024-01-01,1,,,\n"] * 400]
    lines[300] = "2024-01-01,1,,late,\n"
    path = save("".join(lines))
    long = in_pieces(path)
    assert long.frame.columns.tolist() == ["date", "demand", "column 4", "note"]
    assert_frame_equal(long.frame, load_table(path, log=LOG).frame)


def test_a_long_parquet_log_keeps_a_named_range_index(save, in_pieces, monkeypatch):
    monkeypatch.setattr(parquet, "BATCH_ROWS", 7)
    weeks = pd.RangeIndex(10, 50, 2, name="week")
    path = save(pd.DataFrame({"demand": 1}, index=weeks).to_parquet())
    long = in_pieces(path)
    assert long.frame["week"].tolist() == weeks.tolist()
    assert_frame_equal(long.frame, load_table(path, log=LOG).frame)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("001,2024-01-05,x,1,a\n", "line 402, column 'demand': 'x'"),
        ("1,2,3,4,5,6\n", "line 402 has 6 cells"),
    ],
)
def test_a_fault_deep_in_a_long_log_names_its_line(save, in_pieces, line, message):
    with pytest.raises(TableError, match=message):
        in_pieces(save("".join([HEADER, *BODY[:400], line, *BODY[400:]])))
