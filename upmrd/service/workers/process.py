"""A child process that runs plugins and solves for the daemon, under a hard time limit.

It imports nothing heavy, so that a child can be started before the parent has loaded its own libraries.
"""

import os
import signal
import subprocess
import sys
import threading
from contextlib import suppress
from multiprocessing import Pipe
from typing import Any

from upmrd.model.errors import UpmrdError

# A child enforces both limits itself where it can, with a better message, so it is given time to.
GRACE_SECONDS = 3.0
_START_SECONDS = 120.0


class WorkerLostError(UpmrdError):
    """The child crashed or overran, and is gone. `plugin` is the one that it was calling, if any."""

    def __init__(self, message: str, plugin: str | None = None) -> None:
        super().__init__(f"plugin {plugin}: {message}" if plugin else message)
        self.plugin = plugin


class WorkerProcess:
    """One thread calls it, and any may `kill` it. On Linux it dies with the thread that made it."""

    def __init__(self, *, solves: bool) -> None:
        self._connection, theirs = Pipe()
        self._started = False
        self._reaping = threading.Lock()
        arguments = [str(theirs.fileno()), str(os.getpid()), "solves" if solves else "plugins"]
        with theirs:
            # In a session of its own it is spared Ctrl-C, and what a plugin starts can be ended with it.
            self._process = subprocess.Popen(
                [sys.executable, "-P", "-m", "upmrd.service.workers", *arguments],
                stdin=subprocess.DEVNULL,
                stdout=2,
                pass_fds=[theirs.fileno()],
                start_new_session=True,
                env={name: value for name, value in os.environ.items() if name != "NOTIFY_SOCKET"},
            )

    @property
    def alive(self) -> bool:
        """For the calling thread, between calls: an idle child says nothing until it closes its end."""
        return self._process.returncode is None and not (self._started and self._connection.poll())

    def call(self, method: str, *arguments: object, plugin_seconds: float, solve_seconds: float) -> Any:
        """Call a method of `Tasks`. The limits are for each plugin call, and the time between two."""
        plugin = None
        try:
            if not self._started:
                self._receive(_START_SECONDS, "the worker did not start in time", None)
                self._started = True
            self._connection.send((method, arguments))
            while True:
                key, seconds = ("plugins", plugin_seconds) if plugin else ("solver", solve_seconds)
                late = "no answer" if plugin else "the solve did not end"
                overrun = f"{late} within {seconds:g} s ({key}.timeout_seconds), so its process was replaced"
                kind, value = self._receive(seconds + GRACE_SECONDS, overrun, plugin)
                if kind != "calling":
                    break
                plugin = value
        except (EOFError, OSError):
            with suppress(subprocess.TimeoutExpired):
                self._process.wait(0.5)
            self.kill()
            whose = "its" if plugin else "the worker"
            raise WorkerLostError(f"{whose} process {_ending(self._process.returncode)}", plugin) from None
        if kind == "bug":
            self.kill()
            raise WorkerLostError(f"the worker failed, which is a fault in upmrd: {value}")
        if kind == "error":
            raise value
        return value

    def kill(self) -> None:
        with self._reaping:
            if self._process.returncode is None:
                with suppress(ProcessLookupError, PermissionError):
                    os.killpg(self._process.pid, signal.SIGKILL)
                self._process.wait()

    def close(self) -> None:
        self.kill()
        self._connection.close()

    def _receive(self, seconds: float, overrun: str, plugin: str | None) -> Any:
        if not self._connection.poll(seconds):
            self.kill()
            raise WorkerLostError(overrun, plugin)
        return self._connection.recv()


def _ending(status: int | None) -> str:
    if status is None or status >= 0:
        return f"exited with status {status}"
    hint = ", perhaps for want of memory" if -status == signal.SIGKILL else ""
    return f"was ended by signal {-status} ({signal.strsignal(-status)}){hint}"
