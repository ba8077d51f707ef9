from datetime import UTC, datetime, timedelta

import pytest

from tests.support.runtime import HOUR, START
from upmrd.model.errors import InputError
from upmrd.service import clock as clocks


def test_a_leap_of_the_system_clock_is_believed_only_once_it_has_lasted(monkeypatch):
    shift = timedelta()
    monkeypatch.setattr(clocks.Clock, "_read", lambda self: datetime.now(UTC) + shift)
    clock = clocks.SteadyClock()

    def hours_ahead():
        return round((clock.now() - datetime.now(UTC)) / HOUR)

    shift = -48 * HOUR
    assert (hours_ahead(), clock.trouble) == (-48, "")
    shift = timedelta()
    assert (hours_ahead(), clock.trouble) == (0, "")
    shift = 48 * HOUR
    assert hours_ahead() == 0
    assert "leapt 48 hours" in clock.trouble
    monkeypatch.setattr(clocks, "SETTLING_SECONDS", 0)
    assert (hours_ahead(), clock.trouble) == (48, "")


@pytest.mark.parametrize(
    "content", [b"", b"2024-03-01T00:00", b"soon", b"\xff\xfe", b"0001-01-01T00:00+01:00"]
)
def test_a_bad_clock_file_is_refused_at_first_and_ridden_out_later(tmp_path, content):
    file = tmp_path / "now"
    file.write_text("2024-03-01T01:00+01:00\n")
    clock = clocks.Clock(file)
    file.write_bytes(content)
    assert clock.now() == START
    assert str(file) in clock.trouble
    with pytest.raises(InputError, match="with its offset"):
        clocks.Clock(file)


def test_commands_follow_the_clock_of_the_last_daemon(runtime, tmp_path, monkeypatch):
    monkeypatch.delenv(clocks.CLOCK_VARIABLE, raising=False)
    (tmp_path / "now").write_text(START.isoformat())
    state_dir = runtime.store().path.parent
    clocks.share_clock(clocks.Clock(tmp_path / "now"), state_dir)
    assert clocks.shared_clock(state_dir).now() == START
    clocks.share_clock(clocks.Clock(), state_dir)
    assert clocks.shared_clock(state_dir).now().year > START.year
