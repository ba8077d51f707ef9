"""The stored format. A release that changes it appends a migration, and never edits an earlier one."""

import sqlite3
from collections.abc import Callable

from upmrd.store.format_1 import ledger_to_checkpoint
from upmrd.store.format_3 import into_the_default_pool

APPLICATION_ID = 0x55504D52  # "UPMR"

MIGRATIONS: tuple[tuple[str | Callable[[sqlite3.Connection], None], ...], ...] = (
    (
        "CREATE TABLE cards (cycle_start INTEGER PRIMARY KEY, cycle_end INTEGER NOT NULL,"
        " published_at REAL NOT NULL, document TEXT NOT NULL)",
        "CREATE TRIGGER cards_are_binding BEFORE UPDATE ON cards"
        " BEGIN SELECT RAISE(ABORT, 'a published card cannot change'); END",
        "CREATE TABLE plans (cycle_start INTEGER PRIMARY KEY, cycle_end INTEGER NOT NULL,"
        " created_at REAL NOT NULL, document TEXT NOT NULL, inputs BLOB)",
        # kind is 'plan', 'outlook' or 'actual'.
        "CREATE TABLE slots (kind TEXT NOT NULL, start INTEGER NOT NULL, document TEXT NOT NULL,"
        " PRIMARY KEY (kind, start)) WITHOUT ROWID",
        "CREATE TABLE decisions (start INTEGER PRIMARY KEY, stop INTEGER NOT NULL, document TEXT NOT NULL)",
        "CREATE TABLE ledger (only INTEGER PRIMARY KEY CHECK (only = 1), state BLOB NOT NULL)",
        "CREATE TABLE books (cycle_start INTEGER PRIMARY KEY, cycle_end INTEGER NOT NULL,"
        " closed INTEGER NOT NULL, document TEXT NOT NULL, tenants TEXT NOT NULL)",
        "CREATE TABLE declarations (id INTEGER PRIMARY KEY, tenant TEXT NOT NULL, deadline_hours REAL,"
        " declared_at REAL NOT NULL, declared_by TEXT NOT NULL)",
        "CREATE INDEX declarations_by_tenant ON declarations (tenant, id)",
        "CREATE TABLE statements (id INTEGER PRIMARY KEY, cycle_start INTEGER NOT NULL, tenant TEXT NOT NULL,"
        " kind TEXT NOT NULL, created_at REAL NOT NULL, document TEXT NOT NULL)",
        "CREATE UNIQUE INDEX settled_once ON statements (cycle_start, tenant) WHERE kind = 'settlement'",
        "CREATE INDEX statements_by_tenant ON statements (tenant, cycle_start)",
        "CREATE TRIGGER statements_stand BEFORE UPDATE ON statements"
        " BEGIN SELECT RAISE(ABORT, 'a statement is corrected by a new entry'); END",
        "CREATE TABLE events (id INTEGER PRIMARY KEY, start INTEGER NOT NULL, stop INTEGER NOT NULL,"
        " cap_kw REAL NOT NULL, entered_at REAL NOT NULL, cancelled_at REAL)",
        # tenant is NULL for an operator's token.
        "CREATE TABLE tokens (id INTEGER PRIMARY KEY, tenant TEXT, sha256 TEXT NOT NULL UNIQUE,"
        " created_at REAL NOT NULL, revoked_at REAL)",
        "CREATE TABLE outbox (sequence INTEGER PRIMARY KEY AUTOINCREMENT, exporter TEXT NOT NULL,"
        " kind TEXT NOT NULL, key TEXT NOT NULL, created_at REAL NOT NULL, expires_at REAL NOT NULL,"
        " data TEXT NOT NULL, rows TEXT NOT NULL)",
    ),
    (
        "CREATE TABLE settings (id INTEGER PRIMARY KEY, since REAL NOT NULL, document TEXT NOT NULL)",
        "CREATE TABLE terms (id INTEGER PRIMARY KEY, data BLOB NOT NULL)",
        "CREATE TABLE bookings (start INTEGER PRIMARY KEY, stop INTEGER NOT NULL,"
        " settings_id INTEGER NOT NULL, terms_id INTEGER NOT NULL)",
        # kind is 'load', 'forecast' or the name of a [measured] table.
        "CREATE TABLE readings (kind TEXT NOT NULL, start INTEGER NOT NULL, known_at REAL NOT NULL,"
        " data BLOB NOT NULL, PRIMARY KEY (start, kind))",
        "CREATE TABLE tariffs (cycle_start INTEGER PRIMARY KEY, cycle_end INTEGER NOT NULL,"
        " cycle TEXT NOT NULL, data BLOB NOT NULL)",
        "CREATE TABLE replaced_decisions (start INTEGER NOT NULL, replaced_at REAL NOT NULL,"
        " document TEXT NOT NULL)",
        "CREATE INDEX replaced_decisions_by_start ON replaced_decisions (start)",
        "CREATE TABLE checkpoints (booked_until INTEGER PRIMARY KEY, lasting INTEGER NOT NULL,"
        " state BLOB NOT NULL)",
        "CREATE TABLE notes (subject TEXT PRIMARY KEY, document TEXT NOT NULL)",
        "CREATE TABLE peak_alerts (id INTEGER PRIMARY KEY, start INTEGER NOT NULL, stop INTEGER NOT NULL,"
        " chance REAL NOT NULL, entered_at REAL NOT NULL, cancelled_at REAL)",
        "CREATE TABLE holds (job_id TEXT NOT NULL, submitted_at REAL NOT NULL, account TEXT NOT NULL,"
        " held_at REAL NOT NULL, due_at REAL NOT NULL, reward_per_machine_hour REAL NOT NULL,"
        " until REAL NOT NULL, released_at REAL, PRIMARY KEY (job_id, submitted_at))",
        "CREATE INDEX holds_by_release ON holds (released_at)",
        "ALTER TABLE tokens ADD COLUMN read_only INTEGER NOT NULL DEFAULT 0",
        ledger_to_checkpoint,
        "DROP TABLE ledger",
    ),
    (
        # The defaults leave earlier holds their whole reward.
        "ALTER TABLE holds ADD COLUMN blocked_until REAL NOT NULL DEFAULT 0",
        "ALTER TABLE holds ADD COLUMN machines REAL",
        "ALTER TABLE holds ADD COLUMN limit_seconds REAL",
        "ALTER TABLE holds ADD COLUMN paid_share REAL NOT NULL DEFAULT 1",
        "CREATE TABLE suspensions (job_id TEXT NOT NULL, submitted_at REAL NOT NULL, since REAL NOT NULL,"
        " until REAL)",
        "CREATE INDEX suspensions_by_end ON suspensions (until)",
    ),
    (
        "ALTER TABLE declarations ADD COLUMN pool TEXT NOT NULL DEFAULT 'default'",
        "ALTER TABLE suspensions ADD COLUMN pool TEXT NOT NULL DEFAULT 'default'",
        "ALTER TABLE holds RENAME TO earlier_holds",
        "CREATE TABLE holds (pool TEXT NOT NULL, job_id TEXT NOT NULL, submitted_at REAL NOT NULL,"
        " account TEXT NOT NULL, held_at REAL NOT NULL, due_at REAL NOT NULL,"
        " reward_per_machine_hour REAL NOT NULL, until REAL NOT NULL, released_at REAL,"
        " blocked_until REAL NOT NULL, machines REAL, limit_seconds REAL, paid_share REAL NOT NULL,"
        " PRIMARY KEY (pool, job_id, submitted_at))",
        "INSERT INTO holds SELECT 'default', * FROM earlier_holds",
        "DROP TABLE earlier_holds",
        "CREATE INDEX holds_by_release ON holds (released_at)",
        "ALTER TABLE declarations ADD COLUMN pause INTEGER",
        "CREATE TABLE pauses (pool TEXT NOT NULL, job_id TEXT NOT NULL, submitted_at REAL NOT NULL,"
        " paused_at REAL NOT NULL, tenant TEXT NOT NULL, machines REAL NOT NULL,"
        " credit_per_machine_hour REAL NOT NULL, reason TEXT NOT NULL, due_at REAL NOT NULL,"
        " until REAL NOT NULL, lease_until REAL NOT NULL, resumed_at REAL,"
        " PRIMARY KEY (pool, job_id, submitted_at, paused_at))",
        "CREATE INDEX pauses_by_end ON pauses (resumed_at)",
        into_the_default_pool,
    ),
    ("ALTER TABLE pauses ADD COLUMN stopping_seconds REAL NOT NULL DEFAULT 0",),
    (
        "CREATE TABLE paid_events (id INTEGER PRIMARY KEY, start INTEGER NOT NULL, stop INTEGER NOT NULL,"
        " tariff TEXT NOT NULL, entered_at REAL NOT NULL, cancelled_at REAL)",
        *(
            f"ALTER TABLE {table} ADD COLUMN {column}"
            for table in ("events", "peak_alerts", "paid_events")
            for column in (
                "source TEXT NOT NULL DEFAULT ''",
                "key TEXT",
                "changes INTEGER NOT NULL DEFAULT 0",
            )
        ),
    ),
)
"""Entry n takes the format from version n to version n + 1."""
