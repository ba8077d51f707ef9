"""From labelled series to a column for each tenant, with short gaps closed."""

from collections.abc import Container, Iterable

import numpy as np
from numpy.typing import NDArray

from upmrd.plugin import OTHER_ACCOUNTS, Context, InputError, LoadRequest, Slots
from upmrd_prometheus.server import Series

Table = NDArray[np.float64]


def column_name(series: Series, label: str, columns: Container[str]) -> str:
    """The column "*", if there is one, takes every series which no other names."""
    name = series.labels.get(label, "")
    return OTHER_ACCOUNTS if name and name not in columns and OTHER_ACCOUNTS in columns else name


def tabulate(
    found: Iterable[Series], slots: Slots, request: LoadRequest, label: str, context: Context
) -> Table:
    """Series that follow one another, as after a restart under a new name, share a column."""
    column_of = {name: column for column, name in enumerate(dict.fromkeys(request.columns))}
    table = np.full((slots.count, len(column_of) or 1), np.nan)
    left_out: dict[str, dict[str, str]] = {}
    not_numbers = 0
    for series in found:
        name = column_name(series, label, column_of)
        if column_of and name not in column_of:
            left_out[name] = series.labels
            continue
        column = table[:, column_of.get(name, 0)]
        finite = np.isfinite(series.values)
        rows = series.rows[finite]
        if name == series.labels.get(label, "") and not np.isnan(column[rows]).all():
            raise _several_series(name if column_of else None, label)
        column[rows] = np.nan_to_num(column[rows]) + series.values[finite]
        not_numbers += len(finite) - len(rows)
    if list(left_out) == [""] and np.isnan(table).all():
        raise InputError(
            f"the query's series have no label {label!r}, only {sorted(left_out[''])}; "
            f"set tenant_label, or keep the label with sum by ({label}) (...)"
        )
    # Picking one meter out of several is usual, whereas load that is left out still draws power.
    if left_out and request.unit not in ("kw", "kwh", "stored_kwh", "g_per_kwh"):
        some = ", ".join(map(repr, sorted(left_out)[:5]))
        context.warn(
            f"{len(left_out)} value(s) of the label {label!r} match no tenant and are left out: {some}"
        )
    if not_numbers:
        context.warn(f"{not_numbers} value(s) are NaN or infinite, and count as missing")
    return table


def _several_series(name: str | None, label: str) -> InputError:
    if name is None:
        return InputError(
            "the query gives several series at once; wrap it in sum(...), or name one with `column`"
        )
    return InputError(
        f"the query gives several series at once with {label}={name!r}; wrap it in sum by ({label}) (...)"
    )


def hold_over_gaps(table: Table, most_slots: int) -> NDArray[np.bool_]:
    """Fill in place each gap of up to `most_slots` with the value before it, and say which cells those were.

    A gap that is still open stays empty: it may be an outage, which the controller must see.
    """
    held = np.zeros(table.shape, dtype=bool)
    for column in np.flatnonzero(np.isnan(table).any(axis=0)):
        known = np.flatnonzero(~np.isnan(table[:, column]))
        lengths = np.diff(known) - 1
        short = (lengths > 0) & (lengths <= most_slots)
        for before, length in zip(known[:-1][short], lengths[short], strict=True):
            gap = slice(before + 1, before + 1 + length)
            table[gap, column] = table[before, column]
            held[gap, column] = True
    return held
