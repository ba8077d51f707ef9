"""From a path to sheets: folders, archives, and telling formats apart by their first bytes."""

import io
import stat
import zipfile
import zlib
from collections.abc import Collection, Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path, PurePath
from typing import TypeVar

from upmrd.model.errors import InputError
from upmrd.plugin.base import Warn
from upmrd.plugin.tables.delimited import read_delimited
from upmrd.plugin.tables.green_button import is_green_button, read_green_button
from upmrd.plugin.tables.header import FindHead
from upmrd.plugin.tables.limits import MAX_FILE_BYTES, MAX_FILES, MAX_FOLDER_BYTES, MAX_WORKBOOK_BYTES
from upmrd.plugin.tables.options import Flow, TableOptions
from upmrd.plugin.tables.parquet import read_parquet
from upmrd.plugin.tables.sheet import Sheet
from upmrd.plugin.tables.text import GZIP_MARK, damaged, decode, gunzipped, read_bytes, too_large, unreadable
from upmrd.plugin.tables.workbook import TimesOf, Workbook

PathKind = TypeVar("PathKind", bound=PurePath)

SUFFIXES = (".csv", ".tsv", ".txt", ".gz", ".zip", ".xlsx", ".xlsm", ".parquet", ".xml")
_ZIP_MARK = b"PK\x03\x04"
_UNSUPPORTED = {
    b"\xd0\xcf\x11\xe0": "an old (.xls) or password-protected workbook",
    b"%PDF": "a PDF",
    b"BZh91AY": "packed with bzip2",
    b"\xfd7zXZ": "packed with xz",
    b"\x28\xb5\x2f\xfd": "packed with zstd",
}


@dataclass(frozen=True)
class FileVersion:
    """Differs whenever the file has been written or replaced."""

    path: Path
    size: int
    marks: tuple[int, ...]


def table_files(path: Path) -> tuple[FileVersion, ...]:
    """A file, or the tables in a folder in order of name."""
    try:
        paths = _tables(file for file in path.iterdir() if not file.is_dir()) if path.is_dir() else [path]
        if not 1 <= len(paths) <= MAX_FILES:
            raise InputError(
                f"{path}: holds {len(paths):,} files that end in {', '.join(SUFFIXES)}; "
                f"it needs 1 to {MAX_FILES:,}"
            )
        files = tuple(_version(file) for file in paths)
    except (OSError, ValueError) as error:
        raise unreadable(Path(getattr(error, "filename", None) or path), error) from None
    if len(files) > 1 and sum(file.size for file in files) > MAX_FOLDER_BYTES:
        raise too_large(path, MAX_FOLDER_BYTES)
    return files


@dataclass
class Reader:
    """Reads the files of one table, and keeps count of how much they unpack to."""

    find_head: FindHead
    warn: Warn
    options: TableOptions | None = None
    max_bytes: int = MAX_FILE_BYTES
    times_of: TimesOf | None = None
    flow: Flow = None
    unpacked_bytes: int = 0

    def sheets(self, path: Path) -> Iterator[Sheet]:
        """A file's table, or each of those in a workbook or a zip archive. An empty file has none."""
        for name, raw in self._contents(str(path), read_bytes(path, self.max_bytes)):
            self.unpacked_bytes += len(raw)
            if self.unpacked_bytes > MAX_FOLDER_BYTES:
                raise too_large(path.parent, MAX_FOLDER_BYTES, "unpacks to something")
            if raw:
                yield from self._sheets(name, raw)

    def _contents(self, name: str, raw: bytes) -> Iterator[tuple[str, bytes]]:
        try:
            if raw.startswith(GZIP_MARK):
                yield name, gunzipped(name, raw, self.max_bytes)
            elif raw.startswith(_ZIP_MARK) and not _is_workbook(name, raw):
                yield from self._unzipped(name, raw)
            else:
                yield name, raw
        except (OSError, EOFError, zlib.error, zipfile.BadZipFile, RuntimeError, ValueError):
            raise damaged(name) from None

    def _unzipped(self, name: str, raw: bytes) -> Iterator[tuple[str, bytes]]:
        with zipfile.ZipFile(io.BytesIO(raw)) as archive:
            inside = {PurePath(one.filename): one for one in archive.infolist() if not one.is_dir()}
            members = [inside[path] for path in _tables(inside) or _tables(inside, suffixes=None)]
            if not 1 <= len(members) <= MAX_FILES:
                raise InputError(f"{name}: is a zip file with {len(members):,} tables; save it as CSV")
            if sum(member.file_size for member in members) > self.max_bytes:
                raise too_large(name, self.max_bytes, "unpacks to something")
            for member in members:
                with archive.open(member) as file:
                    yield f"{name}/{member.filename}", file.read(member.file_size)

    def _sheets(self, name: str, raw: bytes) -> list[Sheet]:
        sheet, encoding = (self.options.sheet, self.options.encoding) if self.options else (None, None)
        if raw.startswith(b"PAR1"):
            return [read_parquet(name, raw, self.max_bytes)]
        if raw.startswith(_ZIP_MARK) and _is_workbook(name, raw):
            return Workbook(name, self.find_head, self.flow, self.warn).sheets(raw, sheet, self.times_of)
        if raw.startswith((_ZIP_MARK, GZIP_MARK)):
            raise InputError(f"{name}: is an archive inside an archive; unpack it")
        for mark, kind in _UNSUPPORTED.items():
            if raw.startswith(mark):
                raise InputError(f"{name}: is {kind}; save it as CSV, xlsx or Parquet")
        if encoding or not raw.isascii() or b"\0" in raw:
            fix = "save it as UTF-8" + ", or set `encoding`" * bool(self.options)
            raw = decode(raw, name, encoding, self.warn, fix).encode(errors="replace")
        if is_green_button(raw):
            return read_green_button(name, raw, self.flow, self.warn)
        return [read_delimited(name, raw, self.find_head, self.flow, self.warn)]


def _tables(paths: Iterable[PathKind], suffixes: Collection[str] | None = SUFFIXES) -> list[PathKind]:
    """In order of name. Not hidden files, Excel's lock files, notes, or XML that lies beside other tables."""
    kept = [path for path in sorted(paths) if not path.name.lower().startswith((".", "~$", "readme"))]
    kept = [path for path in kept if suffixes is None or path.suffix.lower() in suffixes]
    return [path for path in kept if path.suffix.lower() != ".xml"] or kept


def _version(path: Path) -> FileVersion:
    facts = path.stat()
    if not stat.S_ISREG(facts.st_mode):
        raise InputError(f"{path}: is a pipe or a device; save the table to a file")
    return FileVersion(path, facts.st_size, (facts.st_mtime_ns, facts.st_ctime_ns, facts.st_ino))


def _is_workbook(name: str, raw: bytes) -> bool:
    try:
        with zipfile.ZipFile(io.BytesIO(raw)) as archive:
            members = archive.infolist()
    except (zipfile.BadZipFile, OSError, ValueError, NotImplementedError):
        raise damaged(name) from None
    if not any(member.filename.startswith("xl/") for member in members):
        return False
    if sum(member.file_size for member in members) > MAX_WORKBOOK_BYTES:
        raise too_large(name, MAX_WORKBOOK_BYTES, "unpacks to something")
    return True
