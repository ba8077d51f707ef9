"""Reading statements with their totals, and correcting one. Commands and the API both come here."""

import csv
import io
import re
from collections import Counter
from dataclasses import dataclass
from datetime import datetime
from decimal import Decimal
from itertools import groupby

from upmrd.accounting.settlement import CENT
from upmrd.model.errors import ConflictError, InputError, NotFoundError
from upmrd.model.problem import Roster
from upmrd.model.text import spreadsheet_text
from upmrd.model.times import local_time, read_day
from upmrd.records.plan import Document
from upmrd.store.state import Store

MONEY = ("usage_charge", "reward", "amount_due")
CSV_COLUMNS = (
    *("cycle_start", "cycle_end", "tenant", "entry", "kind", "currency", "requests", *MONEY),
    *("deadline_hours", "mean_delay_hours", "longest_delay_hours", "late_requests", "unmeasured_slots"),
    *("metered_from", "created_at", "reason", "idempotency_key"),
)
_CYCLE = ("cycle_start", "cycle_end", "currency")
_LONGEST = {"reason": 500, "idempotency_key": 100}


@dataclass(frozen=True)
class Correction:
    """As it was typed. The amounts are added to those of the tenant's statement for the cycle of `at`."""

    tenant: str
    at: str
    reason: str
    idempotency_key: str
    usage_charge: str = "0"
    reward: str = "0"


def read_statements(
    store: Store, timezone: str, roster: Roster, tenant: str | None, at: str | None
) -> Document:
    """Without `at`: every cycle of one tenant's, or the last cycle of everyone's."""
    if tenant is not None and tenant not in roster.names and not _entries_of(store, tenant):
        raise NotFoundError("tenant: there is no such tenant, now or in a settled cycle; check the name")
    if at is not None:
        entries = store.statements.entries(_settled_cycle(store, timezone, at), tenant)
    elif tenant is not None:
        entries = store.statements.entries(tenant=tenant)
    else:
        last = store.statements.settled_cycle()
        entries = [] if last is None else store.statements.entries(last)
    cycles = groupby(entries, lambda entry: entry["cycle_start"])
    return {"entries": _shown(entries, timezone), "totals": [_totals(list(group)) for _, group in cycles]}


def correct(store: Store, timezone: str, correction: Correction, now: datetime) -> tuple[Document, bool]:
    """The entry, and whether it is new. A tenant's key that was used before gives that entry again."""
    charge, reward = (_amount(name, getattr(correction, name)) for name in ("usage_charge", "reward"))
    if not charge and not reward:
        raise InputError("a correction changes nothing; give an amount for usage_charge or reward")
    words = {name: _words(name, getattr(correction, name)) for name in _LONGEST}
    with store.transaction():
        start = _settled_cycle(store, timezone, correction.at)
        settled = _entries_of(store, correction.tenant, start)
        if not settled:
            raise NotFoundError("tenant: it has no statement for that cycle; check its name and the date")
        entry = {key: settled[0][key] for key in ("tenant", *_CYCLE)} | words
        entry |= dict(zip(MONEY, map(str, (charge, reward, charge - reward)), strict=True))
        for earlier in _shown(store.statements.entries(tenant=correction.tenant), timezone):
            if earlier.get("idempotency_key") != entry["idempotency_key"]:
                continue
            if entry.items() <= earlier.items():
                return earlier, False
            raise ConflictError("idempotency_key: a different correction has that key; choose a new one")
        store.statements.add(start, "correction", now.timestamp(), [entry])
        return _shown(store.statements.entries(start, correction.tenant), timezone)[-1], True


def statements_csv(entries: list[Document]) -> str:
    """Text is quoted and made inert. Figures are neither, so that a negative amount stays a number."""
    file = io.StringIO()
    writer = csv.writer(file, quoting=csv.QUOTE_NONNUMERIC, lineterminator="\n")
    writer.writerow(CSV_COLUMNS)
    for entry in entries:
        cells = entry | {name: Decimal(entry[name]) for name in MONEY}
        row = (cells.get(column, "") for column in CSV_COLUMNS)
        writer.writerow(spreadsheet_text(cell) if isinstance(cell, str) else cell for cell in row)
    return file.getvalue()


def _settled_cycle(store: Store, timezone: str, at: str) -> int:
    start = store.statements.settled_cycle(read_day("at", at, timezone).timestamp())
    if start is None:
        raise NotFoundError("at: no settled cycle holds that date; a cycle is settled once it has ended")
    return start


def _entries_of(store: Store, tenant: str, cycle_start: int | None = None) -> list[Document]:
    """For a name that may be no tenant's, or not even valid Unicode."""
    return store.statements.entries(cycle_start, tenant) if tenant.isprintable() else []


def _shown(entries: list[Document], timezone: str) -> list[Document]:
    """Entries are numbered within a tenant's cycle: gaps in the store's ids would count the other tenants."""
    seen: Counter[tuple[str, str]] = Counter()
    shown = []
    for entry in entries:
        statement = entry["cycle_start"], entry["tenant"]
        seen[statement] += 1
        kept = {key: value for key, value in entry.items() if key != "id"}
        shown.append(
            kept | {"entry": seen[statement], "created_at": local_time(entry["created_at"], timezone)}
        )
    return shown


def _totals(entries: list[Document]) -> Document:
    def summed(*kinds: str) -> Document:
        chosen = [entry for entry in entries if entry["kind"] in kinds]
        return {name: str(sum((Decimal(one[name]) for one in chosen), Decimal("0.00"))) for name in MONEY}

    return {key: entries[0][key] for key in _CYCLE} | {
        "settled": summed("settlement"),
        "corrections": summed("correction"),
        "corrected": summed("settlement", "correction"),
    }


def _amount(name: str, text: str) -> Decimal:
    if not re.fullmatch(r"[+-]?[0-9]{1,15}(\.[0-9]{1,2})?", text.strip()):
        raise InputError(
            f"{name}: should be an amount such as -1250.50, with at most two decimals and no other marks"
        )
    # Adding zero turns -0.00 into 0.00.
    return Decimal(text).quantize(CENT) + 0


def _words(name: str, text: str) -> str:
    text = " ".join(text.split())
    if not 0 < len(text) <= _LONGEST[name] or not text.isprintable():
        raise InputError(f"{name}: should be 1 to {_LONGEST[name]} printable characters")
    return text
