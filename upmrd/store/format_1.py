"""From format 1's running totals to the first checkpoint of format 2.

It spells out format 2's layout, so that it stays right when the classes that read it change.
"""

import json
import sqlite3

import numpy as np

from upmrd.store.packing import KIND, pack

_WATCH = ("since", "arrived_requests", "unsure", "usual_requests", "overdue_requests", "overdue_at")
_NEW_BY_TENANT = (
    *("listed_slots", "forgone_reward", "earlier_terms_reward", "dropped_requests", "declared"),
    *("estimated_held_slots", "held_requests", "held_on_these_terms"),
)
_NEW_BY_SLOT = (
    *("settings_id", "metered", "modelled_kwh", "machines", "wear", "served_requests", "capacity_requests"),
    *("prompt_requests", "deferrable_requests", "to_hold_requests", "overrun_requests", "usual_other_kwh"),
)


def ledger_to_checkpoint(connection: sqlite3.Connection) -> None:
    for (stored,) in connection.execute("SELECT state FROM ledger").fetchall():
        offset = stored.index(b"\n") + 1
        old = json.loads(stored[:offset])
        arrays: dict[str, dict[str, object]] = {"backlog": {}, "by_slot": {}, "by_tenant": {}}
        for key, (kind, count) in old["arrays"].items():
            group, name = key.split(".")
            arrays[group][name] = array = np.frombuffer(stored, kind, count, offset)
            offset += array.nbytes
        by_tenant, account = np.zeros(len(old["names"])), old["account"]
        load_error, load_base = old["errors"].get("load", (0.0, 0.0))
        state = {name: old[name] for name in ("booked_until", "machines", "battery_kwh", "names")} | {
            KIND: "SiteState",
            "other_load_kw": old["other_load_kw"],
            "battery_was_read": False,
            "load_error_requests": load_error,
            "load_base_requests": load_base,
            "backlog": {KIND: "Backlog"} | arrays["backlog"],
            "missed": {KIND: "Backlog"},
            "watch": {KIND: "QueueWatch"} | dict.fromkeys((*_WATCH, "queued_requests"), by_tenant),
            "account": None,
        }
        if account:
            grid_kwh = np.asarray(arrays["by_slot"]["grid_kwh"])
            earlier = np.array(account["earlier_terms"], dtype=float).reshape(-1, 4).T
            booked = account["first_slot"] + account["slots"]
            state["account"] = {name: account[name] for name in ("first_slot", "slots", "fallback_slots")} | {
                KIND: "CycleAccount",
                "opening_machines": old["baseline_machines"],
                "estimates": ["carried"] if account["slots"] else [],
                "by_slot": {KIND: "SlotFigures", "grid_kwh": grid_kwh}
                | dict.fromkeys(_NEW_BY_SLOT, np.zeros(len(grid_kwh))),
                "by_tenant": {KIND: "TenantTotals"}
                | arrays["by_tenant"]
                | dict.fromkeys(_NEW_BY_TENANT, by_tenant),
                "earlier_terms": {KIND: "EarlierTerms", "held_requests": np.zeros(earlier.shape[1])}
                | dict(
                    zip(("tenant", "deadline_hours", "reward_per_unit", "requests"), earlier, strict=True)
                ),
                "carried": {
                    KIND: "Carried",
                    "baseline_kwh": np.asarray(arrays["by_slot"]["baseline_kwh"])[:booked],
                    "wear": account["wear"],
                    "baseline_wear": account["baseline_wear"],
                    "peak_so_far_kw": account["peaks_so_far_kw"],
                },
            }
        connection.execute("INSERT INTO checkpoints VALUES (?, TRUE, ?)", (old["booked_until"], pack(state)))
