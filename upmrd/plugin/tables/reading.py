"""How a table was read, for an operator to hold against the file."""

from dataclasses import dataclass

import numpy as np

from upmrd.model.arrays import Floats, Ints
from upmrd.plugin.tables.options import Flow


@dataclass(frozen=True)
class Totals:
    """Over all series: the sum of the values, the sum of each times its hours, and those hours."""

    values: float
    value_hours: float
    hours: float

    @classmethod
    def of(cls, values: Floats, seconds: Ints) -> "Totals":
        known, hours = ~np.isnan(values), seconds / 3600
        with np.errstate(over="ignore", invalid="ignore"):
            by_row = values.sum(axis=1, where=known)
            return cls(float(by_row.sum()), float(by_row @ hours), float(known.sum(axis=1) @ hours))


@dataclass(frozen=True)
class Reading:
    """`zone` is None where the cells carry offsets. Unless `zone_is_stated`, it is the `timezone` option."""

    time_columns: tuple[str, ...]
    zone: str | None
    zone_is_stated: bool
    ending: bool
    differenced: bool
    may_be_register: bool
    """The values only rise, though nothing says that they are a running total."""
    totals: Totals
    flow: Flow = None
