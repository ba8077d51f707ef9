"""The child's side of `WorkerProcess`: python -m upmrd.service.workers DESCRIPTOR PARENT solves|plugins."""

import ctypes
import gc
import os
import signal
import sys
import threading
import time
import traceback
from importlib import import_module
from multiprocessing.connection import Connection
from pathlib import Path

from upmrd.model.errors import UpmrdError

_PR_SET_PDEATHSIG = 1


def main(descriptor: int, parent: int, solves: bool) -> None:
    _die_with(parent)
    os.set_inheritable(descriptor, False)
    connection = Connection(descriptor)
    gc.disable()  # Imports make many objects and little garbage.
    from upmrd.service.workers.tasks import Tasks

    if solves:
        import_module("upmrd.engine.steps")  # Before any time limit starts to count.
    gc.freeze()
    gc.enable()
    tasks = Tasks(lambda plugin: connection.send(("calling", plugin)))
    connection.send(("started", None))
    while True:
        method, arguments = connection.recv()
        try:
            answer = "result", getattr(tasks, method)(*arguments)
        except UpmrdError as error:
            answer = "error", error
        except Exception as error:
            place = traceback.extract_tb(error.__traceback__)[-1]
            where = f"{Path(place.filename).name}, line {place.lineno}"
            answer = "bug", f"{type(error).__name__}: {error} ({where})"
        connection.send(answer)


def _die_with(parent: int) -> None:
    """The kernel's way works even while a plugin holds the interpreter's lock. Elsewhere a thread watches."""

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(0.5)
        os._exit(1)

    if sys.platform != "linux" or ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, signal.SIGKILL, 0, 0, 0):
        threading.Thread(target=watch, daemon=True).start()
    if os.getppid() != parent:
        os._exit(1)


if __name__ == "__main__":
    try:
        main(int(sys.argv[1]), int(sys.argv[2]), sys.argv[3] == "solves")
    except (EOFError, ConnectionError):
        os._exit(0)
