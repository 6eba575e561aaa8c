"""Run cases with their checks, and set our values beside the expected ones in Markdown."""

from collections.abc import Callable, Sequence
from math import ceil, isfinite, log10
from pathlib import Path
from typing import NamedTuple, get_args

from mpi4py import MPI

from parpde.analysis.accuracy import batch
from parpde.analysis.accuracy.checks import Outcome, evaluate
from parpde.case import reading
from parpde.case.checks import Kind
from parpde.case.examples import catalogue
from parpde.errors import InputError, ParpdeError
from parpde.linear import petsc
from parpde.models.case import Case, settings_of
from parpde.parallel.failure import on_root

_MARKS = {"long": "# Long", "slow": "# Slow"}  # how the first line of a tier's examples starts
_COLUMNS = ("Case", "Check", "Ours", "Expected", "Error", "Tolerance", "Result", "Kind", "Source")


class Verdict(NamedTuple):
    """`result` is passed, MISSED, NOT MADE, or skipped for want of an optional PETSc."""

    kind: Kind
    result: str


def examples(*, full: bool = False, slow: bool = False) -> list[str]:
    """The examples with checks: the quick ones, the `full` set (quick and long), the `slow` ones,
    or with both flags all of them.
    """
    wanted = {"quick": full or not slow, "long": full, "slow": slow}
    names = [
        name
        for name, path in catalogue().items()
        if reading.read(path).get("check") and wanted[_tier(path)]
    ]
    if slow and not names:
        raise InputError(f"--slow: no example with checks starts with '{_MARKS['slow']}'.")
    return names


def _tier(path: Path) -> str:
    text = reading.read_text(path)
    return next((tier for tier, mark in _MARKS.items() if text.startswith(mark)), "quick")


def verify(
    comm: MPI.Intracomm,
    cases: Sequence[Case],
    say: Callable[[str], None],
    out: Path | None = None,
    *,
    overwrite: bool = False,
    petsc_optional: bool = False,
) -> list[Verdict]:
    """Each check's verdict. Says a case's rows as it ends. A run that fails stops no other."""
    names = [case.name for case in cases]
    for case in cases:
        if not settings_of(case).check:
            raise InputError(f"{case.name} has no [[check]] table, so there is nothing to verify.")
    if len(set(names)) < len(names):
        names = [f"{number}_{name}" for number, name in enumerate(names, 1)]
    verdicts = []
    with batch.folders(comm, names, out, overwrite=overwrite) as folders:
        say(_row(_COLUMNS))
        say("|" + "---|" * len(_COLUMNS))
        for name, case, folder in zip(names, cases, folders, strict=True):
            for outcome in _outcomes(comm, case, folder):
                if outcome.obstacle:
                    excused = petsc_optional and petsc.NOT_INSTALLED in outcome.obstacle
                    result = "skipped" if excused else "NOT MADE"
                else:
                    result = "passed" if outcome.passed else "MISSED"
                check = outcome.check
                verdicts.append(Verdict(check.kind, result))
                say(_row([name, *_cells(outcome, result), check.kind, check.source]))
    return verdicts


def count_by_kind(verdicts: Sequence[Verdict]) -> str:
    """How many passed of each kind that is present, as in 'published 3 of 4, exact 2 of 2'."""
    results = {kind: [v.result for v in verdicts if v.kind == kind] for kind in get_args(Kind)}
    return ", ".join(
        f"{kind} {found.count('passed')} of {len(found)}"
        for kind, found in results.items()
        if found
    )


def _outcomes(comm: MPI.Intracomm, case: Case, folder: Path) -> list[Outcome]:
    checks = settings_of(case).check
    try:
        result = batch.solve(comm, case, folder)
    except batch.Interrupted:
        raise
    except ParpdeError as error:
        return [Outcome(check, obstacle=str(error)) for check in checks]
    # A check holds compiled expressions, which cannot be sent.
    found = on_root(comm, lambda: [[*vars(evaluate(result, c)).values()][1:] for c in checks])
    return [Outcome(check, *rest) for check, rest in zip(checks, found, strict=True)]


def _cells(outcome: Outcome, result: str) -> list[str]:
    if outcome.obstacle:
        return [outcome.check.label, *[""] * 4, f"{result}: {outcome.obstacle}"]
    digits = _digits(outcome)
    return [
        outcome.check.label + f" (worst of {outcome.points})" * (outcome.points > 1),
        f"{outcome.ours:.{digits}g}",
        f"{outcome.expected:.{digits}g}",
        *outcome.error_and_tolerance(),
        result,
    ]


def _digits(outcome: Outcome) -> int:
    """Enough to show a difference far smaller than the tolerance."""
    ratio = abs(outcome.expected) / (outcome.allowed or 1e-300)
    return min(max(ceil(log10(ratio)) + 2, 6), 15) if ratio and isfinite(ratio) else 6


def _row(cells: Sequence[str]) -> str:
    escaped = (" ".join(cell.split()).replace("|", "\\|").replace("*", "\\*") for cell in cells)
    return f"| {' | '.join(escaped)} |"
