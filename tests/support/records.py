"""The least records that the store takes, for tests of the store alone."""

from upmrd.model.offer import RateCard
from upmrd.model.plan import Proof, Totals
from upmrd.model.slots import Slots
from upmrd.model.tenant import Pricing
from upmrd.model.times import instant_of, local_time
from upmrd.records.cards import Cycle, Offer, StoredCard
from upmrd.records.decision import Decision
from upmrd.records.plan import PlanSummary

FIRST_DAY = Cycle.of(Slots(instant_of(0), 24, 60, "UTC"))


def card(reward_factor):
    offer = Offer.of(RateCard("log", reward_factor, 4), 1.0, Pricing(requests_per_unit=1))
    return StoredCard(**dict(offer), cycle=FIRST_DAY, currency="USD", search=Proof(1, 1, 0.0))


def plan(note="", end=86_400):
    return PlanSummary(
        cycle=FIRST_DAY.model_copy(update={"end": local_time(end, "UTC")}),
        currency="USD",
        offer=card(1).model_dump() | {"tenants": {}},
        totals=Totals(*[0.0] * 10),
        baseline=None,
        saving=None,
        advice=None,
        search=card(1).search,
        inputs={"load": "given", "load_is_generated": True, "forecast_price_slots": 0, "boundary": "carry"},
        notes=[note],
        warnings=[],
    )


def decision(reason="", end=3600):
    times = {"start": local_time(0, "UTC"), "end": local_time(end, "UTC")}
    orders = {"ceiling_requests": 0, "machines": 0, "battery_kwh": 0, "ceiling_kw": 0}
    return Decision(mode="fallback", reason=reason, **times, **orders)
