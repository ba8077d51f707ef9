"""Running a plugin's code so that whatever it does becomes an error that names it."""

import queue
import sysconfig
import threading
import traceback
from collections.abc import Callable
from pathlib import Path
from typing import TypeVar

from upmrd.model.errors import InputError, SourceError, UpmrdError

Result = TypeVar("Result")

MAX_MESSAGE_CHARACTERS = 20_000
# Packages whose frames lie between the guard and a plugin's code.
_CALLERS = ("upmrd", "pluggy", "pydantic", "importlib", "importlib_metadata")


class Guard:
    """Calls plugins with a time limit.

    A thread cannot be stopped, so one that overruns is abandoned and `left_running` is set: the daemon then
    replaces the process. `announce` hears who is being called, so that a crash can be blamed as well.
    """

    def __init__(self, timeout_seconds: float, announce: Callable[[str | None], None] | None = None) -> None:
        self._timeout_seconds = timeout_seconds
        self._announce = announce or (lambda name: None)
        self.left_running = False

    def call(self, name: str, function: Callable[[], Result]) -> Result:
        outcome: queue.SimpleQueue[tuple[Result] | BaseException] = queue.SimpleQueue()

        def run() -> None:
            try:
                outcome.put((function(),))
            except BaseException as error:  # Even sys.exit() is the plugin's failure, not ours.
                outcome.put(error)

        self._announce(name)
        threading.Thread(target=run, name=f"plugin {name}", daemon=True).start()
        try:
            result = outcome.get(timeout=self._timeout_seconds)
        except queue.Empty:
            self.left_running = True
            raise SourceError(
                f"plugin {name}: no answer within {self._timeout_seconds:g} s (plugins.timeout_seconds)"
            ) from None
        finally:
            self._announce(None)
        if isinstance(result, BaseException):
            raise _named(name, result) from None
        return result[0]


def _named(name: str, error: BaseException) -> UpmrdError:
    try:
        message = str(error)
    except Exception:  # An exception's own __str__ is plugin code too.
        message = ""
    if len(message) > MAX_MESSAGE_CHARACTERS:
        message = f"{message[:MAX_MESSAGE_CHARACTERS]} [cut short]"
    if isinstance(error, UpmrdError):
        return (InputError if isinstance(error, InputError) else SourceError)(f"plugin {name}: {message}")
    return SourceError(f"plugin {name}: {type(error).__name__}{message and ': '}{message}{_place(error)}")


def _place(error: BaseException) -> str:
    """The last line of the plugin's own code that ran, whether it is a loose file or an installed package."""
    libraries = (sysconfig.get_path("stdlib"), sysconfig.get_path("purelib"))
    theirs = []
    for frame, line in traceback.walk_tb(error.__traceback__):
        package, file = str(frame.f_globals.get("__name__")).partition(".")[0], frame.f_code.co_filename
        if package not in _CALLERS and not file.startswith("<"):
            theirs.append((package, file, line))
    if not theirs:
        return ""
    own = [place for place in theirs if place[0] == theirs[0][0] or not place[1].startswith(libraries)]
    _, file, line = own[-1]
    return f" ({Path(file).name}, line {line})"
