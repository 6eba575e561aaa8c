"""Tell a command typed into `srun --pty bash` from a task that srun started.

Such a shell is task 0 of a step whose other tasks have ended. Its commands inherit the step's
variables, and with them MPI would wait for ranks that will never come.
"""

import os

_OF_THE_STEP = ("SLURM_STEP_", "SLURM_STEPID", "SLURM_PROCID", "SLURM_LOCALID", "PMI_", "PMIX_")
_OF_AN_MPIEXEC = ("OMPI_COMM_WORLD_SIZE", "MPI_LOCALRANKID")


def leave_its_step() -> None:
    """If this is such a command, drop those variables, and let a launcher share its CPUs."""
    if "SLURM_PTY_PORT" not in os.environ or any(name in os.environ for name in _OF_AN_MPIEXEC):
        return
    if _is_a_task():
        return
    for name in [name for name in os.environ if name.startswith(_OF_THE_STEP)]:
        if not name.startswith("PMIX_MCA_"):  # the user's own settings
            del os.environ[name]
    os.environ.setdefault("SLURM_OVERLAP", "1")


def _is_a_task() -> bool:
    """Or a task's wrapper script's child. A task with the terminal leads a session, and only an
    interactive shell puts its commands in process groups of their own.
    """
    try:
        task = int(os.environ["SLURM_TASK_PID"])
        return os.getsid(task) != task or os.getpgid(0) == task
    except (KeyError, ValueError, OSError):
        return False
