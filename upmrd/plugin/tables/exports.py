"""A meter's export channel. It is read apart from the imports, so that its faults cannot spoil them."""

import re
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from upmrd.model.errors import InputError
from upmrd.model.units import KILO, meter_units_in
from upmrd.plugin.base import Warn
from upmrd.plugin.tables import words
from upmrd.plugin.tables.assemble import assemble
from upmrd.plugin.tables.channels import MONEY, are_registers, label_columns, names_export
from upmrd.plugin.tables.header import holds_numbers
from upmrd.plugin.tables.layout import Layout
from upmrd.plugin.tables.names import listed, quoted
from upmrd.plugin.tables.options import TableOptions
from upmrd.plugin.tables.register import only_rises
from upmrd.plugin.tables.sheet import Sheet, matches
from upmrd.plugin.tables.timetable import TimeTable, Totals
from upmrd.plugin.tables.words import says

Test = Callable[[str], bool]

# What no other label of an export's row may say.
_NOT_BESIDE = (words.NOT_DRAWN, words.NOT_FED_IN, words.GENERATED)
_FILLER = re.compile(r"[km]?wh?|energ.*|active|to|from|the|grid|feed|fed|in")
_NAME_IT = "set `export_channel` to the energy fed in, or to nothing if there is none"


def with_exports(
    imports: TimeTable, layout: Layout, whole: Sheet, options: TableOptions, warn: Warn
) -> TimeTable:
    """`whole` has the rows that `layout` left out. Unless the channel was named, its faults are warnings."""
    search, name = _Search(layout, options), whole.name
    try:
        channel = search.in_columns() or search.in_rows(whole)
        if search.misread:
            warn(f"{name}: {listed(search.misread)} sounds like exports, but was read as energy drawn")
        if channel is None and options.export_channel:
            raise InputError(f"{name}: has no exports in {options.export_channel!r}; check `export_channel`")
        if channel is None and search.doubtful:
            what = f"{listed(search.doubtful)} is what {listed(layout.names)} fed into the grid"
            raise InputError(f"{name}: it is unclear whether {what}; {_NAME_IT}")
        if channel is None:
            return imports
        if not options.export_channel and (search.is_net or (imports.frame.to_numpy() < 0).any()):
            what = f"{listed(layout.names)} seems to be net of {channel.names[-1]}"
            raise InputError(f"{name}: {what} already; {_NAME_IT}")
        exports = _read(channel, imports, options, warn)
    except InputError as error:
        if options.export_channel:
            raise
        warn(f"{error}. No export channel was read")
        return imports
    # Even a site with solar seldom feeds in both more and for longer than it draws.
    if not options.export_channel and says(words.EITHER_WAY, search.own) and _outweighs(exports, imports):
        raise InputError(
            f"{name}: {search.place} has more exports than imports, so it may mean both from the grid's "
            f"side; if so, set export_channel = {quoted(search.own)}, and if not, set it to the exports"
        )
    return _joined(imports, exports)


class _Search:
    """Finds a layout whose last series is the exports, and notes what it passes over."""

    def __init__(self, layout: Layout, options: TableOptions) -> None:
        self._layout, self._options = layout, options
        self.doubtful: list[str] = []
        self.misread: list[str] = []
        self.is_net = False
        self.own, self.place = "", "it"
        """What the imports are called, and where."""

    def in_columns(self) -> Layout | None:
        layout, sheet = self._layout, self._layout.sheet
        headings = {
            column: sheet.captioned(column)
            for column in sheet.across or range(min(len(sheet.header), 100))
            if column not in layout.time.all and self._holds_values(column)
        }
        own = [headings.pop(column, sheet.header[column]) for column in layout.values]
        self.own = sheet.numbered[layout.values[0]]
        self.misread += [one for one in own if names_export(one, self._options)]
        if self._options.export_channel:
            found = [one for one in headings if names_export(sheet.numbered[one], self._options)]
        else:
            # With no unit, any further word may make it something else, as in "Export (EUR)".
            paired = self._paired(own, list(headings.values()))
            plain = [one for one in paired if meter_units_in(one) or _rest(one) <= _rest(" ".join(own))]
            best = {heading for one in own for heading in _narrowed(plain, _alike(one))}
            found = [column for column, heading in headings.items() if heading in best]
        names = [sheet.numbered[column] for column in found]
        if not found or (len(found) > len(own) and not are_registers(names)):
            return None
        return replace(layout, names=[quoted(" + ".join(names))], values=found)

    def _holds_values(self, column: int) -> bool:
        """A sample may miss a channel that is mostly blank, or take a few marks for all that it holds."""
        sheet = self._layout.sheet
        if names_export(sheet.header[column], self._options):
            return bool(matches(sheet.text(column), r"\d").any())
        return holds_numbers(sheet, column)

    def in_rows(self, whole: Sheet) -> Layout | None:
        """The imports' rows stay, as those of the exports alone may be too few to tell the times by."""
        layout, names = self._layout, list[str]()
        keys = {*whole.find_all(list(self._options.where)), layout.named_in} - {None}
        columns = [(one, *whole.labels(one)) for one in range(len(whole.header)) if one in keys]
        columns += label_columns(whole, {*keys, *layout.time.all, *layout.values})
        is_export, fits = np.zeros(len(whole), dtype=bool), np.ones(len(whole), dtype=bool)
        for column, labels, of_row in columns:
            own = layout.sheet.labels(column)[0]
            if column in keys or column in layout.summed:
                self.misread += [label for label in own if names_export(label, self._options)]
            others = sorted(set(labels) - set(own))
            found = self._paired(own, others)
            if column in keys:
                others = []
            elif says(words.UNIT, whole.header[column]):
                others = [label for label in others if not label or meter_units_in(label)]
            others = [label for label in others if not any(says(one, label) for one in _NOT_BESIDE)]
            if found and own:
                self.own, self.place = own[0], f"column {quoted(whole.header[column])}"
            names += found
            is_export |= np.isin(labels, found)[of_row]
            fits &= np.isin(labels, own + found + others)[of_row]
        if not (is_export & fits).any():
            return None
        series = is_export[fits].astype(np.int64)
        names = ["", f"rows of {listed(names)}"]
        return replace(layout, sheet=whole.keep(fits), names=names, series=series, named_in=None)

    def _paired(self, own: Sequence[str], others: Sequence[str]) -> list[str]:
        """Those of the `others` that are exports of the `own` headings or labels, and of no other."""
        if self._options.export_channel:
            return [one for one in others if names_export(one, self._options)]
        is_plain = not any(map(MONEY.search, own))  # "Import / kWh" is no price.
        energy = [
            one for one in others if not says(words.NOT_FED_IN, one) and not (is_plain and MONEY.search(one))
        ]
        exports = [one for one in energy if names_export(one, self._options)]
        self.doubtful += exports or [one for one in energy if says(words.GENERATED, one)]
        if any(says(words.NET, one) for one in own) and not any(says(words.NET, one) for one in exports):
            self.is_net = True
            return exports
        rivals = [*own, *(one for one in energy if one and not says(words.NOT_DRAWN, one))]
        return [one for one in exports if set(_owners(one, rivals)) <= set(own)]


