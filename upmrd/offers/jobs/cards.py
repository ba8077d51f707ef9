"""Choosing a pool of jobs' rate card: a quick estimate ranks the candidates, and trials judge the best."""

import math
from dataclasses import dataclass, replace

import numpy as np

from upmrd import tuning
from upmrd.model.arrays import Floats
from upmrd.model.jobs import ready_at
from upmrd.model.offer import MOST_HELD_ITEMS, NO_OFFER, Item, RateCard, whole_slots
from upmrd.offers.jobs.trials import Trials
from upmrd.state.agreements import Agreed
from upmrd.work.jobs.readings import series_of

_DEADLINE_SHARES, _WORK_SHARES = (1 / 8, 1 / 4, 1 / 2, 1), (1 / 3, 2 / 3, 1)
_MOST_STARTS = 24
_NO_GAIN = "Nothing is offered for jobs. Tried on past weeks, no offer shows a clear gain."
_STANDBY = (
    "Tried on past weeks, no offer for jobs shows a clear gain. This one stands only so that they can "
    "wait for a power cap, and costs nothing until they do."
)
_FOR_CAPS = "The offer for jobs is the one that best keeps the power caps, and may cost more than it saves."


@dataclass(frozen=True)
class JobCard:
    card: RateCard
    for_caps_only: bool = False
    candidates: int = 1
    notes: tuple[str, ...] = ()


def agreed_under(trials: Trials, offer: JobCard, *, predicted: bool = False) -> Agreed:
    """A card is chosen on `predicted` responses, since tenants may declare afresh once they see it."""
    pool = trials.pool
    roster, pricing = pool.roster, pool.pricing
    if predicted:
        nothing = np.full(len(roster.names), np.nan)
        roster = replace(roster, declared_hours=nothing, declared_pause=nothing)
        pricing = pricing.model_copy(update={"undeclared": "predicted"})
    agreed = Agreed.of(roster, pool.fleet, pricing, offer.card, pool.slots.hours)
    return replace(agreed, for_caps_only=offer.for_caps_only)


def gains(trials: Trials, agreed: Agreed) -> Floats:
    """On each period."""
    found = []
    for period in range(len(trials.jobs.periods)):
        tariff = trials.tariff(period)
        unheld, tried = trials.unheld(period), trials.run(agreed, period, tariff)
        found.append(trials.cost(unheld, None, period, tariff) - trials.cost(tried, agreed, period, tariff))
    return np.array(found)


def choose_card(trials: Trials) -> JobCard:
    pool = trials.pool
    if pool.job_card or not pool.is_offered or pool.pricing.policy == "none":
        return JobCard(pool.job_card or NO_OFFER, pool.for_caps_only)
    nothing = RateCard(pool.pricing.policy, 0.0 if pool.pricing.policy == "log" else None)
    if not (cards := _candidates(trials)):
        return JobCard(nothing)

    def worth(card: RateCard) -> float:
        """Losses count for more, so that no offer is a bet on one spike."""
        found = gains(trials, agreed_under(trials, JobCard(card), predicted=True))
        return float(np.minimum(found, tuning.LOSS_WEIGHT * found).sum())

    estimates, fullest = _estimates(trials, cards), cards[-1]
    # The estimate sees neither peaks nor pauses, which want the longest deadline, and undervalues idle room.
    tried = [cards[int(estimates.argmax())]] * bool(estimates.max() > 0)
    tried += [fullest] * fullest.when_held
    # Deadlines that cost nothing are kept for what no trial sees, such as making way for the battery.
    tried = [one for one in cards if not one.pays][-1:] + tried
    best = max(tried, key=worth, default=nothing)
    if best is not nothing and (worth(best) > 0 if best.pays else worth(best) >= 0):
        offer = JobCard(best)
    elif fullest.when_held and fullest.pause_credit is not None:
        offer = JobCard(fullest, for_caps_only=True, notes=(_STANDBY,))
    else:
        offer = JobCard(nothing, notes=(_NO_GAIN,))
    offer = _keeping_caps(trials, offer, JobCard(fullest, offer.card is not best, notes=(_FOR_CAPS,)))
    return replace(offer, card=_with_standing_deadlines(trials, offer.card), candidates=len(cards) + 1)


def _candidates(trials: Trials) -> list[RateCard]:
    """Each buys one deadline from the tenants up to some delay cost. The last buys the most."""
    pool, credit = trials.pool, _pause_credit(trials)
    loss, pricing, hours = pool.roster.loss_per_hour, pool.pricing, pool.slots.hours
    order = np.argsort(loss, kind="stable")[: np.isfinite(loss).sum()]
    work = (_work(trials)[order] + 1e-9).cumsum()
    places = np.searchsorted(work, np.array(_WORK_SHARES) * work[-1]) if len(order) else order
    slots = whole_slots(pricing.max_deadline_hours * np.array(_DEADLINE_SHARES), hours)

    def card(marginal: float, deadline: float) -> RateCard:
        if pricing.policy == "log":
            return RateCard("log", marginal * (1 + deadline), deadline, pause_credit=credit)
        item = Item(deadline, marginal * deadline * (1 + pricing.menu_margin))
        return RateCard(pricing.policy, items=(item,), pause_credit=credit)

    deadlines = (np.unique(slots[slots > 0]) * hours).tolist()
    return [card(one, deadline) for one in np.unique(loss[order[places]]).tolist() for deadline in deadlines]


