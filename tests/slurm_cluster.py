"""A real one-node SLURM on the loopback address, with its own folder, ports and munge socket."""

import getpass
import os
import socket
import subprocess
import tempfile
from contextlib import ExitStack, contextmanager
from pathlib import Path

from helpers import wait_for


def _free_ports():
    with socket.socket() as first, socket.socket() as second:
        for each in (first, second):
            each.bind(("127.0.0.1", 0))
        return first.getsockname()[1], second.getsockname()[1]


def _configuration(home):
    host, user, ports = socket.gethostname().partition(".")[0], getpass.getuser(), _free_ports()
    return f"""ClusterName=parsim
SlurmctldHost={host}(127.0.0.1)
SlurmctldPort={ports[0]}
SlurmdPort={ports[1]}
CommunicationParameters=NoCtldInAddrAny,NoInAddrAny
SlurmUser={user}
SlurmdUser={user}
AuthInfo=socket={home}/munge.socket,cred_expire=5
StateSaveLocation={home}
SlurmdSpoolDir={home}/spool
SlurmctldPidFile={home}/slurmctld.pid
SlurmdPidFile={home}/slurmd.pid
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
SlurmdParameters=config_overrides
SchedulerParameters=sched_interval=1,batch_sched_delay=0,requeue_delay=1
MailProg=/bin/true
ReturnToService=2
NodeName={host} NodeAddr=127.0.0.1 CPUs=4 RealMemory=8000
PartitionName=test Nodes=ALL Default=YES State=UP
"""


def slurm(*words):
    return subprocess.run(
        words, env=dict(os.environ), capture_output=True, text=True
    ).stdout.strip()


@contextmanager
def _daemon(home, *words):
    with (home / f"{words[0]}.log").open("w") as log:
        process = subprocess.Popen(words, env=dict(os.environ), stdout=log, stderr=log)
    try:
        yield
    finally:
        process.terminate()
        process.wait(30)


@contextmanager
def cluster(patch):
    with ExitStack() as stack:
        home = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="slurm-")))
        home.chmod(0o755)
        (home / "spool").mkdir()
        (home / "munge.key").touch(0o600)
        (home / "munge.key").write_bytes(os.urandom(128))
        (home / "slurm.conf").write_text(_configuration(home))
        (home / "cgroup.conf").write_text(
            "CgroupPlugin=disabled\n" if slurm("sinfo", "-V") >= "slurm-wlm 24" else ""
        )
        patch.setenv("SLURM_CONF", str(home / "slurm.conf"))
        patch.setenv("PATH", os.environ["PATH"] + ":/usr/sbin")
        files = [f"--{name}-file={home}/munge.{name}" for name in ("key", "pid", "seed")]
        stack.enter_context(
            _daemon(
                home, "munged", "--foreground", "--force", f"--socket={home}/munge.socket", *files
            )
        )
        wait_for((home / "munge.socket").exists)
        stack.enter_context(_daemon(home, "slurmctld", "-D"))
        stack.enter_context(_daemon(home, "slurmd", "-D"))
        wait_for(lambda: slurm("sinfo", "-h", "-o", "%t") == "idle", 60, pause=0.3)
        try:
            yield
        finally:
            slurm("scancel", "--partition=test")
            wait_for(lambda: not slurm("squeue", "-h"), 60, pause=0.3)
