"""parpde converge and verify."""

import json
import re
import sys
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, TextIO

import typer

from parpde.cli.options import CaseName, Json, Overrides, Ranks, load_case, relaunch
from parpde.errors import EXIT_FAILED, InputError
from parpde.parallel import library
from parpde.version import __version__

if TYPE_CHECKING:
    from parpde.analysis.accuracy.targets import Limits

_Keep = Annotated[
    Path | None, typer.Option("--out", metavar="DIR", help="Keep the runs, in folders inside DIR.")
]
_Overwrite = Annotated[bool, typer.Option("--overwrite", help="Replace the runs kept there.")]

_UNITS = {"MB": 1e6, "GB": 1e9, "TB": 1e12}


def _speaker(rank: int, stream: TextIO) -> Callable[[str], None]:
    return partial(print, file=stream, flush=True) if rank == 0 else lambda text: None


def converge(
    case: CaseName,
    ranks: Ranks = None,
    overrides: Overrides = None,
    grids: Annotated[int, typer.Option(min=3, max=20, metavar="N", help="How many grids.")] = 3,
    ratio: Annotated[
        float, typer.Option(metavar="R", help="Of the cell counts on successive grids.")
    ] = 2.0,
    coarser: Annotated[
        int | None,
        typer.Option(min=0, metavar="N", help="How many are coarser than the case's own."),
    ] = None,
    step_power: Annotated[
        int | None,
        typer.Option(min=1, max=4, metavar="Q", help="The step goes as h^Q; by scheme if absent."),
    ] = None,
    accuracy: Annotated[
        float, typer.Option(metavar="E", help="Suggest grids for this relative error.")
    ] = 1e-3,
    until: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME=BAR", help="Refine until this error bar, as in max_T=1%."),
    ] = None,
    max_walltime: Annotated[
        str, typer.Option(metavar="HH:MM:SS", help="--until adds no grid that would end later.")
    ] = "01:00:00",
    max_memory: Annotated[
        str | None, typer.Option(metavar="SIZE", help="Nor one that needs more of a node, as 8GB.")
    ] = None,
    as_json: Json = False,
    out: _Keep = None,
    overwrite: _Overwrite = False,
) -> None:
    """Run a case on several grids; report observed orders and error bars."""
    if not 1 < ratio <= 10:
        raise InputError("--ratio: must be above 1 and at most 10. Try 2 or 1.5.")
    if not 0 < accuracy < 1:
        raise InputError("--accuracy: is a relative error, between 0 and 1. Try 1e-3.")
    relaunch(ranks)
    comm = library.world()

    from parpde.analysis.accuracy import wording
    from parpde.analysis.accuracy.convergence import Refinement, Study
    from parpde.analysis.accuracy.targets import Target
    from parpde.parallel.failure import together

    with together(comm):
        targets, limits = list(map(Target.parse, until or ())), _limits(max_walltime, max_memory)
        study = Study(load_case(case, overrides), Refinement(grids, ratio, coarser, step_power))
    tell, say = _speaker(comm.rank, sys.stderr), _speaker(comm.rank, sys.stdout)
    report = study.run(
        comm, tell, accuracy, out, overwrite=overwrite, targets=targets, limits=limits
    )
    say(json.dumps(report, indent=2) if as_json else "\n".join(wording.lines(report)))
    if until and report["until"]["met"]:
        (tell if as_json else say)(f"Met: {', '.join(until)}.")
    elif until:
        tell(f"parpde: --until is not met. The study stopped at {report['until']['stopped_by']}.")
        raise typer.Exit(EXIT_FAILED)


def _limits(max_walltime: str, max_memory: str | None) -> "Limits":
    from parpde.analysis.accuracy.targets import Limits
    from parpde.case.values import seconds

    if max_memory is None:
        return Limits(seconds(max_walltime))
    found = re.fullmatch(r"(\d+\.?\d*) *([MGT])B?", max_memory.strip().upper())
    if not found:
        raise InputError(f"--max-memory: cannot read '{max_memory}'. Write, say, 8GB or 500MB.")
    return Limits(seconds(max_walltime), float(found[1]) * _UNITS[found[2] + "B"])


def verify(
    names: Annotated[
        list[str] | None,
        typer.Argument(metavar="[NAME]...", help="Examples or case files; else the quick set."),
    ] = None,
    ranks: Ranks = None,
    full: Annotated[bool, typer.Option("--full", help="The long examples too.")] = False,
    slow: Annotated[
        bool, typer.Option("--slow", help="The slow examples, which --full leaves out.")
    ] = False,
    overrides: Overrides = None,
    out: _Keep = None,
    overwrite: _Overwrite = False,
) -> None:
    """Run cases with their checks; print ours beside the expected values."""
    if names and (full or slow):
        option = "--full" if full else "--slow"
        raise InputError(f"{option} chooses the examples itself; remove it, or the names.")
    relaunch(ranks)
    comm, started = library.world(), time.monotonic()

    from parpde.analysis.accuracy import verification
    from parpde.parallel.failure import together

    with together(comm):
        chosen = names or verification.examples(full=full, slow=slow)
        cases = [load_case(name, overrides) for name in chosen]
    say = _speaker(comm.rank, sys.stdout)
    quick = not (names or full or slow)
    verdicts = verification.verify(comm, cases, say, out, overwrite=overwrite, petsc_optional=quick)
    results = [verdict.result for verdict in verdicts]
    passed, skipped = results.count("passed"), results.count("skipped")
    say(
        f"\n{passed} of {len(results)} checks passed, in {time.monotonic() - started:.0f} s "
        f"on {comm.size} rank(s), with parpde {__version__} and {library.description()}."
    )
    say(f"By kind: {verification.count_by_kind(verdicts)}.")
    if skipped:
        say(f"{skipped} were skipped, as they need PETSc. Run 'parpde setup-petsc' to make them.")
    if passed + skipped < len(results):
        raise typer.Exit(EXIT_FAILED)


COMMANDS = (converge, verify)
