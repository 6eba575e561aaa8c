"""parpde run."""

import shlex
from pathlib import Path
from typing import Annotated

import typer

from parpde.cli.options import CaseName, Overrides, Ranks, relaunch
from parpde.errors import EXIT_STOPPED, InputError
from parpde.parallel import library


def run(
    case: CaseName,
    petsc_options: Annotated[
        list[str] | None, typer.Argument(metavar="[-- PETSC_OPTIONS]", help="As in -pc_type gamg.")
    ] = None,
    ranks: Ranks = None,
    out: Annotated[
        Path | None, typer.Option(metavar="DIR", help="Where to write; runs/NAME by default.")
    ] = None,
    overrides: Overrides = None,
    restart: Annotated[
        bool, typer.Option("--restart", help="Continue from the folder's last checkpoint.")
    ] = False,
    overwrite: Annotated[
        bool, typer.Option("--overwrite", help="Replace the folder's results.")
    ] = False,
    max_walltime: Annotated[
        str | None, typer.Option(metavar="HH:MM:SS", help="Stop with a checkpoint by then.")
    ] = None,
    profile: Annotated[
        bool, typer.Option("--profile", help="Print where the time went, and what was sent.")
    ] = False,
) -> None:
    """Run a case."""
    if petsc_options and not petsc_options[0].startswith("-"):
        raise InputError(
            f"'{petsc_options[0]}' is one argument too many. Quote a path with spaces."
        )
    relaunch(ranks)
    comm = library.world()

    from parpde import api
    from parpde.analysis.accuracy.checks import evaluate
    from parpde.analysis.report.results import Results
    from parpde.case.reading import parse_override
    from parpde.models.case import Case, settings_of
    from parpde.parallel.failure import together

    with together(comm):
        loaded = api.load(case, dict(map(parse_override, overrides or ())), out, restart=restart)
        if petsc_options:
            options = f"{settings_of(loaded).solver.petsc} {shlex.join(petsc_options)}"
            loaded = Case(loaded, {"solver.petsc": options.strip()})
    result = api.run(
        loaded,
        out,
        restart=restart,
        overwrite=overwrite,
        max_walltime=max_walltime,
        progress=True,
        profile=profile,
    )
    if comm.bcast(comm.rank == 0 and result.summary["status"] == "stopped"):
        raise typer.Exit(EXIT_STOPPED)
    if comm.rank == 0:
        for row in Results(loaded.to_dict(), result.summary, {}).headlines():
            print(
                f"{row.name} = {row.value} {row.bar} {row.unit}".replace("−", "-")
                .replace("  ", " ")
                .rstrip()
            )
        for check in settings_of(loaded).check:
            print(f"Check {evaluate(result, check)}")
        print(f"Results are in {result.path}")


COMMANDS = (run,)
