"""Which slots the samples cover, and what a counter gained while it was not scraped."""

from collections.abc import Iterable

import numpy as np
from numpy.typing import NDArray

from upmrd.plugin import LoadRequest
from upmrd_prometheus.server import Series
from upmrd_prometheus.table import Table, column_name

Flags = NDArray[np.bool_]


def lowest_by_column(found: Iterable[Series], count: int, request: LoadRequest, label: str) -> Table:
    """NaN where there is no value. A series without the label speaks for every column."""
    column_of = {name: column for column, name in enumerate(dict.fromkeys(request.columns))}
    table = np.full((count, len(column_of) or 1), np.nan)
    for series in found:
        name = column_name(series, label, column_of)
        if name in column_of:
            table[series.rows, column_of[name]] = np.fmin(table[series.rows, column_of[name]], series.values)
        elif not (name and column_of):
            table[series.rows] = np.fmin(table[series.rows], series.values[:, None])
    return table


def share_out_holes(table: Table, in_hole: Flags) -> Flags:
    """Slots joined by a hole share their total evenly, in place. Returns those cells.

    `in_hole` is of each slot's end. A hole that reaches either end of the table has no known total.
    """
    shared = np.zeros(table.shape, dtype=bool)
    for column in np.flatnonzero(in_hole.any(axis=0)):
        edges = np.flatnonzero(np.diff(in_hole[:, column], prepend=False, append=False))
        for first, last in edges.reshape(-1, 2):
            slots = table[first : last + 1, column]
            known = first > 0 and last < len(table) and not np.isnan(slots).all()
            shared[first : last + 1, column] = known
            slots[:] = np.nansum(slots) / len(slots) if known else np.nan
    return shared


def awaiting_samples(table: Table, scraped: Flags, recent: Flags) -> Flags:
    """`recent` slots after the last end that was `scraped`. A query's own 0 for an absent series stands."""
    open_ended = ~np.logical_or.accumulate(scraped[::-1])[::-1]
    absent = (table == 0) & ~np.roll(scraped, 1, axis=0)
    return np.asarray(open_ended & recent[:, None] & ~absent)
