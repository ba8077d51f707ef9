"""Finding and starting real programs."""

import os
import shutil
import socket
import subprocess
import sys
from pathlib import Path

import pytest

UPMRD = str(Path(sys.executable).with_name("upmrd"))


def require(program):
    """The path of a program. Without it the test is skipped, or fails in CI."""
    if path := shutil.which(program):
        return path
    return (pytest.fail if os.environ.get("CI") else pytest.skip)(f"{program} is not installed")


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def upmrd(*arguments, cwd=None, env=None):
    """Run the installed command in its own process."""
    return subprocess.run(
        [UPMRD, *map(str, arguments)],
        capture_output=True,
        text=True,
        cwd=cwd,
        env=os.environ | (env or {}),
        timeout=600,
        check=False,
    )
