"""A table's cells, with the place in its file that each came from."""

from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import count
from typing import Any, Literal

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from upmrd.model.arrays import Ints, Mask
from upmrd.model.errors import InputError, MissingSeriesError
from upmrd.plugin.base import Warn
from upmrd.plugin.tables.faults import BadRowsError
from upmrd.plugin.tables.names import match_names, nearest, quoted

Cells = Any
"""A pyarrow array, chunked or not. pyarrow ships no type hints."""

Points = Literal["stored", "decimal", "unsure"]
"""What a point in a number means: cells were stored as numbers, it is a decimal mark, or it may be either."""

# The columns made from a table that has a column for each hour. Values come after the hours.
HOURS_ACROSS = "(hour)"
VALUES_ACROSS = "(value)"


@dataclass(frozen=True, eq=False)
class Sheet:
    """Columns of text, or of numbers where the format stores them so.

    Row i came from row `rows[i]` of `files[origins[i]]`. `title` is the text above the header, and `units`
    holds the cells of a row of units below it. `broken` has the faults of whole rows, by file and number.
    """

    name: str
    header: Sequence[str]
    columns: Sequence[Cells]
    rows: Ints
    origins: Ints
    files: Sequence[str]
    points: Points
    title: Sequence[str] = ()
    units: Sequence[str] = ()
    broken: Mapping[tuple[str, int], str] = field(default_factory=dict)

    def __len__(self) -> int:
        return len(self.rows)

    @property
    def across(self) -> range:
        """The columns of values that were one for each hour."""
        first = self.header.index(HOURS_ACROSS) + 1 if HOURS_ACROSS in self.header else len(self.header)
        return range(first, len(self.header))

    @cached_property
    def numbered(self) -> list[str]:
        """The headings, with those that are repeated told apart, as "kWh #1" and "kWh #2"."""
        numbers = {heading: count(1) for heading, times in Counter(self.header).items() if times > 1}
        return [f"{one} #{next(numbers[one])}" if one in numbers else one for one in self.header]

    def captioned(self, column: int) -> str:
        """Its heading, and what a row of units adds."""
        return " ".join([self.header[column], *self.units[column : column + 1]]).strip()

    def text(self, column: int, rows: Ints | None = None) -> Cells:
        cells = self.columns[column]
        return as_text(cells if rows is None else cells.take(rows))

    def cell(self, row: int, column: int) -> str:
        return str(as_text(self.columns[column].slice(row, 1))[0].as_py())

    def sample(self, column: int, most: int = 50) -> list[str]:
        """Filled cells from all through a column."""
        rows = np.linspace(0, len(self) - 1, min(most, len(self)), dtype=np.int64)
        return [cell for cell in self.text(column, rows).to_pylist() if cell]

    def labels(self, column: int) -> tuple[list[str], Ints]:
        """A column's distinct texts, and which of them each row has."""
        cells = self.text(column)
        distinct = pc.unique(cells)
        return distinct.to_pylist(), np.asarray(pc.index_in(cells, distinct), dtype=np.int64)

    def find(self, name: str, option: str = "") -> int:
        return self.find_all([name], option)[0]

    def find_all(self, names: Sequence[str], option: str = "") -> list[int]:
        found = match_names(names, self.header)
        for name, positions in zip(names, found, strict=True):
            if not positions:
                asked = f"{name!r} ({option})" if option else repr(name)
                raise MissingSeriesError(
                    f"{self.name}: has no column {asked}; {nearest(name, self.header)}",
                    [] if option else [one for one, places in zip(names, found, strict=True) if not places],
                )
            if len(positions) > 1:
                first, second = (position + 1 for position in positions[:2])
                raise InputError(f"{self.name}: columns {first} and {second} are both {name!r}; rename one")
        return [positions[0] for positions in found]

    def place(self, row: int, column: int | None = None) -> str:
        place = f"{self.files[self.origins[row]]} row {self.rows[row]}"
        if column is None:
            return place
        name = self.header[column]
        if name == HOURS_ACROSS or column in self.across:
            hour = self.cell(row, self.across.start - 1)
            name = hour if name in (HOURS_ACROSS, VALUES_ACROSS) else f"{name} {hour}"
        return f"{place}, column {quoted(name) if name else column + 1}"

    def fault(self, row: int, column: int, problem: str) -> InputError:
        cell = self.cell(int(row), column)
        return InputError(f"{self.place(int(row), column)}: {quoted(cell) if cell else 'a blank'} {problem}")

    def bad_rows(self, wrong: Mask, column: int, problem: str) -> BadRowsError:
        return BadRowsError(wrong, lambda row: self.fault(row, column, problem))

    def with_column(self, heading: str, cells: Cells) -> "Sheet":
        return replace(self, header=[*self.header, heading], columns=[*self.columns, cells])

    def take(self, rows: Ints) -> "Sheet":
        indices = pa.array(rows)
        columns = [cells.take(indices) for cells in self.columns]
        return replace(self, columns=columns, rows=self.rows[rows], origins=self.origins[rows])

    def keep(self, chosen: Mask) -> "Sheet":
        return self if chosen.all() else self.take(np.flatnonzero(chosen))

    def rows_reading(self, texts: Sequence[str]) -> Mask:
        """The rows whose cells are `texts`."""
        every = np.ones(len(self), dtype=bool)
        return self.rows_where(every, range(len(texts)), lambda at, cells: pc.equal(cells, texts[at]))

    def rows_where(self, among: Mask, columns: Sequence[int], test: Callable[[int, Cells], Cells]) -> Mask:
        """Those `among` its rows that pass in all `columns`. Each is read only in the rows that are left."""
        rows = np.flatnonzero(among)
        for column in columns:
            if len(rows):
                rows = rows[np.asarray(test(column, self.text(column, rows)))]
        found = np.zeros(len(self), dtype=bool)
        found[rows] = True
        return found


