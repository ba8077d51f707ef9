import sqlite3
from contextlib import closing

import pytest

from tests.support import records
from upmrd.cli.run import backup
from upmrd.model.errors import InputError
from upmrd.model.times import local_time
from upmrd.records.schedule import ScheduleRow
from upmrd.service.locks import lock_state_dir
from upmrd.store import database
from upmrd.store.database import FILE_NAME, StoreError
from upmrd.store.declarations import Declaration
from upmrd.store.entries import PowerCap
from upmrd.store.store import Store


@pytest.fixture
def state(tmp_path):
    """Its name needs quoting in a URI."""
    folder = tmp_path / "state #1?"
    with closing(Store(folder)) as store:
        store.cycles.publish_card(records.card(1), 0)
        store.slots.save_rows(
            ScheduleRow(start=local_time(start, "UTC"), kind="actual") for start in range(5000)
        )
    (tmp_path / "config.toml").write_text(f'[site]\nunfinished = 1\n[daemon]\nstate_dir = "{folder.name}"\n')
    return folder


DAMAGE = {
    "header": lambda data: b"not a database" + data[14:],
    "a late page": lambda data: data[:-8192] + b"\xff" * 4096 + data[-4096:],
    "emptied": lambda data: b"",
    "cut short": lambda data: data[: len(data) // 2],
}


@pytest.mark.parametrize("damage", DAMAGE)
def test_a_damaged_database_is_refused_left_alone_and_not_backed_up(state, tmp_path, damage):
    file, copy = state / FILE_NAME, tmp_path / "copy"
    backup(copy, tmp_path / "config.toml")
    good, damaged = copy.read_bytes(), DAMAGE[damage](file.read_bytes())
    file.write_bytes(damaged)
    with pytest.raises(StoreError, match=r"is damaged .* Restore a copy"), lock_state_dir(state):
        pass
    with pytest.raises(StoreError, match="is damaged"):
        backup(copy, tmp_path / "config.toml")
    assert (file.read_bytes(), copy.read_bytes()) == (damaged, good)


def test_a_state_that_has_lost_its_file_or_its_tables_is_refused_and_keeps_its_log(state):
    file, log = state / FILE_NAME, state / f"{FILE_NAME}-wal"
    log.write_bytes(b"the latest writes")
    for lose, message in ((lambda: file.write_bytes(b""), "it is empty"), (file.unlink, "is missing")):
        lose()
        with pytest.raises(StoreError, match=f"{message}.* Restore a copy"):
            Store(state)
        assert log.read_bytes() == b"the latest writes"
    log.unlink()
    with closing(sqlite3.connect(file)) as connection:
        connection.execute("VACUUM")
    with pytest.raises(StoreError, match="it is empty"):
        Store(state)


def test_a_first_start_that_fails_leaves_no_file_to_be_refused(tmp_path, monkeypatch):
    monkeypatch.setattr(database, "MIGRATIONS", (*database.MIGRATIONS, ("DROP TABLE absent",)))
    with pytest.raises(StoreError):
        Store(tmp_path)
    assert list(tmp_path.iterdir()) == []


def test_another_programs_database_is_left_alone(tmp_path):
    with closing(sqlite3.connect(tmp_path / FILE_NAME)) as connection:
        connection.execute("CREATE TABLE theirs (x)")
    before = (tmp_path / FILE_NAME).read_bytes()
    with pytest.raises(StoreError, match="is not upmrd's"):
        Store(tmp_path)
    assert (tmp_path / FILE_NAME).read_bytes() == before


def test_a_migration_applies_whole_or_not_at_all(state, monkeypatch):
    released = database.MIGRATIONS
    monkeypatch.setattr(database, "MIGRATIONS", (*released, ("CREATE TABLE new (x)", "DROP TABLE absent")))
    with pytest.raises(StoreError):
        Store(state)
    monkeypatch.setattr(database, "MIGRATIONS", (*released, ("CREATE TABLE new (x)",)))
    with closing(Store(state)) as store:
        assert store.execute("SELECT * FROM new") == []
        assert store.cycles.card_at(5).record == records.card(1)
    monkeypatch.undo()
    with pytest.raises(StoreError, match="from a newer upmrd"):
        Store(state)


def test_a_published_card_cannot_be_replaced_and_the_attempt_undoes_its_transaction(state):
    def publish_again(store):
        with store.transaction():
            store.notes.read_at.save(1)
            store.cycles.publish_card(records.card(2), 0)

    with closing(Store(state)) as store:
        with pytest.raises(sqlite3.IntegrityError):
            publish_again(store)
        with pytest.raises(sqlite3.IntegrityError, match="cannot change"):
            store.execute("UPDATE cards SET document = '{}'")
        assert store.notes.read_at.read() is None


def test_a_backup_holds_what_is_committed_while_a_write_is_under_way(state, tmp_path):
    restored = tmp_path / "restored"
    restored.mkdir()
    with closing(Store(state)) as store:
        backup(restored / FILE_NAME, tmp_path / "config.toml")
        store.notes.read_at.save(1)
        with store.transaction():
            store.notes.read_at.save(2)
            backup(restored / FILE_NAME, tmp_path / "config.toml")
    assert [(file.name, file.stat().st_mode & 0o777) for file in restored.iterdir()] == [(FILE_NAME, 0o600)]
    with closing(Store(restored)) as store:
        assert store.notes.read_at.read() == 1


@pytest.mark.parametrize(
    ("target", "message"),
    [
        (f"state #1?/{FILE_NAME}", "for the state itself"),
        (f"state #1?/{FILE_NAME}-wal", "for the state itself"),
        (f"other/{FILE_NAME}", "not an earlier backup"),
        ("config.toml", "not an earlier backup"),
        ("other", "not an earlier backup"),
        ("absent/copy", "is not a folder"),
    ],
)
def test_a_backup_overwrites_nothing_else(state, tmp_path, target, message):
    Store(tmp_path / "other").close()
    with pytest.raises(InputError, match=message):
        backup(tmp_path / target, tmp_path / "config.toml")


def test_the_mark_follows_what_people_enter(state):
    with closing(Store(state)) as store:
        marks = [store.entries_mark()]
        store.pool().declarations.add(Declaration("a", 1, 0, "configuration"))
        assert store.entries_mark() == marks[0]
        for enter in (
            lambda: store.pool().declarations.add(Declaration("a", 2, 0, "operator")),
            lambda: store.events.add(PowerCap(0, 10, 5), 0),
            lambda: store.events.cancel(1, 0),
        ):
            enter()
            marks.append(store.entries_mark())
    assert len(set(marks)) == 4
