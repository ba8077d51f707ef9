"""`upmrd bill`: price a meter file, to hold the configuration against a real invoice."""

from pathlib import Path
from typing import Annotated

import typer

from upmrd.cli.options import (
    DEFAULT_CONFIG,
    At,
    Column,
    Config,
    Cycles,
    Json,
    MeterUnit,
    Read,
    chosen_cycle,
    read_config,
)
from upmrd.cli.output import answer, print_warnings
from upmrd.cli.progress import progress


def bill(
    meter_file: Annotated[
        Path, typer.Argument(metavar="METER_FILE", help="A table of times and metered energy.")
    ],
    config: Config = DEFAULT_CONFIG,
    at: At = None,
    cycles: Cycles = 1,
    column: Column = None,
    unit: MeterUnit = None,
    read: Read = None,
    as_json: Json = False,
) -> None:
    """Price a meter file line by line, as the utility would."""
    from datetime import UTC, datetime

    from upmrd.plugin.base import Context
    from upmrd.plugin_host.configure import configure_billing, user_cache_dir
    from upmrd.records.invoice import Invoice
    from upmrd.report.invoice import invoices_text
    from upmrd.sources.meter_bill import price_meter
    from upmrd.sources.meter_file import MeterFlags

    with progress("Pricing"):
        configuration = read_config(config)
        setup = configure_billing(configuration)
        calendar = setup.settings.cycle
        first = chosen_cycle(calendar, at)
        context = Context(datetime.now(UTC), user_cache_dir(), calendar.currency)
        meter = MeterFlags(column, unit, read).read(meter_file, calendar.timezone, context, configuration)
        priced = price_meter(meter, calendar, setup.sources, first.start, cycles, context)
    warnings = list(dict.fromkeys(context.warnings))
    print_warnings(warnings)
    invoices = [Invoice.of(*one) for one in priced]
    files = [f"meter {meter.describe()}", *setup.sources.files_read()]
    result = {"currency": calendar.currency, "cycles": invoices, "files": files, "warnings": warnings}
    answer(
        result,
        as_json,
        "\n".join([invoices_text(priced, calendar.currency), "", *(f"Read {one}" for one in files)]),
    )
