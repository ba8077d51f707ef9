"""A plan as plan.json and schedule.csv."""

import math
from dataclasses import asdict
from typing import Any

import numpy as np
import pandas as pd

from upmrd.inputs.feeds import Provenance
from upmrd.model.offer import Item, RateCard
from upmrd.model.plan import Plan
from upmrd.model.slots import Slots

Document = dict[str, Any]


def cycle_document(cycle: Slots) -> Document:
    return {
        "start": cycle.label(0),
        "end": cycle.label(cycle.count),
        "slots": cycle.count,
        "slot_minutes": cycle.minutes,
        "timezone": cycle.timezone,
    }


def card_document(card: RateCard, slot_hours: float) -> Document:
    """For a curve, `items` samples it at each deadline that buys another slot."""
    return {
        "policy": card.policy,
        "reward_factor": card.reward_factor,
        "max_deadline_hours": max([card.max_deadline_hours, *(item.deadline_hours for item in card.items)]),
        "items": [asdict(item) for item in card.listed(slot_hours)],
    }


def card_from(document: Document) -> RateCard:
    if document["reward_factor"] is not None:
        return RateCard(document["policy"], document["reward_factor"], document["max_deadline_hours"])
    return RateCard(document["policy"], items=tuple(Item(**item) for item in document["items"][1:]))


def plan_document(plan: Plan, provenance: Provenance) -> Document:
    problem, totals, proof = plan.problem, plan.chosen.totals, plan.proof
    return {
        "cycle": cycle_document(problem.slots),
        "currency": provenance.currency,
        "offer": card_document(plan.card, problem.slots.hours)
        | {"requests_per_unit": problem.pricing.requests_per_unit, "tenants": _tenants(plan)},
        "totals": asdict(totals),
        "baseline": asdict(plan.baseline.totals) if plan.baseline else None,
        "saving": plan.saving,
        "advice": asdict(plan.advice) if plan.advice else None,
        "search": {
            "candidates": proof.candidates,
            "solves": proof.solves,
            "gap": proof.gap,
            "curve": [
                {
                    "reward_factor": point.reward_factor,
                    "profit": totals.revenue - point.cost,
                    "solved": point.solved,
                }
                for point in proof.curve
            ],
        },
        "inputs": {
            "load": provenance.load.basis,
            "load_is_generated": provenance.load_is_generated,
            "forecast_price_slots": int(problem.tariff.forecast_slots.sum()),
            "boundary": problem.boundary,
        },
        "notes": list(plan.notes),
        "warnings": list(provenance.warnings),
    }


def schedule_table(plan: Plan, provenance: Provenance) -> pd.DataFrame:
    """A row for each slot. A figure that does not apply is NaN."""
    problem, schedule, load = plan.problem, plan.chosen.schedule, provenance.load
    return pd.DataFrame(
        {
            "start": slot_labels(problem.slots),
            "grid_kwh": schedule.grid_kwh,
            "machines": schedule.machines.astype(np.int64),
            "battery_kwh": schedule.battery_kwh,
            "battery_level_kwh": schedule.battery_level_kwh,
            "power_kw": schedule.grid_kwh / problem.slots.hours,
            "baseline_power_kw": plan.baseline.schedule.grid_kwh / problem.slots.hours
            if plan.baseline
            else math.nan,
            "arrived_requests": problem.arrivals,
            "arrived_low_requests": math.nan if load.low is None else load.low,
            "arrived_high_requests": math.nan if load.high is None else load.high,
            "served_requests": schedule.served_requests,
            "backlog_requests": schedule.backlog_requests,
            "price_per_kwh": problem.tariff.price_per_kwh,
            "price_is_forecast": problem.tariff.forecast_slots,
            "marginal_cost_per_request": plan.chosen.marginal_cost,
        }
    )


def slot_labels(slots: Slots) -> list[str]:
    return [slots.label(index) for index in range(slots.count)]


def table_rows(table: pd.DataFrame) -> list[Document]:
    """Flat rows fit for JSON, with None for NaN."""
    return [
        {str(name): None if value != value else value for name, value in row.items()}
        for row in table.to_dict("records")
    ]


def _tenants(plan: Plan) -> Document:
    problem, terms = plan.problem, plan.chosen.terms
    columns = {
        "deadline_hours": terms.deadline_hours,
        "reward_per_unit": terms.reward_per_unit,
        "requests": problem.units * problem.pricing.requests_per_unit,
        "reward": terms.reward_per_unit * problem.units,
        "gain": plan.tenant_gains,
        "declared": ~np.isnan(problem.roster.declared_hours),
    }
    rows = zip(*(values.tolist() for values in columns.values()), strict=True)
    return {
        name: dict(zip(columns, row, strict=True))
        for name, row in zip(problem.roster.names, rows, strict=True)
    }
