"""A statement's lines. Each is worked out from the very figures that it shows, so a tenant can repeat it."""

from collections.abc import Iterable, Iterator, Sequence
from decimal import Context, Decimal

from upmrd.model.money import decimals_of, money
from upmrd.model.times import seconds_of
from upmrd.records.statements import Amounts, Correction, Line, LineKind, Settlement, Usage
from upmrd.store.store import Store

_RATE_DIGITS, _MOST_DECIMALS = 10, 12
_NOTHING, _SIDES = Decimal(0), ("usage_charge", "reward")


def usage_lines(
    pool: str, usage: Usage, priced: Iterable[tuple[float, float]], requests_per_unit: float, currency: str
) -> list[Line]:
    """`priced` has the requests and their charge, at each usage price in turn."""

    def of_work(kind: LineKind, requests: float, rate: float, hours: float | None = None) -> Line:
        is_held = kind == "reward" and usage.held_requests is not None
        line = _rated(kind, requests, usage.unit_name, rate, requests_per_unit)
        return line.model_copy(update={"deadline_hours": hours, "when_held": is_held})

    lines = [of_work("usage", work, charge / work * requests_per_unit) for work, charge in priced if work]
    for terms in usage.terms:
        paid = terms.requests if terms.held_requests is None else terms.held_requests
        lines.append(of_work("reward", paid, terms.reward_per_unit, terms.deadline_hours))
    lines += [
        _rated("pause_credit", one.machine_hours, "machine-hours", one.credit / one.machine_hours, 1.0)
        for one in usage.pauses
    ]
    lines.append(_line("other_terms", _NOTHING, usage.earlier_terms_reward))
    return _adding_up_to(usage, _merged(lines, currency), pool, currency)


def changed_lines(
    pool: str, change: Amounts, now: Iterable[Line], billed: Iterable[Line], currency: str
) -> list[Line]:
    """What has been added at each rate since the pool's lines were `billed`."""
    lines = [one for one in (*now, *map(_reversed, billed)) if one.pool == pool and one.kind != "rounding"]
    return _adding_up_to(change, _merged(lines, currency), pool, currency)


def unrated_lines(kind: LineKind, amounts: Amounts, currency: str, pool: str = "") -> list[Line]:
    zero = money(0, currency)
    lines = _line(kind, amounts.usage_charge, zero), _line(kind, zero, amounts.reward)
    return [one.model_copy(update={"pool": pool}) for one in lines if one.amount_due]


def issued(
    store: Store, timezone: str, cycle_start: int | None = None, tenant: str | None = None
) -> list[Settlement | Correction]:
    return itemised(store, store.statements.entries(timezone, cycle_start, tenant))


def itemised(store: Store, entries: Sequence[Settlement | Correction]) -> list[Settlement | Correction]:
    """An earlier release stored no lines, and no usage price. Rewards are by that cycle's own card."""
    bare = {one.cycle_start for one in entries if not one.lines}
    cards = {start: store.cycles.card_at(seconds_of(start)) for start in bare}

    def lines(entry: Settlement | Correction) -> Iterator[Line]:
        card = cards[entry.cycle_start]
        for pool, used in entry.by_pool.items():
            if isinstance(used, Usage) and card and (own := card.record.by_pool.get(pool)):
                yield from usage_lines(pool, used, (), own.requests_per_unit, entry.currency)
            else:
                yield from unrated_lines("other", used, entry.currency, pool)

    return [one if one.lines else one.model_copy(update={"lines": list(lines(one))}) for one in entries]


def _line(kind: LineKind, charge: Decimal, reward: Decimal) -> Line:
    return Line(kind=kind, usage_charge=charge, reward=reward, amount_due=charge - reward)


def _rated(kind: LineKind, quantity: float, unit_name: str, rate: float, per: float) -> Line:
    """Its amount is left to `_merged`."""
    figures = {"quantity": Decimal(quantity), "rate": _tidy(rate), "requests_per_unit": _tidy(per)}
    return _line(kind, _NOTHING, _NOTHING).model_copy(update=figures | {"unit_name": unit_name})


def _tidy(value: float) -> Decimal:
    return Context(prec=_RATE_DIGITS).create_decimal(repr(float(value))).normalize()


def _reversed(line: Line) -> Line:
    keys = ("quantity", *Amounts.model_fields)
    return line.model_copy(update={key: -one for key in keys if (one := getattr(line, key)) is not None})


def _merged(lines: Iterable[Line], currency: str) -> list[Line]:
    """One for each rate, and none that is worth nothing."""
    alike: dict[object, list[Line]] = {}
    for one in lines:
        key = one.kind, one.deadline_hours, one.unit_name, one.rate, one.requests_per_unit
        alike.setdefault(key, []).append(one)
    merged = []
    for first, *others in alike.values():
        if first.rate is None:
            charge, reward = (
                sum((getattr(one, key) for one in (first, *others)), _NOTHING) for key in _SIDES
            )
            merged += unrated_lines(first.kind, _line(first.kind, charge, reward), currency)
        elif first.rate:
            quantity = sum((one.quantity or _NOTHING for one in (first, *others)), _NOTHING)
            merged.append(_priced(first, quantity, first.rate / first.requests_per_unit, currency))
    return [one for one in merged if one.amount_due]


def _priced(line: Line, quantity: Decimal, price: Decimal, currency: str) -> Line:
    """The quantity keeps the decimals that bear on the amount."""
    decimals = min(max(price.adjusted() + decimals_of(currency) + 2, 0), _MOST_DECIMALS)
    quantity = round(quantity, decimals).normalize()
    amount, zero = money(quantity * price, currency), money(0, currency)
    amounts = _line(line.kind, *((amount, zero) if line.kind == "usage" else (zero, amount)))
    return line.model_copy(
        update={key: getattr(amounts, key) for key in Amounts.model_fields} | {"quantity": quantity}
    )


def _adding_up_to(total: Amounts, lines: list[Line], pool: str, currency: str) -> list[Line]:
    """The total is rounded only once, so can differ from its lines by a little."""
    charge, reward = (getattr(total, key) - sum(getattr(one, key) for one in lines) for key in _SIDES)
    most = (len(lines) + 1) * Decimal(10) ** -decimals_of(currency)
    most += sum(abs(one.amount_due) for one in lines) * Decimal(10) ** (1 - _RATE_DIGITS)
    rest = [
        one.model_copy(update={"kind": "rounding"}) if abs(one.amount_due) <= most else one
        for one in unrated_lines("other", _line("other", charge, reward), currency)
    ]
    return [one.model_copy(update={"pool": pool}) for one in (*lines, *rest)]
