"""parpde check, examples and new."""

from pathlib import Path
from typing import Annotated

import typer

from parpde.case.examples import catalogue
from parpde.case.reading import read
from parpde.cli.options import CaseName, Overrides, Ranks, load_case
from parpde.errors import InputError, suggest
from parpde.parallel import library


def check(case: CaseName, ranks: Ranks = None, overrides: Overrides = None) -> None:
    """Validate a case; print its split, memory per rank and stable step."""
    loaded, world = load_case(case, overrides), library.world()
    from parpde.simulation import preflight
    from parpde.simulation.reporter import Reporter

    reporter = Reporter(active=world.rank == 0, console=True)
    with reporter.catching_warnings():
        for line in [*preflight.describe(loaded, ranks or world.size), f"{case} is valid."]:
            reporter.say(line)


def examples() -> None:
    """List the example cases."""
    width = max(map(len, catalogue()))
    for name, path in catalogue().items():
        tables = read(path)
        print(f"{name:{width}}  {tables['model']:14}  {tables['title']}")


def new(
    name: Annotated[str, typer.Argument(metavar="NAME", help="An example's name.")],
    file: Annotated[
        Path | None, typer.Argument(metavar="[FILE]", help="NAME.toml by default.")
    ] = None,
) -> None:
    """Copy an example, to edit it."""
    if name not in catalogue():
        raise InputError(f"there is no example '{name}'. {suggest(name, catalogue())}")
    file = file or Path()
    file = file / f"{name}.toml" if file.is_dir() else file
    if file.exists():
        raise InputError(f"{file} exists already. Give another name: parpde new {name} FILE.")
    file.parent.mkdir(parents=True, exist_ok=True)
    file.write_bytes(catalogue()[name].read_bytes())
    print(f"Wrote {file}")


COMMANDS = (check, examples, new)
