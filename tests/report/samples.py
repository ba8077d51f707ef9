"""Small configurations to run the commands on, and the daemon's records made from a real plan."""

import json
from copy import deepcopy
from datetime import date, datetime, timedelta

import numpy as np
import pandas as pd
from typer.testing import CliRunner

from tests.support.site import FREE_SWITCHING, LOSSES, battery, configured, tenants_sharing_load
from upmrd.cli.app import app
from upmrd.records.backtest import Backtest, Sweep

# The cycle holds the autumn clock change, on 2 November.
AT = "2025-11-01"
MARKUP = "[red]:zap:[/x]{{7*7}}"
BATTERY = battery(12_000, 6000, wear_per_kwh=0.05)


def write_config(folder, *, tenants=LOSSES, policy="log", demand_per_kw=4.0, grid_limit_kw=None, **tables):
    text = configured(
        cycle={"timezone": "America/New_York", "days": 7, "anchor": date.fromisoformat(AT)},
        pricing={"policy": policy, "max_deadline_hours": 8},
        site={"machines": 400_000, "grid_limit_kw": grid_limit_kw} | FREE_SWITCHING,
        tenants=tenants_sharing_load(tenants),
        tariff=[{"source": "sceg", "demand_per_kw": demand_per_kw}],
        **tables,
    )
    (folder / "config.toml").write_text(text, encoding="utf-8")
    return folder / "config.toml"


def run(command, config, *options, at=AT):
    """What a command prints, on a terminal of 80 columns."""
    arguments = [command, "--config", config, "--at", at, *options]
    result = CliRunner().invoke(app, list(map(str, arguments)), env={"COLUMNS": "80"}, catch_exceptions=False)
    assert result.exit_code == 0, result.output
    return result.stdout


def plan_in(folder, **settings):
    """The document, the schedule and the printed text of `upmrd plan`."""
    text = run("plan", write_config(folder, **settings), "--out", folder)
    return json.loads((folder / "plan.json").read_text()), pd.read_csv(folder / "schedule.csv"), text


def flowed(text):
    return " ".join(text.split())


def books_of(plan, weeks_ago=0, **changes):
    cycle = plan["cycle"] | {
        key: (datetime.fromisoformat(plan["cycle"][key]) - timedelta(weeks=weeks_ago)).isoformat()
        for key in ("start", "end")
    }
    books = {key: deepcopy(plan[key]) for key in ("offer", "totals", "baseline", "saving")}
    for tenant in books["offer"]["tenants"].values():
        tenant |= {"late_requests": 0, "backlog_requests": 0}
    rest = dict.fromkeys(("late_requests", "backlog_requests", "battery_level_kwh", "fallback_slots"), 0)
    rest |= {key: {} for key in ("peaks_kw", "baseline_peaks_kw", "forecast_error")}
    rest |= {"estimated": True, "closed": True, "billing_month": AT[:7], "booked_until": cycle["end"]}
    return (
        books | rest | {"cycle": cycle, "slots": cycle["slots"], "planned_saving": plan["saving"]} | changes
    )


def happened(schedule):
    return schedule.assign(ceiling_requests=np.nan, ceiling_kw=np.nan, late_requests=0.0, mode="optimised")


def live(plan, schedule, slot=80):
    """The status and the table of a healthy daemon that has followed the plan as far as a slot."""
    table, row = happened(schedule), schedule.iloc[slot]
    stages = [table.index < slot, table.index == slot, table.index < slot + 24]
    table["kind"] = np.select(stages, ["actual", "decision", "outlook"], "plan")
    decision = {
        key: float(row[key]) for key in ("battery_kwh", "power_kw", "price_per_kwh", "backlog_requests")
    }
    decision |= {
        "start": row["start"],
        "end": schedule["start"][slot + 1],
        "mode": "optimised",
        "reason": "",
        "ceiling_requests": float(row["served_requests"]),
        "ceiling_kw": float(row["power_kw"]),
        "machines": int(row["machines"]),
        "at_risk_requests": 0.0,
    }
    status = {
        "now": (pd.Timestamp(row["start"]).tz_convert("UTC") + timedelta(minutes=10)).isoformat(),
        "currency": "USD",
        "ready": True,
        "problems": [],
        "warnings": [],
        "sources": {"workload:demo": {"up": True, "error": "", "duration_seconds": 0.02}},
        "decision": decision,
        "books": books_of(plan, slots=slot, closed=False, saving=4321.0),
        "earlier": [books_of(plan, 1), books_of(plan, 2, saving=-2500.0), books_of(plan, 3)],
        "next_card": plan["offer"] | {"cycle": books_of(plan, -1)["cycle"], "currency": "USD"},
        "events": [],
        "figures": {"saving": 4321.0, "peak_kw": plan["totals"]["peak_kw"]},
    }
    return status, table


def backtest_of(plan):
    """Two cycles, of which the first lost money and was late."""
    cycles = [
        books_of(plan, 1, saving=-2500.0, hindsight_saving=4000.0, late_requests=12.0),
        books_of(plan, saving=10500.0, hindsight_saving=12000.0),
    ]
    summary = {
        "saving": 8000.0,
        "hindsight_saving": 16000.0,
        "late_requests": 12.0,
        "share_of_hindsight": 0.5,
        "share_of_bill": 0.02,
        "losing_cycles": 1,
    }
    inputs = {"load_is_generated": True, "forecast": "seasonal"}
    return Backtest(currency="USD", inputs=inputs, cycles=cycles, summary=summary, notes=[], warnings=[])


def sweep_of(plan, values=("late", "good", "broken")):
    """Three runs: the one that saves most is late, and the last fails."""
    backtest = backtest_of(plan)
    summaries = [
        backtest.summary,
        backtest.summary.model_copy(update={"saving": 7000.0, "late_requests": 0.0}),
        None,
    ]
    runs = [
        {
            "settings": {"pricing.policy": value},
            "error": None if summary else f"pricing.policy: {value} is not a policy",
            "summary": summary,
            "cycles": backtest.cycles if summary else [],
        }
        for value, summary in zip(values, summaries, strict=True)
    ]
    return Sweep(**dict(backtest), vary=["pricing.policy"], runs=runs)
