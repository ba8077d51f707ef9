"""Waiting for another thread or process."""

import time

WAIT_SECONDS = 120


def wait_until(condition, what="the condition", seconds=WAIT_SECONDS):
    """The condition's first true value. The limit only keeps a broken test from hanging."""
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        assert time.monotonic() < deadline, f"gave up waiting for {what() if callable(what) else what}"
        time.sleep(0.01)
    return value
