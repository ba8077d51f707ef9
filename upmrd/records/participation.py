"""How a tenant takes part: what it has declared, and what that earns."""

from typing import Literal

from pydantic import Field

from upmrd.model.site import DEFAULT_POOL
from upmrd.records.base import Record, Time

Declarer = Literal["tenant", "operator", "configuration"]


class DeclarationEntry(Record):
    deadline_hours: float | None = Field(description="Null for a withdrawal.")
    declared_at: Time
    declared_by: Declarer
    counts_from: Time
    pause: bool | None = Field(None, description="Whether it agreed to pauses. Null if it was not asked.")


class Earnings(Record):
    """The part of the declared deadline that a card uses, and its reward."""

    cycle_start: Time
    deadline_hours: float
    reward_per_unit: float
    requests_per_unit: float
    unit_name: str
    currency: str
    when_held: bool = Field(False, description="Whether the reward is paid only on work that is held.")
    pause_credit: float | None = Field(None, description="For a paused machine-hour. Null if none is paused.")


class LossRange(Record):
    lowest: float
    highest: float | None = Field(description="Null where there is no upper bound.")


class LossCheck(Record):
    configured: float | None = Field(
        description="The configured delay cost. Null for a tenant that is not flexible."
    )
    revealed: LossRange | None = Field(
        None,
        description="The delay costs for which the declaration was a best choice, under its first rate card.",
    )
    outside: bool = Field(False, description="Whether the configured delay cost lies outside that range.")


class Participation(Record):
    tenant: str
    pool: str = DEFAULT_POOL
    basis: Literal["declared", "predicted", "never_deferred"]
    deadline_hours: float | None = Field(
        None, description="As declared. Null if there is no declaration, or it was withdrawn."
    )
    declared_at: Time | None = None
    declared_by: Declarer | None = None
    counts_from: Time | None = Field(
        None, description="Work that arrived before this keeps its earlier deadline."
    )
    pause: bool | None = None
    earns: Earnings | None = Field(
        description="Under the current rate card, if any. Null for a tenant whose terms are predicted."
    )
    earns_next_cycle: Earnings | None
    loss_per_hour: LossCheck | None = Field(
        None, exclude_if=lambda check: check is None, description="Only in the operator's view."
    )


class ParticipationHistory(Participation):
    history: list[DeclarationEntry] = Field(description="Newest first.")
    repriced: str | None = Field(description="Says so if a shorter deadline has cut this cycle's reward.")
    forgone_reward: float = Field(0.0, description="By how much, on the work that has been booked.")
    withdrawal_cost: float = Field(0.0, description="What withdrawing now would take off it.")


class DeclarationCost(Record):
    cost: float = Field(description="What would be taken off this cycle's reward, on the work booked so far.")
    currency: str
