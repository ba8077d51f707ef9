"""Coincident peaks in words and tables."""

from upmrd.records.backtest import Backtest
from upmrd.records.books import BooksSummary
from upmrd.records.entries import PeakAlert
from upmrd.records.peaks import LikelyPeak
from upmrd.records.status import Status
from upmrd.report.parts import Row, Table, amount, counted, moment, percent, rate


def charge_sentences(books: BooksSummary) -> list[str]:
    return [
        f"{line.name} comes to {amount(line.amount)} for {amount(line.quantity)} kW: {line.remark}."
        for line in books.coincident
    ]


def likely_notices(status: Status, zone: str) -> list[str]:
    return [
        f"A coincident peak may fall between {moment(one.start, zone)} and {moment(one.end, zone)}: "
        f"a forecast chance of {percent(one.chance)} ({one.charge})."
        for one in status.likely_peaks
        if one.is_likely
    ]


def ahead_table(status: Status, zone: str) -> Table:
    def row(origin: str, peak: LikelyPeak | PeakAlert, cost: str) -> Row:
        return Row([origin, moment(peak.start, zone), moment(peak.end, zone), percent(peak.chance), cost])

    forecasts = [row(one.charge, one, rate(one.cost_per_kw)) for one in status.likely_peaks]
    alerts = [row(f"Alert {one.id}", one, "") for one in status.peak_alerts]
    headings = ["Forecast or alert", "From", "Until", "Chance", f"{status.currency} a kW"]
    return Table(headings, forecasts + alerts, 3)


def caught_table(backtest: Backtest) -> Table | None:
    rows = []
    for books in backtest.cycles:
        for peak in books.grid_peaks:
            words = moment(peak.start, books.cycle.timezone), "caught" if peak.caught else "MISSED"
            figures = amount(peak.baseline_power_kw), amount(peak.power_kw), percent(peak.share_of_work_run)
            rows.append(Row([*words, *figures], "" if peak.caught else "bad"))
    headings = ["Coincident peak", "", "Baseline (kW)", "Drawn (kW)", "Work run"]
    return Table(headings, rows, 2) if rows else None


def caught_sentences(backtest: Backtest) -> list[str]:
    summary, lines = backtest.summary, [line for books in backtest.cycles for line in books.coincident]
    if not lines:
        return []
    said = [
        f"Caught {summary.peaks_caught:,} of {counted(summary.grid_peaks, 'coincident peak')}, with power "
        f"kept down for {amount(summary.hours_held)} hours. The saving includes "
        f"{amount(summary.coincident_saving)} {backtest.currency} off the next year's invoices."
    ]
    if any(line.provisional for line in lines):
        said.append(
            "The grid's load does not cover the whole month or season, so those peaks are PROVISIONAL."
        )
    return said
