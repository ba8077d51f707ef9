"""Tables as people save them: one reader for upmrd and for every plugin."""

from upmrd.plugin.tables.cache import read_if_changed
from upmrd.plugin.tables.options import DateOrder, TableOptions
from upmrd.plugin.tables.publishers import Publisher
from upmrd.plugin.tables.records import read_records
from upmrd.plugin.tables.series import read_header, read_series
from upmrd.plugin.tables.text import read_text
from upmrd.plugin.tables.timetable import TimeTable

__all__ = [
    "DateOrder",
    "Publisher",
    "TableOptions",
    "TimeTable",
    "read_header",
    "read_if_changed",
    "read_records",
    "read_series",
    "read_text",
]
