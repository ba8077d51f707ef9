import json
import os
import pty
import subprocess
from contextlib import suppress

from tests.support.engine import START, evening_load, setup_for
from tests.support.programs import UPMRD
from upmrd.cli.progress import Progress
from upmrd.config.file import read_config_file
from upmrd.simulation.backtest import backtest
from upmrd.simulation.sweep import sweep


def lines_at(moments, first_seconds=0, every_seconds=1):
    """Each moment is the seconds since the start, and the share done by then."""
    lines, times = [], iter([0, *(seconds for seconds, _ in moments)])
    say = Progress("Working", lines.append, first_seconds, every_seconds, lambda: next(times))
    for seconds, share_done in moments:
        say(f"at {seconds}", share_done)
    return lines


def test_the_time_left_goes_by_the_pace_since_start_up():
    assert lines_at([(1, 0), (20, 0.125), (21, 0.126), (30, 0.25), (140, 0.5), (2020, 0.375)]) == [
        "Working: at 1",
        "Working: at 20",
        "Working: at 21",
        "Working: at 30, about 60 s left",
        "Working: at 140, about 3 min left",
        "Working: at 2020, about 83 min left",
    ]


def test_a_log_gets_few_lines():
    moments = [(seconds, seconds / 200) for seconds in range(1, 200)]
    assert [line.split(",")[0] for line in lines_at(moments, 30, 60)] == [
        f"Working: at {seconds}" for seconds in (30, 90, 150)
    ]


def test_a_backtest_says_how_far_it_has_got(tmp_path):
    setup, shares = setup_for(tmp_path, evening_load()), []
    backtest(setup, START.date(), 2, progress=lambda detail, share_done: shares.append(share_done))
    assert shares == [slot / 96 for slot in range(97)]


def test_runs_in_other_processes_say_so_before_any_has_ended(tmp_path, monkeypatch):
    monkeypatch.setattr("upmrd.simulation.sweep._REPORT_SECONDS", 0.001)
    setup_for(tmp_path, evening_load())
    shares, configuration = set(), read_config_file(tmp_path / "config.toml", {})
    sweep(
        configuration, ["pricing.policy=log"], START.date(), 3, [], 1, None, lambda _, done: shares.add(done)
    )
    assert any(0 < share < 1 for share in shares)


def test_a_terminal_sees_the_progress_and_the_answer_stays_clean(tmp_path):
    setup_for(tmp_path, evening_load())
    ours, theirs = pty.openpty()
    command, shown = [UPMRD, "backtest", "--at", "2024-05-06", "--json"], b""
    environment = os.environ | {"TERM": "xterm", "COLUMNS": "100"}
    with (tmp_path / "answer").open("w") as answer:
        child = subprocess.Popen(command, cwd=tmp_path, stdout=answer, stderr=theirs, env=environment)
    os.close(theirs)
    with suppress(OSError), os.fdopen(ours, "rb", 0) as terminal:  # It fails once the child has gone.
        while part := terminal.read(4096):
            shown += part
    assert child.wait() == 0
    assert b"Backtesting: cycle 1 of 1, 2024-05-0" in shown
    assert json.loads((tmp_path / "answer").read_text())["cycles"]
