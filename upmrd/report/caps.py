"""How power caps stand."""

from upmrd.model.times import seconds_of
from upmrd.records.entries import CapEventDetail
from upmrd.records.status import Status
from upmrd.report.parts import Row, Table, Tone, amount, moment


def events_table(status: Status, zone: str) -> Table:
    rows = []
    for one in sorted(status.events, key=lambda one: -seconds_of(one.start)):
        when = f"{moment(one.start, zone)} to {moment(one.end, zone)} (event {one.id})"
        tone: Tone = "bad" if one.met is False or one.at_risk else "good" if one.met else ""
        rows.append(Row([when, f"{amount(one.cap_kw)} kW", _standing(one)], tone))
    return Table(["When", "Cap", "Outcome"], rows, 3)


def _standing(event: CapEventDetail) -> str:
    peak, forecast = f"{amount(event.peak_kw)} kW", f"up to {amount(event.forecast_kw)} kW forecast"
    if event.met is not None:
        return f"met, with a peak of {peak}" if event.met else cap_outcome(event)
    if event.state == "ended":
        modelled = "" if event.peak_kw is None or not event.estimated else f"; an estimated peak of {peak}"
        return f"not known, for want of meter readings{modelled}"
    said: list[str] = ["at risk" if event.at_risk else event.state]
    said += [f"a peak of {peak} so far"] * (event.peak_kw is not None)
    return ", ".join([*said, "not in the forecast yet" if event.forecast_kw is None else forecast])


def cap_outcome(event: CapEventDetail) -> str:
    if event.met is False:
        return f"missed by {'an estimated ' * event.estimated}{event.missed_by_kw:,.1f} kW"
    if event.at_risk:
        return "at risk"
    return "met" if event.met else "not known" if event.state == "ended" else ""
