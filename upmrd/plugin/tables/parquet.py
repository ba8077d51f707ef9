"""Parquet files."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from upmrd.model.errors import InputError
from upmrd.plugin.tables.header import Head
from upmrd.plugin.tables.limits import check_shape
from upmrd.plugin.tables.sheet import Cells, Sheet
from upmrd.plugin.tables.text import too_large


def read_parquet(name: str, raw: bytes, max_bytes: int) -> Sheet:
    import pyarrow.parquet

    try:
        facts = pyarrow.parquet.read_metadata(pa.BufferReader(raw))
        check_shape(name, facts.num_rows, facts.num_columns)
        limit = 2 * max_bytes  # A number takes eight bytes however short it is as text.
        if sum(facts.row_group(group).total_byte_size for group in range(facts.num_row_groups)) > limit:
            raise too_large(name, limit, "unpacks to something")
        # Text stays in its dictionary until it has been measured.
        file = pyarrow.parquet.ParquetFile(pa.BufferReader(raw), read_dictionary=range(facts.num_columns))
        batches, size = [], 0
        for batch in file.iter_batches(use_threads=False):
            batches.append(batch)
            if (size := size + sum(map(_unpacked_bytes, batch.columns))) > limit:
                raise too_large(name, limit, "unpacks to something")
        table = pa.Table.from_batches(batches, file.schema_arrow)
        kept = [
            (field.name.strip(), _plain(cells))
            for field, cells in zip(table.schema, table.columns, strict=True)
            if not pa.types.is_nested(field.type)
            and not (field.name.startswith("__index_level_") and pa.types.is_integer(field.type))
        ]
    except (pa.ArrowException, OSError, ValueError):
        raise InputError(f"{name}: is a damaged or unfinished Parquet file; write it again") from None
    head = Head([heading for heading, _ in kept])
    return head.sheet(name, [cells for _, cells in kept], np.arange(1, len(table) + 1), "stored")


def _unpacked_bytes(cells: Cells) -> int:
    if not pa.types.is_dictionary(cells.type):
        return int(cells.nbytes)
    lengths = pc.binary_length(cells.dictionary.cast(pa.large_string()))
    return int(pc.sum(lengths.take(cells.indices)).as_py() or 0)


def _plain(cells: Cells) -> Cells:
    kind = cells.type
    if pa.types.is_integer(kind) or pa.types.is_floating(kind):
        return cells
    if pa.types.is_timestamp(kind):
        cells = cells.cast(pa.timestamp("ms", "UTC" if kind.tz else None), safe=False)
    return cells.cast(pa.string())
