"""Job logs, as people save them."""

import gzip
import tracemalloc
from datetime import UTC, datetime
from pathlib import Path

import pytest
from pydantic import ValidationError

from upmrd.plugin import Context, InputError
from upmrd_jobs import Jobs

NOON = datetime(2024, 7, 1, 12, tzinfo=UTC).timestamp()
TABLE = """id,tenant,submitted,run_seconds,limit_seconds,machines
1,web,2024-07-01T12:00:00Z,90,3600,2
2,batch,2024-07-01T12:10:00Z,93600,,1
"""
SACCT = """JobID|JobName|Account|Submit|Start|End|Timelimit|NCPUS|State
1|a|b|web|2024-07-01T14:00:00|2024-07-01T14:00:05|2024-07-01T14:01:35|01:00:00|8|COMPLETED
1.batch|batch|web|2024-07-01T14:00:05|2024-07-01T14:00:05|2024-07-01T14:01:35||8|COMPLETED
2|x|batch|2024-07-01T14:10:00|2024-07-01T14:10:00|2024-07-02T16:10:00|UNLIMITED|4|CANCELLED by 7
3_[1-9]|x|batch|2024-07-01T14:20:00|Unknown|Unknown|1-00:00:00|4|PENDING
3_10|x|batch|2024-07-01T14:20:00|2024-07-01T14:21:00|2024-07-01T14:21:00|1-00:00:00|4|CANCELLED by 7
4|x|batch|2024-07-01T14:20:00|2024-07-01T14:20:00|Unknown|1-00:00:00|4|RUNNING
"""
SWF = f"""; Version: 2.2
; UnixStartTime: {NOON:.0f}
1 0 5 90 2 -1 -1 2 3600 -1 1 7 1 -1 -1 -1 -1 -1
2 600 -1 93600 -1 -1 -1 1 -1 -1 1 8 1 -1 -1 -1 -1 -1
3 700 -1 -1 -1 -1 -1 4 60 -1 5 8 1 -1 -1 -1 -1 -1
"""
IN_BERLIN = {"timezone": "Europe/Berlin", "cpus_per_machine": 4}
MIXED = f"""JobID|Account|Submit|ElapsedRaw|Timelimit|NNodes|NCPUS|Partition|AllocTRES
1|a|{NOON:.0f}|3600|02:00:00|1|8|gpu|cpu=8,gres/gpu:a100=2,gres/gpu=2,node=1
2|a|{NOON:.0f}|1800|02:00:00|2|4|debug|cpu=4,gres/gpu=8,node=2
3|b|{NOON:.0f}|3600|02:00:00|1|2|gpu|cpu=2,node=1
4|b|{NOON:.0f}|3600|02:00:00|3|96|main|cpu=96,node=3
"""
GPUS = {"gpus_per_machine": 1}


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        (path := tmp_path / "log").write_bytes(content if isinstance(content, bytes) else content.encode())
        context = Context(datetime.now(UTC), Path("unused"))
        return Jobs(path=path, **options).jobs(context), " ".join(context.warnings)

    return read


@pytest.mark.parametrize(
    "saved",
    [
        str.encode,
        lambda text: gzip.compress(text.encode()),
        lambda text: text.replace("\n", "\r\n").encode("utf-16"),
    ],
    ids=["plain", "gzip", "windows"],
)
@pytest.mark.parametrize(
    ("text", "options", "accounts", "warning"),
    [
        (TABLE, {}, ["web", "batch"], ""),
        (SACCT, IN_BERLIN, ["web", "batch"], "1 jobs had not ended"),
        (SWF, {}, ["7", "8"], "1 jobs have no time or size"),
    ],
    ids=["table", "sacct", "swf"],
)
def test_every_format_gives_the_same_jobs(read, saved, text, options, accounts, warning):
    jobs, warnings = read(saved(text), **options)
    assert [
        (job.id, job.submitted_at - NOON, job.run_seconds, job.limit_seconds, job.machines) for job in jobs
    ] == [
        ("1", 0, 90, 3600, 2),
        ("2", 600, 93_600, None, 1),
    ]
    assert ([job.account for job in jobs], warning in warnings, bool(warnings)) == (
        accounts,
        True,
        bool(warning),
    )


