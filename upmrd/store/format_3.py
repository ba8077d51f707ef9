"""From format 3's one fleet to format 4's default pool.

It spells out both layouts, so that it stays right when the classes that read them change.
"""

import json
import sqlite3
from collections.abc import Iterable
from typing import Any

import numpy as np

from upmrd.store.packing import KIND, pack, unpack

_POOL = "default"
_METERS = ("power", "other_load", "battery")
_POOL_STATE = ("machines", "names", "load_error_requests", "load_base_requests", "backlog", "missed", "watch")
_POOL_FIGURES = (
    *("machines", "served_requests", "capacity_requests", "prompt_requests", "deferrable_requests"),
    *("to_hold_requests", "overrun_requests"),
)


def into_the_default_pool(connection: sqlite3.Connection) -> None:
    for table, key, column, converted in (
        ("settings", "id", "document", _settings),
        ("terms", "id", "data", lambda stored: pack({_POOL: unpack(stored)})),
        ("checkpoints", "booked_until", "state", _state),
    ):
        for (number,) in connection.execute(f"SELECT {key} FROM {table}").fetchall():
            (stored,) = connection.execute(
                f"SELECT {column} FROM {table} WHERE {key} = ?", (number,)
            ).fetchone()
            connection.execute(
                f"UPDATE {table} SET {column} = ? WHERE {key} = ?", (converted(stored), number)
            )


def _settings(stored: Any) -> str:
    old = json.loads(stored)
    connection, meters = (
        _taken(old["site"], ("grid_limit_kw", "other_load_kw")),
        _taken(old["sources"], _METERS),
    )
    pool = {"fleet": old.pop("site")} | _taken(old, ("pricing", "tenants", "sources", "load_is_served"))
    return json.dumps(old | {"connection": connection, "meters": meters, "pools": {_POOL: pool}})


def _state(stored: Any) -> bytes:
    state = unpack(stored)
    pool = {KIND: "PoolState", "booked_until": state["booked_until"]} | _taken(state, _POOL_STATE)
    if account := state["account"]:
        by_slot, by_tenant = account["by_slot"], account["by_tenant"]
        pool["account"] = {
            KIND: "PoolAccount",
            "next_slot": account["first_slot"] + account["slots"],
            "by_slot": {KIND: "PoolFigures"} | _taken(by_slot, _POOL_FIGURES),
        } | _taken(account, ("opening_machines", "by_tenant", "earlier_terms", "pays_when_held"))
        by_slot["carbon_g_per_kwh"] = np.full(len(by_slot["grid_kwh"]), np.nan)
        by_slot["room_kwh"] = np.full(len(by_slot["grid_kwh"]), np.inf)
        for name in ("carbon_kg", "paused_machine_hours", "pause_credit"):
            by_tenant[name] = np.zeros(len(by_tenant["requests"]))
    return pack(state | {"pools": {_POOL: pool}})


def _taken(table: dict[str, Any], keys: Iterable[str]) -> dict[str, Any]:
    return {key: table.pop(key) for key in keys if key in table}
