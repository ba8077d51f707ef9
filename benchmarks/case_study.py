"""Reproduce the paper's case study on the public Snowflake trace, through `upmrd compare`.

    python -m benchmarks.case_study TRACE --prices FILE --out DIR [--backtest]

Prints the tables and writes DIR/case-study.html. A folder in DIR keeps each run's configuration and output.
"""

import argparse
import sys
from collections.abc import Sequence
from datetime import date
from pathlib import Path

import pandas as pd
from pydantic import ValidationError

from benchmarks import case_study_inputs as inputs
from benchmarks.case_study_page import page
from benchmarks.case_study_tables import BOUNDARIES, Study, assumptions, sections
from benchmarks.process import measure, print_header, print_row
from upmrd.plugin import InputError
from upmrd.records.backtest import Backtest
from upmrd.records.plan import Comparison
from upmrd_prices import Prices


def run(command: str, configuration: str, folder: Path) -> object:
    print(f"upmrd {command}: {folder.name}", file=sys.stderr, flush=True)
    folder.mkdir(exist_ok=True)
    config = folder / "config.toml"
    config.write_text(configuration, encoding="utf-8")
    options = ("--config", config, "--at", inputs.FIRST_DAY, "--json", "--out", folder)
    return measure("upmrd", command, *options).document


def study_of(trace: Path, tariff: inputs.Tariff, out: Path) -> Study:
    def compare(name: str, boundary: str, battery: bool) -> Comparison:
        configuration = inputs.configuration(trace, tariff, inputs.HINDSIGHT, boundary, battery=battery)
        comparison = Comparison.model_validate(run("compare", configuration, out / name))
        for case in comparison.cases.values():
            if case.infeasible:
                raise InputError(f"{trace} does not fit the study's site: {case.infeasible}")
        return comparison

    stem = tariff.title.lower().replace(" ", "-")
    with_battery = compare(stem, "free", battery=True)
    by_boundary = {rule: compare(f"{stem}-{rule}", rule, battery=False) for rule in BOUNDARIES}
    schedules = {name: pd.read_csv(out / stem / f"schedule-{name}.csv") for name in with_battery.cases}
    return Study(tariff, with_battery, by_boundary, schedules)


def backtests_of(trace: Path, out: Path) -> dict[str, Backtest]:
    def backtested(policy: str) -> Backtest:
        configuration = inputs.configuration(trace, inputs.PEAK, inputs.REPLAY, "carry", policy)
        return Backtest.model_validate(run("backtest", configuration, out / f"backtest-{policy}"))

    return {policy: backtested(policy) for policy in ("log", "menu")}


def parse(arguments: Sequence[str] | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        prog="python -m benchmarks.case_study",
        description=__doc__,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    add = parser.add_argument
    add("trace", metavar="TRACE", type=Path, help="Snowflake's hourly_normalized.csv.gz, as published")
    add("--prices", metavar="FILE", type=Path, required=True, help="30 days of hourly prices in USD")
    add("--out", metavar="DIR", type=Path, required=True, help="where to write the page and the runs")
    add("--backtest", action="store_true", help="also backtest the month on forecasts, under peak pricing")
    add(
        "--prices-from",
        metavar="DATE",
        type=date.fromisoformat,
        default=date(2014, 1, 1),
        help="the first day of prices to use (default: %(default)s, as in the paper)",
    )
    add("--prices-timezone", metavar="ZONE", default="EST", help="their clock (default: %(default)s)")
    add("--prices-unit", metavar="UNIT", default="per_mwh", help="their unit (default: %(default)s)")
    add("--prices-node", metavar="NODE", help="the node, where the file has several")
    return parser.parse_args(arguments)


def main(arguments: Sequence[str] | None = None) -> None:
    given = parse(arguments)
    # upmrd runs in another working directory.
    trace, prices, out = given.trace.resolve(), given.prices.resolve(), given.out.resolve()
    try:
        source = Prices(
            path=prices, timezone=given.prices_timezone, unit=given.prices_unit, node=given.prices_node
        )
        out.mkdir(parents=True, exist_ok=True)
        hourly = inputs.hourly_tariff(source, given.prices_from, out / "redated-prices.csv")
        studies = [study_of(trace, tariff, out) for tariff in (inputs.PEAK, hourly)]
    except ValidationError as error:
        sys.exit("\n".join(f"--prices-{one['loc'][0]}: {one['msg']}" for one in error.errors()))
    except (InputError, OSError) as error:
        sys.exit(str(error))
    backtests = backtests_of(trace, out) if given.backtest else {}

    parts, assumed = sections(studies, backtests), assumptions(trace, studies, backtests)
    for part in parts:
        print(f"## {part.title}\n\n{part.caption}\n")
        print_header(*part.table.headings)
        for row in part.table.rows:
            print_row(*row.cells)
        print()
    print("## What is assumed\n", *(f"- {line}" for line in assumed), sep="\n")
    (out / "case-study.html").write_text(page(studies, parts, assumed), encoding="utf-8")
    print(f"\nCharts: {out / 'case-study.html'}")


if __name__ == "__main__":
    main()
