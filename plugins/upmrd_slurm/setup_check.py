"""What in a cluster's set-up would stop upmrd from holding jobs, or would let it harm others."""

import re
import secrets

from upmrd_slurm.commands import Commands, RefusedError
from upmrd_slurm.gate import licence_total

LEAST_LICENCES = 1_000_000
LEAST_QUEUE_DEPTH = 10_000
_USUAL_QUEUE_DEPTH = 100


def problems(commands: Commands, licence: str) -> list[str]:
    """It changes nothing."""
    config = dict(re.findall(r"^(\w+) *= (.*)$", commands.run("scontrol", "show", "config"), re.MULTILINE))
    found = []
    if (total := licence_total(commands, licence)) is None:
        found.append(
            f"Slurm has no licence {licence!r}, so it refuses every job that the submit filter gates; add "
            f"{licence}:{LEAST_LICENCES} to Licenses in slurm.conf"
        )
    elif total < LEAST_LICENCES:
        found.append(
            f"Slurm has only {total:,} of the licence {licence!r}, which would limit jobs without upmrd; "
            f"give it {LEAST_LICENCES} in slurm.conf"
        )
    if "lua" not in config.get("JobSubmitPlugins", ""):
        found.append("no submit filter gates jobs; add lua to JobSubmitPlugins, and install job_submit.lua")
    found += _scheduling(config.get("SchedulerParameters", ""))
    if "slurmdbd" not in config.get("AccountingStorageType", ""):
        return [*found, "Slurm keeps no accounts, so it has no history and no operators; set up slurmdbd"]
    return found + _rights(commands, licence)


def _scheduling(parameters: str) -> list[str]:
    found, depth = [], re.search(r"\bdefault_queue_depth=(\d+)", parameters)
    if (jobs := int(depth[1]) if depth else _USUAL_QUEUE_DEPTH) < LEAST_QUEUE_DEPTH:
        found.append(
            f"Slurm looks at only {jobs:,} waiting jobs at a time, so held ones would delay others; add "
            f"default_queue_depth={LEAST_QUEUE_DEPTH} or more to SchedulerParameters"
        )
    if re.search(r"\bbf_licenses\b", parameters):
        found.append(
            "with bf_licenses, backfill keeps nodes free for held jobs and delays others; take it out "
            "of SchedulerParameters"
        )
    return found


def _rights(commands: Commands, licence: str) -> list[str]:
    """Slurm looks at who asks before it looks for the reservation, and there is none of this name."""
    try:
        commands.run("scontrol", "update", f"reservation={licence}_{secrets.token_hex(8)}", "duration=1")
    except RefusedError as error:
        if re.search("Invalid user|permission denied", str(error), re.IGNORECASE):
            return [
                "upmrd's user may not reserve licences or release jobs; run "
                "`sacctmgr modify user USER set adminlevel=operator`"
            ]
    return []
