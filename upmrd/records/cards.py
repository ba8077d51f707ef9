"""A billing cycle, and the rate card published for it."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Self

from pydantic import Field

from upmrd.model.offer import Item, RateCard
from upmrd.model.plan import Proof
from upmrd.model.site import DEFAULT_POOL, is_pooled
from upmrd.model.slots import Slots
from upmrd.model.tenant import Pricing
from upmrd.model.times import instant_of, seconds_of
from upmrd.records.base import Record, Time


class Cycle(Record):
    start: Time
    end: Time
    slots: int
    slot_minutes: int
    timezone: str

    @classmethod
    def of(cls, cycle: Slots) -> "Cycle":
        start, end = cycle.label(0), cycle.label(cycle.count)
        return cls(
            start=start, end=end, slots=cycle.count, slot_minutes=cycle.minutes, timezone=cycle.timezone
        )

    def as_slots(self) -> Slots:
        return Slots(instant_of(seconds_of(self.start)), self.slots, self.slot_minutes, self.timezone)


class Offer(Record):
    """Outside `pools`, it is the first pool's."""

    policy: str
    reward_factor: float | None = Field(
        description="ρ in the reward ρ × ln(1 + hours granted). Null for a menu."
    )
    max_deadline_hours: float
    items: list[Item] = Field(description="A menu in full, or the curve at each whole slot.")
    requests_per_unit: float
    unit_name: str = Field("requests", description="What the site calls the work that these keys count.")
    pause_credit: float | None = Field(
        None, description="For each machine-hour of a job that is paused. Null if none will be."
    )
    pools: Mapping[str, "Offer"] = Field(
        {}, description="The offer in each pool's own unit. Empty if there is only the default pool."
    )

    @classmethod
    def of_pools(cls, pools: Mapping[str, "Offer"]) -> Self:
        first = next(iter(pools.values()))
        return cls.model_validate(dict(first, pools=pools if is_pooled(pools) else {}))

    @property
    def by_pool(self) -> Mapping[str, Self]:
        """Each with whatever else this record holds."""
        own = {name: self.model_copy(update=dict(one)) for name, one in self.pools.items()}
        return own or {DEFAULT_POOL: self}

    @property
    def pays(self) -> bool:
        return any(one.card.pays for one in self.by_pool.values())

    @staticmethod
    def of(card: RateCard, slot_hours: float, pricing: Pricing) -> "Offer":
        return Offer(
            policy=card.policy,
            reward_factor=card.reward_factor,
            max_deadline_hours=max([card.max_deadline_hours, *(item.deadline_hours for item in card.items)]),
            items=card.listed(slot_hours),
            requests_per_unit=pricing.requests_per_unit,
            unit_name=pricing.unit_name,
            pause_credit=card.pause_credit,
        )

    @property
    def card(self) -> RateCard:
        card = RateCard(self.policy, self.reward_factor, pause_credit=self.pause_credit)
        if self.reward_factor is not None:
            return replace(card, max_deadline_hours=self.max_deadline_hours)
        return replace(card, items=tuple(self.items[1:]))


class TenantTerms(Record):
    """What a tenant grants and is paid, and the requests that arrive on those terms."""

    deadline_hours: float
    reward_per_unit: float
    requests: float
    held_requests: float | None = Field(
        None, description="Those that were held, and so earn the reward. Null where all of them earn it."
    )


class PublishedCard(Offer):
    cycle: Cycle
    currency: str
    pays_usable_deadline_only: bool = Field(False, description="Whether the card has `conditions`.")

    @property
    def card(self) -> RateCard:
        return replace(super().card, usable_only=self.pays_usable_deadline_only)


class StoredCard(PublishedCard):
    search: Proof = Field(description="The operator's own. It is kept for the cycle's plan.")
    notes: list[str] = Field([], description="On how it was chosen. They too are only the operator's.")
    for_jobs: bool = Field(False, description="Whether the first pool's work is jobs.")
    job_pools: list[str] = Field([], description="Those of `pools` whose work is.")
    standby_pools: list[str] = Field([], description="Those whose jobs are to wait only for a power cap.")
    battery_is_idle: bool = False
    card_units: dict[str, float] = Field(
        {DEFAULT_POOL: 1.0},
        description="Each pool's rewards in proportion, for the pools of requests that were made an offer.",
    )

    def has_jobs(self, pool: str) -> bool:
        return pool in self.job_pools if self.pools else self.for_jobs and pool == DEFAULT_POOL


class PublicCard(PublishedCard):
    published_at: Time
    conditions: list[str] = Field(description="What limits the reward, in words for tenants.")


class PublicCards(Record):
    current: PublicCard | None
    next: PublicCard | None = Field(
        description="Null until it is published, `pricing.notice_days` before its cycle."
    )
