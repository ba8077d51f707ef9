"""Making, withdrawing and showing tenants' declarations. Commands and the API both come here."""

import math
from datetime import datetime
from difflib import get_close_matches

from upmrd.model.errors import InputError, NotFoundError, TooOftenError
from upmrd.model.problem import Roster
from upmrd.model.tenant import MAX_DEADLINE_HOURS
from upmrd.model.times import local_time
from upmrd.offers.participation import ParticipationView
from upmrd.records.participation import Declarer, Participation, ParticipationHistory
from upmrd.state.agreements import Agreements
from upmrd.store.declarations import Declaration

MAX_DECLARATIONS_A_DAY = 10
_DAY_SECONDS = 86_400


def tenant_number(roster: Roster, tenant: str, *, suggest: bool) -> int:
    """Only the operator may be told of similar names."""
    if tenant in roster.names:
        return roster.names.index(tenant)
    nearest = get_close_matches(tenant, roster.names, n=1) if suggest else []
    fix = f"did you mean {nearest[0]!r}?" if nearest else "use a name from the operator's configuration"
    raise NotFoundError(f"tenant: there is no such tenant; {fix}")


class Declarations:
    """Declarations as of one moment."""

    def __init__(self, agreements: Agreements, now: datetime) -> None:
        self._agreements, self._now = agreements, now
        self._roster, self._store = agreements.roster, agreements.store

    def declare(self, tenant: str, deadline_hours: float | None, by: Declarer) -> ParticipationHistory:
        """None withdraws. Repeating what already stands stores nothing, so a request can be retried."""
        for_operator = by != "tenant"
        self._agreements.require_open("declarations")
        tenant_number(self._roster, tenant, suggest=for_operator)
        if deadline_hours is not None and not 0 <= deadline_hours <= MAX_DEADLINE_HOURS:
            raise InputError(f"deadline_hours: should be a number of hours from 0 to {MAX_DEADLINE_HOURS}")
        with self._store.transaction():
            history = self._store.declarations.history(tenant)
            standing_hours = history[-1].deadline_hours if history else None
            if deadline_hours != standing_hours:
                # Taking part is voluntary, so a tenant can always stop.
                if not for_operator and (deadline_hours or not standing_hours):
                    self._check_pace(history)
                self._store.declarations.add(Declaration(tenant, deadline_hours, self._now.timestamp(), by))
        return self.participation(tenant, for_operator=for_operator)

    def participation(self, tenant: str, *, for_operator: bool) -> ParticipationHistory:
        number = tenant_number(self._roster, tenant, suggest=for_operator)
        history = self._store.declarations.history(tenant)
        made = [one for one in history if one.declared_at <= self._now.timestamp()]
        latest = {tenant: made[-1]} if made else {}
        view = ParticipationView(self._agreements, self._now, latest)
        described = view.describe(number, for_operator=for_operator)
        return ParticipationHistory(
            **dict(described),
            history=[view.entry(one) for one in reversed(history)],
            repriced=view.repricing(number, made),
        )

    def everyone(self) -> list[Participation]:
        """The operator's view of every tenant, without histories."""
        latest = self._store.declarations.latest(self._now.timestamp())
        view = ParticipationView(self._agreements, self._now, latest)
        return [view.describe(number, for_operator=True) for number in range(len(self._roster.names))]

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
