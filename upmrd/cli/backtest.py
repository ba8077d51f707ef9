"""`upmrd backtest`."""

from datetime import date
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from upmrd.cli.loading import loading
from upmrd.cli.options import DEFAULT_CONFIG, Caps, Config, Cycles, Json, Out, chosen_day, read_config
from upmrd.cli.output import answer, print_warnings
from upmrd.cli.progress import Progress, progress
from upmrd.model.errors import InputError

if TYPE_CHECKING:
    from upmrd.config.file import ConfigFile
    from upmrd.records.backtest import Backtest

First = Annotated[
    str, typer.Option("--at", metavar="DATE", help="A local date in the first cycle, as YYYY-MM-DD.")
]
Vary = Annotated[
    list[str] | None,
    typer.Option("--vary", metavar="KEY=a,b,c", help="Run once for each value. Repeat it for a grid."),
]
Processes = Annotated[
    int | None,
    typer.Option(min=1, metavar="N", help="With --vary: runs at once. One for each core if unset."),
]
Dask = Annotated[str | None, typer.Option(metavar="ADDRESS", help="With --vary: a Dask scheduler to run on.")]


def backtest(
    at: First,
    cycles: Cycles = 1,
    config: Config = DEFAULT_CONFIG,
    as_json: Json = False,
    out: Out = None,
    vary: Vary = None,
    processes: Processes = None,
    dask: Dask = None,
    cap: Caps = None,
) -> None:
    """Run the daemon's logic over history, seeing only the past, and report what it saved."""
    if not vary and (processes or dask):
        raise InputError("--processes and --dask share out the runs of --vary; add --vary KEY=a,b,c")
    with progress("Backtesting") as say:
        from upmrd.records.backtest import Sweep
        from upmrd.report.files import prepare_folder, write_json, write_text
        from upmrd.report.text import backtest_text, sweep_text

        configuration, day = read_config(config), chosen_day(at)
        if out:
            prepare_folder(out)
        result: Backtest | Sweep
        if vary:
            from upmrd.report.html import sweep_report
            from upmrd.simulation.sweep import sweep

            result = sweep(configuration, vary, day, cycles, cap or [], processes, dask, say)
            if out:
                write_text(out / "report.html", sweep_report(result))
        else:
            result = _run(configuration, day, cycles, cap or [], out, say)
        if out:
            write_json(out / "backtest.json", result)
    print_warnings(result.warnings)
    answer(result, as_json, sweep_text(result) if isinstance(result, Sweep) else backtest_text(result))


def _run(
    configuration: "ConfigFile", day: date, cycles: int, caps: list[str], out: Path | None, say: Progress
) -> "Backtest":
    with loading():
        import pandas as pd

        from upmrd.books.usage import BookedSlot
        from upmrd.model.offer import PAY_WHEN_HELD
        from upmrd.model.site import in_pool
        from upmrd.plugin_host.configure import configure
        from upmrd.report.files import recording, write_jobs, write_text
        from upmrd.simulation.backtest import backtest

    setup = configure(configuration)
    settings = setup.settings
    if out is None:
        return backtest(setup, day, cycles, caps, progress=say)
    from upmrd.report.html import backtest_report

    for pool in settings.pools if setup.sources.has_jobs else ():
        for name in ("jobs.csv", "pauses.csv"):
            _spare_the_log(pool.workload.options.get("path"), configuration.folder, out / name)
    names = [in_pool(pool.name, name) for pool in settings.pools for name in pool.roster.names]
    with recording(out, names, when_held=settings.pricing.policy == PAY_WHEN_HELD) as record:

        def on_booked(slot: BookedSlot) -> None:
            record(slot.row, slot.served_requests, slot.held_requests)

        result = backtest(setup, day, cycles, caps, on_booked, say, partial(write_jobs, out))
    write_text(out / "report.html", backtest_report(result, pd.read_csv(out / "schedule.csv")))
    return result


def _spare_the_log(path: object, folder: Path, written: Path) -> None:
    if isinstance(path, str) and (folder / Path(path).expanduser()).resolve() == written.resolve():
        raise InputError(f"--out: would write over the job log {written}; name another folder")
