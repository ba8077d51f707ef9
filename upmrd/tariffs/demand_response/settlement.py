"""What each event earns on a history of the site's power. No I/O and no clock.

docs/demand-response.md gives the rules.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import timedelta

import numpy as np

from upmrd.model.arrays import Floats
from upmrd.model.demand_response import MAX_LOOKBACK_DAYS, DemandResponse, EventBaseline
from upmrd.model.slots import Slots
from upmrd.model.times import local_time, unix
from upmrd.records.demand_response import SettledEvent
from upmrd.store.entries import CalledEvent
from upmrd.tariffs.demand_response.called import Span, is_business_day, local

LOOKED_BACK = timedelta(days=MAX_LOOKBACK_DAYS + 2)
_FEWEST_DAYS = 5
Window = tuple[float, float]


@dataclass(frozen=True, eq=False)
class PowerHistory:
    """Steps of any length, in order, between `edges` in Unix seconds. NaN is unknown.

    `unmanaged_kw` is the books' baseline. `is_modelled` is 1 where there was no reading.
    """

    edges: Floats
    kw: Floats
    unmanaged_kw: Floats
    is_modelled: Floats

    def then(self, later: "PowerHistory") -> "PowerHistory":
        """With `later` in place of any part from its start on."""
        if not (len(self.kw) and len(later.kw)):
            return later if len(later.kw) else self
        stop = int(np.searchsorted(self.edges, later.edges[0]))

        def joined(earlier: Floats, rest: Floats) -> Floats:
            return np.concatenate([np.append(earlier, np.nan)[:stop], rest])

        figures = zip(*((one.kw, one.unmanaged_kw, one.is_modelled) for one in (self, later)), strict=True)
        return PowerHistory(joined(self.edges, later.edges), *(joined(*pair) for pair in figures))

    def mean(self, values: Floats, window: Window) -> float:
        """NaN unless all of the window is known."""
        start, stop = window
        if not (len(values) and self.edges[0] <= start < stop <= self.edges[-1]):
            return math.nan
        first, last = np.searchsorted(self.edges, start, "right") - 1, np.searchsorted(self.edges, stop)
        seconds = np.diff(np.clip(self.edges[first : last + 1], start, stop))
        return float(seconds @ values[first:last]) / (stop - start)


@dataclass(frozen=True)
class Deemed:
    """An event's baseline, and the `windows` of the history that it rests on."""

    days: list[str]
    unadjusted_kw: float
    adjustment: float | None
    kw: float
    windows: list[Window]
    remarks: list[str]


def deemed_baseline(
    contract: DemandResponse,
    span: Span,
    events: Sequence[CalledEvent],
    power: PowerHistory,
    kw: Floats,
    timezone: str,
) -> Deemed | None:
    """On the history's `kw`, or another of its series. None without a baseline, or any day to go by."""
    if (rule := contract.baseline) is None:
        return None
    start, seconds = local(span.start, timezone), span.stop - span.start
    is_business = is_business_day(start.date(), contract)
    highest, wanted = rule.business_days if is_business else rule.other_days
    event_days = {
        local(one, timezone).date()
        for event in events
        if span.start - 86_400 * (rule.lookback_days + 1) < event.stop and event.start < span.stop
        for one in (*range(event.start, event.stop, 3600), event.stop - 1)
    }
    usual, skipped = list[tuple[float, int]](), list[tuple[float, int]]()
    for back in range(1, rule.lookback_days + 1):
        first = unix(then := start - timedelta(back))
        means = [power.mean(kw, one) for one in _windows(rule, first, seconds)]
        is_like = is_business_day(then.date(), contract) == is_business and first + seconds <= span.start
        if is_like and not np.isnan(means).any():
            (skipped if then.date() in event_days else usual).append((means[0], first))
        if len(usual) == wanted:
            break
    fill = sorted(skipped, reverse=True)[: max(min(_FEWEST_DAYS, highest) - len(usual), 0)]
    if not (chosen := sorted([*usual, *fill], reverse=True)[:highest]):
        return None
    remarks = [f"only {len(usual)} of {wanted} like days with no event are known"] * (len(usual) < wanted)
    firsts = sorted(first for _, first in chosen)
    windows = [_windows(rule, first, seconds) for first in firsts]
    unadjusted_kw, *before_kw = np.mean([[power.mean(kw, one) for one in day] for day in windows], axis=0)
    own = _windows(rule, span.start, seconds)[1:]
    adjustment, baseline_kw = None, float(unadjusted_kw)
    if own and math.isnan(power.mean(kw, own[0])):
        remarks.append("the hours before it are not known, so there is no adjustment")
    elif own:
        adjustment, baseline_kw = _adjusted(rule, baseline_kw, float(before_kw[0]), power.mean(kw, own[0]))
    days = [local(first, timezone).date().isoformat() for first in firsts]
    used = [window for day in (*windows, own) for window in day]
    return Deemed(days, float(unadjusted_kw), adjustment, baseline_kw, used, remarks)


