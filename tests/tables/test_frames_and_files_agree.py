"""The same sales give the same tidy table as a DataFrame, as a short file and as a long one."""

import io
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pandas.testing import assert_frame_equal

from nvjax.tables import Policy, TableError
from nvjax.tables.columns import as_frame, as_labels
from nvjax.tables.files import read
from nvjax.tables.files.formats import long_log, parquet
from nvjax.tables.files.read_options import LogColumns
from tests.tables.sales_files import as_log, tidied, tidy_sales

LOG = LogColumns(("date",), ("sku", "demand"))
TEXT = as_log(tidy_sales((20, 3), 20)).drop(columns="receipt").to_csv(index=False)
HEADER, *BODY = TEXT.splitlines(keepends=True)


def load(content, *, long, log=LOG):
    """Read a log whole, or in many pieces as if it were long."""
    data = content if isinstance(content, bytes) else content.encode()
    with pytest.MonkeyPatch.context() as patch:
        if long:
            patch.setattr(read, "LONG_LOG_BYTES", 0)
            patch.setattr(long_log, "SAMPLE_CHARACTERS", 3000)
            patch.setattr(long_log, "PIECE_CHARACTERS", 3000)
            patch.setattr(long_log, "MOST_VALUES", 20)
            patch.setattr(parquet, "BATCH_ROWS", 100)
        return read.load_table(io.BytesIO(data), kinds={"sku": "text", "date": "period"}, log=log)


def make_log(seed, last_minute):
    """A log that ends at some time of its last day, with columns of its days and of its lines."""
    random = np.random.default_rng(seed)
    log = as_log(tidy_sales((25, 6), 15, seed), seed).sort_values("date", ignore_index=True)
    log = log[log.date < pd.Timestamp("2024-01-15") + pd.Timedelta(minutes=last_minute)]
    day = log.date.dt.day.to_numpy() - 1
    return log.assign(
        price=random.uniform(1, 9, (15, 2)).round(2)[day, (log.sku == "001").astype(int)],
        heat=random.choice([-0.0, 0.0, 1.5, np.nan], 15)[day],
        sky=random.choice(["Sun, mild", 'Rain "heavy"'], 15)[day],
        remark=None,
    )


FRAME_TYPES = {
    "plain": lambda log: log,
    "nullable": lambda log: log.convert_dtypes(),
    "arrow": lambda log: pa.Table.from_pandas(log).to_pandas(types_mapper=pd.ArrowDtype),
    "polars": pl.from_pandas,
}
CELL_TYPES = {
    "decimals": lambda log: log.assign(price=[Decimal(f"{each:.2f}") for each in log.price]),
    "bytes": lambda log: log.assign(sku=[each.encode() for each in log.sku]),
    "categories": lambda log: log.astype({"sky": "category"}),
    "zone": lambda log: log.assign(date=log.date.dt.tz_localize("America/New_York")),
}


@settings(max_examples=25, deadline=None, derandomize=True, database=None)
@given(
    seed=st.integers(0, 10**6),
    last_minute=st.integers(14 * 60, 18 * 60),
    per=st.sampled_from(["hour", "day", "week"]),
    frame_type=st.sampled_from(list(FRAME_TYPES)),
    cell_types=st.sets(st.sampled_from(list(CELL_TYPES))),
    separator=st.sampled_from(",;\t"),
    date_format=st.sampled_from([None, "%d.%m.%Y %H:%M:%S", "%m/%d/%Y %I:%M:%S %p"]),
)
def test_a_frame_a_short_file_and_a_long_file_give_the_same_demand(
    seed, last_minute, per, frame_type, cell_types, separator, date_format
):
    log = make_log(seed, last_minute)
    text = log.to_csv(index=False, sep=separator, date_format=date_format)
    typed = log
    for name in sorted(cell_types):
        typed = CELL_TYPES[name](typed)
    tables = [as_frame(FRAME_TYPES[frame_type](typed), "table")]
    for content in (text, typed.to_parquet(index=False)):
        tables += [load(content, long=False).frame, load(content, long=True).frame]

    expected = tidied(log, by="sku", per=per)
    assert expected.frame.demand.sum() > 200
    for table in tables:
        found = tidied(table, by="sku", per=per)
        assert found.frame.columns.tolist() == expected.frame.columns.tolist()
        assert found.shape.slack == expected.shape.slack
        for name, column in expected.frame.items():
            if column.dtype.kind == "f":
                assert found.frame[name].dtype.kind in "if"
                np.testing.assert_allclose(found.frame[name].astype(float), column)
            else:
                assert as_labels(found.frame[name]).labels == as_labels(column).labels
                assert (as_labels(found.frame[name]).codes == as_labels(column).codes).all()


