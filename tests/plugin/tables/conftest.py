from datetime import UTC, datetime

import pytest

from upmrd.plugin import Context, Slots
from upmrd.plugin.tables import TableOptions, read_series
from upmrd.sources.meter_file import read_meter_file


@pytest.fixture
def context(tmp_path):
    return Context(datetime(2024, 6, 1, tzinfo=UTC), tmp_path / "cache")


@pytest.fixture
def write(tmp_path):
    def write(content, name="table.csv"):
        path = tmp_path / name
        path.parent.mkdir(exist_ok=True)
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return write


@pytest.fixture
def read(write, context):
    """Reads series from a path, or from a file with the given content."""

    def read(source, *columns, **options):
        path = write(source) if isinstance(source, str | bytes) else source
        return read_series(TableOptions(path=path, **options), columns, context)

    return read


@pytest.fixture
def kwh(write, context):
    """The imports that a meter's file gives for the intervals of some rows."""

    def kwh(content, rows, column=None, name="meter.csv", **options):
        zone, minutes = str(rows[0].start.tz), (rows[0].end - rows[0].start).seconds // 60
        options = TableOptions(path=write(content, name), max_gap_minutes=0, **options)
        meter = read_meter_file(options, column, None, zone, context, zone_was_asked=True)
        slots = Slots(rows[0].start.tz_convert("UTC"), len(rows), minutes, zone)
        return meter.energy_kwh(slots, context) + meter.exported_kwh(slots, context)

    return kwh