def test_a_table_saved_by_a_german_spreadsheet(read):
    text = "ID;Tenant;Submitted;Run seconds;Limit seconds;Machines\n1;web;13.07.2024 14:00;90;3600;0,5\n"
    (job,), _ = read(text, timezone="Europe/Berlin")
    assert (job.submitted_at - NOON, job.machines) == (12 * 86_400, 0.5)


def test_raw_sacct_fields_count_minutes_for_the_limit_and_nodes_are_questioned(read):
    text = "JobIDRaw|Account|Submit|Eligible|ElapsedRaw|TimelimitRaw|NNodes|\n"
    text += f"9|a|{NOON:.0f}|{NOON + 60:.0f}|90|30|1K|\n"
    (job,), warnings = read(text)
    assert (job.ready_at - NOON, job.run_seconds, job.limit_seconds, job.machines) == (60, 90, 1800, 1024)
    assert "set cpus_per_machine" in warnings


WHOLE = {
    "JobID": "1",
    "Account": "a",
    "Submit": "2024-07-01T14:00:00",
    "Eligible": "2024-07-01T14:00:00",
    "Start": "2024-07-01T14:10:00",
    "End": "2024-07-01T15:10:00",
    "ElapsedRaw": "3600",
    "Timelimit": "02:00:00",
    "NCPUS": "8",
    "AllocTRES": "cpu=8,node=1",
    "State": "CANCELLED by 7",
}


def sacct_with(**cells):
    return "|".join(WHOLE) + "\n" + "|".join((WHOLE | cells).values()) + "\n"


@pytest.mark.parametrize("blank", ["", "INVALID", "Unknown", "None"])
@pytest.mark.parametrize("field", ["Submit", "Eligible", "Start", "End", "ElapsedRaw", "NCPUS"])
def test_a_field_that_is_missing_is_worked_out_from_the_others(read, field, blank):
    (job,), warnings = read(sacct_with(**{field: blank}), **IN_BERLIN)
    times = job.submitted_at - NOON, job.ready_at - NOON, job.started_at - NOON, job.run_seconds
    assert (times, job.machines) == ((0, 0, 600, 3600), 2)
    assert ("worked out" in warnings) == (field in ("Submit", "Start", "ElapsedRaw"))


@pytest.mark.parametrize("elapsed", ["-5", "4294967291"])
def test_a_length_that_went_below_zero_is_not_believed(read, elapsed):
    (job,), warnings = read(sacct_with(ElapsedRaw=elapsed), **IN_BERLIN)
    assert (job.run_seconds, "1 jobs, such as 1, lack" in warnings) == (3600, True)


def test_a_name_that_is_not_utf8_is_read_as_western(read):
    (job,), warnings = read(sacct_with(Account="géo").encode("cp1252"), **IN_BERLIN)
    assert (job.account, "line 2 is not UTF-8" in warnings) == ("géo", True)


