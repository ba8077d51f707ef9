"""What a daemon must have to itself: its state directory and its port."""

import errno
import fcntl
import os
import socket
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path

from upmrd.config.settings import DaemonSettings
from upmrd.model.errors import InputError, UpmrdError
from upmrd.store.database import FILE_NAME, Database


class DirectoryInUseError(UpmrdError):
    """A daemon holds the state directory."""


@contextmanager
def lock_state_dir(state_dir: Path) -> Iterator[None]:
    """Lock the directory and check its database. The kernel lets go however the process ends."""
    try:
        state_dir.mkdir(mode=0o700, parents=True, exist_ok=True)
        descriptor = os.open(state_dir, os.O_RDONLY | os.O_DIRECTORY)
    except OSError as error:
        raise InputError(
            f"daemon.state_dir: {state_dir} cannot be used: {error.strerror}; "
            "name a folder that upmrd may write to"
        ) from None
    try:
        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise DirectoryInUseError(
                f"another upmrd daemon is already using {state_dir}; "
                "stop it, or choose another daemon.state_dir"
            ) from None
        if (state_dir / FILE_NAME).exists():
            with closing(Database(state_dir, read_only=True)) as database:
                database.check()
        yield
    finally:
        os.close(descriptor)


def migrate_unless_in_use(state_dir: Path) -> None:
    """For commands. A running daemon of the release before would find its tables gone."""
    with closing(Database(state_dir, read_only=True)) as database:
        if not database.is_outdated:
            return
    try:
        with lock_state_dir(state_dir):
            Database(state_dir).close()
    except DirectoryInUseError:
        raise UpmrdError(
            f"{state_dir} is in use by a daemon of an earlier release; restart it to finish the upgrade"
        ) from None


def listen_on(daemon: DaemonSettings) -> socket.socket:
    try:
        family, kind, protocol, _, address = socket.getaddrinfo(*daemon.address, type=socket.SOCK_STREAM)[0]
        with socket.create_server(address, family=family) as made:
            # asyncio turns off Nagle's delay only on sockets that name TCP as their protocol.
            return socket.socket(family, kind, protocol, made.detach())
    except OSError as error:
        if error.errno == errno.EADDRINUSE:
            raise UpmrdError(
                f"daemon.listen: {daemon.listen} is already in use; stop what holds it, or change the port"
            ) from None
        raise InputError(
            f"daemon.listen: cannot listen on {daemon.listen}: {error.strerror}; "
            "give an address of this machine and a port above 1023"
        ) from None


def url_of(listener: socket.socket) -> str:
    host, port = listener.getsockname()[:2]
    host = {"0.0.0.0": "127.0.0.1", "::": "::1"}.get(host, host)
    return f"http://[{host}]:{port}" if ":" in host else f"http://{host}:{port}"
