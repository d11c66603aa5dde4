"""Reading Parquet files."""

import pandas as pd

from nvjax.tables.errors import TableError, quote
from nvjax.tables.files.read_options import BYTES_A_CELL, ReadOptions


def read_parquet(data: bytes, options: ReadOptions) -> pd.DataFrame:
    """Read a Parquet file with its own types. A named pandas index becomes a column."""
    import pyarrow as pa
    import pyarrow.parquet as pq

    try:
        file = pq.ParquetFile(pa.BufferReader(data))
        meta = file.metadata
        groups = [meta.row_group(index) for index in range(meta.num_row_groups)]
        values = sum(g.column(i).num_values for g in groups for i in range(meta.num_columns))
        size = max(sum(group.total_byte_size for group in groups), values * BYTES_A_CELL)
        options.check_size(size, "unpacked, the file is")
        # Read as dictionaries, a long text that repeats is held once.
        table = pq.ParquetFile(
            pa.BufferReader(data), read_dictionary=file.schema_arrow.names
        ).read()
        kept = [i for i, name in enumerate(table.column_names) if "__index_level_" not in name]
        frame: pd.DataFrame = table.select(kept).to_pandas(
            ignore_metadata=True,
            types_mapper=lambda kind: pd.ArrowDtype(kind) if pa.types.is_integer(kind) else None,
        )
        for index in (file.schema_arrow.pandas_metadata or {}).get("index_columns", []):
            # pandas saves an evenly spaced index, such as years, in the metadata alone.
            if isinstance(index, dict) and index["name"] is not None:
                frame[str(index["name"])] = range(index["start"], index["stop"], index["step"])
    except TableError:
        raise
    except (pa.ArrowException, OSError, KeyError, ValueError) as error:
        raise TableError(f"this Parquet file is damaged ({quote(error)}); save it again") from error
    return frame.set_axis(pd.RangeIndex(1, len(frame) + 1, name="row"))
