"""A plan as plan.json, and several side by side as compare.json."""

import math

from pydantic import Field

from upmrd.model.cycle import Boundary
from upmrd.model.plan import Advice, DeadlineWorth, ExpectedSaving, Plan, Proof, Totals, tenant_gains
from upmrd.model.problem import Basis, CycleLoad
from upmrd.plugin_host.sources import Sources
from upmrd.records.base import Record
from upmrd.records.cards import Cycle, Offer, TenantTerms

_JOBS_AS_REQUESTS = (
    "The plan treats jobs as work that can be paused and split, so it overstates the saving. Only "
    "`upmrd backtest` says what holding them is worth."
)


class PlannedTenant(TenantTerms):
    reward: float
    gain: float = Field(description="The reward, less the cost of waiting.")
    declared: bool


class PlannedOffer(Offer):
    tenants: dict[str, PlannedTenant]


class PlanInputs(Record):
    load: Basis
    load_is_generated: bool
    forecast_price_slots: int
    boundary: Boundary
    has_elastic_tenant: bool = True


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
        offer = Offer.of(plan.card, problem.slots.hours, problem.pricing)
        return cls(
            cycle=Cycle.of(problem.slots),
            currency=currency,
            offer=PlannedOffer(**dict(offer), tenants=_tenants(plan)),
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
                has_elastic_tenant=bool(problem.roster.loss_per_hour.min() < math.inf),
            ),
            notes=[*plan.notes, *plan.card_notes, *[_JOBS_AS_REQUESTS] * sources.has_jobs],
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
    worth: DeadlineWorth | None = Field(None, description="Null if the baseline does not fit.")

    @property
    def plans(self) -> dict[str, PlanSummary]:
        """The feasible cases."""
        return {
            name: PlanSummary(**dict(self), **dict(case), baseline=self.cases["UP"].totals)
            for name, case in self.cases.items()
            if not case.infeasible
        }


def _tenants(plan: Plan) -> dict[str, PlannedTenant]:
    problem, terms, paid_units = plan.problem, plan.chosen.terms, plan.chosen.paid_units
    gains, held = tenant_gains(problem, plan.chosen), paid_units * problem.pricing.requests_per_unit
    return {
        name: PlannedTenant(
            deadline_hours=terms.deadline_hours[number],
            reward_per_unit=terms.reward_per_unit[number],
            requests=problem.units[number] * problem.pricing.requests_per_unit,
            held_requests=held[number] if terms.when_held else None,
            reward=terms.reward_per_unit[number] * paid_units[number],
            gain=gains[number],
            declared=not math.isnan(problem.roster.declared_hours[number]),
        )
        for number, name in enumerate(problem.roster.names)
    }
