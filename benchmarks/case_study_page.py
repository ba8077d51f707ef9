"""The case study's page: the paper's charts, drawn with the style and script of upmrd's own reports."""

from collections.abc import Sequence

import pandas as pd
from jinja2 import Environment, PackageLoader, StrictUndefined

from benchmarks.case_study_tables import Section, Study
from upmrd.report.charts import Chart, Plotly
from upmrd.report.templating import static_files

_COLOURS = {"UP": "--nothing", "UPS": "--battery", "UPMR": "--plan", "UPMRS": "--good"}
_WEEK_HOURS = 168
_TEMPLATE = """
{% extends "report.html" %}
{% import "show.html" as show %}
{% block title %}The paper's case study{% endblock %}
{% block subtitle %}arXiv:1603.05746, on Snowflake Inc.'s Shaved Ice trace (CC BY 4.0){% endblock %}
{% block content %}
{{ show.notices(assumed) }}
{% for section in sections %}
<section>
  <h2>{{ section.title }}</h2>
  <p class="muted">{{ section.caption }}</p>
  <div class="columns">
    <div class="card wide">{{ show.table(section.table) }}</div>
    {% for chart in charts[loop.index0] | default([]) %}{{ show.chart(chart) }}{% endfor %}
  </div>
</section>
{% endfor %}
{% endblock %}
"""


def page(studies: Sequence[Study], sections: Sequence[Section], assumed: Sequence[str]) -> str:
    """Each study's charts go under the section in the same place."""
    charts = [_charts(study, f"study{number}") for number, study in enumerate(studies)]
    drawn = {one.name: {"traces": one.traces, "layout": one.layout} for group in charts for one in group}
    loader = PackageLoader("upmrd.report")
    environment = Environment(loader=loader, autoescape=True, undefined=StrictUndefined)
    environment.globals["source"] = lambda name: static_files()[name].read_text(encoding="utf-8")
    figures = {"columns": {}, "views": {}, "charts": drawn}
    return environment.from_string(_TEMPLATE).render(
        sections=sections, charts=charts, assumed=assumed, figures=figures
    )


def _charts(study: Study, prefix: str) -> list[Chart]:
    nothing = study.schedules["UP"]
    prices_vary = nothing["price_per_kwh"].nunique() > 1
    driver = nothing["price_per_kwh" if prices_vary else "grid_kwh"]
    first = min(max(int(driver.argmax()) // 24 * 24 - 72, 0), len(nothing) - _WEEK_HOURS)
    week = slice(first, first + _WEEK_HOURS)
    when = f"the {'dearest' if prices_vary else 'busiest'} hour's week"
    most_kwh = max(study.schedules[name]["grid_kwh"].max() for name in _COLOURS)

    def energy(*names: str) -> Chart:
        traces = [
            _line(name, study.schedules[name]["grid_kwh"][week] / most_kwh, _COLOURS[name]) for name in names
        ]
        title, caption = f"Energy: {' and '.join(names)}", f"Normalised, in {when}."
        return Chart(f"{prefix}-{names[0]}", title, caption, traces, _by_day(range=[0, 1.05]))

    if prices_vary:
        price = _line("Price", 1000 * driver, "--price")
        cause = Chart(f"{prefix}-price", "Price", "USD a MWh.", [price], _by_day())
    else:
        load = _line("Load", nothing["arrived_requests"] / nothing["arrived_requests"].max(), "--nothing")
        cause = Chart(f"{prefix}-load", "Load", "Normalised to the busiest hour.", [load], _by_day())
    return [_bars(study, f"{prefix}-bars"), cause, energy("UP", "UPMR"), energy("UPS", "UPMRS")]


def _bars(study: Study, name: str) -> Chart:
    traces = []
    for part, colour in (("profit", "--plan"), ("bill", "--price")):
        values = [getattr(case.totals, part) for case in study.cases.values()]
        shares = [value / max(map(abs, values)) for value in values]
        traces.append(
            {
                "type": "bar",
                "name": part.capitalize(),
                "x": list(study.cases),
                "y": shares,
                "marker": {"color": colour},
                "texttemplate": "%{y:.3f}",
                "textposition": "inside",
                "textangle": -90,
            }
        )
    caption = "Each normalised to its highest case."
    return Chart(name, "Profit and bill", caption, traces, {"yaxis": {"hoverformat": ".3f"}})


def _line(name: str, hourly: pd.Series, colour: str) -> Plotly:
    days = [round(hour / 24, 3) for hour in hourly.index]
    line = {"color": colour, "width": 1.6, "shape": "hv"}
    return {"name": name, "x": days, "y": hourly.round(4).tolist(), "mode": "lines", "line": line}


def _by_day(**yaxis: object) -> Plotly:
    return {"xaxis": {"title": {"text": "Days into the cycle"}}, "yaxis": {"hoverformat": ".3~f", **yaxis}}
