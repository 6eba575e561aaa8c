"""A real SLURM of one node, private to the tests and bound to the loopback address."""

import getpass
import os
import shutil
import socket
import subprocess
import sys
import tempfile
from contextlib import ExitStack, contextmanager
from pathlib import Path

from parpde.parallel import library
from support.processes import require_programs, wait_until

_SEARCH = f"{Path(sys.executable).parent}:{os.environ['PATH']}:/usr/sbin"


def _free_port():
    with socket.socket() as listener:
        listener.bind(("127.0.0.1", 0))
        return listener.getsockname()[1]


def _configuration(home):
    return f"""
ClusterName=private
SlurmctldHost=localhost(127.0.0.1)
SlurmctldPort={_free_port()}
SlurmdPort={_free_port()}
CommunicationParameters=NoInAddrAny,NoCtldInAddrAny
SlurmUser={getpass.getuser()}
SlurmdUser={getpass.getuser()}
AuthType=auth/munge
# A requeued job waits out its old credential, which is two minutes by default.
AuthInfo=socket={home}/munge.socket,cred_expire=5
StateSaveLocation={home}/state
SlurmdSpoolDir={home}/spool
SlurmctldPidFile={home}/slurmctld.pid
SlurmdPidFile={home}/slurmd.pid
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
MpiDefault={"pmix" if library.is_open_mpi() else "pmi2"}
MailProg=/bin/true
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
SchedulerParameters=sched_interval=1,batch_sched_delay=0,sched_min_interval=0
SlurmdParameters=config_overrides
NodeName=localhost NodeAddr=127.0.0.1 CPUs=4 State=UNKNOWN
PartitionName=private Nodes=localhost Default=YES MaxTime=INFINITE State=UP
"""


class Slurm:
    def __init__(self, environment):
        self.environment = environment

    def __call__(self, *command, cwd=None):
        line = list(map(str, command))
        return subprocess.check_output(line, env=self.environment, cwd=cwd, text=True, timeout=60)

    def submit(self, folder, *arguments):
        return self("sbatch", "--parsable", "--partition=private", *arguments, cwd=folder).strip()

    def states(self, job):
        return set(self("squeue", "--noheader", "--states=all", "--format=%T", "-j", job).split())

    def wait_for(self, job):
        """The state that the job, or every job of an array, ends in."""
        wait_until(lambda: not self.states(job) & {"PENDING", "RUNNING", "COMPLETING"}, pause=0.3)
        return " ".join(self.states(job))


@contextmanager
def private_slurm():
    require_programs(_SEARCH, "slurmctld", "slurmd", "munged")
    with ExitStack() as stack:
        home = Path(
            stack.enter_context(
                tempfile.TemporaryDirectory(prefix="slurm", ignore_cleanup_errors=True)
            )
        )
        for name in ("state", "spool"):
            (home / name).mkdir()
        (home / "slurm.conf").write_text(_configuration(home))
        (home / "munge.key").write_bytes(os.urandom(64))
        (home / "munge.key").chmod(0o600)
        environment = {k: v for k, v in os.environ.items() if not k.startswith(("SLURM", "SBATCH"))}
        slurm = Slurm(environment | {"SLURM_CONF": str(home / "slurm.conf"), "PATH": _SEARCH})

        def start(program, *options):
            log = stack.enter_context((home / f"{program}.out").open("w"))
            line = [shutil.which(program, path=_SEARCH), *options]
            daemon = subprocess.Popen(line, env=slurm.environment, stdout=log, stderr=log)
            stack.callback(daemon.wait, 60)
            stack.callback(daemon.terminate)

        files = {"socket": "socket", "key-file": "key", "pid-file": "pid", "seed-file": "seed"}
        start("munged", "-F", "--force", *(f"--{k}={home}/munge.{v}" for k, v in files.items()))
        wait_until((home / "munge.socket").exists)
        start("slurmctld", "-D")
        start("slurmd", "-D", "-N", "localhost")
        try:
            wait_until(
                lambda: slurm("sinfo", "--noheader", "--format=%T").strip() == "idle", 60, 0.3
            )
        except (AssertionError, subprocess.SubprocessError) as error:
            error.add_note("\n".join(path.read_text() for path in home.glob("*.out")))
            raise
        try:
            yield slurm
        finally:
            slurm("scancel", "--partition=private")
            wait_until(lambda: not slurm("squeue", "--noheader"), 60, 0.3)