@pytest.mark.parametrize("text", [TABLE, SACCT, SWF], ids=["table", "sacct", "swf"])
@pytest.mark.parametrize(
    "filler", ["x", "\n", "job", "x" * 5000 + "\n"], ids=["line", "blank", "jobs", "wide"]
)
def test_a_log_that_unpacks_without_end_is_refused_in_little_memory(read, text, filler):
    unit = text.splitlines(keepends=True)[-1] if filler == "job" else filler
    packed = gzip.compress(text.encode()) + 600 * gzip.compress((unit * (2**20 // len(unit))).encode())
    tracemalloc.start()
    try:
        with pytest.raises(InputError, match="than the limit of"):
            read(packed, timezone="UTC")
        assert tracemalloc.get_traced_memory()[1] < 32 * 2**20
    finally:
        tracemalloc.stop()


def test_a_job_that_runs_as_the_clocks_go_back_may_seem_to_end_before_it_starts(read):
    text = "JobID|Account|Submit|Start|End|NCPUS\n"
    text += "1|a|2024-10-27T02:40:00|2024-10-27T02:50:00|2024-10-27T02:10:00|4\n"
    (job,), _ = read(text, **IN_BERLIN)
    assert job.run_seconds == 20 * 60
    with pytest.raises(InputError, match="ends before it starts"):
        read(text.replace("10-27", "10-26"), **IN_BERLIN)


@pytest.mark.parametrize(
    ("options", "machines", "total"),
    [
        (GPUS, {"1": 2, "2": 8}, "6 GPU-hours"),
        ({"gpus_per_machine": 4}, {"1": 0.5, "2": 2}, "1.5 machine-hours"),
        (GPUS | {"partitions": ["gpu"]}, {"1": 2}, "2 GPU-hours"),
        ({"cpus_per_machine": 1, "partitions": ["main", "debug"]}, {"2": 4, "4": 96}, "98 machine-hours"),
        ({"partitions": ["main"]}, {"4": 3}, "3 machine-hours"),
    ],
)
def test_a_pool_is_some_partitions_and_may_count_gpus(tmp_path, options, machines, total):
    (path := tmp_path / "log").write_text(MIXED)
    jobs = Jobs(path=path, **options).jobs(context := Context(datetime.now(UTC), tmp_path))
    assert {job.id: job.machines for job in jobs} == machines
    assert context.files[0].endswith(f", {total}")


def test_one_partition_that_is_not_in_the_log_is_questioned(read):
    jobs, warnings = read(MIXED, partitions=["gpu", "debgu"], **GPUS)
    assert [job.id for job in jobs] == ["1"]
    assert warnings.endswith("has no job in 'debgu'; correct partitions (it has debug, gpu, main)")


def test_each_of_several_pools_reads_its_log_once_until_it_changes(tmp_path):
    (path := tmp_path / "log").write_text(MIXED)
    pools = [Jobs(path=path, partitions=[name]) for name in ("gpu", "debug", "main")]
    context = Context(datetime.now(UTC), tmp_path)
    first = [pool.jobs(context) for pool in pools]
    assert all(pool.jobs(context) is jobs for pool, jobs in zip(pools, first, strict=True))
    path.write_text(MIXED.replace("|3|96|", "|30|96|"))
    assert pools[2].jobs(context)[0].machines == 30


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (GPUS | {"cpus_per_machine": 4}, "cpus_per_machine and gpus_per_machine are both set; remove one"),
        *(({"partitions": one}, "each name on its own") for one in ("gpu", [], ["gpu,debug"], [""], [7])),
    ],
)
def test_wrong_options_are_refused(options, message):
    with pytest.raises(ValidationError, match=message):
        Jobs(path="log", **options)


def test_swf_can_be_redated_and_read_by_group(read):
    jobs, _ = read(SWF, swf_account="group", swf_start="2025-01-01T00:00:00Z")
    assert (jobs[1].account, jobs[1].submitted_at) == (
        "1",
        datetime(2025, 1, 1, 0, 10, tzinfo=UTC).timestamp(),
    )


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        (TABLE.replace(",90,", ",-90,"), {}, "row 2: run_seconds is '-90'"),
        (TABLE.replace(",3600,2", ",3600,0"), {}, "row 2: machines is '0'"),
        (TABLE.replace("web", ""), {}, "row 2: tenant is ''; fill it in"),
        (TABLE + TABLE.splitlines()[1], {}, "row 4: id is '1'; that job is listed twice"),
        (TABLE.replace("Z", ""), {}, "has no time zone; set timezone"),
        (TABLE.replace("2024-07-01T12:10:00Z", "soon"), {}, "row 3"),
        (TABLE.replace("machines", "nodes"), {}, "machines"),
        (TABLE.splitlines()[0], {}, "has no job that ran"),
        (SACCT, {}, "line 2: its times have no zone; set timezone"),
        (SACCT.replace("Account", "User"), IN_BERLIN, "has no account column; make it with `sacct"),
        *((SACCT.replace("|", mark), IN_BERLIN, "parted by |") for mark in (" ", ",", ";", '","', '"|"')),
        (SACCT.replace("01:00:00", "an hour"), IN_BERLIN, "line 2: limit is 'an hour'"),
        (SACCT.replace("|8|", "|all|"), IN_BERLIN, "line 2: its size 'all' is not a count"),
        (SACCT[:-20], IN_BERLIN, "line 7: has 7 fields for 9 headings"),
        (SACCT.partition("\n")[2], IN_BERLIN, "line 1: the header is missing above this job; make the log"),
        (MIXED.partition("\n")[2] + MIXED, {}, "without --noheader, with `sacct -aXDP"),
        (MIXED.replace("|1800|", "||"), {}, "line 3: has no Elapsed, nor both Start and End"),
        (TABLE.replace("tenant", "user"), IN_BERLIN, "has no column 'tenant'"),
        (MIXED.replace("|a|", ".0|a|").replace("|b|", ".0|b|"), {}, "every JobID has a point"),
        (MIXED.replace("debug", "debug\0"), {}, "line 3: holds a NUL byte"),
        (TABLE, IN_BERLIN, "a table gives machines, not CPUs"),
        (SACCT, GPUS, "has no alloctres column; make it with `sacct"),
        (SACCT, {"partitions": ["gpu"]}, "NCPUS,Partition,AllocTRES`"),
        (MIXED.replace("gres/gpu", "gres/nic"), GPUS, "add gres/gpu to AccountingStorageTRES"),
        (MIXED, GPUS | {"partitions": ["main"]}, "no job in those partitions has a GPU"),
        (MIXED, {"partitions": ["GPU"]}, "no job in 'GPU'; correct partitions (it has debug, gpu, main)"),
        (MIXED.replace("gpu=8", "gpu=all"), GPUS, "line 3: its size 'all' is not a count"),
        (TABLE, GPUS, "only sacct's can be read with gpus_per_machine; remove"),
        (SWF, {"partitions": ["1"]}, "only sacct's can be read with partitions; remove"),
        (SWF.replace("UnixStart", "Start"), {}, "set swf_start"),
        (SWF[:-9], {}, "line 5: should be 18 numbers"),
        (gzip.compress(SWF.encode())[:-9], {"format": "swf"}, "is damaged"),
    ],
    ids=lambda value: None if isinstance(value, str) and len(value) < 60 else "",
)
def test_a_bad_log_names_the_place_and_the_fix(read, text, options, message):
    with pytest.raises(InputError) as refusal:
        read(text, **options)
    assert message in str(refusal.value)


