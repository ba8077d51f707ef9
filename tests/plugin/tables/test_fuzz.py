import os
import subprocess
import sys
from pathlib import Path


def test_damaged_downloads_end_in_a_table_or_a_clear_error():
    run = subprocess.run(
        [sys.executable, "-m", "tests.plugin.tables.fuzz", "1", "600"],
        cwd=Path(__file__).parents[3],
        env=os.environ | {"ARROW_DEFAULT_MEMORY_POOL": "system", "OPENBLAS_NUM_THREADS": "1"},
        capture_output=True,
        text=True,
    )
    assert run.returncode == 0, run.stderr
    read, refused = map(int, run.stdout.split())
    assert min(read, refused) > 100
