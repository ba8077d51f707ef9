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
_RESTORE = (
    f"Restore a copy made by `upmrd backup`, or move {FILE_NAME}* away to start afresh, which forgets "
    "offers, declarations, statements and tokens"
)


class StoreError(UpmrdError):
    """The state cannot be read or written."""


class Database:
    """One connection, for one thread at a time. Several processes may each hold one."""

    def __init__(self, state_dir: Path, *, durable: bool = True, read_only: bool = False) -> None:
        self.path = state_dir / FILE_NAME
        with self._explained():
            if not read_only:
                state_dir.mkdir(mode=0o700, parents=True, exist_ok=True)
                self._create_if_absent()
            # SQLite would take it for a new database, and delete the log beside it.
            if not self.path.stat().st_size:
                raise self._damaged("it is empty")
            self._connection = sqlite3.connect(
                f"{self.path.absolute().as_uri()}?mode={'ro' if read_only else 'rw'}",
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

    def value(self, statement: str, *values: object) -> Any | None:
        """The first column of the first row, if there is a row."""
        return next((row[0] for row in self.execute(statement, *values)), None)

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
        """Changes with each declaration, pause, answer, event or alert that is entered or taken back."""
        (mark,) = self.execute(
            "SELECT count(*), count(cancelled_at) + coalesce(sum(changes), 0), (SELECT id FROM declarations"
            " WHERE declared_by != 'configuration' ORDER BY id DESC LIMIT 1),"
            " (SELECT document != 'null' FROM notes WHERE subject = 'paused_at'),"
            " (SELECT CAST(document AS INTEGER) FROM notes WHERE subject = 'entries') FROM"
            " (SELECT cancelled_at, changes FROM events"
            " UNION ALL SELECT cancelled_at, changes FROM peak_alerts"
            " UNION ALL SELECT cancelled_at, changes FROM paid_events)"
        )
        return tuple(number or 0 for number in mark)

    @property
    def is_outdated(self) -> bool:
        """Whether opening it for writing would migrate it."""
        return self._version() < len(MIGRATIONS)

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
        # One statement, so that another process's migration is seen whole or not at all.
        ((application, version, tables),) = self.execute(
            "SELECT *, (SELECT count(*) FROM sqlite_master) FROM pragma_application_id, pragma_user_version"
        )
        if application != APPLICATION_ID and tables:
            raise StoreError(
                f"{self.path} is not upmrd's and is left as it is; choose another daemon.state_dir"
            )
        if not tables:
            raise self._damaged("it is empty")
        if version > len(MIGRATIONS):
            raise StoreError(
                f"{self.path} has format {version}, from a newer upmrd; this one reads up to "
                f"{len(MIGRATIONS)}. It is left as it is. Upgrade upmrd, or restore a backup made before the "
                "upgrade"
            )
        return int(version)

    def _create_if_absent(self) -> None:
        """It appears whole or not at all, so an empty file is always one that has lost its contents."""
        # In this order, as another process may be making both.
        has_log = (log := self.path.with_name(f"{FILE_NAME}-wal")).exists() and log.stat().st_size
        if self.path.exists():
            return
        if has_log:
            raise StoreError(f"{self.path} is missing, but {log.name} is there. {_RESTORE}")
        with tempfile.TemporaryDirectory(dir=self.path.parent, prefix=".new-") as folder:
            with closing(sqlite3.connect(draft := Path(folder, FILE_NAME), isolation_level=None)) as new:
                new.execute("BEGIN")
                _apply_migrations(new, 0)
                new.execute("COMMIT")
                new.execute("PRAGMA journal_mode = WAL")
            try:
                os.link(draft, self.path)
            except OSError:  # Another process came first, or the disk has no links.
                if not self.path.exists():
                    draft.rename(self.path)

    def _migrate(self) -> None:
        if not self.is_outdated:
            return
        with self.transaction(), self._explained():
            if (version := self._version()) < len(MIGRATIONS):
                self._keep_copy(version)
                _apply_migrations(self._connection, version)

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
            raise self._damaged(str(error)) from None

    def _damaged(self, how: str) -> StoreError:
        return StoreError(f"{self.path} is damaged ({how}) and is left as it is. {_RESTORE}")


class Table:
    """The statements on one subject. `Store` has one of each."""

    def __init__(self, database: Database) -> None:
        self._database = database


class PoolTable:
    """The same for the rows of one pool."""

    def __init__(self, database: Database, pool: str) -> None:
        self._database, self._pool = database, pool


def _apply_migrations(connection: sqlite3.Connection, version: int) -> None:
    for step in (one for migration in MIGRATIONS[version:] for one in migration):
        if isinstance(step, str):
            connection.execute(step)
        else:
            step(connection)
    connection.execute(f"PRAGMA application_id = {APPLICATION_ID}")
    connection.execute(f"PRAGMA user_version = {len(MIGRATIONS)}")


def _check(connection: sqlite3.Connection) -> None:
    (verdict,) = connection.execute("PRAGMA quick_check(1)").fetchone()
    if verdict != "ok":
        raise sqlite3.DatabaseError(verdict.splitlines()[-1])
