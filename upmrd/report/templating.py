"""Filling the templates, and finding the files that they load."""

from collections.abc import Sequence
from functools import cache
from importlib.util import find_spec
from pathlib import Path

from jinja2 import Environment, FileSystemLoader, StrictUndefined

from upmrd.model.errors import UpmrdError
from upmrd.report import caps, coincident, cycles, demand_response, health, offers, parts, plans, worth
from upmrd.report.charts import Chart
from upmrd.report.timeline import Timeline

_HERE = Path(__file__).parent
# Every template may call on these modules, by their names.
_WORDING = caps, coincident, cycles, demand_response, health, offers, parts, plans, worth


@cache
def static_files() -> dict[str, Path]:
    """By name, so that what a browser asks for is looked up and never joined to a path."""
    spec = find_spec("plotly")
    if spec is None or spec.origin is None:
        raise UpmrdError("the plotly package, whose script draws the charts, is missing; install upmrd again")
    plotly = Path(spec.origin).with_name("package_data") / "plotly.min.js"
    return {path.name: path for path in (plotly, *(_HERE / "static").iterdir())}


def render(
    template: str, charts: Sequence[Chart | None] = (), timeline: Timeline | None = None, **values: object
) -> str:
    """The template finds each of `charts` by its name."""
    in_time = {chart.name: chart for chart in timeline.charts} if timeline else {}
    named = {chart.name: chart for chart in charts if chart} | in_time
    figures = {
        "columns": timeline.columns if timeline else {},
        "views": timeline.views if timeline else {},
        "charts": {
            name: {"traces": chart.traces, "layout": chart.layout, "inTime": name in in_time}
            for name, chart in named.items()
        },
    }
    page = _environment().get_template(template)
    return page.render(values, charts=named, timeline=timeline, figures=figures)


@cache
def _environment() -> Environment:
    environment = Environment(
        loader=FileSystemLoader(_HERE / "templates"),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        auto_reload=False,
    )
    environment.policies["json.dumps_kwargs"] = {"separators": (",", ":"), "allow_nan": False}
    environment.globals.update({one.__name__.rpartition(".")[2]: one for one in _WORDING}, source=_source)
    return environment


def _source(name: str) -> str:
    return static_files()[name].read_text(encoding="utf-8")