@pytest.mark.parametrize(
    "content",
    [
        "".join([HEADER, *BODY[:200], HEADER, *BODY[200:]]).replace(",", ", "),
        TEXT + "Total,,460\n" + ",,\n" * 5000,
        TEXT + "Total,,460\n" + ",,\n" * 2500 + "Source: the tills\n" + ",,\n" * 2500,
    ],
    ids=["spaced header again", "empty rows after the total", "and after a remark"],
)
def test_what_surrounds_the_rows_is_skipped_at_any_length(content):
    short = load(content, long=False)
    long = load(content, long=True)
    assert len(short.frame) == len(BODY)
    assert long.notes == short.notes
    assert_frame_equal(long.frame.drop(columns="date"), short.frame.drop(columns="date"))


@pytest.mark.parametrize("long", [False, True])
def test_a_stray_quotation_mark_is_refused_at_any_length(long):
    content = "".join([HEADER, *BODY[:200], '"Big" 001,2024-01-05,1\n', *BODY[200:]])
    with pytest.raises(TableError, match="line 202: a quoted cell does not end properly"):
        load(content, long=long)


@pytest.mark.parametrize("long", [False, True])
def test_parquet_with_nan_and_binary_identifiers_at_any_length(long):
    columns = {"sku": [b"a", b"\xff\x01"], "demand": [1, 2], "rain": pa.array([np.nan, 1.5])}
    stream = io.BytesIO()
    pq.write_table(pa.table(columns), stream)
    frame = load(stream.getvalue(), long=long).frame
    assert frame.sku.tolist() == ["a", "ff01"]
    assert frame.rain.isna().tolist() == [True, False]


def test_a_long_log_keeps_a_column_of_lines_only_if_it_will_be_used():
    content = make_log(0, 24 * 60).to_csv(index=False)
    assert "receipt" not in load(content, long=True).frame
    assert "receipt" in load(content, long=True, log=LOG._replace(kept=("Receipt",))).frame
    # Without a date, it may be what a side table of dates is matched on.
    assert "receipt" in load(content, long=True, log=LOG._replace(times=("day",))).frame


@pytest.mark.parametrize("ending", [" -05:00", ".0000000 -05:00", "-0500", " UTC", "Z"])
def test_zoned_text_keeps_its_clock_time(ending):
    times = ["2024-03-09 22:00:00", "2024-03-10 22:00:00"]
    cells = [times[0] + ending, times[1] + ending.replace("5", "4")]
    found = tidied(pd.DataFrame({"date": cells, "demand": 1})).frame
    assert tidied(found, absent="zero").frame.date.tolist() == list(map(pd.Timestamp, times))


def test_long_identifiers_of_polars_stay_apart_beside_an_empty_cell():
    frame = as_frame(pl.DataFrame({"id": [2**53 + 1, 2**53, None]}), "table")
    assert as_labels(frame["id"]).labels == ["", str(2**53), str(2**53 + 1)]


def test_prices_as_decimals_give_the_rule_of_prices_as_floats(fit, make_shop):
    shop = make_shop()
    exact = shop.assign(heat=[Decimal(str(each)) for each in shop.heat])
    policy = fit(exact, holdout=0)
    assert "heat" in policy.columns
    assert policy.rules[0].coefficients == fit(shop, holdout=0).rules[0].coefficients


def test_a_policy_of_version_2_keeps_its_keys(fit, tmp_path):
    sales = tidy_sales((12, 40), 30)
    path = tmp_path / "policy.json"
    fit(sales.assign(sku=[str(each.encode()) for each in sales.sku]), by="sku", holdout=0).save(
        path
    )
    path.write_text(path.read_text().replace('"plain_cells": true', '"plain_cells": false'))
    policy = Policy.load(path)
    rows = policy.next_rows(1)
    with pytest.warns(UserWarning, match="'001' is taken for"):
        found = policy.order(rows.assign(sku=["001", "011"]))
    assert found.tolist() == policy.order(rows).tolist()
    # It also still takes sales without a key for a series.
    history = pd.concat([rows, rows[:1].assign(sku="")]).assign(demand=5)
    assert "" in policy.next_rows(1, history=history).sku.tolist()
