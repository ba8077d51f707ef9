"""A statement's lines. Each is worked out from the very figures that it shows, so a tenant can repeat it."""

from collections.abc import Iterable, Iterator, Sequence
from decimal import Context, Decimal

from upmrd.model.money import decimals_of, money
from upmrd.model.times import seconds_of
from upmrd.records.statements import Amounts, Correction, Line, LineKind, Settlement, Usage
from upmrd.store.store import Store

_RATE_DIGITS, _MOST_DECIMALS = 10, 12
_NOTHING = Decimal(0)


def usage_lines(
    pool: str, usage: Usage, priced: Iterable[tuple[float, float]], requests_per_unit: float, currency: str
) -> list[Line]:
    """`priced` has the requests and their charge, at each usage price in turn."""
    unit, per, when_held = usage.unit_name, requests_per_unit, usage.held_requests is not None
    lines = [_rated("usage", work, unit, charge / work * per, per) for work, charge in priced if work]
    for terms in usage.terms:
        paid = terms.requests if terms.held_requests is None else terms.held_requests
        line = _rated("reward", paid, unit, terms.reward_per_unit, per)
        lines.append(line.model_copy(update={"deadline_hours": terms.deadline_hours, "when_held": when_held}))
    lines += [
        _rated("pause_credit", one.machine_hours, "machine-hours", one.credit / one.machine_hours, 1.0)
        for one in usage.pauses
    ]
    lines.append(Line(kind="other_terms", usage_charge=_NOTHING, reward=usage.earlier_terms_reward))
    return _adding_up_to(usage, _merged(lines, currency), pool, currency)


def changed_lines(
    pool: str, change: Amounts, now: Iterable[Line], billed: Iterable[Line], currency: str
) -> list[Line]:
    """What has been added at each rate since the pool's lines were `billed`."""
    lines = [one for one in (*now, *map(_reversed, billed)) if one.pool == pool and one.kind != "rounding"]
    return _adding_up_to(change, _merged(lines, currency), pool, currency)


def unrated_lines(kind: LineKind, amounts: Amounts, currency: str, pool: str = "") -> list[Line]:
    zero = money(0, currency)
    sides = (amounts.usage_charge, zero), (zero, amounts.reward)
    lines = (Line(kind=kind, pool=pool, usage_charge=charge, reward=reward) for charge, reward in sides)
    return [one for one in lines if one.amount_due]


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


def _rated(kind: LineKind, quantity: float, unit_name: str, rate: float, per: float) -> Line:
    """Its amount is left to `_merged`."""
    figures = {"quantity": Decimal(quantity), "rate": _tidy(rate), "requests_per_unit": _tidy(per)}
    line = Line(kind=kind, usage_charge=_NOTHING, reward=_NOTHING, unit_name=unit_name)
    return line.model_copy(update=figures)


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
    for same in alike.values():
        if (first := same[0]).rate is None:
            merged += unrated_lines(first.kind, Amounts.total(same), currency)
        elif first.rate:
            quantity = sum((one.quantity or _NOTHING for one in same), _NOTHING)
            merged.append(_priced(first, quantity, first.rate / first.requests_per_unit, currency))
    return [one for one in merged if one.amount_due]


def _priced(line: Line, quantity: Decimal, price: Decimal, currency: str) -> Line:
    """The quantity keeps the decimals that bear on the amount."""
    decimals = min(max(price.adjusted() + decimals_of(currency) + 2, 0), _MOST_DECIMALS)
    quantity = round(quantity, decimals).normalize()
    amount, zero = money(quantity * price, currency), money(0, currency)
    charge, reward = (amount, zero) if line.kind == "usage" else (zero, amount)
    return line.model_copy(update=dict(Amounts(usage_charge=charge, reward=reward), quantity=quantity))


def _adding_up_to(total: Amounts, lines: list[Line], pool: str, currency: str) -> list[Line]:
    """The total is rounded only once, so can differ from its lines by a little."""
    most = (len(lines) + 1) * Decimal(10) ** -decimals_of(currency)
    most += sum(abs(one.amount_due) for one in lines) * Decimal(10) ** (1 - _RATE_DIGITS)
    rest = [
        one.model_copy(update={"kind": "rounding"}) if abs(one.amount_due) <= most else one
        for one in unrated_lines("other", total.less(lines), currency)
    ]
    return [one.model_copy(update={"pool": pool}) for one in (*lines, *rest)]
