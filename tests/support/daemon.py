"""A real daemon on a free loopback port, under an injected clock.

    with Daemon(tmp_path, at="2024-03-01T00:00Z") as daemon:  # has caught up with the clock
        daemon.move(hours=1)                                  # likewise
        daemon.get("/api/v1/plan").json()

It follows the daemon through systemd's notification socket, and sets its port through the environment.
"""

import os
import signal
import socket
import subprocess
import sys
import threading
from contextlib import closing, contextmanager
from datetime import UTC, datetime, timedelta
from pathlib import Path
from tempfile import TemporaryDirectory

import httpx

from tests.support.programs import free_port
from tests.support.site import SITE
from tests.support.waiting import WAIT_SECONDS, wait_until
from upmrd.store.store import Store


class Daemon:
    """`config` is written to FOLDER/config.toml, unless it is None. `at=None` means the system's clock.

    `environment` can override settings, as UPMRD_CYCLE__DAYS does. `notices` lists what systemd would hear.
    """

    def __init__(self, folder, config=SITE, at="2024-03-01T00:00Z", environment=None, state_dir=None):
        self.folder, self.process, self.notices = Path(folder), None, []
        self.folder.mkdir(parents=True, exist_ok=True)
        self.config, self.clock_file = self.folder / "config.toml", self.folder / "now"
        self.state_dir = state_dir or self.folder / "state"
        self.port = free_port()
        self.url = f"http://127.0.0.1:{self.port}"
        self.environment = {key: one for key, one in os.environ.items() if key != "UPMRD_CLOCK_FILE"} | {
            "UPMRD_DAEMON__LISTEN": f"127.0.0.1:{self.port}",
            "UPMRD_DAEMON__STATE_DIR": str(self.state_dir),
            **({"UPMRD_CLOCK_FILE": str(self.clock_file)} if at else {}),
            **(environment or {}),
        }
        if config is not None:
            self.config.write_text(config)
        self.now = None
        if at:
            self.set_clock(at)
        self._client = httpx.Client(base_url=self.url, timeout=WAIT_SECONDS, trust_env=False)
        self._sockets = TemporaryDirectory(prefix="upmrd-")  # A socket's path must be short.
        self._socket = socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM)
        self._socket.bind(f"{self._sockets.name}/notify")
        self._listener = threading.Thread(target=self._listen, daemon=True)
        self._listener.start()

    def __enter__(self):
        try:
            return self.start()
        except BaseException:
            self.close()
            raise

    def __exit__(self, *_):
        self.close()

    def close(self):
        self.kill()
        self._socket.sendto(b"", self._socket.getsockname())
        self._listener.join()
        self._socket.close()
        self._sockets.cleanup()
        self._client.close()

    def start(self, wait=True):
        """Wait until it serves and has run its job once, whether or not that succeeded."""
        heard = len(self.notices)
        with (self.folder / "daemon.log").open("a") as log:
            self.process = subprocess.Popen(
                [sys.executable, "-m", "upmrd", "run", "--config", self.config],
                env=self.environment | {"NOTIFY_SOCKET": self._socket.getsockname()},
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
            )
        if wait:
            self.wait_for_notice("READY=1", heard)
            self.wait_for_update(heard)
        return self

    def kill(self):
        """As by kill -9."""
        if self.process:
            self.process.kill()
            self.process.wait()

    def stop(self):
        """Send SIGTERM, and return the exit status."""
        self.process.terminate()
        return self.process.wait(WAIT_SECONDS)

    def restart(self, at=None):
        """Kill it, perhaps set the clock, and start it again."""
        self.kill()
        if at:
            self.set_clock(at)
        return self.start()

    def reload(self, config=None):
        """Send SIGHUP, and wait for the verdict and, if it is good, for the job."""
        heard, accepted = len(self.notices), self.log.count("configuration is reloaded")
        if config is not None:
            self.config.write_text(config)
        self.process.send_signal(signal.SIGHUP)
        ready = self.wait_for_notice("READY=1", heard)
        if self.log.count("configuration is reloaded") > accepted:
            self.wait_for_update(ready)

    def set_clock(self, at):
        """Without waiting."""
        self.now = (datetime.fromisoformat(at) if isinstance(at, str) else at).astimezone(UTC)
        draft = self.clock_file.with_suffix(".new")
        draft.write_text(self.now.isoformat())
        draft.replace(self.clock_file)

    def move(self, to=None, **step):
        """Set the clock, or move it by `hours=1` and the like, and wait for the job to run for that time."""
        heard, before = len(self.notices), self.now
        self.set_clock(to or before + timedelta(**step))
        if self.now != before:
            self.wait_for_update(heard)

    def wait_for_update(self, heard):
        """Wait for a run to end, after the first `heard` notices."""
        instant = self.now.isoformat(timespec="seconds") if self.now else ""
        self.wait_for_notice(f"STATUS=As of {instant}", heard)

    def wait_for_notice(self, beginning, heard=0):
        """Returns the count of notices up to and including it."""

        def found():
            assert self.process.poll() is None, (
                f"the daemon exited with {self.process.returncode}:\n{self.log}"
            )
            later = enumerate(self.notices[heard:], start=heard + 1)
            return next((count for count, notice in later if notice.startswith(beginning)), None)

        return wait_until(found, lambda: f"{beginning}:\n{self.log}")

    def get(self, path, **options):
        return self.request("GET", path, **options)

    def request(self, method, path, headers=None, **options):
        return self._client.request(
            method, path, headers={"Connection": "close"} | (headers or {}), **options
        )

    def command(self, *arguments):
        """Run `upmrd ARGUMENTS` on the daemon's configuration and clock."""
        return subprocess.run(
            [sys.executable, "-m", "upmrd", *map(str, arguments), "--config", self.config],
            env=self.environment,
            capture_output=True,
            text=True,
            timeout=WAIT_SECONDS,
        )

    @contextmanager
    def store(self):
        with closing(Store(self.state_dir)) as store:
            yield store

    @property
    def log(self):
        return (self.folder / "daemon.log").read_text()

    def children(self):
        """As psutil processes, oldest first."""
        import psutil

        return sorted(psutil.Process(self.process.pid).children(), key=lambda child: child.create_time())

    def _listen(self):
        while notice := self._socket.recv(4096):
            self.notices.append(notice.decode())
