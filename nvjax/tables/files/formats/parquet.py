"""Reading Parquet files."""

from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from nvjax.tables.columns import bytes_as_text
from nvjax.tables.errors import TableError, quote
from nvjax.tables.files.formats.archives import OpenFile
from nvjax.tables.files.formats.long_log import CodedColumns
from nvjax.tables.files.read_options import BYTES_A_CELL, LogColumns, ReadOptions

# A long log is read this many rows at a time.
BATCH_ROWS = 500_000


def _unpacked_size(metadata: Any) -> int:
    stored_bytes = 0
    cells = 0
    for index in range(metadata.num_row_groups):
        group = metadata.row_group(index)
        stored_bytes += group.total_byte_size
        cells += sum(group.column(place).num_values for place in range(metadata.num_columns))
    return max(stored_bytes, cells * BYTES_A_CELL)


def _readable_names(schema: Any, notes: list[str]) -> list[str]:
    """The columns that hold single values, without an unnamed pandas index."""
    nested = [field.name for field in schema if pa.types.is_nested(field.type)]
    for name in nested:
        notes.append(f"left out {quote(name)}: its cells hold lists or records")
    return [name for name in schema.names if "__index_level_" not in name and name not in nested]


def _plain(column: Any) -> Any:
    """A column of pandas periods as the dates on which they start; any other as it is."""
    if getattr(column.type, "extension_name", None) != "pandas.period":
        return column
    return pa.array(column.to_pandas().dt.to_timestamp())


def _encodable(column: Any) -> Any:
    """A column whose different values are also different, and not missing, for pandas."""
    if pa.types.is_null(column.type):
        return column.cast(pa.float64())
    if not pa.types.is_floating(column.type):
        return column
    # The sum turns -0.0 into 0.0.
    numbers = pc.add(column.cast(pa.float64()), 0.0)
    return pc.if_else(pc.is_nan(numbers), None, numbers)


def _range_indexes(schema: Any, rows: int) -> dict[str, range]:
    """pandas saves an evenly spaced index, such as years, in the metadata alone."""
    metadata = schema.pandas_metadata or {}
    ranges = {}
    for index in metadata.get("index_columns", []):
        if not isinstance(index, dict) or index["name"] is None:
            continue
        values = range(index["start"], index["stop"], index["step"])
        # The metadata outlives a slice or a filter of the table, and then no longer describes it.
        if len(values) == rows:
            ranges[str(index["name"])] = values
    return ranges


def _exact_integers(arrow_type: Any) -> pd.ArrowDtype | None:
    """Integers keep pyarrow's type, because NumPy's would become floats beside an empty cell."""
    return pd.ArrowDtype(arrow_type) if pa.types.is_integer(arrow_type) else None


def _read_whole(parquet: Any, names: list[str]) -> pd.DataFrame:
    stored = parquet.read(list(dict.fromkeys(names)))
    table = pa.table([_plain(column) for column in stored.columns], names=stored.column_names)
    frame: pd.DataFrame = table.to_pandas(ignore_metadata=True, types_mapper=_exact_integers)
    for name, values in _range_indexes(parquet.schema_arrow, len(frame)).items():
        frame[name] = values
    return frame.set_axis(pd.RangeIndex(1, len(frame) + 1, name="row"))


def _read_in_batches(
    parquet: Any, names: list[str], log: LogColumns, options: ReadOptions, notes: list[str]
) -> pd.DataFrame:
    ranges = _range_indexes(parquet.schema_arrow, parquet.metadata.num_rows)
    stored = [name for name in names if name not in ranges]
    columns = CodedColumns([*stored, *ranges], log, options)
    rows_before = 0
    for batch in parquet.iter_batches(BATCH_ROWS, columns=stored):
        positions = rows_before + np.arange(len(batch))
        arrays = [_encodable(_plain(column)) for column in batch.columns]
        arrays += [pa.array(index.start + index.step * positions) for index in ranges.values()]
        columns.add(arrays, lines=positions + 1)
        rows_before += len(batch)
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
        data = pa.BufferReader(file.read())
        parquet = pq.ParquetFile(data)
        size = _unpacked_size(parquet.metadata)
        file.options.check_size(size, "unpacked, the file is", log=log is not None)
        names = _readable_names(parquet.schema_arrow, notes)
        # Read as dictionaries, a long text that repeats is held once.
        parquet = pq.ParquetFile(data, read_dictionary=names)
        if log is not None and size > long_log_bytes:
            frame = _read_in_batches(parquet, names, log, file.options, notes)
        else:
            frame = _read_whole(parquet, names)
        return bytes_as_text(frame)
    except TableError:
        raise
    except (pa.ArrowException, OSError, KeyError, ValueError) as error:
        raise TableError(f"this Parquet file is damaged ({quote(error)}); save it again") from error
