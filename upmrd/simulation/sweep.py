"""Backtests over a grid of settings, in local processes or on a Dask cluster."""

import os
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import BrokenExecutor, ProcessPoolExecutor, wait
from contextlib import contextmanager
from datetime import date
from importlib import import_module
from itertools import product
from math import prod
from multiprocessing import get_context
from typing import Any

from upmrd.config.file import ConfigFile
from upmrd.model.errors import InputError, SourceError, UpmrdError
from upmrd.plugin_host.configure import configure
from upmrd.records.backtest import Backtest, Sweep, SweepRun
from upmrd.simulation.backtest import backtest

MAX_RUNS = 1000
_CONNECT_SECONDS = 15
_REPORT_SECONDS = 0.5
# In a local worker, where each run says how far it has got. A run on Dask counts only once it has ended.
_SHARED: list[Any] = []


def sweep(
    configuration: ConfigFile,
    variations: Sequence[str],
    day: date,
    cycles: int,
    caps: Sequence[str],
    processes: int | None,
    dask_address: str | None,
    progress: Callable[[str, float], None],
) -> Sweep:
    """A backtest for each combination of the values in `variations`, each written KEY=a,b,c."""
    values = _values_by_key(variations)
    grid = [dict(zip(values, chosen, strict=True)) for chosen in product(*values.values())]
    # Every variant is checked before any runs, and its paths made absolute for workers elsewhere.
    variants = [_variant(configuration, settings) for settings in grid]
    runs: list[SweepRun] = []
    warnings: dict[str, None] = {}
    shares_done = get_context("spawn").RawArray("d", len(grid))
    with _executor(min(processes or os.cpu_count() or 1, len(grid)), dask_address, shares_done) as executor:
        futures = [
            executor.submit(_run, variant, day, cycles, caps, number)
            for number, variant in enumerate(variants)
        ]
        for settings, future in zip(grid, futures, strict=True):
            while wait([future], _REPORT_SECONDS).not_done:
                done = sum(one.done() or share for one, share in zip(futures, shares_done, strict=True))
                progress(f"run {len(runs) + 1} of {len(grid)}", done / len(grid))
            try:
                result: Backtest = future.result()
            except UpmrdError as error:
                runs.append(SweepRun(settings=settings, error=str(error), summary=None, cycles=[]))
                failure = error
                continue
            runs.append(SweepRun(settings=settings, error=None, summary=result.summary, cycles=result.cycles))
            warnings |= dict.fromkeys(result.warnings)
    if all(run.error for run in runs):
        raise failure
    return Sweep(
        currency=result.currency,
        inputs=result.inputs,
        notes=result.notes,
        vary=list(values),
        runs=runs,
        warnings=list(warnings),
    )


def _run(configuration: ConfigFile, day: date, cycles: int, caps: Sequence[str], number: int) -> Backtest:
    def report(detail: str, share_done: float) -> None:
        for shares_done in _SHARED:
            shares_done[number] = share_done

    return backtest(configure(configuration), day, cycles, caps, progress=report)


def _join_pool(shares_done: Any) -> None:
    _SHARED.append(shares_done)


def _values_by_key(variations: Sequence[str]) -> dict[str, list[str]]:
    values: dict[str, list[str]] = {}
    for variation in variations:
        key, _, listed = (part.strip() for part in variation.partition("="))
        if key in values or not key or not all(items := _split(listed)):
            raise InputError(
                f"--vary {variation}: give each key once, as in battery.capacity_kwh=0,5000,10000"
            )
        values[key] = items
    if (count := prod(map(len, values.values()))) > MAX_RUNS:
        raise InputError(f"--vary: that is {count:,} backtests; the limit is {MAX_RUNS:,}")
    return values


def _split(listed: str) -> list[str]:
    """At commas outside brackets, braces and quotes, so that a value can be a whole table."""
    items, depth, quote = [""], 0, ""
    for character in listed:
        if character in "\"'" and quote in ("", character):
            quote = "" if quote else character
        elif not quote:
            depth += (character in "[{") - (character in "]}")
        if character == "," and not depth and not quote:
            items.append("")
        else:
            items[-1] += character
    return [item.strip() for item in items]


def _variant(configuration: ConfigFile, settings: dict[str, str]) -> ConfigFile:
    try:
        for key, text in settings.items():
            configuration = configuration.with_value(key, text)
        configure(configuration)
    except InputError as error:
        raise InputError(
            f"--vary {' '.join(f'{key}={text}' for key, text in settings.items())}: {error}"
        ) from None
    return ConfigFile(configuration.path.absolute(), configuration.tables)


@contextmanager
def _executor(processes: int, dask_address: str | None, shares_done: Any) -> Iterator[Any]:
    if dask_address is None:
        pool = ProcessPoolExecutor(processes, get_context("spawn"), _join_pool, (shares_done,))
        try:
            yield pool
        except BrokenExecutor:
            raise UpmrdError("a backtest's process died, perhaps out of memory; lower --processes") from None
        finally:
            pool.shutdown(cancel_futures=True)
        return
    try:
        distributed = import_module("distributed")
    except ImportError:
        raise InputError("--dask: Dask is not installed; run `pip install 'upmrd[dask]'`") from None
    try:
        client = distributed.Client(dask_address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise SourceError(f"--dask: no scheduler answers at {dask_address}: {error}") from None
    with client:
        if not client.nthreads():
            raise SourceError(f"--dask: the cluster at {dask_address} has no workers; start some")
        try:
            yield client.get_executor(pure=False)
        except (distributed.KilledWorker, ImportError) as error:
            raise SourceError(
                f"--dask: {error}. Each worker needs this upmrd, and the files at the same paths"
            ) from None
