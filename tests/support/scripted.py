"""A scheduler that plays a list of jobs by upmrd's clock, with room for all. This file is the plugin."""

import json
import shutil
from dataclasses import replace
from datetime import datetime

from upmrd.plugin import ConfigPath, Job, PausingScheduler, Scheduler, hookimpl


class Scripted(Scheduler):
    """A gated job starts when it is released. While `folder/blank` exists, the accounts are empty."""

    name = "scripted"
    folder: ConfigPath

    def history(self, since, context):
        jobs = [] if (self.folder / "blank").exists() else self._jobs(context)
        return [job for job in jobs if job.started_at is not None]

    def queue(self, context):
        return [job for job in self._jobs(context) if job.run_seconds is None]

    def hold(self, orders, context):
        released = dict.fromkeys([job.id for job in orders.release], context.now.timestamp())
        _write(self.folder / "released.json", released | self._released())

    def history_begins(self, context):
        return datetime.fromisoformat(path.read_text()) if (path := self.folder / "begins").exists() else None

    def _released(self):
        return json.loads((self.folder / "released.json").read_text())

    def _jobs(self, context):
        now, released = context.now.timestamp(), self._released()
        for number, account, machines, came, seconds, gated in json.loads(
            (self.folder / "jobs.json").read_text()
        ):
            began = released.get(number) if gated else came
            ran = seconds if began is not None and began + seconds <= now else None
            if came <= now:
                yield Job(number, account, machines, came, came, seconds, began, ran, gated=began is None)


class Pausing(Scripted, PausingScheduler):
    """Every job may be paused. `folder/paused.json` has each one's pauses, up to the lease's end."""

    name = "pausing"

    def pause(self, orders, context):
        now, wanted, pauses = context.now.timestamp(), [job.id for job in orders.paused], self._pauses()
        for number in {*wanted, *pauses}:
            spans, end = pauses.setdefault(number, []), now + orders.lease_seconds * (number in wanted)
            if spans and spans[-1][1] > now:
                spans[-1][1] = end
            elif number in wanted:
                spans.append([now, end])
        _write(self.folder / "paused.json", pauses)

    def _pauses(self):
        return json.loads(path.read_text()) if (path := self.folder / "paused.json").exists() else {}

    def _jobs(self, context):
        now, pauses = context.now.timestamp(), self._pauses()
        for job in super()._jobs(context):
            spans = pauses.get(job.id, [])
            end = (job.started_at or 0) + job.limit_seconds + sum(last - first for first, last in spans)
            ran, stopped = job.run_seconds if end <= now else None, bool(spans) and spans[-1][1] > now
            yield replace(job, run_seconds=ran, pausable=True, paused=stopped, suspended=stopped)


@hookimpl
def upmrd_schedulers():
    return [Scripted, Pausing]


def script(folder, jobs):
    """Each job is (id, account, machines, submitted, seconds, gated). Returns the configuration's tables."""
    (folder / "plugins").mkdir(parents=True, exist_ok=True)
    shutil.copy(__file__, folder / "plugins/scripted.py")
    _write(folder / "jobs.json", jobs)
    if not (folder / "released.json").exists():
        _write(folder / "released.json", {})
    return {"workload": {"source": "scripted", "path": None, "folder": "."}, "plugins": {"folder": "plugins"}}


def _write(path, document):
    path.with_suffix(".new").write_text(json.dumps(document))
    path.with_suffix(".new").replace(path)
