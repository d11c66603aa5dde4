"""Workbooks, archives and spellings that are read as the program which made them shows them."""

import gzip
import io
import lzma
import re
import tarfile
import zipfile
from datetime import date, datetime, time, timedelta

import pandas as pd
import pytest
from babel.dates import format_date

from nvjax.tables import ReadOptions, TableError, read_table
from nvjax.tables.files.calendar_words import LANGUAGES, month_number
from nvjax.tables.files.read import load_table
from tests.tables.sales_files import tidied
from tests.tables.test_archives_and_other_writers import edited, ods, zipped
from tests.tables.test_files_read_alike import CLEAN, ROWS, assert_clean, workbook

SHEET = "xl/worksheets/sheet1.xml"


def rewritten(book, change):
    with zipfile.ZipFile(book) as archive:
        return io.BytesIO(
            zipped({name: change(name, archive.read(name)) for name in archive.namelist()})
        )


def with_prefixes(name, xml):
    if name != SHEET:
        return xml
    return re.sub(rb"<(/?)(?=[a-z])", rb"<\1x:", xml).replace(b"xmlns=", b"xmlns:x=")


def tarred(files, mode="w:gz"):
    stream = io.BytesIO()
    with tarfile.open(fileobj=stream, mode=mode) as archive:
        for name, text in files.items():
            member = tarfile.TarInfo(name)
            member.size = len(text.encode())
            archive.addfile(member, io.BytesIO(text.encode()))
    return stream.getvalue()


def test_times_that_drift_in_a_sheet_keep_their_hour():
    drift = timedelta(milliseconds=4)
    hours = [datetime(2024, 1, 1, 23), datetime(2024, 1, 2)]
    rows = [[hour - drift, time(8, 59, 59, 996_000), 1] for hour in hours]
    frame = read_table(workbook([["when", "time", "demand"], *rows]))
    assert frame["when"].tolist() == hours
    assert frame["time"].tolist() == ["09:00:00"] * 2


def test_a_duration_can_be_the_time_of_day():
    hours = [1, 23, 24]
    expected = [datetime(2024, 1, 1) + timedelta(hours=hour) for hour in hours]
    rows = [[date(2024, 1, 1), timedelta(hours=hour), 1] for hour in hours]
    in_sheet = read_table(workbook([["day", "time", "demand"], *rows]))
    in_pandas = in_sheet.assign(time=pd.to_timedelta(hours, "h"))
    in_ods = in_sheet.assign(time=[f"PT{hour}H00M00S" for hour in hours])
    for table in (in_sheet, in_pandas, in_ods):
        assert tidied(table, date=["day", "time"]).frame["day time"].tolist() == expected
    with pytest.raises(TableError, match="is no hour of a date"):
        tidied(in_pandas.assign(time=in_pandas.time * 2), date=["day", "time"])


def test_a_merged_quantity_counts_once_and_a_merged_heading_in_each_row():
    def edit(sheet):
        for column in "ACD":
            sheet.merge_cells(f"{column}2:{column}4")

    rows = [["store", "line", "qty", "heat"], [5, "a", 12, 20], [None, "b"], [None, "c"]]
    book = workbook(rows, edit=edit).read()
    guessed = load_table(io.BytesIO(book))
    assert guessed.frame.store.tolist() == [5, 5, 5]
    assert guessed.frame.qty.sum() == 12
    assert "merged cells of 'qty', 'heat' counts once" in guessed.notes[0]
    told = load_table(io.BytesIO(book), amounts=["Qty"]).frame
    assert told.qty.tolist() == [12, 0, 0]
    assert told.heat.tolist() == [20, 20, 20]


def test_cells_that_are_merged_in_an_ods_sheet_fill_their_rows():
    book = io.BytesIO(ods([["demand", "shop"], [1, "Bonn"], [2, "covered"], [3, "Ulm"]]))
    cell = b'<table:table-cell office:value-type="string"><text:p>%s</text:p></table:table-cell>'
    spanning = (cell % b"Bonn").replace(b" office", b' table:number-rows-spanned="2" office')
    book = edited(book, "content.xml", cell % b"Bonn", spanning)
    book = edited(book, "content.xml", cell % b"covered", b"<table:covered-table-cell/>")
    assert read_table(book).shop.tolist() == ["Bonn", "Bonn", "Ulm"]


def test_error_cells_are_read_as_in_a_text_file(save):
    rows = [["shop", "demand"], ["A", 10], ["A", "#REF!"], ["#N/A", 12], ["#N/A", "#DIV/0!"]]
    text = load_table(save("\n".join(f"{shop},{demand}" for shop, demand in rows)))
    for book in (workbook(rows), rewritten(workbook(rows), with_prefixes)):
        sheet = load_table(book)
        assert sheet.notes == text.notes == ("'demand' holds '#REF!', '#DIV/0!', read as empty",)
        pd.testing.assert_frame_equal(sheet.frame, text.frame, check_names=False)


