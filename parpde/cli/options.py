"""Arguments that several commands share."""

import os
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from parpde.errors import InputError
from parpde.parallel import library

if TYPE_CHECKING:
    from parpde.models.case import Case

CaseName = Annotated[str, typer.Argument(metavar="CASE", help="A case file, or an example's name.")]
Folder = Annotated[Path, typer.Argument(metavar="DIR", help="A run's folder.")]
Ranks = Annotated[
    int | None, typer.Option("-n", "--ranks", min=1, metavar="RANKS", help="How many MPI ranks.")
]
Json = Annotated[bool, typer.Option("--json", help="Print JSON and nothing else.")]
Overrides = Annotated[
    list[str] | None,
    typer.Option("--set", metavar="KEY=VALUE", help="Change a key, as in grid.x.cells=128."),
]

_LAUNCHED = "PARPDE_LAUNCHED"


def load_case(name: str, overrides: list[str] | None) -> "Case":
    from parpde.case.reading import parse_override
    from parpde.models.case import Case

    return Case(name, dict(map(parse_override, overrides or ())))


def relaunch(ranks: int | None) -> None:
    """For -n: run this same command under the launcher and exit, unless we are its ranks."""
    if ranks is None or _LAUNCHED in os.environ:
        return
    # A shell inside an allocation may itself be a one-task job step.
    if (started := library.launched_size() or 1) > 1:
        if started != ranks:
            raise InputError(
                f"-n {ranks}: a launcher has already started {started} ranks. Drop -n."
            )
    elif ranks > 1:
        from parpde.parallel.launch import launch

        # -P: a file in the user's folder must not shadow a module.
        sys.exit(
            launch(ranks, [sys.executable, "-P", "-m", "parpde", *sys.argv[1:]], {_LAUNCHED: "1"})
        )
