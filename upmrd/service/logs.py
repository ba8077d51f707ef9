"""Log lines on standard error: text for a terminal or for journald, or JSON."""

import json
import logging
import os
import re
from datetime import UTC, datetime

_SYSLOG_PRIORITY = {"DEBUG": 7, "INFO": 6, "WARNING": 4, "ERROR": 3, "CRITICAL": 2}
_CONTROL = re.compile("[\x00-\x08\x0b-\x1f\x7f-\x9f]")

log = logging.getLogger("upmrd")


class LogFormatter(logging.Formatter):
    """journald keeps the time itself, and reads a line's priority from its prefix."""

    def __init__(self, form: str, journal: bool) -> None:
        super().__init__()
        self._form, self._journal = form, journal

    def format(self, record: logging.LogRecord) -> str:
        message, level = super().format(record), record.levelname.lower()
        time = datetime.fromtimestamp(record.created, UTC).isoformat(timespec="milliseconds")
        prefix = f"<{_SYSLOG_PRIORITY.get(record.levelname, 6)}>" if self._journal else ""
        if self._form == "json":
            return prefix + json.dumps({"time": time, "level": level, "message": message})
        # Later lines are indented, so that text from a file or a server cannot pass for an entry.
        text = _CONTROL.sub("?", message).replace("\n", f"\n{prefix}  ")
        return prefix + text if self._journal else f"{time} {level}: {text}"


def configure_logging(form: str) -> None:
    stream = os.fstat(2)
    handler = logging.StreamHandler()
    handler.setFormatter(
        LogFormatter(form, os.environ.get("JOURNAL_STREAM") == f"{stream.st_dev}:{stream.st_ino}")
    )
    logging.basicConfig(level=logging.WARNING, handlers=[handler], force=True)
    logging.captureWarnings(True)
    log.setLevel(logging.INFO)
    # It warns of each timer that finds its action still running, which is as intended.
    logging.getLogger("apscheduler").setLevel(logging.ERROR)