def as_text(cells: Cells) -> Cells:
    return pc.utf8_trim_whitespace(pc.fill_null(cells.cast(pa.string()), ""))


def stamp_cells(seconds: Ints, zone: str | None, blank: Mask | None = None) -> Cells:
    return as_text(pa.array(seconds, pa.timestamp("s", zone), mask=blank))


def matches(cells: Cells, pattern: str) -> Mask:
    """The cells in which it is found, in any case."""
    return np.asarray(pc.fill_null(pc.match_substring_regex(cells, f"(?i){pattern}"), False))


def joined(columns: Sequence[Cells]) -> Cells:
    """One column after another, without copying unless their types differ."""
    if len({cells.type for cells in columns}) > 1:
        numbers = not any(pa.types.is_string(cells.type) for cells in columns)
        columns = [cells.cast(pa.float64() if numbers else pa.string(), safe=False) for cells in columns]
    chunks = [chunk for cells in columns for chunk in getattr(cells, "chunks", [cells])]
    return pa.chunked_array(chunks, columns[0].type)


def stacked(name: str, sheets: Sequence[Sheet], warn: Warn) -> Sheet:
    """The files of a folder as one table. A column that a file lacks is blank there."""
    if len(sheets) == 1:
        return sheets[0]
    names: list[str] = []
    for other in dict.fromkeys(tuple(sheet.numbered) for sheet in sheets):
        names += [name for name, found in zip(other, match_names(other, names), strict=True) if not found]
    parts, lacking = [], []
    for sheet in sheets:
        places = match_names(names, sheet.numbered)
        parts.append([sheet.columns[at[0]] if at else pa.nulls(len(sheet), pa.string()) for at in places])
        lacking += [(sheet.name, name) for name, at in zip(names, places, strict=True) if name and not at]
    for file, heading in lacking[:1]:
        problem = "its files differ in their columns, and missing ones count as blank"
        warn(f"{name}: {problem}; {file} has no column {quoted(heading)}")
    plain = {name: heading for one in sheets for name, heading in zip(one.numbered, one.header, strict=True)}
    kinds = {sheet.points for sheet in sheets}
    return replace(
        sheets[0],
        name=name,
        header=[plain[name] for name in names],
        columns=[joined(cells) for cells in zip(*parts, strict=True)],
        rows=np.concatenate([sheet.rows for sheet in sheets]),
        origins=np.repeat(np.arange(len(sheets)), [len(sheet) for sheet in sheets]),
        files=[sheet.name for sheet in sheets],
        broken={place: problem for sheet in sheets for place, problem in sheet.broken.items()},
        points=kinds.pop() if len(kinds) == 1 else "unsure" if "unsure" in kinds else "decimal",
    )
