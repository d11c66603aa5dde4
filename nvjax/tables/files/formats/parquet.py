"""Reading Parquet files."""

from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from nvjax.tables.errors import TableError, quote
from nvjax.tables.files.formats.archives import OpenFile
from nvjax.tables.files.formats.long_log import CodedColumns
from nvjax.tables.files.read_options import BYTES_A_CELL, LogColumns

# A long log is read this many rows at a time.
BATCH_ROWS = 500_000


def _unpacked_size(meta: Any) -> int:
    groups = [meta.row_group(index) for index in range(meta.num_row_groups)]
    values = sum(g.column(i).num_values for g in groups for i in range(meta.num_columns))
    return int(max(sum(group.total_byte_size for group in groups), values * BYTES_A_CELL))


def _plain(column: Any) -> Any:
    """A column of pandas periods as the dates on which they start; any other as it is."""
    if getattr(column.type, "extension_name", None) != "pandas.period":
        return column
    return pa.array(column.to_pandas().dt.to_timestamp())


def _range_indexes(schema: Any, rows: int) -> dict[str, range]:
    """pandas saves an evenly spaced index, such as years, in the metadata alone."""
    saved = (schema.pandas_metadata or {}).get("index_columns", [])
    named = [index for index in saved if isinstance(index, dict) and index["name"] is not None]
    found = {str(each["name"]): range(each["start"], each["stop"], each["step"]) for each in named}
    # The metadata outlives a slice or a filter of the table, and then no longer describes it.
    return {name: values for name, values in found.items() if len(values) == rows}


def _as_log(
    parquet: Any, names: list[str], log: LogColumns, file: OpenFile, notes: list[str]
) -> pd.DataFrame:
    columns, first = CodedColumns(names, log, file.options), 1
    for batch in parquet.iter_batches(BATCH_ROWS, columns=names):
        columns.add(list(map(_plain, batch.columns)), np.arange(first, first + len(batch)))
        first += len(batch)
    return columns.frame("row", notes)


def read_parquet(
    file: OpenFile, log: LogColumns | None, long_log_bytes: float, notes: list[str]
) -> pd.DataFrame:
    """Read a Parquet file with its own types. A named pandas index becomes a column.

    Args:
        file: The file.
        log: If it is a log that will be summed, the columns that this needs.
        long_log_bytes: A log above this size is read in batches.
        notes: Lines for the user, which are added to.
    """
    # pandas registers its types with pyarrow only now. Without them, a period reads as a number.
    pd.Series(dtype="period[D]").array.__arrow_array__()
    try:
        parquet = pq.ParquetFile(data := pa.BufferReader(file.read()))
        size, schema = _unpacked_size(parquet.metadata), parquet.schema_arrow
        file.options.check_size(size, "unpacked, the file is", log=log is not None)
        nested = [field.name for field in schema if pa.types.is_nested(field.type)]
        notes += [f"left out {quote(name)}: its cells hold lists or records" for name in nested]
        names = [n for n in schema.names if "__index_level_" not in n and n not in nested]
        # Read as dictionaries, a long text that repeats is held once.
        parquet = pq.ParquetFile(data, read_dictionary=names)
        if log is not None and size > long_log_bytes:
            return _as_log(parquet, names, log, file, notes)
        table = parquet.read(list(dict.fromkeys(names)))
        frame: pd.DataFrame = pa.table(
            list(map(_plain, table.columns)), table.column_names
        ).to_pandas(
            ignore_metadata=True,
            types_mapper=lambda kind: pd.ArrowDtype(kind) if pa.types.is_integer(kind) else None,
        )
        for name, values in _range_indexes(schema, len(frame)).items():
            frame[name] = values
    except TableError:
        raise
    except (pa.ArrowException, OSError, KeyError, ValueError) as error:
        raise TableError(f"this Parquet file is damaged ({quote(error)}); save it again") from error
    return frame.set_axis(pd.RangeIndex(1, len(frame) + 1, name="row"))
