"""The record on disk, as Kubernetes forgets a Pod once it is deleted. Only one process writes it."""

import fcntl
import sqlite3
from collections.abc import Iterable, Iterator, Mapping
from contextlib import ExitStack, closing, contextmanager
from pathlib import Path

from msgspec import DecodeError, Struct, msgpack

from upmrd.plugin import SourceError
from upmrd_kubernetes.jobs import Ran
from upmrd_kubernetes.records import JobRecord, PodRecord

KEPT_SECONDS = 120 * 86_400
_TABLES = """
PRAGMA journal_mode = WAL;
PRAGMA synchronous = NORMAL;
CREATE TABLE IF NOT EXISTS records (uid TEXT PRIMARY KEY, body BLOB NOT NULL);
CREATE TABLE IF NOT EXISTS ended (uid TEXT PRIMARY KEY, ended_at REAL NOT NULL, body BLOB NOT NULL);
CREATE INDEX IF NOT EXISTS ended_by_time ON ended (ended_at);
CREATE TABLE IF NOT EXISTS notes (id INTEGER PRIMARY KEY, body BLOB NOT NULL);
"""
_records, _ran = msgpack.Decoder(JobRecord | PodRecord), msgpack.Decoder(Ran)


class Notes(Struct):
    """`began_at`, `heard_at` and `lost_at` are on the daemon's clock, and `saved_at` on the system's."""

    began_at: float
    heard_at: float = 0.0
    saved_at: float = 0.0
    """When it was last known to be up to date."""
    versions: dict[str, str] = {}
    lost_at: float = 0.0
    """When a running Pod was last found to have been deleted unseen."""
    missed_job: str = ""
    """The latest new Job to be held, if the webhook was not asked about it."""


class Ledger:
    def __init__(self, path: Path) -> None:
        self._path = path
        self._writer: sqlite3.Connection | None = None
        self._opened = ExitStack()

    def notes(self) -> Notes | None:
        with self._read("SELECT body FROM notes") as rows:
            return next((msgpack.decode(body, type=Notes) for (body,) in rows), None)

    def records(self) -> list[JobRecord | PodRecord]:
        with self._read("SELECT body FROM records") as rows:
            return [_records.decode(body) for (body,) in rows]

    def ended_since(self, instant: float) -> list[Ran]:
        with self._read("SELECT body FROM ended WHERE ended_at >= ? ORDER BY ended_at", instant) as rows:
            return [_ran.decode(body) for (body,) in rows]

    def take(self) -> None:
        """Makes this process its writer."""
        with self._faults(), ExitStack() as opened:
            self._path.parent.mkdir(parents=True, exist_ok=True)
            try:
                lock = opened.enter_context(self._path.with_suffix(".lock").open("w"))
                fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                raise SourceError(f"{self._path}: another daemon is recording in it; stop that one") from None
            # Readers must never find it without its tables.
            if not self._path.exists():
                with closing(sqlite3.connect(draft := self._path.with_suffix(".new"))) as new:
                    new.executescript(_TABLES)
                draft.replace(self._path)
            writer = opened.enter_context(closing(sqlite3.connect(self._path, check_same_thread=False)))
            writer.executescript(_TABLES)
            self._writer, self._opened = writer, opened.pop_all()

    def save(
        self, notes: Notes, records: Mapping[str, JobRecord | PodRecord | None], ended: Mapping[str, Ran]
    ) -> None:
        """All or nothing. None forgets a record."""
        with self._faults():
            assert self._writer
            with self._writer as writer:
                writer.execute("REPLACE INTO notes VALUES (1, ?)", [msgpack.encode(notes)])
                kept = [(uid, msgpack.encode(one)) for uid, one in records.items() if one]
                writer.executemany("REPLACE INTO records VALUES (?, ?)", kept)
                gone = [(uid,) for uid, one in records.items() if not one]
                writer.executemany("DELETE FROM records WHERE uid = ?", gone)
                rows = [(uid, one.spans[-1].end, msgpack.encode(one)) for uid, one in ended.items()]
                writer.executemany("REPLACE INTO ended VALUES (?, ?, ?)", rows)
                writer.execute("DELETE FROM ended WHERE ended_at < ?", [notes.heard_at - KEPT_SECONDS])

    def close(self) -> None:
        self._opened.close()

    @contextmanager
    def _read(self, statement: str, *values: float) -> Iterator[Iterable[tuple[bytes]]]:
        with self._faults():
            if not self._path.exists():
                yield ()
                return
            with closing(sqlite3.connect(self._path)) as reader:
                yield reader.execute(statement, values)

    @contextmanager
    def _faults(self) -> Iterator[None]:
        try:
            yield
        except (sqlite3.Error, OSError, DecodeError) as error:
            raise SourceError(
                f"{self._path}: {error}; check the volume's free space and owner. If the file is damaged, "
                "move it aside and restart upmrd: the books stay as they are, and the history starts again"
            ) from None
