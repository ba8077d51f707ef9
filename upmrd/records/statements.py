"""Tenants' statements. Money is exact decimal, written as text."""

import hashlib
import json
from collections.abc import Mapping, Sequence
from decimal import Decimal
from typing import Annotated, Literal

from pydantic import Field, PlainSerializer, WithJsonSchema

from upmrd.model.money import money
from upmrd.model.site import DEFAULT_POOL
from upmrd.model.times import seconds_of
from upmrd.records.base import Record, RequestRecord, Time
from upmrd.records.cards import TenantTerms
from upmrd.records.jobs import ShownPause

Money = Annotated[
    Decimal,
    PlainSerializer(lambda value: f"{value:f}", return_type=str),
    WithJsonSchema({"type": "string", "pattern": r"^-?[0-9]+(\.[0-9]+)?$", "examples": ["1250.50"]}),
]
LineKind = Literal["usage", "reward", "pause_credit", "other_terms", "correction", "rounding", "other"]


class Amounts(Record):
    usage_charge: Money
    reward: Money
    amount_due: Money = Field(
        default_factory=lambda given: given["usage_charge"] - given["reward"],
        description="The usage charge less the reward.",
    )

    @staticmethod
    def total(parts: Sequence["Amounts"], zero: Decimal = Decimal(0)) -> "Amounts":
        charge = sum((one.usage_charge for one in parts), zero)
        return Amounts(usage_charge=charge, reward=sum((one.reward for one in parts), zero))

    def less(self, parts: Sequence["Amounts"]) -> "Amounts":
        taken = Amounts.total(parts)
        return Amounts(usage_charge=self.usage_charge - taken.usage_charge, reward=self.reward - taken.reward)

    def rounded(self, currency: str) -> "Amounts":
        return Amounts(usage_charge=money(self.usage_charge, currency), reward=money(self.reward, currency))


class Line(Amounts):
    """With a rate, its one amount is quantity × rate ÷ requests_per_unit, rounded."""

    kind: LineKind
    pool: str = Field("", description="Empty for the operator's own correction.")
    deadline_hours: float | None = Field(None, description="Of the terms that a reward is for.")
    when_held: bool = Field(False, description="Whether a reward's quantity is only the work that was held.")
    quantity: Money | None = None
    unit_name: str = ""
    rate: Money | None = None
    requests_per_unit: Money = Field(Decimal(1), description="The quantity that the rate is for.")


class InCycle(Record):
    cycle_start: Time
    cycle_end: Time
    currency: str


class Entry(Amounts, InCycle):
    tenant: str
    entry: int = Field(description="1 is the tenant's settlement of the cycle, and its corrections follow.")
    created_at: Time
    unit_name: str = Field("requests", description="What the site calls the work that is counted here.")
    customer_id: str | None = None
    lines: list[Line] = Field([], description="They add up to its usage charge, and to its reward.")

    @property
    def key(self) -> str:
        """The same for as long as it exists, and through a restore unless its amounts differ."""
        said = self.tenant, seconds_of(self.cycle_start), self.entry, str(self.usage_charge), str(self.reward)
        return f"statement-{hashlib.sha256(json.dumps(said).encode()).hexdigest()[:32]}"

    def content(self) -> dict[str, object]:
        """What it says, apart from its place on the statement."""
        return self.model_dump(exclude={"kind", "entry", "created_at"})


class Usage(Amounts):
    """A tenant's cycle in one pool."""

    unit_name: str = "requests"
    requests: float
    held_requests: float | None = Field(
        None, description="Those that were held, and so earned the reward. Null where all of them did."
    )
    estimated_held_slots: int = Field(
        0, description="Slots with no reading of held work, in which it was worked out from the decision."
    )
    deadline_hours: float = Field(description="The deadline in force at the cycle's end.")
    mean_delay_hours: float
    longest_delay_hours: float
    late_requests: float
    dropped_requests: float = Field(0.0, description="Work that was charged for, but never seen to run.")
    forgone_reward: Money = Field(
        Decimal("0.00"), description="What repricing at a shortened deadline has taken off the reward."
    )
    earlier_terms_reward: Money = Field(
        Decimal("0.00"), description="The part of the reward, + or -, for jobs that were held on other terms."
    )
    unmeasured_slots: int = Field(
        description="Slots with no reading of the tenant's load, which are neither charged nor rewarded."
    )
    terms: list[TenantTerms] = Field(description="Each set of terms in turn.")
    carbon_kg: float | None = Field(
        None, description="Its estimated share of the site's. Null without `[carbon]`."
    )
    paused_machine_hours: float = Field(0.0, description="They are not charged as usage.")
    pause_credit: Money = Field(Decimal("0.00"), description="The part of the reward that is for those.")
    pauses: list[ShownPause] = Field([], description="Each one that falls in the cycle.")


class Settlement(Usage, Entry):
    """Outside `pools`, money, carbon, pauses, late and dropped work are totals, the rest its first pool's."""

    kind: Literal["settlement"] = "settlement"
    metered_from: Time = Field(description="Later than the cycle's start if upmrd began in mid-cycle.")
    pools: dict[str, Usage] = Field({}, description="Empty if the site has only the default pool.")

    @property
    def by_pool(self) -> Mapping[str, Usage]:
        return self.pools or {DEFAULT_POOL: self}


class Change(Amounts):
    """What an automatic correction adds in one pool."""

    unit_name: str
    requests: float
    held_requests: float | None = None


class Correction(Entry):
    kind: Literal["correction"] = "correction"
    reason: str
    idempotency_key: str
    automatic: bool = Field(
        False, description="Whether upmrd made it, because readings came late or changed."
    )
    requests: float | None = Field(None, description="Added to the requests, if it is automatic.")
    held_requests: float | None = Field(None, description="Added to the held requests, if it is automatic.")
    pools: dict[str, Change] = Field({}, description="The same for each pool, as in a settlement.")

    @property
    def by_pool(self) -> Mapping[str, Change]:
        own = {key: getattr(self, key) for key in Change.model_fields} | {"requests": self.requests or 0.0}
        return self.pools or {DEFAULT_POOL: Change.model_validate(own)}


class CycleTotals(InCycle):
    settled: Amounts = Field(
        description="Without corrections. With the automatic ones, and over all tenants, the books' figures."
    )
    corrections: Amounts
    corrected: Amounts


class Statements(Record):
    entries: list[Settlement | Correction]
    totals: list[CycleTotals] = Field(description="Of the entries shown, for each cycle.")

    def entries_of(self, cycle: CycleTotals) -> list[Settlement | Correction]:
        return [one for one in self.entries if one.cycle_start == cycle.cycle_start]


class CorrectionRequest(RequestRecord):
    tenant: str
    at: str = Field(description="A local date in the settled cycle.")
    reason: str = Field(description="The tenant sees this.")
    idempotency_key: str = Field(
        description="Sending the same correction with the same key again adds nothing."
    )
    usage_charge: str = Field("0", description='Added to the usage charge. Decimal text, such as "-12.50".')
    reward: str = Field("0", description="Added to the reward.")
