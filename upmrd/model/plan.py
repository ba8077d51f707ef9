"""A cycle's plan: the offer, the schedule and what they come to."""

from dataclasses import dataclass

import numpy as np

from upmrd.model.arrays import Floats
from upmrd.model.bill import Bill
from upmrd.model.expected import ExpectedSaving
from upmrd.model.offer import RateCard, Terms
from upmrd.model.problem import Problem
from upmrd.model.split import Split


@dataclass(frozen=True, eq=False)
class PoolSchedule:
    """A value for each slot. `marginal_cost` is that of one more request.

    Where only held work is paid, `held_share` is of each slot's arrivals, with a column for each deadline.
    """

    served_requests: Floats
    backlog_requests: Floats
    machines: Floats
    marginal_cost: Floats
    held_share: Floats | None = None


@dataclass(frozen=True, eq=False)
class Schedule:
    """`battery_kwh` is positive when charging, and `grid_kwh` negative when exporting.

    Levels are at the slot's end.
    """

    pools: tuple[PoolSchedule, ...]
    battery_kwh: Floats
    battery_level_kwh: Floats
    grid_kwh: Floats


@dataclass(frozen=True)
class Totals:
    """A cycle's money, and its highest power over one slot. Revenue and profit need a usage price.

    `coincident_charge` is the part of `demand_charge` that is invoiced the next year, and `export_credit` has
    been taken off `energy_charge`. `carbon_kg` is of the energy drawn, and needs `[carbon]`.
    `event_payment` is what demand response pays, less penalties, and is no part of the `bill`.
    """

    revenue: float | None
    reward: float
    energy_charge: float
    demand_charge: float
    fixed_charge: float
    bill: float
    wear: float
    carried_cost: float
    profit: float | None
    peak_kw: float
    coincident_charge: float = 0.0
    export_credit: float = 0.0
    carbon_kg: float | None = None
    event_payment: float = 0.0

    @classmethod
    def of(
        cls,
        revenue: float | None,
        reward: float,
        bill: Bill,
        wear: float,
        peak_kw: float,
        carbon_kg: float | None,
        carried_cost: float = 0.0,
        event_payment: float = 0.0,
    ) -> "Totals":
        charges = (bill.subtotal("energy"), bill.subtotal("demand"), bill.subtotal("fixed"), bill.total)
        profit = (
            None if revenue is None else revenue - reward - bill.total - wear - carried_cost + event_payment
        )
        parts = bill.coincident_charge, bill.export_credit, carbon_kg, event_payment
        return cls(revenue, reward, *charges, wear, carried_cost, profit, max(peak_kw, 0.0), *parts)

    def bill_is_below(self, saving: float | None) -> bool:
        """Whether a saving against these totals is more than their whole bill."""
        return (saving or 0.0) > abs(self.bill)

    @property
    def cost(self) -> float:
        return self.reward + self.bill + self.wear + self.carried_cost - self.event_payment


@dataclass(frozen=True, eq=False)
class Costed:
    """A schedule under given terms. `carbon_cost` steers the choice among them, and is no money."""

    terms: Terms
    paid_units: Floats
    """Each tenant's units that earn its reward."""
    schedule: Schedule
    totals: Totals
    carbon_cost: float = 0.0
    paused_machine_hours: Floats | float = 0.0
    """Each tenant's."""

    @property
    def objective(self) -> float:
        return self.totals.cost + self.carbon_cost


@dataclass(frozen=True)
class CurvePoint:
    """The most profit at a reward factor, exact where `solved`, otherwise a proven upper bound.

    Without a usage price it is the cost, negated.
    """

    reward_factor: float
    profit: float
    solved: bool


@dataclass(frozen=True)
class Proof:
    """No offer of the policy costs less than this one by more than `gap`, as a share of its cost."""

    candidates: int
    solves: int
    gap: float
    curve: tuple[CurvePoint, ...] = ()
    baseline_profit: float | None = None
    """That of the baseline, on the forecast and in the terms of the `curve`."""
    trials: int = 0
    """Of jobs. Their offer is the best of those that were tried, and the `gap` says nothing of it."""


@dataclass(frozen=True)
class Advice:
    """What rests on κ. A saving is None where there is no baseline, or the load would not fit."""

    tenant_gain: float
    saving_if_loss_higher: float | None
    saving_if_loss_lower: float | None


@dataclass(frozen=True)
class Worth:
    """What a deadline saves the operator before rewards, if nobody else grants one.

    A menu that pays a tenant just its loss gains only if κ is below `break_even_loss_per_hour`, the most that
    any deadline saves for each unit and hour. `pooled` figures were solved for several tenants as one.
    """

    first_hour_saving: float
    first_hour_saving_per_unit: float
    break_even_loss_per_hour: float
    best_deadline_hours: float
    pooled: bool


@dataclass(frozen=True)
class DeadlineWorth:
    """Tenants come largest first. `break_even_loss_per_hour` is the highest of theirs and `together`'s."""

    tenants: dict[str, Worth]
    together: Worth
    break_even_loss_per_hour: float


@dataclass(frozen=True, eq=False)
class Plan:
    problem: Problem
    card: RateCard
    chosen: Costed
    baseline: Costed | None
    splits: tuple[Split, ...]
    proof: Proof
    advice: Advice | None
    notes: tuple[str, ...]
    expected: ExpectedSaving | None = None
    card_notes: tuple[str, ...] = ()
    """On how the card was chosen. They stay true of it in a later plan."""

    @property
    def likely_saving(self) -> float | None:
        return self.expected.mean if self.expected else self.saving

    @property
    def saving(self) -> float | None:
        return self.baseline.totals.cost - self.chosen.totals.cost if self.baseline else None


def tenant_gains(problem: Problem, costed: Costed) -> Floats:
    """Each tenant's reward less its loss. The loss of one without a κ is unknown, and taken as nothing."""
    terms, loss_per_hour = costed.terms, np.nan_to_num(problem.loss_per_hour, posinf=0.0)
    return (terms.reward_per_unit - loss_per_hour * terms.deadline_hours) * costed.paid_units
