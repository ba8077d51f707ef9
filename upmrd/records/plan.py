"""A plan as plan.json, and several side by side as compare.json."""

import math
from collections.abc import Mapping

import numpy as np
from pydantic import Field

from upmrd.model.cycle import Boundary
from upmrd.model.expected import ExpectedSaving
from upmrd.model.plan import Advice, DeadlineWorth, Plan, Proof, Totals, tenant_gains
from upmrd.model.problem import Basis, CycleLoad, PoolProblem
from upmrd.plugin_host.sources import Sources
from upmrd.records.base import Record
from upmrd.records.cards import Cycle, Offer, TenantTerms


class PlannedTenant(TenantTerms):
    reward: float
    gain: float = Field(description="The reward, less the cost of waiting.")
    declared: bool
    paused_machine_hours: float = Field(0.0, description="Their credit is part of the reward.")


class PlannedOffer(Offer):
    tenants: dict[str, PlannedTenant]
    pools: Mapping[str, "PlannedOffer"] = Field({})


class PlanInputs(Record):
    load: Basis
    load_is_generated: bool
    forecast_price_slots: int
    boundary: Boundary
    has_elastic_tenant: bool = True
    forecast_carbon_slots: int = 0


class PlanSummary(Record):
    cycle: Cycle
    currency: str
    offer: PlannedOffer
    totals: Totals
    baseline: Totals | None = Field(description="Null where the baseline is infeasible.")
    saving: float | None
    expected_saving: ExpectedSaving | None = Field(
        None, description="What control should really save. Null unless load or prices are forecast."
    )
    advice: Advice | None
    search: Proof
    inputs: PlanInputs
    notes: list[str]
    warnings: list[str]

    @classmethod
    def of(cls, plan: Plan, load: CycleLoad, currency: str, sources: Sources) -> "PlanSummary":
        problem = plan.problem
        offers = {pool.name: _planned_offer(plan, pool, tenants) for pool, tenants in problem.by_pool()}
        return cls(
            cycle=Cycle.of(problem.slots),
            currency=currency,
            offer=PlannedOffer.of_pools(offers),
            totals=plan.chosen.totals,
            baseline=plan.baseline.totals if plan.baseline else None,
            saving=plan.saving,
            expected_saving=plan.expected,
            advice=plan.advice,
            search=plan.proof,
            inputs=PlanInputs(
                load=load.basis,
                load_is_generated=sources.load_is_generated,
                forecast_price_slots=int(problem.tariff.forecast_slots.sum()),
                boundary=problem.boundary,
                has_elastic_tenant=bool(problem.loss_per_hour.min() < math.inf),
                forecast_carbon_slots=problem.tariff.carbon.forecast_slots if problem.tariff.carbon else 0,
            ),
            notes=[*plan.notes, *plan.card_notes],
            warnings=list(sources.warnings),
        )


class Case(Record):
    """One way to run the cycle. Where it is `infeasible`, that says why and the figures are null."""

    policy: str
    battery: bool
    infeasible: str | None = None
    offer: PlannedOffer | None = None
    totals: Totals | None = None
    saving: float | None = None
    expected_saving: ExpectedSaving | None = None
    advice: Advice | None = None
    search: Proof | None = None
    notes: list[str] | None = None


class Comparison(Record):
    cycle: Cycle
    currency: str
    inputs: PlanInputs
    warnings: list[str]
    cases: dict[str, Case]
    worth: DeadlineWorth | None = Field(
        None, description="Null if the baseline does not fit, or all work is jobs."
    )

    @property
    def plans(self) -> dict[str, PlanSummary]:
        """The feasible cases."""
        return {
            name: PlanSummary(**dict(self), **dict(case), baseline=self.cases["UP"].totals)
            for name, case in self.cases.items()
            if not case.infeasible
        }


def _planned_offer(plan: Plan, pool: PoolProblem, tenants: slice) -> PlannedOffer:
    terms, per_unit = plan.chosen.terms.part(tenants, pool.card_units), pool.pricing.requests_per_unit
    gains = tenant_gains(plan.problem, plan.chosen)[tenants]
    paid_units = plan.chosen.paid_units[tenants] / pool.card_units
    card = pool.own_card(plan.card)
    paused = np.broadcast_to(plan.chosen.paused_machine_hours, len(plan.problem.names))[tenants]
    credits = paused * (card.pause_credit or 0.0)
    losses = paused * np.nan_to_num(pool.roster.pause_loss, posinf=0.0)
    planned = {
        name: PlannedTenant(
            deadline_hours=terms.deadline_hours[number],
            reward_per_unit=terms.reward_per_unit[number],
            requests=pool.units[number] * per_unit,
            held_requests=paid_units[number] * per_unit if terms.when_held else None,
            reward=terms.reward_per_unit[number] * paid_units[number] + credits[number],
            gain=gains[number] + credits[number] - losses[number],
            paused_machine_hours=paused[number],
            declared=not math.isnan(pool.roster.declared_hours[number]),
        )
        for number, name in enumerate(pool.roster.names)
    }
    offer = Offer.of(card, pool.slots.hours, pool.pricing)
    return PlannedOffer(**dict(offer), tenants=planned)
