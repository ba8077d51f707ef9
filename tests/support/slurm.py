"""A real Slurm with accounting, from Debian's packages, in network and process namespaces of its own.

Debian's system users play the people, with the accounts in `USERS`. The default partition, `main`, is one
node of `CPUS`, gated by the licence `upmrd`. The partition `gpu` is two nodes that have `GPUS` dummy A100s
between them, gated by `upmrd_gpu`.
"""

import os
import pwd
import re
import shlex
import subprocess
import time
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory

import psutil

from tests.support.programs import require
from tests.support.waiting import wait_until

FILTER = Path(__file__).parents[2] / "deploy/slurm/job_submit.lua"
USERS = {"batch": "games", "web": "man", "upmrd": "daemon"}
CPUS, GPUS = 64, 8
_GPU_NODES = ("gpu1", "gpu2")
SCHEDULING = "sched_interval=1,bf_interval=1,batch_sched_delay=0,default_queue_depth=20000"
_PROGRAMS = "unshare nsenter setpriv ip munged mariadbd slurmdbd slurmctld slurmd sacct"


class Slurm:
    def __init__(self, folder, init):
        self.folder, self._services = folder, {}
        self._enter = [
            "nsenter",
            f"--target={init}",
            "--net",
            "--pid",
            "--uts",
            "--mount",
            f"--wd={folder}/out",
        ]
        self._enter += ["env", f"SLURM_CONF={folder}/slurm.conf"]

    def run(self, *command, account=None, check=True, seconds=120):
        done = subprocess.run(
            [*self._as(account), *map(str, command)],
            capture_output=True,
            text=True,
            env=os.environ | {"SLURM_TIME_FORMAT": "%s"},
            timeout=seconds,
        )
        assert not (check and done.returncode), done.stdout + done.stderr
        return done

    def commands_of(self, account):
        """A folder of Slurm's commands that run as that account's user, for the plugin's `commands`."""
        folder = self.folder / f"bin-{account}"
        folder.mkdir(exist_ok=True)
        for name in ("squeue", "scontrol", "sacct", "sbatch", "scancel"):
            (folder / name).write_text(f'#!/bin/sh\nexec {shlex.join(self._as(account))} {name} "$@"\n')
            (folder / name).chmod(0o755)
        return folder

    def submit(self, account, *options, seconds=600, command=None):
        """Returns the job's id."""
        script = "--parsable", "--output=/dev/null", f"--wrap={command or f'sleep {seconds}'}"
        return self.run("sbatch", *script, *options, account=account).stdout.strip()

    def shown(self, job, field):
        """As squeue gives it, even of a job that has just ended."""
        return self.run(
            "squeue", "-h", "--states=all", f"--jobs={job}", f"--Format={field}:"
        ).stdout.removesuffix("\n")

    def wait_for(self, job, field, beginning):
        wait_until(
            lambda: self.shown(job, field).startswith(beginning) or time.sleep(0.1),
            lambda: f"{field} {beginning}:\n{self.run('scontrol', 'show', 'job', job).stdout}",
        )

    def clear(self):
        """Cancels every job, and opens the gate."""
        if jobs := set(self.run("squeue", "-h", "-o%F").stdout.split()):
            self.run("scancel", "--quiet", *jobs)
        wait_until(lambda: not self.run("squeue", "-h").stdout or time.sleep(0.1), "an empty queue")
        for name in ("upmrd", "upmrd_gpu", "upmrd_paused", "own"):
            self.run("scontrol", "delete", f"reservation={name}", check=False)

    def set_history(self, jobs):
        """Replaces the accounts' jobs. Each is (account, start, seconds, CPUs), and ran to its limit.

        One with a fifth item had that many GPUs, in the partition `gpu`.
        """
        gpu_id = self.run("sacctmgr", "-nP", "show", "tres", "name=gpu", "format=id").stdout.strip()
        rows = [
            f"({10**6 + number}, '{account}',"
            f" (SELECT max(id_assoc) FROM test_assoc_table WHERE acct = '{account}'),"
            f" {start}, {start}, {start}, {start + seconds}, {seconds // 60}, {cpus},"
            f" '{tres}', '{tres}', 3, '{'gpu' if gpus else 'main'}')"
            for number, (account, start, seconds, cpus, *gpus) in enumerate(jobs)
            for tres in [f"1={cpus}" + "".join(f",{gpu_id}={count}" for count in gpus)]
        ]
        columns = "id_job, account, id_assoc, time_submit, time_eligible, time_start, time_end, timelimit"
        columns += ", cpus_req, tres_req, tres_alloc, state, `partition`"
        insert = f"INSERT INTO test_job_table ({columns}) VALUES {', '.join(rows)};" if rows else ""
        (self.folder / "history.sql").write_text(f"SET sql_mode = ''; DELETE FROM test_job_table; {insert}")
        self.run(*self._database(), "slurm_acct_db", "-e", f"source {self.folder}/history.sql")

    def restart_controller(self, **settings):
        """With some of slurm.conf changed. None drops a line."""
        if self._services.get("slurmctld"):
            self.run("scontrol", "shutdown", "slurmctld")
            self._services["slurmctld"].wait(60)
        self._configure(settings)
        self._start("slurmctld", "-D")
        wait_until(lambda: not self.run("squeue", check=False).returncode, "slurmctld")

    def _bring_up(self):
        folder, munge = self.folder, f"{self.folder}/munge.socket"
        self.run("ip", "link", "set", "lo", "up")
        self.run(
            "ip", "address", "add", "127.0.0.2/8", "dev", "lo"
        )  # Slurm's resolver wants a second address.
        self.run("hostname", "localhost")
        (folder / "munge.key").write_bytes(os.urandom(128))
        (folder / "munge.key").chmod(0o600)
        files = [f"--{name}-file={folder}/munge.{name}" for name in ("key", "pid", "seed")]
        self._start("munged", "--foreground", "--force", f"--socket={munge}", *files)
        data = "--no-defaults", f"--datadir={folder}/database", f"--tmpdir={folder}", "--user=root"
        self.run("mariadb-install-db", *data, "--skip-test-db")
        quick = "--skip-grant-tables", "--innodb-flush-log-at-trx-commit=0", "--bind-address=127.0.0.1"
        self._start("mariadbd", *data, f"--socket={folder}/database.socket", *quick)
        wait_until(
            lambda: not self.run(*self._database(), "-e", "SELECT 1", check=False).returncode, "MariaDB"
        )
        accounting = {
            "DbdHost": "localhost",
            "AuthInfo": f"socket={munge}",
            "PidFile": folder / "slurmdbd.pid",
        }
        accounting |= {
            "StorageType": "accounting_storage/mysql",
            "StorageHost": "127.0.0.1",
            "StorageUser": "root",
        }
        _write(folder / "slurmdbd.conf", accounting).chmod(0o600)
        self._configure({})
        self._start("slurmdbd", "-D")
        wait_until(lambda: ":6819 " in self.run("ss", "-ltn").stdout, "slurmdbd")
        self.run("sacctmgr", "-i", "add", "cluster", "test")
        self.run("sacctmgr", "-i", "add", "account", ",".join(USERS))
        for account, user in USERS.items():
            rights = ["adminlevel=operator"] * (account == "upmrd")
            self.run("sacctmgr", "-i", "add", "user", user, f"account={account}", *rights)
        by_partition = 'PARTITION = {["gpu"] = "upmrd_gpu"}'
        (folder / "job_submit.lua").write_text(FILTER.read_text().replace("PARTITION = {}", by_partition))
        for number in range(GPUS // 2):
            (folder / f"gpu{number}").touch()
        (folder / "gres.conf").write_text(
            f"NodeName={','.join(_GPU_NODES)} Name=gpu Type=a100 File={folder}/gpu[0-{GPUS // 2 - 1}]\n"
        )
        self.restart_controller()
        for node in ("node", *_GPU_NODES):
            self._start("slurmd", "-D", "-N", node, name=f"slurmd-{node}")
        wait_until(lambda: self.run("sinfo", "-h", "-o", "%t").stdout.strip() == "idle", "the nodes")

    def _configure(self, changes):
        folder, here = self.folder, "NodeAddr=127.0.0.1 NodeHostname=localhost"
        gpu_nodes = [
            f"{node} {here} Port={port} CPUs=16 Gres=gpu:a100:{GPUS // 2}"
            for port, node in enumerate(_GPU_NODES, 7001)
        ]
        settings = {
            "ClusterName": "test",
            "SlurmctldHost": "localhost",
            "AuthInfo": f"socket={folder}/munge.socket",
            "StateSaveLocation": folder / "state",
            "SlurmdSpoolDir": folder / "spool/%n",
            "SlurmctldPidFile": folder / "slurmctld.pid",
            "SlurmdPidFile": folder / "slurmd-%n.pid",
            "ProctrackType": "proctrack/pgid",
            "SelectType": "select/cons_tres",
            "SelectTypeParameters": "CR_CPU",
            "SlurmdParameters": "config_overrides",
            "SchedulerParameters": SCHEDULING,
            "MaxJobCount": 30_000,
            "MaxArraySize": 20_000,
            "JobSubmitPlugins": "lua",
            "Licenses": "upmrd:1000000,upmrd_gpu:1000000,matlab:100",
            "AccountingStorageType": "accounting_storage/slurmdbd",
            "AccountingStoragePass": f"{folder}/munge.socket",
            "AccountingStorageEnforce": "associations",
            "AccountingStorageTRES": "gres/gpu,gres/gpu:a100",
            "GresTypes": "gpu",
            "NodeName": [f"node {here} CPUs={CPUS}", *gpu_nodes],
            "PartitionName": [
                "main Nodes=node Default=YES",
                f"gpu Nodes={','.join(_GPU_NODES)}",
                "upmrd Nodes=ALL AllowAccounts=upmrd Hidden=YES",
            ],
        }
        _write(folder / "slurm.conf", settings | changes)

    def _start(self, program, *arguments, name=None):
        with (self.folder / f"{name or program}.log").open("a") as log:
            command = [*self._enter, program, *arguments]
            self._services[name or program] = subprocess.Popen(
                command, stdin=subprocess.DEVNULL, stdout=log, stderr=log
            )

    def _as(self, account):
        if account is None:
            return self._enter
        user = pwd.getpwnam(USERS[account])
        return [*self._enter, "setpriv", f"--reuid={user.pw_uid}", f"--regid={user.pw_gid}", "--clear-groups"]

    def _database(self):
        return "mariadb", "--no-defaults", f"--socket={self.folder}/database.socket"


def _write(path, settings):
    """A list gives a line for each item."""
    lists = {key: value if isinstance(value, list) else [value] for key, value in settings.items()}
    path.write_text("".join(f"{key}={one}\n" for key in lists for one in lists[key] if one is not None))
    return path


def version():
    return re.search(r"[\d.]+", subprocess.check_output([require("slurmctld"), "-V"], text=True))[0]


@contextmanager
def running_slurm():
    """It needs root. Everything in it ends with the namespace's first process."""
    for program in _PROGRAMS.split():
        require(program)
    if os.geteuid():
        require("root's rights, which a private Slurm needs,")
    with TemporaryDirectory(prefix="upmrd-slurm-") as name:
        folder = Path(name)
        folder.chmod(0o755)
        for part in ("state", "spool", "out"):
            (folder / part).mkdir()
        spaces = "--net", "--uts", "--pid", "--mount-proc", "--fork", "--kill-child"
        reaper = "echo; while :; do sleep 3600 & wait; done"
        tied = "setpriv", "--pdeathsig=KILL"
        with subprocess.Popen(
            [*tied, "unshare", *spaces, "bash", "-c", reaper], stdout=subprocess.PIPE
        ) as outer:
            assert outer.stdout.readline(), "the namespaces could not be made"
            (init,) = psutil.Process(outer.pid).children()
            slurm = Slurm(folder, init.pid)
            try:
                slurm._bring_up()
                yield slurm
            finally:
                init.kill()
                for service in slurm._services.values():
                    service.wait()
