"""Start a command on several ranks, with the launcher that belongs to the loaded MPI."""

import os
import shutil
import signal
import subprocess
import sys
from collections.abc import Sequence
from typing import Any

from parpde.errors import EXIT_STOPPED, ParpdeError
from parpde.parallel import library
from parpde.parallel.signals import STOP_SIGNALS, die_with_parent, received

# Holds the width of the terminal, if there is one: a launcher hides it from the ranks.
TERMINAL_VARIABLE = "PARPDE_TERMINAL"

# A program that starts Open MPI without a launcher leaves these to its children, and a launcher
# that finds them exits without a word.
_OF_A_LONE_PROCESS = (
    "OMPI_MCA_ess",
    "OMPI_MCA_pmix",
    "OMPI_MCA_orte_",
    "OMPI_APP_",
    "ORTE_",
    "PMIX_",
)


def launch_command(ranks: int, command: Sequence[str]) -> tuple[list[str], dict[str, str]]:
    """The launcher's command line, and the environment to run it in."""
    launcher = library.launcher()
    if launcher is None:
        raise ParpdeError(
            f"found no mpiexec for {library.description()}. Put it on PATH, or start the ranks "
            "yourself, as in 'srun parpde run CASE'."
        )
    defaults, inherited = {}, dict(os.environ)
    if inherited.get("OMPI_MCA_ess") == "singleton":
        inherited = {k: v for k, v in inherited.items() if not k.startswith(_OF_A_LONE_PROCESS)}
    if library.is_open_mpi():
        # Open MPI alone refuses root, and more ranks than cores; a user who says -n means it.
        defaults = {
            "OMPI_ALLOW_RUN_AS_ROOT": "1",
            "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1",
            "OMPI_MCA_rmaps_base_oversubscribe": "1",
            "PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe",
        }
    return [str(launcher), "-n", str(ranks), *command], defaults | inherited


def launch(ranks: int, command: Sequence[str], variables: dict[str, str]) -> int:
    """Run the command and return its exit status.

    Every launcher passes SIGUSR1 on, while some answer SIGINT and SIGTERM by killing the ranks,
    so all three are sent as SIGUSR1. A second Ctrl-C ends the job at once.
    """
    line, environment = launch_command(ranks, command)
    if sys.stdout.isatty():
        environment[TERMINAL_VARIABLE] = str(shutil.get_terminal_size().columns)
    if received():  # nothing has begun, so there is nothing to save
        return EXIT_STOPPED
    job = subprocess.Popen(
        line,
        env=environment | variables,
        stdin=subprocess.DEVNULL,
        start_new_session=True,
        preexec_fn=die_with_parent,
    )
    interrupts = 0

    def forward(number: int, _frame: Any) -> None:
        nonlocal interrupts
        interrupts += number == signal.SIGINT
        job.send_signal(signal.SIGKILL if interrupts > 1 else signal.SIGUSR1)

    for number in STOP_SIGNALS:
        signal.signal(number, forward)
    status = job.wait()
    return status if status >= 0 else 128 - status
