"""Plotly figures as plain data, since importing Plotly's Python package would double a plan's time.

static/charts.js draws them. It replaces "@name" with a column of the timeline, so that a column is sent once,
and "--name" with that colour of the style sheet.
"""

import html
import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

from upmrd.model.plan import CurvePoint
from upmrd.records.backtest import Sweep
from upmrd.records.books import BooksSummary
from upmrd.records.plan import PlanSummary
from upmrd.report.cycles import yardstick
from upmrd.report.offers import paid_for
from upmrd.report.parts import first_day, tone_of

_MOST_TICKS = 12

Plotly = dict[str, object]
"""A trace or a layout. Its keys are those of Plotly's own schema."""


@dataclass(frozen=True)
class Chart:
    name: str
    title: str
    caption: str
    traces: list[Plotly]
    layout: Plotly = field(default_factory=dict)


def offer_chart(plan: PlanSummary) -> Chart | None:
    """Profit against the reward factor, or else the menu, if it has several deadlines."""
    offer, curve = plan.offer, plan.search.curve
    if len(curve) > 1:
        return _profit_chart(plan)
    if not offer.card.pays or sum(item.deadline_hours > 0 for item in offer.items) < 2:
        return None
    card: Plotly = {
        "name": "Reward",
        "x": [item.deadline_hours for item in offer.items],
        "y": [item.reward_per_unit for item in offer.items],
        "mode": "lines+markers",
        "line": {"color": "--plan", "shape": "hv" if offer.reward_factor is None else "linear"},
    }
    layout: Plotly = {"xaxis": {"title": {"text": "Deadline, hours"}}}
    return Chart("card", "Rate card", f"{plan.currency} for each {paid_for(offer)}.", [card], layout)


def savings_chart(cycles: Sequence[BooksSummary], currency: str) -> Chart:
    labels = [first_day(books.cycle) for books in cycles]
    name, marks = yardstick(cycles)
    traces, layout = _bars(labels, [one.saving for one in cycles], marks, name)
    return Chart("savings", "Saving in each cycle", f"{currency}, after rewards and wear.", traces, layout)


def sweep_chart(sweep: Sweep) -> Chart | None:
    runs = sweep.runs
    summaries = [run.summary for run in runs]
    if not any(summaries):
        return None
    labels, axis = [", ".join(run.settings.values()) for run in runs], ", ".join(sweep.vary)
    if len(runs) > _MOST_TICKS or max(map(len, labels)) > 16:
        labels, axis = [str(number) for number in range(1, len(runs) + 1)], "Run"
    savings = [one.saving if one else None for one in summaries]
    hindsight = [one.hindsight_saving if one else None for one in summaries]
    traces, layout = _bars(labels, savings, hindsight, "Hindsight", title={"text": _plain(axis)})
    return Chart("sweep", "Saving in each run", f"{sweep.currency}, over all cycles.", traces, layout)


def _profit_chart(plan: PlanSummary) -> Chart:
    """All of it is on the forecast of the day when the offer was chosen, which may not be the plan's."""
    whole, baseline, subject = plan.search.curve, plan.search.baseline_profit, "profit"
    if plan.totals.profit is None:
        zero = whole[0].profit if baseline is None else baseline
        whole = tuple(replace(point, profit=point.profit - zero) for point in whole)
        baseline, subject = None if baseline is None else 0.0, "saving"
    # Profit falls so far at high factors that the part which matters would be flat beside them.
    reach = 2 * max(point.reward_factor for point in whole if point.solved or point is whole[1])
    best = max((point.profit for point in whole if point.solved), default=math.inf)
    reach = max([reach, *(point.reward_factor for point in whole if point.profit > best)])
    curve = [point for point in whole if point.reward_factor <= reach]

    def trace(name: str, points: list[CurvePoint], marker: Plotly) -> Plotly:
        x, y = [point.reward_factor for point in points], [point.profit for point in points]
        return {"name": name, "x": x, "y": y, "mode": "markers", "marker": marker}

    offered = [point for point in curve if point.reward_factor == plan.offer.reward_factor]
    bounds = [point for point in curve if not point.solved]
    ring: Plotly = {"color": "--good", "symbol": "circle-open", "size": 16, "line": {"width": 2}}
    traces = [
        trace("Upper bound", bounds, {"color": "--nothing", "symbol": "triangle-down", "size": 6}),
        trace("Solved", [point for point in curve if point.solved], {"color": "--plan", "size": 8}),
        trace("Chosen", offered, ring),
    ]
    if baseline is not None:
        ends = [curve[0].reward_factor, curve[-1].reward_factor]
        line = {"color": "--nothing", "dash": "dot", "width": 1.5}
        traces.append({"name": "Baseline", "x": ends, "y": [baseline] * 2, "mode": "lines", "line": line})
    layout: Plotly = {
        "xaxis": {"title": {"text": "Reward factor"}},
        "yaxis": {"rangemode": "normal", "hoverformat": ",.0f"},
        "hovermode": "closest",
    }
    basis = ", as a mean over past periods" if plan.expected_saving else ""
    caption = f"{plan.currency}{basis}. Solved points are exact; the others are proven upper bounds."
    if len(curve) < len(whole):
        caption += " Higher factors, whose bounds ruled them out, are not shown."
    return Chart("profit", f"{subject.capitalize()} against the reward factor", caption, traces, layout)


def _bars(
    labels: list[str], savings: list[float | None], marks: list[float | None], name: str, **x_axis: object
) -> tuple[list[Plotly], Plotly]:
    places, labels = list(range(len(labels))), [_plain(label) for label in labels]
    common: Plotly = {"x": places, "customdata": labels, "hovertemplate": "%{customdata}: %{y:,.0f}"}
    traces: list[Plotly] = []
    for title, colour, lost in (("Saving", "--plan", False), ("Loss", "--bad", True)):
        heights = [saving if (tone_of(saving) == "bad") == lost else None for saving in savings]
        if any(height is not None for height in heights):
            # Without an outline, a small loss beside large savings has no height to show.
            paint = {"color": colour, "line": {"color": colour, "width": 4 * lost}}
            bars = {"type": "bar", "name": title, "y": heights, "width": 0.6, "marker": paint}
            traces.append(common | bars)
    marker = {"color": "--ink", "symbol": "diamond-open", "size": 9}
    traces.append(common | {"name": name, "y": marks, "mode": "markers", "marker": marker})
    step = -(-len(labels) // _MOST_TICKS)
    axis = {"tickvals": places[::step], "ticktext": labels[::step], "range": [-0.7, len(labels) - 0.3]}
    return traces, {"xaxis": axis | x_axis, "barmode": "overlay", "hovermode": "closest"}


def _plain(text: str) -> str:
    """Plotly reads tags, links among them, in its labels."""
    return html.escape(text, quote=False)
