"""`upmrd run` and `upmrd backup`."""

import sys
from contextlib import closing
from pathlib import Path
from typing import Annotated

import typer

from upmrd.cli.options import DEFAULT_CONFIG, Config, Json, read_config
from upmrd.cli.output import answer
from upmrd.model.errors import InputError

ClockFile = Annotated[
    Path | None,
    typer.Option(
        "--clock-file",
        metavar="FILE",
        envvar="UPMRD_CLOCK_FILE",
        help="For rehearsals and tests: take the time from the ISO 8601 instant in this file.",
    ),
]


def run(config: Config = DEFAULT_CONFIG, clock_file: ClockFile = None) -> None:
    """Run the daemon: plan each cycle, decide each slot, and serve the page, the API and metrics."""
    import queue
    import signal

    from upmrd.service.workers.process import WorkerProcess

    signals: queue.SimpleQueue[int] = queue.SimpleQueue()
    signal.signal(signal.SIGHUP, lambda number, frame: signals.put(number))
    for number in (signal.SIGTERM, signal.SIGINT):
        signal.signal(number, lambda number, frame: sys.exit(0))
    # Started first, so that both processes load their libraries at once.
    with closing(WorkerProcess(solves=True)) as child:
        from upmrd.service.daemon import run_daemon

        run_daemon(config, clock_file, child, signals)


def backup(
    file: Annotated[Path, typer.Argument(metavar="FILE", help="The copy. An earlier backup is replaced.")],
    config: Config = DEFAULT_CONFIG,
    as_json: Json = False,
) -> None:
    """Copy the daemon's state to one checked file, whether or not it is running."""
    from upmrd.store.database import FILE_NAME, Database

    state_dir = _state_dir(config)
    if not (state_dir / FILE_NAME).is_file():
        raise InputError(f"{state_dir} holds no state yet; start `upmrd run`, or check daemon.state_dir")
    if file.resolve().parent == state_dir.resolve() and file.resolve().name.startswith(FILE_NAME):
        raise InputError(f"{file} is kept for the state itself; name a file elsewhere")
    if not file.parent.is_dir():
        raise InputError(f"{file.parent} is not a folder; create it, or name a file elsewhere")
    if file.exists() and not _is_backup(file):
        raise InputError(f"{file} is not an earlier backup and is left as it is; name a new file")
    with closing(Database(state_dir, read_only=True)) as database:
        database.back_up(file)
    size = file.stat().st_size
    answer({"backup": str(file), "bytes": size}, as_json, f"Wrote {file}, {size:,} bytes.")


def _state_dir(config: Path) -> Path:
    """Only this key is checked, so that a half-edited configuration does not stop a backup."""
    from upmrd.config.faults import ConfigFaults
    from upmrd.config.file import table_in
    from upmrd.config.settings import DaemonSettings

    table, faults = table_in(read_config(config).tables, "daemon"), ConfigFaults(config)
    wanted = {key: table[key] for key in table.keys() & {"state_dir"}}
    return faults.require(faults.check(DaemonSettings, wanted, "daemon")).state_dir


def _is_backup(file: Path) -> bool:
    """By SQLite's header: upmrd's application id, and no write-ahead log, which a live state has."""
    from upmrd.store.schema import APPLICATION_ID

    if not file.is_file():
        return False
    with file.open("rb") as stream:
        header = stream.read(72)
    return not header or (header[68:] == APPLICATION_ID.to_bytes(4) and header[18] == 1)
