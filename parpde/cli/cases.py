"""parpde check, examples and new."""

from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from parpde.case.examples import by_topic, catalogue, data_files
from parpde.case.reading import read
from parpde.cli.options import CaseName, Overrides, Ranks, load_case
from parpde.cli.output_files import require_picture, save_picture
from parpde.errors import InputError, suggest
from parpde.parallel import library

if TYPE_CHECKING:
    from parpde.models.case import Case


def check(
    case: CaseName,
    ranks: Ranks = None,
    overrides: Overrides = None,
    plot: Annotated[
        bool, typer.Option("--plot", help="Draw and measure its bodies and regions.")
    ] = False,
    out: Annotated[
        Path | None, typer.Option(metavar="FILE", help="The picture; NAME_parts.png by default.")
    ] = None,
) -> None:
    """Validate a case; print its split, memory per rank and stable step."""
    if out and not plot:
        raise InputError("--out names the picture of --plot; add that or remove this.")
    require_picture(out, "--out")
    loaded, world = load_case(case, overrides), library.world()
    from parpde.models.case import settings_of
    from parpde.parallel.failure import together
    from parpde.simulation import preflight
    from parpde.simulation.reporter import Reporter

    reporter = Reporter(active=world.rank == 0, console=True)
    with reporter.catching_warnings():
        if plot:  # first, as the picture is of most use when the model refuses a part
            with together(world):
                if world.rank == 0:
                    _show_parts(loaded, out or Path(f"{loaded.name}_parts.png"), reporter.say)
        for table in settings_of(loaded).tables.values():
            reporter.say(table.describe())
        for line in [*preflight.describe(loaded, ranks or world.size), f"{case} is valid."]:
            reporter.say(line)


def _show_parts(case: "Case", path: Path, say: Callable[[str], None]) -> None:
    from parpde.analysis.parts import parts_of
    from parpde.analysis.plots.parts import draw

    parts, axes = parts_of(case)
    for part in parts:
        say(part.describe(axes))
    save_picture(draw(parts, axes), path)
    say(f"Wrote {path}")


def examples() -> None:
    """List the example cases, by topic."""
    paths = catalogue()
    width = max(map(len, paths))
    for topic, names in by_topic().items():
        print(f"{topic}")
        for name in names:
            tables = read(paths[name])
            print(f"  {name:{width}}  {tables['model']:14}  {tables['title']}")
        print()
    print("'parpde run NAME' runs one, and 'parpde new NAME' copies it.")


def new(
    name: Annotated[str, typer.Argument(metavar="NAME", help="An example's name.")],
    file: Annotated[
        Path | None, typer.Argument(metavar="[FILE]", help="NAME.toml by default.")
    ] = None,
) -> None:
    """Copy an example and its STL files, to edit it."""
    if name not in catalogue():
        raise InputError(f"there is no example '{name}'. {suggest(name, catalogue())}")
    file = file or Path()
    file = file / f"{name}.toml" if file.is_dir() else file
    if file.exists():
        raise InputError(f"{file} exists already. Give another name: parpde new {name} FILE.")
    file.parent.mkdir(parents=True, exist_ok=True)
    file.write_bytes(catalogue()[name].read_bytes())
    print(f"Wrote {file}")
    for relative, source in data_files(name).items():
        if not (copy := file.parent / relative).exists():
            copy.parent.mkdir(parents=True, exist_ok=True)
            copy.write_bytes(source.read_bytes())
            print(f"Wrote {copy}")


COMMANDS = (check, examples, new)
