"""Ways to trouble a daemon, shared by its tests and the fault run."""

import resource
import shutil
from contextlib import contextmanager, suppress
from pathlib import Path

import psutil

from tests.support.site import configured

TOKEN = "an-operator-token-for-tests"
OPERATOR = {"Authorization": f"Bearer {TOKEN}"}


def moody_config(folder, plugin_seconds=60):
    """A configuration whose load obeys FOLDER/mood. See moody.py."""
    (folder / "plugins").mkdir(parents=True, exist_ok=True)
    shutil.copy(Path(__file__).with_name("moody.py"), folder / "plugins")
    return configured(
        workload={"source": "moody", "mood": "mood", "seed": 0},
        plugins={"folder": "plugins", "timeout_seconds": plugin_seconds},
        daemon={"operator_token": TOKEN},
    )


@contextmanager
def mood(folder, name, file="mood"):
    (folder / file).with_suffix(".begun").unlink(missing_ok=True)
    (folder / file).write_text(name)
    try:
        yield
    finally:
        (folder / file).unlink()


@contextmanager
def no_writes(daemon):
    """Every write to a file fails, for the daemon and its children. Unlike a full disk, it needs no mount."""

    def limit(size):
        for process in (psutil.Process(daemon.process.pid), *daemon.children()):
            with suppress(psutil.NoSuchProcess):
                process.rlimit(resource.RLIMIT_FSIZE, (size, resource.RLIM_INFINITY))

    limit(0)
    try:
        yield
    finally:
        limit(resource.RLIM_INFINITY)


def has_ended(process):
    """An orphan can stay a zombie for good where the first process reaps nothing, as in a container."""
    try:
        return process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True
