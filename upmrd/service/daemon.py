"""The daemon's main thread: start the parts, answer signals and systemd, and stop the parts."""

import queue
import signal
import socket
import threading
import time
from contextlib import ExitStack, closing, suppress
from dataclasses import replace
from importlib.metadata import version
from pathlib import Path

import uvicorn

from upmrd.model.errors import UpmrdError
from upmrd.service.api.app import create_app
from upmrd.service.clock import SteadyClock, share_clock
from upmrd.service.clock_watch import ClockWatch
from upmrd.service.configuration import load, load_again
from upmrd.service.exporters import ExportLoop
from upmrd.service.fallback import FallbackPublisher
from upmrd.service.locks import listen_on, lock_state_dir, url_of
from upmrd.service.logs import configure_logging, log
from upmrd.service.loops import DispatchLoop, Loop, SignalLoop
from upmrd.service.runtime import Runtime
from upmrd.service.status import warnings_of
from upmrd.service.systemd import notify, notify_reloading, notify_status, watchdog_seconds
from upmrd.service.timers import Timers
from upmrd.service.update import Updater
from upmrd.service.update_timer import UpdateTimer
from upmrd.service.workers.process import WorkerProcess
from upmrd.service.workers.worker import Worker
from upmrd.store.database import StoreError

# On a first start readiness waits for the first plan, so that bad input fails `systemctl start`.
FIRST_PLAN_SECONDS = 30
_TICK_SECONDS = 0.1


def run_daemon(
    config: Path, clock_file: Path | None, child: WorkerProcess, signals: "queue.SimpleQueue[int]"
) -> None:
    """Until SIGTERM or SIGINT comes through `signals`. `child` becomes the first worker."""
    clock = SteadyClock(clock_file)
    configuration = load(config, child, clock_file is not None)
    daemon = configuration.settings.daemon
    with ExitStack() as held:
        held.enter_context(lock_state_dir(daemon.state_dir))
        listener = held.enter_context(listen_on(daemon))
        runtime = Runtime(configuration, clock)
        held.callback(runtime.store().close)
        share_clock(clock, daemon.state_dir)
        configure_logging(daemon.log_format)
        Daemon(runtime, child, listener).run(signals)


class Daemon:
    def __init__(self, runtime: Runtime, child: WorkerProcess, listener: socket.socket) -> None:
        self._runtime, self._url = runtime, url_of(listener)
        self._worker = Worker(runtime, solves=True, configured=child)
        self._fallbacks = FallbackPublisher(runtime)
        self._updater = Updater(runtime, self._worker, self._fallbacks)
        self._timers = Timers()
        self._update_timer = UpdateTimer(runtime, self._timers, self._updater.run, self._fallbacks)
        self._watch = ClockWatch(runtime.clock, self._timers, self._update_timer)
        runtime.wake = self._update_timer.wake
        # No access log: an address can hold a secret, and scrapes would drown everything else.
        options = uvicorn.Config(
            create_app(runtime), log_config=None, access_log=False, server_header=False, ws="none"
        )
        self._server = uvicorn.Server(options)
        self._http = threading.Thread(target=self._server.run, args=([listener],), name="http", daemon=True)
        self._loops: list[ExportLoop | Loop] = []
        self._reloader: threading.Thread | None = None
        self._checker: WorkerProcess | None = None
        self._changing = threading.Lock()
        self._stopping = self._ready = self._reload_wanted = False

    def run(self, signals: "queue.SimpleQueue[int]") -> None:
        for number in (signal.SIGTERM, signal.SIGINT):
            signal.signal(number, lambda number, frame: signals.put(number))
        try:
            self._start()
            self._supervise(signals)
        finally:
            self._stop()

    def _start(self) -> None:
        runtime = self._runtime
        log.info("upmrd %s starts, with its state in %s", version("upmrd"), runtime.settings.daemon.state_dir)
        notify_status("Starting")
        self._http.start()
        self._update_timer.start()
        self._watch.start()
        self._begin_configuration()
        if runtime.settings.daemon.log_format == "json":
            log.info("serving %s/", self._url)
        else:
            print(f"Look at {self._url}/ (metrics: {self._url}/metrics). Ctrl-C stops upmrd.", flush=True)

    def _supervise(self, signals: "queue.SimpleQueue[int]") -> None:
        watchdog, started, pinged = watchdog_seconds(), time.monotonic(), 0.0
        while True:
            with suppress(queue.Empty):
                if signals.get(timeout=_TICK_SECONDS) != signal.SIGHUP:
                    return
                self._reload_wanted = True
            moment, has_updated = time.monotonic(), self._updater.runs > 0
            if self._updater.refusal:
                raise self._updater.refusal
            if not self._http.is_alive():
                raise UpmrdError("the HTTP server has stopped; see the log above")
            if not self._ready and self._server.started:
                self._ready = has_updated or moment - started > FIRST_PLAN_SECONDS or self._fallbacks.begun
                if self._ready:
                    notify("READY=1")
            if watchdog and moment - pinged > watchdog / 3 and not self._watch.stalled:
                pinged = moment
                notify("WATCHDOG=1")
            self._start_reload()

    def _start_reload(self) -> None:
        """A SIGHUP that comes during a reload gets another, as the file may have changed again."""
        if self._reload_wanted and self._ready and not (self._reloader and self._reloader.is_alive()):
            self._reload_wanted = False
            notify_reloading()
            self._reloader = threading.Thread(target=self._reload, name="reload", daemon=True)
            self._reloader.start()

    def _reload(self) -> None:
        runtime = self._runtime
        try:
            with closing(WorkerProcess(solves=False)) as self._checker:
                configuration = load_again(runtime, self._checker)
        except (UpmrdError, OSError) as error:
            if self._stopping:
                return
            problem = str(error)
            log.error("the new configuration is rejected, and the old one runs on: %s", problem)
            runtime.note(lambda health: replace(health, reload_error=problem))
            notify_status(f"The new configuration was rejected: {problem}")
        else:
            with self._changing:
                if self._stopping:
                    return
                for loop in self._loops:
                    loop.stop()
                runtime.adopt(configuration)
                # The update under way may be waiting for the very source that has just been corrected.
                self._worker.interrupt()
                configure_logging(configuration.settings.daemon.log_format)
                log.info("the configuration is reloaded")
                self._begin_configuration()
                runtime.wake()
        notify("READY=1")

    def _begin_configuration(self) -> None:
        for warning in warnings_of(self._runtime):
            log.warning("%s", warning)
        runtime, configuration = self._runtime, self._runtime.configuration
        self._loops = [ExportLoop(runtime, self._timers, label) for label in configuration.exporters]
        self._loops += [DispatchLoop(runtime, self._timers, pool) for pool in configuration.scheduled_pools]
        self._loops += [SignalLoop(runtime, self._timers, label) for label in configuration.signals]

    def _stop(self) -> None:
        """Children are killed outright: each write is one transaction, and the next start carries on."""
        notify("STOPPING=1")
        with self._changing:
            self._stopping = self._server.should_exit = True
        self._watch.stop()
        self._timers.stop()
        self._worker.stop()
        for loop in self._loops:
            loop.stop()
        if self._checker:
            self._checker.kill()
        self._runtime.end_preview()
        if self._http.is_alive():
            self._http.join(2)
        with suppress(StoreError):
            self._runtime.store().checkpoint()  # So that the one file holds everything.
        log.info("upmrd has stopped")
