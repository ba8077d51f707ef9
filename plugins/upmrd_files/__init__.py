"""The `files` exporter."""

import csv
import io
import json
import os
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any
from uuid import uuid4

from pydantic import Field

from upmrd.plugin import ConfigPath, Context, Event, Exporter, SourceError, hookimpl, spreadsheet_text

FILE_NAMES = {"plan": ("schedule.csv", "plan.json"), "decision": ("decision.csv", "decision.json")}


class Files(Exporter):
    """The latest plan and decision, and every statement, as CSV and JSON files."""

    name = "files"

    path: ConfigPath = Field(description="The folder to write in. It is created if need be.")

    def export(self, event: Event, context: Context) -> None:
        document = json.dumps(dict(event.data), indent=2, ensure_ascii=False, allow_nan=False) + "\n"
        rows_name, document_name = FILE_NAMES.get(event.kind, (f"{event.key}.csv", f"{event.key}.json"))
        folder = (
            self.path / "statements" / event.data["cycle_start"][:10]
            if event.kind == "statement"
            else self.path
        )
        tables = {rows_name: event.rows}
        if event.kind == "decision":
            tables["limits.csv"] = _limits(event) if event.rows else []
        texts = {name: _csv(rows) for name, rows in tables.items() if rows}
        try:
            for name in tables.keys() - texts.keys():  # An old table would not belong to the new document.
                (folder / name).unlink(missing_ok=True)
            _replace(folder, texts | {document_name: document})
        except OSError as error:
            raise SourceError(f"cannot write in {self.path}: {error.strerror}") from None


def _limits(event: Event) -> list[dict[str, Any]]:
    """Outside `pools`, a decision has only the first pool's tenants."""
    slot, pools = {key: event.data.get(key) for key in ("start", "end")}, event.data.get("pools")
    return [
        slot | {"tenant": name} | limit | ({"pool": pool} if pools else {})
        for pool, own in (pools or {"": event.data}).items()
        for name, limit in own.get("tenants", {}).items()
    ]


def _csv(rows: Sequence[Mapping[str, Any]]) -> str:
    columns = list(dict.fromkeys(column for row in rows for column in row))
    text = io.StringIO()
    writer = csv.writer(text)
    lines: list[Sequence[Any]] = [columns, *([row.get(column) for column in columns] for row in rows)]
    for cells in lines:
        writer.writerow(map(_inert, cells))
    return text.getvalue()


def _inert(cell: object) -> object:
    """Exact amounts come as text, and a negative one must stay a number."""
    return spreadsheet_text(cell) if isinstance(cell, str) and not re.fullmatch(r"-[0-9.]+", cell) else cell


def _replace(folder: Path, texts: Mapping[str, str]) -> None:
    """All are on disk before any is renamed, so a full disk leaves the old set whole."""
    folder.mkdir(parents=True, exist_ok=True)
    # Not tempfile, whose files only their owner can read.
    drafts = {name: folder / f".{name}.{uuid4().hex}.tmp" for name in texts}
    try:
        for name, draft in drafts.items():
            with draft.open("xb") as file:
                file.write(texts[name].encode())
                file.flush()
                os.fsync(file.fileno())
        for name, draft in drafts.items():
            draft.replace(folder / name)
    finally:
        for name in texts:
            for left_over in folder.glob(f".{name}.*.tmp"):  # Also those of a run that was killed.
                left_over.unlink(missing_ok=True)


@hookimpl
def upmrd_exporters() -> list[type[Exporter]]:
    return [Files]
