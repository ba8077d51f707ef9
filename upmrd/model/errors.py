"""Failures that a user can act on. Each is shown as its message, with no traceback."""

from collections.abc import Sequence


class UpmrdError(Exception):
    """A failure whose message is fit to show."""

    exit_status = 1


class InputError(UpmrdError):
    """Bad configuration or data. The message names the file, the row or key, and the fix."""

    exit_status = 2


class MissingSeriesError(InputError):
    """A source has never heard of the series in `names`, though it may have the others."""

    def __init__(self, message: str, names: Sequence[str] = ()) -> None:
        super().__init__(message)
        self.names = tuple(names)


class SourceError(UpmrdError):
    """A plugin or the service behind it failed. Trying again later may work."""


class InfeasibleError(UpmrdError):
    """No schedule serves the load within the fleet and the grid connection."""

    exit_status = 3


class NotFoundError(InputError):
    """What was named does not exist. No message repeats the name, which may be a misplaced token."""


class ConflictError(InputError):
    """What was asked contradicts what is stored."""


class TooOftenError(InputError):
    """The same request will be taken after `wait_seconds`."""

    def __init__(self, message: str, wait_seconds: int) -> None:
        super().__init__(message)
        self.wait_seconds = wait_seconds
