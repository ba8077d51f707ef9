import csv
import errno
import json
import os
from dataclasses import replace
from datetime import UTC, datetime
from pathlib import Path

import pytest

from upmrd.plugin import Context, Event, SourceError
from upmrd_files import Files

NOW = datetime(2026, 7, 1, tzinfo=UTC)
PLAN = Event("plan", "plan-1", 1, NOW, {"offer": {"=é": 0.1}}, [{"start": "2026-07-01", "battery_kwh": -1.5}])
LATER = replace(PLAN, data={"offer": None}, rows=[{"start": "2026-08-01"}])


def export(folder, event):
    Files(path=folder).export(event, Context(NOW, Path()))


def rows(file):
    with file.open(newline="", encoding="utf-8") as lines:
        return list(csv.reader(lines))


def contents(folder):
    return {file.name: file.read_bytes() for file in folder.iterdir()}


def test_keeps_the_latest_of_each_kind(tmp_path):
    folder = tmp_path / "new" / "out"
    for event in (LATER, PLAN, Event("decision", "d", 2, NOW, {"machines": 5}, [{"machines": 5}])):
        export(folder, event)
    assert json.loads((folder / "plan.json").read_bytes()) == PLAN.data
    assert rows(folder / "schedule.csv") == [["start", "battery_kwh"], ["2026-07-01", "-1.5"]]
    assert json.loads((folder / "decision.json").read_bytes()) == {"machines": 5}
    assert rows(folder / "decision.csv") == [["machines"], ["5"]]
    assert len(contents(folder)) == 4


def test_users_text_stays_text_in_cells_and_headers(tmp_path):
    export(tmp_path, replace(PLAN, rows=[{"tenant": "=1+1"}, {"tenant": 'a,"b"\r=é', "@web": -2}]))
    assert rows(tmp_path / "schedule.csv") == [["tenant", "'@web"], ["'=1+1", ""], ['a,"b"\r=é', "-2"]]


def test_a_reader_that_has_a_file_open_still_sees_it_whole(tmp_path):
    export(tmp_path, PLAN)
    with (tmp_path / "plan.json").open("rb") as reader:
        export(tmp_path, LATER)
        assert json.load(reader) == PLAN.data


def test_a_full_disk_leaves_the_old_files_and_no_litter(tmp_path, monkeypatch):
    export(tmp_path, PLAN)
    before, synced = contents(tmp_path), []

    def fill_up_on_the_second_file(descriptor):
        if synced:
            raise OSError(errno.ENOSPC, "No space left on device")
        synced.append(descriptor)

    (tmp_path / ".plan.json.killed.tmp").touch()
    monkeypatch.setattr(os, "fsync", fill_up_on_the_second_file)
    with pytest.raises(SourceError, match=r"cannot write in .*No space left"):
        export(tmp_path, LATER)
    assert contents(tmp_path) == before


def test_files_follow_the_umask(tmp_path):
    export(tmp_path, PLAN)
    (tmp_path / "usual").touch()
    assert (tmp_path / "plan.json").stat().st_mode == (tmp_path / "usual").stat().st_mode


def test_tenants_limits_are_a_table_of_their_own_while_there_are_any(tmp_path):
    slot = {"start": "09:00", "end": "10:00"}
    limited = Event(
        "decision", "d", 2, NOW, slot | {"tenants": {"=a": {"machines": 3, "oldest_due": None}}}, [slot]
    )
    export(tmp_path, limited)
    assert rows(tmp_path / "limits.csv") == [
        ["start", "end", "tenant", "machines", "oldest_due"],
        ["09:00", "10:00", "'=a", "3", ""],
    ]
    export(tmp_path, replace(limited, data=slot | {"tenants": {}}))
    assert sorted(contents(tmp_path)) == ["decision.csv", "decision.json"]


def test_the_limits_of_every_pool_are_listed(tmp_path):
    slot = {"start": "09:00", "end": "10:00"}
    cpu, gpu = ({"tenants": {"a": {"machines": machines, "oldest_due": None}}} for machines in (3, 7))
    export(tmp_path, Event("decision", "d", 2, NOW, slot | cpu | {"pools": {"cpu": cpu, "gpu": gpu}}, [slot]))
    assert rows(tmp_path / "limits.csv") == [
        ["start", "end", "tenant", "machines", "oldest_due", "pool"],
        ["09:00", "10:00", "a", "3", "", "cpu"],
        ["09:00", "10:00", "a", "7", "", "gpu"],
    ]
