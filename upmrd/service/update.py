"""An update: have the worker record, plan and decide, and note how it went."""

import time
from contextlib import suppress
from dataclasses import replace
from datetime import datetime

from upmrd.model.errors import InputError, UpmrdError
from upmrd.plugin_host.sources import SourceHealth
from upmrd.service.fallback import FallbackPublisher
from upmrd.service.health import DaemonHealth
from upmrd.service.logs import log
from upmrd.service.runtime import Runtime
from upmrd.service.status import readiness
from upmrd.service.systemd import notify_status
from upmrd.service.workers.process import WorkerLostError
from upmrd.service.workers.tasks import Outcome
from upmrd.service.workers.worker import Worker
from upmrd.store.database import StoreError


class Updater:
    """`refusal` is bad input that came before there was ever a plan, on which the daemon exits."""

    def __init__(self, runtime: Runtime, worker: Worker, fallbacks: FallbackPublisher) -> None:
        self._runtime, self._worker, self._fallbacks = runtime, worker, fallbacks
        self._logged: dict[str, object] = {}
        self.runs = 0
        self.refusal: InputError | None = None

    def run(self) -> tuple[datetime, bool]:
        """The instant that it ran for, and whether everything succeeded."""
        runtime, started = self._runtime, time.monotonic()
        configuration, now = runtime.configuration, runtime.now()
        try:
            self._worker.prepare(configuration)
            outcome = self._worker.call("advance", now := runtime.now())
        except (UpmrdError, OSError) as error:
            self._worker.discard()
            outcome = _lost(error)
        if self._worker.stopped or configuration is not runtime.configuration:
            return now, False
        if not self.runs and not self._fallbacks.begun:
            bad_input = (one for one in outcome.failures.values() if isinstance(one, InputError))
            self.refusal = next(bad_input, None)
        if not self.refusal:
            self._log_troubles(outcome, runtime.health)
            runtime.note(lambda health: _noted(health, outcome, now, time.monotonic() - started))
            self._finish(outcome, now)
        self.runs += 1
        return now, not outcome.failures

    def _finish(self, outcome: Outcome, now: datetime) -> None:
        runtime = self._runtime
        problems = [str(error) for error in outcome.failures.values()]
        with suppress(InputError):  # A date out of range, which is among the failures.
            if runtime.slot_at(now) == runtime.slot_at(runtime.now()):
                reason = problems[0] if problems else "no decision was made"
                self._fallbacks.ensure(now, reason, worker_lost="worker" in outcome.failures)
        with suppress(StoreError):
            self._log_news(now)
            problems = readiness(runtime, now)[1]
        notify_status(f"As of {now.isoformat(timespec='seconds')}: {'; '.join(problems) or 'all is well'}")

    def _log_troubles(self, outcome: Outcome, before: DaemonHealth) -> None:
        """Only what has changed, so that a long outage does not fill the log."""
        for task, error in outcome.failures.items():
            if before.failing.get(task) != str(error):
                log.error("%s: %s", task, error)
        if before.failing and not outcome.failures:
            log.info("recovered: %s", ", ".join(before.failing))
        for warning in outcome.warnings:
            if warning not in before.warnings:
                log.warning("%s", warning)

    def _log_news(self, now: datetime) -> None:
        cycles, seconds = self._runtime.store().cycles, now.timestamp()
        if (card := cycles.card_at(seconds)) and cycles.has_plan_at(seconds) and self._is_new("plan", card):
            offer, saving = card.record, cycles.planned_saving_at(seconds)[0]
            log.info(
                "the cycle from %s is planned: policy %s%s%s",
                offer.cycle.start,
                offer.policy,
                "" if offer.reward_factor is None else f", reward factor {offer.reward_factor:.6g}",
                "" if saving is None else f", to save {saving:,.2f} {offer.currency}",
            )
        if (card := cycles.card_after(seconds)) and self._is_new("card", card):
            fate = "chosen, in shadow mode" if self._runtime.settings.daemon.shadow else "published"
            log.info("the rate card for the cycle from %s is %s", card.record.cycle.start, fate)
        if (decision := self._runtime.decision(now)) and self._is_new("decision", decision):
            orders = decision.machines, decision.ceiling_kw, decision.battery_kwh
            message = "slot %s: %s, %d machines, ceiling %.0f kW, battery %+.0f kWh"
            log.info(message, decision.start, decision.mode, *orders)

    def _is_new(self, subject: str, value: object) -> bool:
        is_new, self._logged[subject] = self._logged.get(subject) != value, value
        return is_new


def _lost(error: UpmrdError | OSError) -> Outcome:
    """Never an InputError, as the configuration was good when it was accepted."""
    plugin = error.plugin if isinstance(error, WorkerLostError) else None
    blamed = {plugin: SourceHealth(False, error=str(error))} if plugin else {}
    return Outcome({"worker": UpmrdError(str(error))}, blamed)


def _noted(health: DaemonHealth, outcome: Outcome, now: datetime, seconds: float) -> DaemonHealth:
    # A worker that ends an update has called every source that it needs. Blame from before it is out of date.
    kept = {
        label: source
        for label, source in health.sources.items()
        if outcome.failures or source.up or label in health.exporters
    }
    return replace(
        health,
        sources=kept | outcome.sources,
        failing={task: str(error) for task, error in outcome.failures.items()},
        warnings=outcome.warnings,
        failures={task: count + (task in outcome.failures) for task, count in health.failures.items()},
        succeeded_at=health.succeeded_at if outcome.failures else now.timestamp(),
        update_seconds=seconds,
    )
