"""What in a cluster's set-up would stop upmrd from holding jobs, or would let it harm others."""

import re
import secrets

from upmrd_slurm.commands import Commands, RefusedError
from upmrd_slurm.gate import licence_total
from upmrd_slurm.nodes import has_gpus
from upmrd_slurm.pool import Pool

LEAST_LICENCES = 1_000_000
LEAST_QUEUE_DEPTH = 10_000
# How many waiting jobs Slurm looks at, held ones included, with each limit's default. 0 is no limit.
_DEPTHS = {"default_queue_depth": 100, "partition_job_depth": 0} | {
    f"bf_max_job_{each}": 0 for each in ("part", "user", "assoc", "user_part")
}
# scontrol sends a request for each job, and a round of 5 s may update 2,200.
_LEAST_BURST, _LEAST_PER_SECOND = 2500, 500


def problems(pool: Pool) -> list[str]:
    """It changes nothing."""
    commands, licence = pool.commands, pool.licence
    config = commands.config()
    found = _partitions(pool) + _gpus(pool, config)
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
    found += _rate_limit(config.get("SlurmctldParameters", ""))
    if "slurmdbd" not in config.get("AccountingStorageType", ""):
        return [*found, "Slurm keeps no accounts, so it has no history and no operators; set up slurmdbd"]
    return found + _rights(commands, licence)


def _partitions(pool: Pool) -> list[str]:
    if pool.partitions is None:
        return []
    printed = pool.commands.run("scontrol", "-o", "--all", "show", "partitions")
    known = re.findall(r"^PartitionName=(\S+)", printed, re.MULTILINE)
    return [
        f"Slurm has no partition {name!r}; in `partitions`, choose from {', '.join(known)}"
        for name in pool.partitions
        if name not in known
    ]


def _gpus(pool: Pool, config: dict[str, str]) -> list[str]:
    if not pool.counts_gpus:
        return []
    if config.get("SelectType") == "select/linear":
        return [
            "with select/linear, Slurm records no job's GPUs; change gpus_per_machine to cpus_per_machine"
        ]
    if "gres/gpu" not in config.get("AccountingStorageTRES", "").split(","):
        return [
            "Slurm's accounts do not record GPUs, which gpus_per_machine needs; add gres/gpu to "
            "AccountingStorageTRES in slurm.conf"
        ]
    if not has_gpus(pool.commands, pool.partitions):
        return ["no node of this pool has a GPU; correct `partitions`, or use cpus_per_machine instead"]
    return []


def _number(parameters: str, name: str, default: int) -> int:
    found = re.search(rf"\b{name}=(\d+)", parameters, re.IGNORECASE)
    return int(found[1]) if found else default


def _rate_limit(parameters: str) -> list[str]:
    burst = _number(parameters, "rl_bucket_size", 30)
    per_second = _number(parameters, "rl_refill_rate", 2) / (_number(parameters, "rl_refill_period", 1) or 1)
    if "rl_enable" not in parameters.lower() or (burst >= _LEAST_BURST and per_second >= _LEAST_PER_SECOND):
        return []
    return [
        f"with rl_enable, upmrd can release only {burst:,} jobs at once and then {per_second:g} a second, so "
        f"held ones would be late; take it out of SlurmctldParameters, or set rl_bucket_size={_LEAST_BURST}, "
        f"rl_refill_rate={_LEAST_PER_SECOND} and rl_refill_period=1"
    ]


def _scheduling(parameters: str) -> list[str]:
    found = [
        f"Slurm looks at only {jobs:,} waiting jobs at a time, so held ones would delay others; set "
        f"{name}={LEAST_QUEUE_DEPTH} or more in SchedulerParameters{'' if default else ', or take it out'}"
        for name, default in _DEPTHS.items()
        if 0 < (jobs := _number(parameters, name, default)) < LEAST_QUEUE_DEPTH
    ]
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
