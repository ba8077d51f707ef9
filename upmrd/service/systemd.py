"""systemd's notification protocol: datagrams to $NOTIFY_SOCKET. Without that variable it does nothing."""

import os
import socket
import time
from contextlib import suppress

_LONGEST_STATUS = 300


def notify(*assignments: str) -> None:
    if address := os.environ.get("NOTIFY_SOCKET"):
        with suppress(OSError), socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as channel:
            channel.settimeout(1)
            address = f"\0{address[1:]}" if address.startswith("@") else address
            channel.sendto("\n".join(assignments).encode(errors="replace"), address)


def notify_status(text: str) -> None:
    """On one line, or a plugin's message could pass for an assignment."""
    notify(f"STATUS={' '.join(text.split())[:_LONGEST_STATUS]}")


def notify_reloading() -> None:
    notify("RELOADING=1", f"MONOTONIC_USEC={time.monotonic_ns() // 1000}")


def watchdog_seconds() -> float | None:
    """How long systemd waits for a sign of life from this process, if it does."""
    microseconds, pid = os.environ.get("WATCHDOG_USEC", ""), os.environ.get("WATCHDOG_PID")
    if microseconds.isdecimal() and int(microseconds) and pid in (None, str(os.getpid())):
        return int(microseconds) / 1e6
    return None