def _windows(rule: EventBaseline, start: float, seconds: float) -> list[Window]:
    """An event's own hours from that start, and then any for its adjustment."""
    return list(filter(None, [(start, start + seconds), rule.adjustment_window(start)]))


def _adjusted(rule: EventBaseline, baseline_kw: float, usual_kw: float, own_kw: float) -> tuple[float, float]:
    """The ratio or the kW added, and the baseline that results."""
    limit = rule.adjustment_limit
    if rule.adjustment == "ratio":
        ratio = min(max(own_kw / usual_kw if usual_kw > 0 else 1.0, 1 - limit), 1 + limit)
        return ratio, baseline_kw * ratio
    more_kw = min(max(own_kw - usual_kw, -limit * baseline_kw), limit * baseline_kw)
    return more_kw, baseline_kw + more_kw


def settle(
    terms: Sequence[tuple[DemandResponse, Span]],
    events: Sequence[CalledEvent],
    power: PowerHistory,
    cycle: Slots,
) -> list[SettledEvent]:
    """One contract's events in a cycle, each under its own terms, as far as the history reaches."""
    # An export is no further cut.
    power = replace(power, kw=np.maximum(power.kw, 0), unmanaged_kw=np.maximum(power.unmanaged_kw, 0))
    begun = [(contract, span) for contract, span in terms if len(power.kw) and span.start < power.edges[-1]]
    return [_settled(contract, span, len(begun), events, power, cycle) for contract, span in begun]


def _settled(
    contract: DemandResponse,
    whole: Span,
    count: int,
    events: Sequence[CalledEvent],
    power: PowerHistory,
    cycle: Slots,
) -> SettledEvent:
    zone, span = cycle.timezone, Span(whole.start, min(whole.stop, int(power.edges[-1])))
    window, hours = (span.start, span.stop), (span.stop - span.start) / 3600
    deemed, unmanaged = (
        deemed_baseline(contract, span, events, power, kw, zone) for kw in (power.kw, power.unmanaged_kw)
    )
    drawn_kw, unmanaged_kw = (power.mean(kw, window) for kw in (power.kw, power.unmanaged_kw))
    per_kw = contract.per_kwh * hours, contract.per_mean_cut_kw(cycle) / count
    is_known, remarks = not math.isnan(drawn_kw), list(deemed.remarks if deemed else ())

    def cut_kw(baseline: Deemed | None, mean_kw: float) -> float:
        return max(baseline.kw - mean_kw, 0.0) if baseline and is_known else 0.0

    def penalty(kw: Floats) -> float:
        if contract.firm_kw is None or not is_known:
            return 0.0
        return contract.penalty_per_kwh * hours * power.mean(np.maximum(kw - contract.firm_kw, 0), window)

    if not is_known:
        remarks.append("its power is not known, so it earns nothing")
    elif contract.baseline and not deemed:
        remarks.append("no like day is known, so it has no baseline and earns nothing")
    if not np.isin(window, power.edges).all():
        remarks.append("it starts or ends within a slot, whose mean power stands in")
    is_modelled = any(
        power.mean(power.is_modelled, one) > 0 for one in (window, *(deemed.windows if deemed else ()))
    )
    cut, inside = cut_kw(deemed, drawn_kw), (power.edges[1:] > span.start) & (power.edges[:-1] < span.stop)
    return SettledEvent(
        contract=contract.name,
        start=local_time(whole.start, zone),
        end=local_time(whole.stop, zone),
        complete=span == whole,
        baseline_days=deemed.days if deemed else [],
        unadjusted_baseline_kw=deemed.unadjusted_kw if deemed else None,
        adjustment_ratio=deemed.adjustment if deemed and _adjusts(contract, "ratio") else None,
        adjustment_kw=deemed.adjustment if deemed and _adjusts(contract, "difference") else None,
        baseline_kw=deemed.kw if deemed else None,
        power_kw=drawn_kw if is_known else None,
        peak_kw=float(power.kw[inside].max()) if is_known else None,
        cut_kw=cut,
        firm_kw=contract.firm_kw,
        energy_payment=per_kw[0] * cut,
        monthly_payment=per_kw[1] * cut,
        penalty=penalty(power.kw),
        payment=sum(per_kw) * cut - penalty(power.kw),
        unmanaged_payment=sum(per_kw) * cut_kw(unmanaged, unmanaged_kw) - penalty(power.unmanaged_kw),
        baseline_lost_kw=unmanaged.kw - deemed.kw if deemed and unmanaged else 0.0,
        baseline_cost=sum(per_kw) * (cut_kw(unmanaged, drawn_kw) - cut),
        estimated=is_modelled or bool(remarks),
        remarks=[*remarks, *["some of the power that it rests on is modelled, not metered"] * is_modelled],
    )


def _adjusts(contract: DemandResponse, by: str) -> bool:
    return contract.baseline is not None and contract.baseline.adjustment == by
