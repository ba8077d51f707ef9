"""Making, withdrawing and showing tenants' declarations. Commands and the API both come here."""

import math
from datetime import datetime
from difflib import get_close_matches

from upmrd.config.settings import Pool, Settings
from upmrd.model.errors import InputError, NotFoundError, TooOftenError
from upmrd.model.money import money
from upmrd.model.tenant import MAX_DEADLINE_HOURS
from upmrd.model.times import local_time
from upmrd.offers.participation import ParticipationView
from upmrd.records.participation import DeclarationCost, Declarer, Participation, ParticipationHistory
from upmrd.state.agreements import Agreements
from upmrd.store.declarations import Declaration

MAX_DECLARATIONS_A_DAY = 10
_DAY_SECONDS = 86_400


def pools_of(settings: Settings, tenant: str, pool: str | None, *, suggest: bool) -> list[Pool]:
    """The tenant's, or the one of them that is named. Only the operator may be told of similar names."""
    if not (found := [one for one in settings.pools if tenant in one.roster.names]):
        nearest = get_close_matches(tenant, settings.tenant_names, n=1) if suggest else []
        fix = f"did you mean {nearest[0]!r}?" if nearest else "use a name from the operator's configuration"
        raise NotFoundError(f"tenant: there is no such tenant; {fix}")
    if named := [one for one in found if pool in (None, one.name)]:
        return named
    raise NotFoundError(f"pool: the tenant has no such pool; use {' or '.join(one.name for one in found)}")


def pool_of(settings: Settings, tenant: str, pool: str | None, *, suggest: bool) -> Pool:
    """A deadline that suits its batch jobs could harm its other work, so none is taken for all its pools."""
    first, *others = found = pools_of(settings, tenant, pool, suggest=suggest)
    if others:
        raise InputError(
            f"pool: the tenant uses several pools; name {' or '.join(one.name for one in found)}"
        )
    return first


class Declarations:
    """Declarations as of one moment. A tenant has one for each of its pools."""

    def __init__(self, agreements: Agreements, now: datetime) -> None:
        self._agreements, self._store, self._now = agreements, agreements.store, now

    def declare(
        self,
        tenant: str,
        deadline_hours: float | None,
        by: Declarer,
        pool: str | None = None,
        *,
        pause: bool = False,
    ) -> ParticipationHistory:
        """None withdraws. Repeating what already stands stores nothing, so a request can be retried."""
        for_operator = by != "tenant"
        self._agreements.require_open("declarations")
        pool = (own := pool_of(self._agreements.settings, tenant, pool, suggest=for_operator)).name
        _check_deadline(deadline_hours)
        with self._store.transaction():
            history = (table := self._store.pool(pool).declarations).history(tenant)
            standing_hours = history[-1].deadline_hours if history else None
            pause, stood = pause and bool(deadline_hours), history[-1].pause if history else None
            # Until the tenant has said either way, `tenants.pause_loss` may be allowing pauses.
            has_loss = own.tenants[own.roster.names.index(tenant)].pause_loss is not None
            is_same_deadline = deadline_hours == standing_hours
            if not is_same_deadline or pause != (has_loss if stood is None else stood):
                # Taking part is voluntary, so a tenant can always stop.
                stops = not pause if is_same_deadline else standing_hours and not deadline_hours
                if not (for_operator or stops):
                    self._check_pace(history)
                table.add(Declaration(tenant, deadline_hours, self._now.timestamp(), by, pause))
        return self.participation(tenant, pool, for_operator=for_operator)

    def participation(
        self, tenant: str, pool: str | None = None, *, for_operator: bool
    ) -> ParticipationHistory:
        view, number, history = self._view(tenant, pool, for_operator)
        forgone, withdrawn = view.forgone(number, None)
        currency = self._agreements.settings.cycle.currency
        repriced = (
            "The deadline was shortened, so this cycle's earlier work is repriced at the shorter one. That "
            f"takes {money(forgone, currency):,} {currency} off the reward."
        )
        return ParticipationHistory(
            **dict(view.describe(number, for_operator=for_operator)),
            history=[view.entry(one) for one in reversed(history)],
            repriced=repriced if forgone else None,
            forgone_reward=forgone,
            withdrawal_cost=max(withdrawn - forgone, 0.0),
        )

    def preview(
        self, tenant: str, deadline_hours: float | None, pool: str | None = None, *, for_operator: bool
    ) -> DeclarationCost:
        _check_deadline(deadline_hours)
        view, number, _ = self._view(tenant, pool, for_operator)
        before, after = view.forgone(number, deadline_hours)
        return DeclarationCost(
            cost=max(after - before, 0.0), currency=self._agreements.settings.cycle.currency
        )

    def _view(
        self, tenant: str, pool: str | None, for_operator: bool
    ) -> tuple[ParticipationView, int, list[Declaration]]:
        """With the tenant's number and its declarations."""
        own = pool_of(self._agreements.settings, tenant, pool, suggest=for_operator)
        history = self._store.pool(own.name).declarations.history(tenant)
        made = [one for one in history if one.declared_at <= self._now.timestamp()]
        view = ParticipationView(self._agreements, own, self._now, {tenant: made[-1]} if made else {})
        return view, own.roster.names.index(tenant), history

    def everyone(self) -> list[Participation]:
        """The operator's view of every tenant in every pool, without histories."""
        found = []
        for own in self._agreements.pools.values():
            view = ParticipationView(
                self._agreements, own.pool, self._now, own.declarations.latest(self._now.timestamp())
            )
            found += [view.describe(number, for_operator=True) for number in range(len(own.pool.tenants))]
        return found

    def _check_pace(self, history: list[Declaration]) -> None:
        now = self._now.timestamp()
        recent = sorted(
            one.declared_at
            for one in history
            if one.declared_by == "tenant" and now - _DAY_SECONDS < one.declared_at < now + _DAY_SECONDS
        )
        if len(recent) >= MAX_DECLARATIONS_A_DAY:
            free_at = recent[-MAX_DECLARATIONS_A_DAY] + _DAY_SECONDS
            when = local_time(math.ceil(free_at), self._agreements.timezone)
            raise TooOftenError(
                f"a tenant can declare {MAX_DECLARATIONS_A_DAY} times in 24 hours; try again at "
                f"{when}, or ask the operator to declare for you",
                math.ceil(free_at - now),
            )


def _check_deadline(hours: float | None) -> None:
    if hours is not None and not 0 <= hours <= MAX_DEADLINE_HOURS:
        raise InputError(f"deadline_hours: should be a number of hours from 0 to {MAX_DEADLINE_HOURS}")