def _work(trials: Trials) -> Floats:
    """Each tenant's machine-hours."""
    return trials.pool.roster.by_tenant(trials.unheld(0).served.sum(axis=0))


def _pause_credit(trials: Trials) -> float | None:
    """The one that gains most from spikes. With none in sight, it buys the most work for its price."""
    pool, roster = trials.pool, trials.pool.roster
    loss = np.where(np.isfinite(roster.loss_per_hour), roster.pause_loss, np.inf)
    if not (trials.jobs.can_pause and pool.fleet.pause_kw and np.isfinite(loss).any()):
        return None
    prices = [trials.prices(period, trials.tariff(period)) for period in range(len(trials.jobs.periods))]
    spikes = np.concatenate([pool.fleet.pause_share * one - one.mean() for one in prices])
    work = _work(trials)

    def worth(credit: float) -> tuple[float, float]:
        bought = float(work[loss <= credit].sum()) + 1e-9
        return bought * float(np.maximum(spikes - credit, 0).sum()), bought / credit if credit else math.inf

    return float(max(np.unique(loss[np.isfinite(loss)]).tolist(), key=worth))


def _estimates(trials: Trials, cards: list[RateCard]) -> Floats:
    """What each card would gain on prices, by the share that is usually kept of each job's own gain."""
    pool, edges = trials.pool, trials.pool.slots.edges
    terms, found = [agreed_under(trials, JobCard(one), predicted=True) for one in cards], np.zeros(len(cards))
    delays = np.linspace(0, 3600 * pool.pricing.max_deadline_hours, _MOST_STARTS + 1)
    tenant_of = np.argsort(pool.roster.column_of)
    for period, log in enumerate(trials.jobs.periods):
        series = series_of(log, pool.roster.columns)
        came, seconds, machines = (
            np.array([(ready_at(one), one.run_seconds, one.machines) for one in log], float).reshape(-1, 3).T
        )
        inside = (came >= edges[0]) & (series < len(tenant_of))
        prices, tenants = trials.prices(period, trials.tariff(period)), tenant_of[series[inside]]
        running = np.append(0, (prices - prices.mean()).cumsum()) * pool.slots.hours
        starts = came[inside, None] + delays
        costs = np.interp(starts + seconds[inside, None], edges, running) - np.interp(starts, edges, running)
        saved = (costs[:, :1] - np.minimum.accumulate(costs, axis=1)) * machines[inside, None]
        for number, agreed in enumerate(terms):
            latest = np.searchsorted(delays, 3600 * agreed.terms.deadline_hours[tenants] + 1e-3) - 1
            rewards = agreed.reward_per_machine_hour[tenants] * (seconds * machines)[inside] / 3600
            gain = saved[np.arange(len(latest)), latest] / tuning.REWARDS_TO_COVER - rewards
            found[number] += (np.maximum(gain, 0) if agreed.terms.when_held else gain).sum()
    return found.round(9)


def _keeping_caps(trials: Trials, offer: JobCard, fullest: JobCard) -> JobCard:
    """Where all work is paid, nothing is paid for a cap that would be missed anyway."""
    problem = trials.problem

    def over_kw(one: JobCard) -> float:
        agreed = agreed_under(trials, one, predicted=True)
        return trials.over_cap_kw(trials.run(agreed, 0, problem.tariff, problem.cap_kw))

    if problem.cap_kw is None or np.isinf(problem.cap_kw).all() or not (passed_kw := over_kw(offer)):
        return offer
    return fullest if over_kw(fullest) < (passed_kw if fullest.card.when_held else 1e-9) else offer


def _with_standing_deadlines(trials: Trials, card: RateCard) -> RateCard:
    """With items for the largest declarations that fall short of its own, and so would lapse."""
    pool = trials.pool
    declared = whole_slots(np.nan_to_num(pool.roster.declared_hours), pool.slots.hours) * pool.slots.hours
    short = (declared > 0) & (declared < card.predicted(pool.roster.loss_per_hour).deadline_hours)
    if not (card.items and short.any()):
        return card
    hours, group = np.unique(declared[short], return_inverse=True)
    largest = np.argsort(-np.bincount(group, _work(trials)[short]), kind="stable")
    return card.with_steps(hours[largest[: MOST_HELD_ITEMS - 1]].tolist())
