import csv
import io
import os
from datetime import datetime

import openpyxl
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pandas.testing import assert_frame_equal

from nvjax.tables.errors import TableError
from nvjax.tables.files.read import load_table, read_table
from nvjax.tables.files.write import write_back, write_table

SUFFIXES = ["csv", "tsv", "xlsx", "parquet"]
FORMULAS = pd.DataFrame({"=A1": ["=1+1", "@x", "-a", "+b"], "n": [-1.5, 2, None, -3]})


def test_rows_come_back_as_written(save):
    text = 'date;sku;price;note\n13.01.2024;007;-1,50;n/a\n05.01.2024;120;1.200,0;"a;b"\n'
    out = io.StringIO()
    write_back(load_table(save(text)), {"order": [2.5, 3.0]}, out)
    lines = zip(text.splitlines(), ["order", "2,5", "3"], strict=True)
    assert out.getvalue() == "".join(f"{line};{order}\n" for line, order in lines)


@pytest.mark.parametrize("source", SUFFIXES)
@pytest.mark.parametrize("suffix", SUFFIXES)
def test_every_format_converts_to_every_other(save, tmp_path, source, suffix):
    text = "date,sku,x,n,flag\n2024-01-13,007,-1.5,,true\n2024-01-05,=é,,3,false\n"
    frame = read_table(save(text))
    first = tmp_path / f"in.{source}"
    second = tmp_path / f"out.{suffix}"
    write_table(frame, first)
    write_back(load_table(first), {"order": [1.25, 2]}, second)
    expected = frame.assign(order=[1.25, 2]).reset_index(drop=True)
    assert_frame_equal(read_table(second).reset_index(drop=True), expected)


@settings(derandomize=True, deadline=None, max_examples=60)
@given(st.lists(st.text('a1 ,;\t"\r\né', max_size=6), min_size=1, max_size=5))
def test_any_text_survives_csv(cells):
    out = io.StringIO()
    write_table(pd.DataFrame({"n": 1, "text": cells}), out)
    _, *rows = csv.reader(io.StringIO(out.getvalue(), newline=""))
    assert [text for _, text in rows] == cells


def test_text_does_not_become_a_formula(tmp_path, capsys):
    write_table(FORMULAS, "-")
    assert capsys.readouterr().out == "'=A1,n\n'=1+1,-1.5\n'@x,2\n'-a,\n'+b,-3\n"
    write_table(FORMULAS, tmp_path / "out.xlsx")
    texts, numbers = openpyxl.load_workbook(tmp_path / "out.xlsx").active.columns
    assert [cell.value for cell in texts] == ["=A1", *FORMULAS["=A1"]]
    assert {cell.data_type for cell in texts} == {"s"}
    assert [cell.value for cell in numbers] == ["n", -1.5, 2, None, -3]


def test_csv_cells_become_typed_sheet_cells_where_nothing_is_lost(save, tmp_path):
    table = load_table(save("date,sku,x,price,note\n2024-01-13,007,-1.5,$3,a\x1bb"))
    write_back(table, {"order": [4]}, tmp_path / "out.xlsx")
    _, row = openpyxl.load_workbook(tmp_path / "out.xlsx").active.values
    assert row == (datetime(2024, 1, 13), "007", -1.5, "$3", "a_x001B_b", 4)


def test_a_failed_write_leaves_the_old_file(save, tmp_path, monkeypatch):
    def full_disk(_):
        raise OSError(28, "No space left on device")

    path = save("old")
    monkeypatch.setattr(os, "fsync", full_disk)
    with pytest.raises(TableError, match="No space left"):
        write_table(FORMULAS, path)
    assert (path.read_text(), list(tmp_path.iterdir())) == ("old", [path])


def test_a_replaced_file_keeps_its_permissions(save):
    path = save("old")
    path.chmod(0o600)
    mode = path.stat().st_mode
    write_table(FORMULAS, path)
    assert (path.stat().st_mode, len(read_table(path))) == (mode, 4)


def test_refusals(save, tmp_path):
    table = load_table(save("Order,x\n1,2"))
    with pytest.raises(TableError, match="already has a column 'order'"):
        write_back(table, {"order": [1]}, io.StringIO())
    with pytest.raises(TableError, match=r"cannot write '\.xls'"):
        write_table(table.frame, tmp_path / "out.xls")
    with pytest.raises(TableError, match="cannot be written"):
        write_table(table.frame, tmp_path / "absent" / "out.csv")
