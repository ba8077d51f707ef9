"""Markets whose downloads are known by their headings, and what those files leave unsaid."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field


@dataclass(frozen=True)
class Market:
    """`marks`, `nodes` and `values` are patterns for whole headings, in lower case and without punctuation.

    `caption` gives the currency and unit as a file would.
    """

    marks: tuple[str, ...] = ()
    nodes: str | None = None
    values: str | None = None
    caption: str = ""
    timezone: str | None = None
    date_order: str | None = None
    interval_ending: bool | None = None
    where: Mapping[str, str] = field(default_factory=dict)

    def options(self, header: Sequence[str]) -> dict[str, object]:
        return {
            "series_column": _heading(self.nodes, header),
            "value_column": _heading(self.values, header),
            "date_order": self.date_order,
            "interval_ending": self.interval_ending,
        }


MARKETS = {
    # MISO keeps Eastern Standard Time all year. Its other rows are the congestion and loss parts of LMP.
    "MISO": Market(
        ("node", "type", "value", "he1", "he24"),
        nodes="node",
        caption="USD/MWh",
        timezone="Etc/GMT+5",
        date_order="month_first",
        where={"Value": "LMP"},
    ),
    "NYISO": Market(
        ("timestamp", "name", "ptid", "lbmpmwhr"),
        nodes="name",
        values="lbmpmwhr",
        caption="USD/MWh",
        timezone="America/New_York",
        date_order="month_first",
    ),
    "PJM": Market(
        ("datetimebeginning(utc|ept)", "pnodename", "totallmp(da|rt)"),
        nodes="pnodename",
        values="totallmp(da|rt)",
        caption="USD/MWh",
        date_order="month_first",
    ),
    "ENTSO-E": Market(
        ("mtu.*", "dayaheadprice.*"), values="dayaheadprice.*", caption="/MWh", date_order="day_first"
    ),
    "CAISO": Market(
        ("intervalstarttimegmt", "node", "lmptype"),
        nodes="node",
        values="mw|value|prc",
        caption="USD/MWh",
        where={"LMP_TYPE": "LMP"},
    ),
    "ERCOT": Market(
        ("deliverydate", "hourending", "settlementpoint", "settlementpointprice"),
        nodes="settlementpoint",
        values="settlementpointprice",
        caption="USD/MWh",
        timezone="America/Chicago",
        date_order="month_first",
    ),
    # The market's clock is Australian Eastern Standard Time in every region.
    "AEMO": Market(
        ("region", "settlementdate", "rrp"),
        nodes="region",
        values="rrp",
        caption="AUD/MWh",
        timezone="Etc/GMT-10",
        interval_ending=True,
    ),
}


def recognise(header: Sequence[str]) -> Market:
    """The market whose headings these are, or one that settles nothing."""
    known = (market for market in MARKETS.values() if all(_heading(mark, header) for mark in market.marks))
    return next(known, Market())


def _heading(pattern: str | None, header: Sequence[str]) -> str | None:
    if pattern is None:
        return None
    return next((each for each in header if re.fullmatch(pattern, re.sub(r"[\W_]", "", each.lower()))), None)
