"""The list of commands. Each imports the heavy libraries only when it runs."""

from typing import Annotated

import typer

from parpde.cli import (
    accuracy,
    cases,
    installation,
    materials,
    report,
    results,
    running,
    schema,
    signal,
    stability,
)
from parpde.version import __version__

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)


def _print_version(wanted: bool) -> None:
    if wanted:
        print(f"parpde {__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, help="Print the version.")
    ] = False,
) -> None:
    """Solve heat transfer, boundary layers and incompressible flow, in parallel with MPI.

    Exit status: 0 finished; 2 bad input; 75 stopped and can be resumed; 1 any other failure.
    """


for _module in (
    running,
    cases,
    materials,
    schema,
    results,
    report,
    accuracy,
    stability,
    signal,
    installation,
):
    for _command in _module.COMMANDS:
        app.command()(_command)
