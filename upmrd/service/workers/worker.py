"""Keeping one worker process running on the current configuration."""

import threading

from upmrd.service.runtime import Runtime
from upmrd.service.workers.process import WorkerLostError, WorkerProcess
from upmrd.service.workers.tasks import AcceptedConfig, Outcome


class Worker:
    """A configured child, started when it is needed and again whenever it is lost or must restart.

    One thread uses it; any may `interrupt` or `stop` it.
    """

    def __init__(self, runtime: Runtime, *, solves: bool, configured: WorkerProcess | None = None) -> None:
        self._runtime, self._solves = runtime, solves
        self._child, self._configuration = configured, runtime.configuration
        self._lock = threading.Lock()
        self.stopped = False

    def prepare(self, configuration: AcceptedConfig) -> None:
        """Raises UpmrdError if its plugins no longer load."""
        if self._child and self._child.alive and configuration is self._configuration:
            return
        self.discard()
        with self._lock:
            if self.stopped:
                raise WorkerLostError("the daemon is stopping")
            child = self._child = WorkerProcess(solves=self._solves)
        self._configuration = configuration
        child.call("adopt", configuration, self._runtime.clock.file is not None, **configuration.limits)

    def call(self, method: str, *arguments: object) -> Outcome:
        assert self._child is not None
        outcome: Outcome = self._child.call(method, *arguments, **self._configuration.limits)
        if outcome.must_restart:
            self.discard()
        return outcome

    def discard(self) -> None:
        with self._lock:
            if self._child:
                self._child.close()
            self._child = None

    def interrupt(self) -> None:
        with self._lock:
            if self._child:
                self._child.kill()

    def stop(self) -> None:
        self.stopped = True
        self.interrupt()
