"""Opening the state file safely, and writing to it atomically."""

import os
import sqlite3
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any

from upmrd.model.errors import UpmrdError
from upmrd.store.schema import APPLICATION_ID, MIGRATIONS

FILE_NAME = "upmrd.sqlite3"
_BUSY_SECONDS = 30


class StoreError(UpmrdError):
    """The state cannot be read or written."""


class Database:
    """One connection, for one thread at a time. Several processes may each hold one."""

    def __init__(self, state_dir: Path, *, durable: bool = True, read_only: bool = False) -> None:
        self.path = state_dir / FILE_NAME
        with self._explained():
            if not read_only:
                state_dir.mkdir(mode=0o700, parents=True, exist_ok=True)
            self._connection = sqlite3.connect(
                f"{self.path.absolute().as_uri()}?mode={'ro' if read_only else 'rwc'}",
                timeout=_BUSY_SECONDS,
                isolation_level=None,
                check_same_thread=False,
                uri=True,
            )
        try:
            if read_only:
                self._version()
                return
            self._migrate()
            self.execute("PRAGMA journal_mode = WAL")
            self.execute(f"PRAGMA synchronous = {'FULL' if durable else 'OFF'}")
        except BaseException:
            self.close()
            raise

    def close(self) -> None:
        self._connection.close()

    def execute(self, statement: str, *values: object) -> list[Any]:
        try:
            return self._connection.execute(statement, values).fetchall()
        except (sqlite3.DatabaseError, OSError):
            with self._explained():  # Only now, as it costs more than most statements.
                raise

    def execute_many(self, statement: str, rows: Sequence[Sequence[object]]) -> None:
        if rows:
            with self._explained(), self.transaction():
                self._connection.executemany(statement, rows)

    @contextmanager
    def transaction(self) -> Iterator[None]:
        """All or nothing. One inside another is part of the outer one."""
        if self._connection.in_transaction:
            yield
            return
        self.execute("BEGIN IMMEDIATE")
        try:
            yield
            self.execute("COMMIT")
        finally:
            self._connection.rollback()

    def entries_mark(self) -> tuple[int, ...]:
        """Changes whenever a person declares, pauses, resumes, or enters or cancels an event or alert."""
        (mark,) = self.execute(
            "SELECT count(*), count(cancelled_at), (SELECT id FROM declarations"
            " WHERE declared_by != 'configuration' ORDER BY id DESC LIMIT 1),"
            " (SELECT document != 'null' FROM notes WHERE subject = 'paused_at') FROM"
            " (SELECT cancelled_at FROM events UNION ALL SELECT cancelled_at FROM peak_alerts)"
        )
        return tuple(number or 0 for number in mark)

    @property
    def is_outdated(self) -> bool:
        """Whether opening it for writing would migrate it."""
        return 0 < self._version() < len(MIGRATIONS)

    def check(self) -> None:
        """Read the whole file, and raise if it is damaged."""
        with self._explained():
            _check(self._connection)

    def checkpoint(self) -> None:
        """Move the write-ahead log into the main file. It gives up soon if another process is in the way."""
        self.execute("PRAGMA busy_timeout = 500")
        try:
            self.execute("PRAGMA wal_checkpoint(TRUNCATE)")
        finally:
            self.execute(f"PRAGMA busy_timeout = {_BUSY_SECONDS * 1000}")

    def back_up(self, target: Path) -> None:
        """A checked copy of one moment, while others go on writing. It appears whole or not at all."""
        self.check()
        descriptor, name = tempfile.mkstemp(dir=target.parent, prefix=f".{target.name}.")
        try:
            with closing(sqlite3.connect(name)) as copy:
                self._connection.backup(copy)
                copy.execute("PRAGMA journal_mode = DELETE")
                _check(copy)
            os.fsync(descriptor)
            Path(name).replace(target)
        except sqlite3.Error as error:
            raise StoreError(f"{target}: {error}; check the disk's free space") from None
        finally:
            os.close(descriptor)
            Path(name).unlink(missing_ok=True)

    def _version(self) -> int:
        # One statement, so that another process's first migration is seen whole or not at all.
        ((application, version, tables),) = self.execute(
            "SELECT *, (SELECT count(*) FROM sqlite_master) FROM pragma_application_id, pragma_user_version"
        )
        if application != APPLICATION_ID and tables:
            raise StoreError(
                f"{self.path} is not upmrd's and is left as it is; choose another daemon.state_dir"
            )
        if version > len(MIGRATIONS):
            raise StoreError(
                f"{self.path} has format {version}, from a newer upmrd; this one reads up to "
                f"{len(MIGRATIONS)}. It is left as it is. Upgrade upmrd, or restore a backup made before the "
                "upgrade"
            )
        return int(version)

    def _migrate(self) -> None:
        if self._version() == len(MIGRATIONS):
            return
        with self.transaction(), self._explained():
            if 0 < (version := self._version()) < len(MIGRATIONS):
                self._keep_copy(version)
            for step in (one for migration in MIGRATIONS[version:] for one in migration):
                if isinstance(step, str):
                    self.execute(step)
                else:
                    step(self._connection)
            self.execute(f"PRAGMA application_id = {APPLICATION_ID}")
            self.execute(f"PRAGMA user_version = {len(MIGRATIONS)}")

    def _keep_copy(self, version: int) -> None:
        """The way back to the release that wrote it. The caller's transaction keeps other writers out."""
        copy = self.path.with_name(f"upmrd.format-{version}.sqlite3")
        for unfinished in self.path.parent.glob(f".{copy.name}.*"):
            unfinished.unlink()
        with closing(Database(self.path.parent, read_only=True)) as old:
            old.back_up(copy)

    @contextmanager
    def _explained(self) -> Iterator[None]:
        try:
            yield
        except (sqlite3.OperationalError, OSError) as error:
            raise StoreError(
                f"{self.path}: {error}; check the disk's free space and the folder's owner"
            ) from None
        except sqlite3.DatabaseError as error:
            if type(error) is not sqlite3.DatabaseError:
                raise
            raise StoreError(
                f"{self.path} is damaged ({error}) and is left as it is. Restore a copy made by "
                "`upmrd backup`, or move it away to start afresh, which forgets offers, declarations and "
                "statements"
            ) from None


def _check(connection: sqlite3.Connection) -> None:
    (verdict,) = connection.execute("PRAGMA quick_check(1)").fetchone()
    if verdict != "ok":
        raise sqlite3.DatabaseError(verdict.splitlines()[-1])
