"""Whether the daemon is well, and what it has to tell the operator."""

import re
from collections.abc import Iterable

from upmrd.records.decision import Pause
from upmrd.records.plan import PlanSummary
from upmrd.records.status import Status
from upmrd.report.losses import why_losing
from upmrd.report.parts import amount, moment, requests, tone_of
from upmrd.report.status import work_of

_ISO_TIME = re.compile(r"\d{4}-\d\d-\d\dT\d\d:\d\d:\d\d(\.\d+)?[+-]\d\d:\d\d")
_OPENING = re.compile(r"^(the|a|an|there|jobs|this|no) ")


def troubles(status: Status) -> list[str]:
    """The daemon's own list of problems, and whatever else in its state calls for a look."""
    said = list(status.problems)
    if decision := status.decision:
        if decision.mode == "fallback" and not decision.paused:
            is_told = decision.reason and any(decision.reason in one for one in said)
            is_told = is_told or any(one.startswith("upmrd cannot read the load") for one in said)
            reason = "" if is_told else f": {decision.reason or 'no reason was given'}"
            said.append(f"This slot runs in fallback mode{reason}")
        for name, pool in decision.by_pool.items():
            if (at_risk := requests(pool.at_risk_requests or 0)) != "0":
                unit = work_of(name, status.unit_names.get(name, status.unit_name))
                said.append(f"{unit} at risk of missing their deadline: {at_risk}.")
    for name, booked in status.books.by_pool.items() if status.books and not status.shadow else ():
        if (late := requests(booked.late_requests)) != "0":
            said.append(f"{work_of(name, booked.unit_name)} served late in this cycle: {late}.")
    return said


def in_words(messages: Iterable[str], zone: str) -> list[str]:
    """As sentences, with times as people write them, and none twice."""
    timed = (_ISO_TIME.sub(lambda found: moment(found[0], zone), one) for one in messages)
    # A message may begin with a name or a key, which has to stay as it is typed.
    capitals = (_OPENING.sub(lambda found: found[0].capitalize(), one) for one in timed)
    return list(dict.fromkeys(one if one.endswith((".", "?")) else f"{one}." for one in capitals))


def standing_notices(status: Status, plan: PlanSummary | None) -> list[str]:
    said = pause_sentences(status.pause)[:1] if status.pause and status.is_paused else []
    said += ["Power caps are not kept meanwhile, and the plan below is not followed."] * status.is_paused
    if status.books and tone_of(status.figures.saving) == "bad":
        said.append(why_losing(status.books, plan))
    return said


def verdict(status: Status) -> tuple[str, str]:
    """With its class in the style sheet."""
    if not status.ready:
        return "Not ready", "bad"
    if troubles(status):
        return "Paused, and needs attention" if status.is_paused else "Needs attention", "warn"
    if status.is_paused:
        return "Paused", "warn"
    return "Shadow mode" if status.shadow else "Healthy", "good"


def pause_sentences(pause: Pause) -> list[str]:
    until = f" Some work may wait until {pause.drained_by}." if pause.drained_by else ""
    if not pause.paused:
        state = "upmrd is not paused."
    elif pause.gently:
        state = f"Waiting work is being run down, since {pause.since}.{until} `upmrd resume` ends the pause."
    else:
        state = f"Nothing is held, since {pause.since}. `upmrd resume` ends the pause."
    if pause.cost_at_once is None:
        return [state, "There is no recent forecast from which to estimate what a pause costs."]
    at_once, gently = (f"{amount(one)} {pause.currency}" for one in (pause.cost_at_once, pause.cost_gently))
    return [
        state,
        f"Over the next day or so, running everything at once is likely to cost about {at_once}, and "
        f"`upmrd pause --gently` about {gently}. These are forecasts, and leave out power caps.",
    ]
