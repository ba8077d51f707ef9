"""A dispatcher on a queue that a test makes by hand. Times are hours from START."""

import math
from dataclasses import replace

from tests.support.guides import guide_of
from upmrd.config.settings import ControlSettings
from upmrd.model.errors import SourceError
from upmrd.model.jobs import Job
from upmrd.model.times import instant_of
from upmrd.work.jobs.dispatcher import Dispatcher

START = 1_714_953_600


def at(hours):
    return START + 3600 * hours


def job(number="1", machines=10, hours=1, account="batch", **rest):
    return replace(Job(number, account, machines, START, START, 3600 * hours, gated=True), **rest)


class Site:
    def __init__(self, store, **control):
        self._control = ControlSettings().model_copy(update=control)
        self.store, self.queue, self.orders, self.refuses = store, [], None, False
        self.ignores, self.refuses_pauses, self.pause_orders = False, False, None
        self.unpausable_ids = set()
        self.restart()

    def restart(self):
        self.dispatcher = Dispatcher(self.store, self._control, START)

    def guide(self, hours=0, **changes):
        self.store.pool().notes.hold_guide.save(guide_of(at(hours), **changes))

    def round(self, hours, *new):
        """The ids that were released."""
        if new:  # The round before they came.
            self.dispatcher.round(self, instant_of(at(hours)))
        self.queue += new
        self.dispatcher.round(self, instant_of(at(hours)))
        return [one.id for one in self.orders.release]

    def planned(self):
        return {one.job_id: (one.until - START) / 3600 for one in self.store.pool().holds.since(0)}

    def delayed(self):
        """From when each job has been kept waiting by upmrd alone."""
        holds = [one for one in self.store.pool().holds.since(0) if one.blocked_until < math.inf]
        return {one.job_id: (one.blocked_until - START) / 3600 for one in holds}

    def change(self, **fields):
        self.queue = [replace(one, **fields) for one in self.queue]

    def job_queue(self, now):
        return self.queue

    def hold_jobs(self, orders, now):
        self.orders = orders
        if self.refuses:
            raise SourceError("refused")
        if not self.ignores:
            self.queue = [replace(one, gated=False) if one in orders.release else one for one in self.queue]

    def pause_jobs(self, orders, now):
        self.pause_orders, wanted = orders, {one.key for one in orders.paused}
        if self.refuses_pauses:
            raise SourceError("refused")
        if not self.ignores:
            self.queue = [
                replace(one, paused=one.key in wanted, suspended=one.key in wanted)
                if (one.paused or not one.suspended) and one.id not in self.unpausable_ids
                else one
                for one in self.queue
            ]

    def paused(self):
        return [one.id for one in self.queue if one.paused]

    def pauses(self):
        """Each as its job, and from when to when."""
        found = self.store.pool().pauses.since(0)
        return [(one.job_id, (one.paused_at - START) / 3600, (one.ends_at - START) / 3600) for one in found]