def _outweighs(one: TimeTable, other: TimeTable) -> bool:
    seconds = [(table.frame.iloc[:, 0] > 0) @ (table._ends - table._starts) for table in (one, other)]
    return bool(seconds[0] > seconds[1] and one.reading.totals.values > other.reading.totals.values)


def _rest(label: str) -> set[str]:
    """Its words but those of direction and unit: the name of a meter or a register, if any."""
    kinds = (words.DRAWN, words.EXPORT, words.GENERATED, words.NET)
    parts = words.folded(label).split("_")
    return {one for one in parts if not _FILLER.fullmatch(one) and not any(says(kind, one) for kind in kinds)}


def _alike(label: str) -> list[Test]:
    return [lambda one: meter_units_in(one) == meter_units_in(label), lambda one: _rest(one) == _rest(label)]


def _owners(export: str, rivals: list[str]) -> list[str]:
    """Those that it could be the other direction of."""
    tests: list[Test] = [
        lambda one: bool(_rest(one)) and _rest(one) == _rest(export),
        lambda one: says(words.IMPORT, one),
        lambda one: not says(words.NET, one) and not says(words.GENERATED, one),
        lambda one: says(words.DRAWN, one),
    ]
    return _narrowed(rivals, tests + _alike(export))


def _narrowed(labels: list[str], tests: Sequence[Test]) -> list[str]:
    for test in tests:
        labels = list(filter(test, labels)) or labels
    return labels


def _read(channel: Layout, imports: TimeTable, options: TableOptions, warn: Warn) -> TimeTable:
    """As amounts of at least 0 in the imports' unit, and timed as those are."""
    place = f"{channel.sheet.name}: its exports in {channel.names[-1]}"

    def read(running_total: bool) -> TimeTable:
        settled = {"interval_ending": imports.reading.ending, "running_total": running_total}
        table = assemble(channel, options.model_copy(update=settled), lambda _: None)
        return replace(table, frame=table.frame.iloc[:, -1:])

    table = read(running_total=False)
    is_register = imports.reading.differenced
    if options.running_total is None:
        is_named = is_register or says(words.REGISTER, table.unit_text)
        values = table.frame.to_numpy()
        if (
            only_rises(table._starts, values, is_named=is_named, least=0) != is_register
            and (values > 0).any()
        ):
            raise InputError(f"{place} and its imports must both be running totals, or neither")
    table = read(running_total=True) if is_register else table
    if faults := [one for one in table.faults if one not in imports.faults]:
        warn(f"{faults[0].message}. It counts as a gap in the exports")
    frame = table.frame * _scale(table, imports, place)
    if not (frame.to_numpy() > 0).any():
        frame = frame.abs()
    elif (frame.to_numpy() < 0).any():
        warn(f"{place} have both signs, and the negative ones were taken as 0")
    frame = frame.clip(lower=0)
    totals = Totals.of(frame.to_numpy(), table._ends - table._starts)
    return replace(table, frame=frame, reading=replace(table.reading, totals=totals))


def _scale(exports: TimeTable, imports: TimeTable, place: str) -> float:
    own, wanted = meter_units_in(exports.unit_text), meter_units_in(imports.unit_text)
    if not own or not wanted or own == wanted:
        return 1.0
    if len(own | wanted) > 2 or len(own) > 1 or min(own).endswith("h") != min(wanted).endswith("h"):
        raise InputError(f"{place} and its imports must both be energy, or both power")
    return KILO[min(own)] / KILO[min(wanted)]


def _joined(imports: TimeTable, exports: TimeTable) -> TimeTable:
    """A file that gives each interval in one direction only means 0 in the other."""
    drawn, fed_in = imports.frame.iloc[:, 0].dropna().index, exports.frame.iloc[:, 0].dropna().index
    if len(drawn) and not fed_in.isin(drawn).any() and ((fed_in > drawn[0]) & (fed_in < drawn[-1])).any():
        times, frame = exports.frame.index, exports.frame.copy()
        if drawn.isin(times).all():
            frame.loc[drawn] = 0.0
            exports, frame = replace(exports, frame=frame), imports.frame.reindex(times)
            frame.loc[fed_in] = 0.0
            imports = replace(
                imports, frame=frame, step=exports.step, _starts=exports._starts, _ends=exports._ends
            )
    return replace(imports, exports=exports)
