"""Running Slurm's commands. No shell is used, so every argument stays text."""

import os
import re
import subprocess
from dataclasses import dataclass
from pathlib import Path

from upmrd.plugin import InputError, SourceError

_TIMEOUT_SECONDS = 100
# A user's defaults, such as SQUEUE_USERS, would hide jobs or change the layout.
_DEFAULTS = ("SQUEUE_", "SACCT_", "SCONTROL_", "SLURM_CLUSTERS")
_FOR_JOBS = ("PATH", "LD_LIBRARY_PATH", "SLURM_CONF", "SLURM_CONF_SERVER")
# With no TZ, the C library looks at a file for each time that is printed.
_SETTINGS = {"SLURM_TIME_FORMAT": "%s", "LC_ALL": "C", "TZ": "UTC0"}


class RefusedError(SourceError):
    """Slurm answered with a failure."""


@dataclass(frozen=True)
class Commands:
    folder: Path | None

    def config(self) -> dict[str, str]:
        """The settings of slurm.conf, as the controller has them."""
        return dict(re.findall(r"^(\w+) *= (.*)$", self.run("scontrol", "show", "config"), re.MULTILINE))

    def run(self, program: str, *arguments: str, script: str = "") -> str:
        """A `script` is for sbatch, whose job would inherit any secret in the environment."""
        kept = _FOR_JOBS.__contains__ if script else lambda name: not name.startswith(_DEFAULTS)
        environment = {name: value for name, value in os.environ.items() if kept(name)}
        try:
            done = subprocess.run(
                [self.folder / program if self.folder else program, *arguments],
                input=script.encode(),
                capture_output=True,
                env=environment | _SETTINGS,
                timeout=_TIMEOUT_SECONDS,
                check=False,
            )
        except OSError as error:
            raise InputError(
                f"{program} cannot be run: {error.strerror}; install Slurm's client, or set `commands`"
            ) from None
        except subprocess.TimeoutExpired:
            raise SourceError(f"{program} gave no answer in {_TIMEOUT_SECONDS} s") from None
        if done.returncode:
            raise RefusedError(
                f"{program} failed: {(done.stderr or done.stdout).decode(errors='replace').strip()}"
            )
        return done.stdout.decode(errors="replace")