def test_kths_own_log_is_read_whole(shared):
    jobs = Jobs(path=shared / "data/jobs/kth-sp2-1996.swf.gz").jobs(
        Context(datetime.now(UTC), Path("unused"))
    )
    with gzip.open(shared / "data/jobs/kth-sp2-1996.swf.gz", "rt") as file:
        rows = [line.split() for line in file if not line.startswith(";")]
    assert sum(job.machines * job.run_seconds for job in jobs) == pytest.approx(
        sum(max(int(row[3]), 0) * max(int(row[4]), 0) for row in rows), rel=1e-4
    )


@pytest.mark.parametrize(
    ("text", "options", "warning"),
    [
        (TABLE, {"timezone": "Europe/Berlin"}, "has a zone of its own, so was not read in Europe/Berlin"),
        (TABLE, {"swf_account": "group"}, "`swf_account` has no effect"),
        (MIXED, {"date_order": "day_first"}, "`date_order` has no effect"),
        (SWF, {"timezone": "Europe/Berlin"}, "`timezone` has no effect"),
    ],
)
def test_no_option_is_ignored_in_silence(read, text, options, warning):
    jobs, warnings = read(text, **options)
    assert (jobs[0].submitted_at, warning in warnings) == (NOON, True)


@pytest.mark.parametrize(("time", "zone"), [("12:00:00Z", "UTC"), ("14:00:00+02:00", "Europe/Berlin")])
def test_a_zone_that_agrees_with_the_table_draws_no_warning(read, time, zone):
    assert read(TABLE.replace("12:00:00Z", time), timezone=zone)[1] == ""
