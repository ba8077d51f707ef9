"""Damaged downloads, from a seed: `python -m tests.plugin.tables.fuzz SEED COUNT`.

Each must give a table or an InputError that names the file. The process caps its own memory and CPU time.
"""

import random
import re
import resource
import sys
import tempfile
import warnings
from collections import Counter
from datetime import UTC, datetime
from pathlib import Path

from tests.support.downloads import METERS, ZONE, rows_from
from upmrd.plugin import Context, InputError, Slots
from upmrd.plugin.tables import TableOptions
from upmrd.sources.meter_file import read_meter_file

MEMORY_BYTES, CPU_SECONDS = 2**30, 120
PIECES = [
    *(
        b"",
        b"0",
        b"-1",
        b"25",
        b"99",
        b"2400",
        b"1e999",
        b"9" * 30,
        b"24:00",
        b"9999-12-31",
        b"1970-01-01",
        b"00",
    ),
    *(
        b",",
        b";",
        b'"',
        b"\n",
        b"\0",
        b"\xff",
        "²".encode(),
        "٣".encode(),
        b"Total",
        b"kWh",
        b"Z",
        b"X",
        b"400",
    ),
    *(
        b"<",
        b"</entry>",
        b"<a>" * 99,
        b"&a;",
        b"<![CDATA[",
        b'<!DOCTYPE a [<!ENTITY a "&a;&a;">]>',
        b"2678400",
    ),
]
OPTIONS = [
    *({}, {}, {}, {}, {"running_total": True}, {"interval_ending": True}, {"step_minutes": 7}),
    *({"force_timezone": True}, {"date_order": "year_first"}, {"drop_skipped_times": True}, {"decimal": ","}),
]


def damaged(content, dice):
    for _ in range(dice.choice([1, 1, 2, 5])):
        parts = re.split(dice.choice([rb"(\n)", rb"(\w+)", rb"(\d+)", rb"([,;<>\n])"]), content)
        # Most of what decides how a file is read stands at its top.
        at, other = (
            dice.randrange(min(len(parts), dice.choice([8, 60, len(parts)]))),
            dice.randrange(len(parts)),
        )
        match dice.randrange(7):
            case 0:
                del parts[at:other]
            case 1:
                parts[at:at] = parts[other : other + 40]
            case 2:
                del parts[at + 1 :]
            case 3:
                piece = dice.choice(PIECES)
                parts = [piece if part == parts[at] and part else part for part in parts]
            case _:
                parts[at] = dice.choice(PIECES)
        content = b"".join(parts)
    return content


def fuzz(seed, count, path):
    dice, outcomes, seeds = random.Random(seed), Counter(), []
    for name, kind in METERS.items():
        rows = rows_from(kind.firsts[-1], max(kind.minutes, 15), kind.zone, days=2)
        content = kind.write(rows)
        weight = 0 if "heading" in name else 6 if re.search("Green|NEM12", name) else 1
        seeds += [(content.encode() if isinstance(content, str) else content, rows[0].start)] * weight
    for number in range(count):
        content, start = dice.choice(seeds)
        path.write_bytes(damaged(content, dice))
        context = Context(datetime(2025, 6, 1, tzinfo=UTC), path.parent)
        options = TableOptions(path=path, timezone=ZONE, **dice.choice(OPTIONS))
        try:
            meter = read_meter_file(options, None, None, ZONE, context)
            meter.describe()
            meter.energy_kwh(Slots(start.tz_convert("UTC"), 24, 60, ZONE), context)
            outcomes["read"] += 1
        except Exception as error:
            if not isinstance(error, InputError) or path.name not in str(error):
                error.add_note(f"file {number} of seed {seed}, {options}: {path.read_bytes()[:400]!r}")
                raise
            outcomes["refused"] += 1
    return outcomes


if __name__ == "__main__":
    resource.setrlimit(resource.RLIMIT_CPU, (CPU_SECONDS, CPU_SECONDS))
    # Arrow's allocator reserves far more than it uses, so the caller has it use the system's.
    resource.setrlimit(resource.RLIMIT_DATA, (MEMORY_BYTES, MEMORY_BYTES))
    warnings.simplefilter("error")
    with tempfile.TemporaryDirectory() as folder:
        found = fuzz(int(sys.argv[1]), int(sys.argv[2]), Path(folder) / "meter.csv")
    print(found["read"], found["refused"])
