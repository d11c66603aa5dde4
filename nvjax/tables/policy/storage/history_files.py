"""The tracks of a history as a Parquet file, with a row for each and its numbers as lists."""

import hashlib
import io
from collections import defaultdict
from pathlib import Path
from typing import Annotated, Any

import numpy as np
from pydantic import Field

from nvjax.tables.demand.keys import Key
from nvjax.tables.demand.past import Past, packed, unpacked
from nvjax.tables.errors import TableError
from nvjax.tables.policy.history import SalesHistory, SeriesHistory

# The JSON file in a policy's folder, which lists the history files.
INDEX_NAME = "policy.json"
# A file is named after its content. So a new one never replaces one that a policy still lists.
DIGEST_DIGITS = 16
NAME_PATTERN = rf"^history-[0-9a-f]{{{DIGEST_DIGITS}}}\.parquet$"
HistoryFileName = Annotated[str, Field(pattern=NAME_PATTERN)]
# A block of this many tracks can be read without the others.
TRACKS_A_ROW_GROUP = 1000


def file_name(data: bytes) -> str:
    """The name of the history file with this content."""
    return f"history-{hashlib.sha256(data).hexdigest()[:DIGEST_DIGITS]}.parquet"


def _row(key: Key, track: Past) -> dict[str, Any]:
    return {
        "key": list(key),
        "slot": track.slot,
        "first": track.first,
        "demand": unpacked(track.demand),
        "closed": unpacked(track.closed),
        "columns": [{"name": name, "values": unpacked(run)} for name, run in track.columns.items()],
    }


def _run(numbers: Any) -> bytes:
    """A pyarrow list as `Past` holds it."""
    values = numbers.values.to_numpy(zero_copy_only=False)
    if np.isinf(values).any():
        raise ValueError("a number is too large")
    return packed(values)


def _track(row: Any) -> Past:
    return Past(
        slot=row["slot"].as_py(),
        first=row["first"].as_py(),
        demand=_run(row["demand"]),
        closed=_run(row["closed"]),
        columns={each["name"].as_py(): _run(each["values"]) for each in row["columns"]},
    )


def as_parquet(history: SalesHistory) -> bytes:
    """The content of a file with the history's tracks. NaN stands for an unknown number."""
    import pyarrow as pa
    import pyarrow.parquet as pq

    numbers = pa.list_(pa.float64())
    schema = pa.schema(
        {
            "key": pa.list_(pa.string()),
            "slot": pa.string(),
            "first": pa.timestamp("ms"),
            "demand": numbers,
            "closed": numbers,
            "columns": pa.list_(pa.struct({"name": pa.string(), "values": numbers})),
        }
    )
    rows = [_row(series.key, track) for series in history.series for track in series.tracks]
    buffer = io.BytesIO()
    pq.write_table(pa.Table.from_pylist(rows, schema), buffer, row_group_size=TRACKS_A_ROW_GROUP)
    return buffer.getvalue()


def read_history(path: Path) -> SalesHistory:
    """The tracks in a file of `as_parquet`."""
    import pyarrow as pa
    import pyarrow.parquet as pq

    damaged = f"its history file {path.name} is missing or damaged; restore it or fit again"
    tracks: dict[Key, list[Past]] = defaultdict(list)
    try:
        data = path.read_bytes()
        if file_name(data) != path.name:
            raise ValueError("the content has changed")
        for batch in pq.ParquetFile(pa.BufferReader(data)).iter_batches(TRACKS_A_ROW_GROUP):
            for row in batch.to_struct_array():
                tracks[tuple(row["key"].as_py())].append(_track(row))
    except (OSError, KeyError, ValueError, pa.ArrowException) as error:
        raise TableError(damaged) from error
    series = (SeriesHistory(key=key, tracks=tuple(found)) for key, found in tracks.items())
    return SalesHistory(series=tuple(series))
