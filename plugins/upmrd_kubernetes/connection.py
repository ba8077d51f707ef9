"""All that one process keeps of the cluster between calls."""

import re
import time
from datetime import UTC, datetime
from pathlib import Path
from typing import NamedTuple

from upmrd.plugin import Context, Job
from upmrd_kubernetes import marks, setup_check
from upmrd_kubernetes.api import Api
from upmrd_kubernetes.cluster import Cluster
from upmrd_kubernetes.ledger import Ledger, Notes
from upmrd_kubernetes.orders import Orders
from upmrd_kubernetes.recorder import Recorder, await_recorder, catch_up
from upmrd_kubernetes.rules import Rules
from upmrd_kubernetes.webhook import Webhook

_WARN_SECONDS = 86_400
# The history is asked for just after the queue.
_SAME_VIEW_SECONDS = 2


class Setup(NamedTuple):
    kubeconfig: Path | None
    namespace: str | None
    resource: str
    per_machine: float
    tenant_label: str | None
    webhook_listen: str
    certificate_folder: Path


class _Dispatching(NamedTuple):
    recorder: Recorder
    webhook: Webhook
    orders: Orders


class Connection:
    def __init__(self, setup: Setup, folder: Path) -> None:
        self._setup, self._api = setup, Api(setup.kubeconfig, setup.namespace)
        self._ledger = Ledger(folder / (re.sub(r"\W", "_", setup.resource) + ".sqlite3"))
        self._dispatching: _Dispatching | None = None
        self._view: tuple[float, Cluster] | None = None
        self._ahead_seconds = 0.0

    def set_clock(self, now: datetime) -> None:
        """A rehearsal has a clock of its own."""
        self._ahead_seconds = now.timestamp() - time.time()

    def watch(self) -> Orders:
        if not self._dispatching:
            cluster = self._stored()
            self._ledger.take()
            webhook = Webhook(cluster, self._setup.webhook_listen, self._setup.certificate_folder)
            recorder = Recorder(self._api, cluster, self._ledger, self._now)
            self._dispatching = _Dispatching(recorder, webhook, Orders(self._api, cluster, webhook))
        return self._dispatching.orders

    def queue(self, context: Context) -> list[Job]:
        if self._dispatching:
            self._dispatching.orders.look()
        return self._current(context).queue()

    def history(self, since: datetime, context: Context) -> list[Job]:
        view = self._view
        cluster = view[1] if view and time.monotonic() < view[0] else self._current(context)
        with cluster.changed:
            ran = [*self._ledger.ended_since(since.timestamp()), *cluster.unsaved()[1].values()]
            jobs = [one.ended_job(self._setup.per_machine) for one in ran] + cluster.queue()
        if 0 <= self._now() - cluster.notes.lost_at < _WARN_SECONDS:
            context.warn(
                f"before {marks.shown(cluster.notes.lost_at)}, running Pods were deleted while upmrd was not "
                "watching. They are charged only up to when it last saw them"
            )
        return list({job.key: job for job in jobs if job.started_at is not None}.values())

    def history_begins(self) -> datetime:
        notes = self._ledger.notes()
        return datetime.fromtimestamp(notes.began_at if notes else self._now(), UTC)

    def problems(self) -> list[str]:
        found = list(setup_check.problems(self._api, self._setup.certificate_folder))
        if (notes := self._ledger.notes()) and notes.missed_job:
            found.append(
                f"the API server did not ask the webhook about Job {notes.missed_job}, so that was not held; "
                "check the Service upmrd, and that no firewall keeps the control plane from its webhook port"
            )
        return found

    def close(self) -> None:
        if self._dispatching:
            self._dispatching.webhook.stop()
            self._dispatching.recorder.stop()
        self._api.close()

    def _current(self, context: Context) -> Cluster:
        if self._dispatching:
            self._dispatching.recorder.require_current()
            return self._dispatching.recorder.cluster
        is_current, cluster = await_recorder(self._ledger), self._stored()
        if not is_current:
            catch_up(self._api, cluster, lambda message: context.warn(message, degraded=True))
        self._view = time.monotonic() + _SAME_VIEW_SECONDS, cluster
        return cluster

    def _stored(self) -> Cluster:
        setup, notes = self._setup, self._ledger.notes() or Notes(self._now())
        rules = Rules(setup.resource, setup.tenant_label, self._api.namespace)
        return Cluster(rules, setup.per_machine, notes, self._ledger.records(), self._now)

    def _now(self) -> float:
        return time.time() + self._ahead_seconds