def test_a_formula_without_a_result_stops_the_reading_only_inside_the_table():
    total = ["Total", None, None, None, "=SUM(E2:E3)"]
    assert_clean(read_table(workbook([["Sales of", "=TODAY()"], *ROWS, total])))
    for rows, cell in (
        ([["a", "b"], [1, 2], [1, "=6*12"]], "B3"),
        ([["a", "b"], [1, 2], ["=A2", "=B2"]], "A3"),
        ([["a", "b", "=B1"], [1, 2, 3]], "C1"),
    ):
        for book in (workbook(rows), rewritten(workbook(rows), with_prefixes)):
            with pytest.raises(TableError, match=f"cell {cell} holds a formula with no saved"):
                read_table(book)


def test_strict_namespaces_and_an_empty_fill_are_read():
    def strict(_, xml):
        usual = rb"http://schemas.openxmlformats.org/(spreadsheetml|officeDocument)/2006/"
        return re.sub(usual, rb"http://purl.oclc.org/ooxml/\1/", xml)

    assert_clean(read_table(rewritten(workbook(ROWS), strict)))
    assert_clean(
        read_table(edited(workbook(ROWS), "xl/styles.xml", b"</fills>", b"<fill/></fills>"))
    )


def test_a_padded_number_in_a_title_leaves_its_column_alone():
    def edit(sheet):
        sheet["B1"].number_format = "0000"

    book = workbook([["Report:", 42], ["day", "heat"], [1, 42], [2, 7]], edit=edit)
    assert read_table(book).heat.tolist() == [42, 7]


def test_archives_inside_archives_and_tar_files_are_read(save):
    for content in (
        tarred({"export/sales.csv": CLEAN}),
        tarred({"sales.csv": CLEAN, "._sales.csv": "x"}, mode="w"),
        zipped({"sales.csv.gz": gzip.compress(CLEAN.encode()), "logo.png": "x"}),
    ):
        assert_clean(read_table(save(content)))
    with pytest.raises(TableError, match="packed with xz"):
        read_table(save(lzma.compress(CLEAN.encode())))
    with pytest.raises(TableError, match="damaged or cut short"):
        read_table(save(tarred({"sales.csv": CLEAN * 20}, mode="w")[:700]))
    content = CLEAN.encode()
    for _ in range(4):
        content = gzip.compress(content)
    with pytest.raises(TableError, match="packed more than 3 times"):
        read_table(save(content))


@pytest.mark.parametrize("pack", [zipped, tarred])
def test_no_file_of_an_archive_is_passed_over_in_silence(save, pack):
    path = save(pack({"2023.csv": "x\n1", "2024.txt": CLEAN}))
    with pytest.raises(TableError, match=r"'2023.csv', '2024.txt'.*--sheet"):
        read_table(path)
    assert_clean(read_table(path, ReadOptions(sheet="2024.txt")))
    table = load_table(save(pack({"sales.csv": CLEAN, "Readme.txt": "Sales"})))
    assert table.notes == ("read 'sales.csv' from the archive, and not 'Readme.txt'",)


def test_a_fraction_of_a_unit_is_western_text_but_a_slovak_letter_is_not(save):
    names = ["Brot ½kg", "¼lb Burger", "1½ltr Käse"]
    content = "n,name\n" + "".join(f"1,{name}\n" for name in names)
    assert read_table(save(content.encode("cp1252"))).name.tolist() == names
    with pytest.raises(TableError, match="--encoding"):
        read_table(save("n,name\n1,ľadový čaj".encode("cp1250")))


def test_months_cut_to_three_letters_are_read_unless_two_start_alike():
    assert [month_number(name) for name in ("сен", "ноя", "noi", "aoû")] == [9, 11, 11, 8]
    assert month_number("jui") is None


@pytest.mark.parametrize("language", LANGUAGES)
def test_dates_with_their_weekday_as_each_language_writes_them(save, language):
    days = pd.date_range("2024-01-15", periods=12, freq="30D")
    content = "date;n\n" + "".join(f"{format_date(day, 'full', language)};1\n" for day in days)
    assert read_table(save(content)).date.tolist() == days.tolist()


def test_a_header_may_have_both_a_saved_index_and_item_numbers(save):
    content = ",Date,Total,1001,1002,shop\n0,2024-01-01,9,4,5,north\n1,2024-01-02,8,2,6,north\n"
    frame = read_table(save(content))
    assert frame.columns.tolist() == ["column 1", "Date", "Total", "1001", "1002", "shop"]
    assert frame["1002"].tolist() == [5, 6]
