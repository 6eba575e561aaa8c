"""parpde sample."""

import sys
from typing import Annotated

import typer

from parpde.cli.options import Folder
from parpde.errors import InputError


def _point(text: str, option: str, axes: list[str]) -> list[float]:
    try:
        point = [float(part) for part in text.split(",")]
    except ValueError:
        point = []
    if len(point) != len(axes):
        raise InputError(f"{option}: '{text}' is not a point. Write {','.join(axes).upper()}.")
    return point


def sample(
    folder: Folder,
    field: Annotated[str, typer.Argument(metavar="FIELD", help="Such as u, p or T.")],
    at: Annotated[
        list[str] | None, typer.Option(metavar="X,Y[,Z]", help="A point; may repeat.")
    ] = None,
    line: Annotated[str | None, typer.Option(metavar="X,Y:X,Y", help="The ends of a line.")] = None,
    points: Annotated[int, typer.Option(min=2, metavar="N", help="Points on the line.")] = 101,
    time: Annotated[
        float | None, typer.Option(metavar="T", help="A snapshot's time; the last by default.")
    ] = None,
) -> None:
    """Print a field at points or along a line, as CSV."""
    import numpy as np

    from parpde.analysis.result import Result
    from parpde.storage import tables

    result = Result(folder)
    axes = list(result.coordinates)
    places = [_point(text, "--at", axes) for text in at or ()]
    if line is not None:
        start, _, end = line.partition(":")
        places += np.linspace(
            _point(start, "--line", axes), _point(end, "--line", axes), points
        ).tolist()
    if not places:
        raise InputError("say where to sample, with --at or --line.")
    values = result.sample(field, places, time)
    sys.stdout.write(tables.header([*axes, field]))
    sys.stdout.writelines(tables.row([*p, value]) for p, value in zip(places, values, strict=True))


COMMANDS = (sample,)
