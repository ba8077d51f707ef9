"""Reading statements with their totals, and correcting one. Commands and the API both come here."""

import re
from collections.abc import Collection, Sequence
from datetime import datetime
from decimal import Decimal
from itertools import groupby

from upmrd.books.lines import issued, unrated_lines
from upmrd.model.errors import ConflictError, InputError, NotFoundError
from upmrd.model.money import decimals_of, money
from upmrd.model.times import local_time, read_day
from upmrd.records.statements import (
    Amounts,
    Correction,
    CorrectionRequest,
    CycleTotals,
    Entry,
    InCycle,
    Settlement,
    Statements,
)
from upmrd.store.store import Store

_LONGEST_REASON, _LONGEST_KEY = 500, 100
_ASKED = ("cycle_start", "usage_charge", "reward", "reason")


def read_statements(
    store: Store, timezone: str, names: Collection[str] | None, tenant: str | None, at: str | None
) -> Statements:
    """Without `at`: every cycle of one tenant's, or the last cycle of everyone's.

    With tenants' `names`, one that is neither among them nor on a statement is refused.
    """
    if names and tenant is not None and tenant not in names and not _entries_of(store, timezone, tenant):
        raise NotFoundError("tenant: there is no such tenant, now or in a settled cycle; check the name")
    if at is not None:
        entries = issued(store, timezone, _settled_cycle(store, timezone, at), tenant)
    elif tenant is not None:
        entries = issued(store, timezone, tenant=tenant)
    else:
        last = store.statements.settled_cycle()
        entries = [] if last is None else issued(store, timezone, last)
    cycles = groupby(entries, lambda entry: entry.cycle_start)
    return Statements(entries=entries, totals=[_totals(list(group)) for _, group in cycles])


def correct(store: Store, timezone: str, asked: CorrectionRequest, now: datetime) -> tuple[Correction, bool]:
    """The entry, and whether it is new. A tenant's key that was used before gives that entry again."""
    reason = _words("reason", asked.reason, _LONGEST_REASON)
    key = _words("idempotency_key", asked.idempotency_key, _LONGEST_KEY)
    with store.transaction():
        statement = _entries_of(store, timezone, asked.tenant, _settled_cycle(store, timezone, asked.at))
        if not statement:
            raise NotFoundError("tenant: it has no statement for that cycle; check its name and the date")
        currency = statement[0].currency
        charge = _amount("usage_charge", asked.usage_charge, currency)
        reward = _amount("reward", asked.reward, currency)
        if not charge and not reward:
            raise InputError("a correction changes nothing; give an amount for usage_charge or reward")
        amounts = Amounts(usage_charge=charge, reward=reward)
        entry = Correction(
            **dict(amounts),
            **statement[0].model_dump(include={"tenant", "customer_id", "unit_name", *InCycle.model_fields}),
            lines=unrated_lines("correction", amounts, currency),
            entry=len(statement) + 1,
            created_at=local_time(now.timestamp(), timezone),
            reason=reason,
            idempotency_key=key,
        )
        for earlier in store.statements.entries(timezone, tenant=asked.tenant):
            if isinstance(earlier, Correction) and not earlier.automatic and earlier.idempotency_key == key:
                if all(getattr(earlier, one) == getattr(entry, one) for one in _ASKED):
                    return earlier, False
                raise ConflictError("idempotency_key: a different correction has that key; choose a new one")
        store.statements.add([entry], now.timestamp())
    return entry, True


def _settled_cycle(store: Store, timezone: str, at: str) -> int:
    start = store.statements.settled_cycle(read_day("at", at, timezone).timestamp())
    if start is None:
        raise NotFoundError("at: no settled cycle holds that date; a cycle is settled once it has ended")
    return start


def _entries_of(store: Store, timezone: str, tenant: str, cycle_start: int | None = None) -> Sequence[Entry]:
    """For a name that may be no tenant's, or not even valid Unicode."""
    return store.statements.entries(timezone, cycle_start, tenant) if tenant.isprintable() else []


def _totals(entries: list[Settlement | Correction]) -> CycleTotals:
    corrections = [one for one in entries if one.kind == "correction"]
    return CycleTotals(
        **entries[0].model_dump(include=set(InCycle.model_fields)),
        settled=Amounts.total([one for one in entries if one.kind == "settlement"]),
        corrections=Amounts.total(corrections, money(0, entries[0].currency)),
        corrected=Amounts.total(entries),
    )


def _amount(name: str, text: str, currency: str) -> Decimal:
    decimals = decimals_of(currency)
    if not re.fullmatch(r"[+-]?[0-9]{1,15}" + rf"(\.[0-9]{{1,{decimals}}})?" * bool(decimals), text.strip()):
        raise InputError(
            f"{name}: should be an amount such as {-1250:.{decimals}f}, with no other marks. {currency} has "
            f"{decimals or 'no'} decimals"
        )
    return money(Decimal(text), currency)


def _words(name: str, text: str, longest: int) -> str:
    text = " ".join(text.split())
    if not 0 < len(text) <= longest or not text.isprintable():
        raise InputError(f"{name}: should be 1 to {longest} printable characters")
    return text
