"""parpde stability."""

import json
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from parpde.cli.options import Json, Ranks, relaunch
from parpde.cli.output_files import Plot, require_file, require_picture, save_picture
from parpde.errors import InputError
from parpde.parallel import library

if TYPE_CHECKING:
    from parpde.analysis.stability.neutral_curve import NeutralPoint
    from parpde.analysis.stability.spectrum import BaseFlow, Spectrum


def stability(
    folder: Annotated[
        Path | None, typer.Argument(metavar="[DIR]", help="The folder of a steady flow's run.")
    ] = None,
    reynolds: Annotated[
        float | None, typer.Option(metavar="R", help="On the half-width and unit speed.")
    ] = None,
    wavenumber: Annotated[float | None, typer.Option(metavar="A", help="Along the flow.")] = None,
    critical: Annotated[
        bool, typer.Option("--critical", help="Find the lowest Re at which a wave grows.")
    ] = False,
    neutral_curve: Annotated[
        bool, typer.Option("--neutral-curve", help="Trace the edge of the growing waves.")
    ] = False,
    profile: Annotated[
        str, typer.Option(metavar="U", help="The base flow, an expression of y from -1 to 1.")
    ] = "1 - y**2",
    count: Annotated[int, typer.Option(min=1, metavar="N", help="Eigenvalues to list.")] = 50,
    mode: Annotated[int, typer.Option(min=1, metavar="N", help="The mode to draw or write.")] = 1,
    eigenfunction: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Write that mode as CSV.")
    ] = None,
    max_reynolds: Annotated[
        float, typer.Option(metavar="R", help="Where the search and the curve end.")
    ] = 1e5,
    points: Annotated[int, typer.Option(min=1, metavar="N", help="Points on each branch.")] = 16,
    tolerance: Annotated[
        float, typer.Option(metavar="E", help="How well two resolutions must agree.")
    ] = 1e-6,
    as_json: Json = False,
    plot: Plot = None,
    ranks: Ranks = None,
) -> None:
    """Linear stability: of a steady run, or of channel flow by the Orr-Sommerfeld equation."""
    if folder:
        if reynolds or wavenumber or critical or neutral_curve or eigenfunction or mode > 1:
            raise InputError(f"with the folder {folder}, the options are --json, --plot and -n.")
        _of_a_run(folder, as_json, plot, ranks)
        return
    _require_one_task(reynolds, wavenumber, critical, neutral_curve)
    _require_positive(
        reynolds=reynolds, wavenumber=wavenumber, max_reynolds=max_reynolds, tolerance=tolerance
    )
    require_picture(plot)
    require_file("--eigenfunction", eigenfunction)
    flow = _base_flow(profile, tolerance)
    relaunch(ranks)
    comm = library.world()

    from parpde.analysis.stability import neutral_curve as neutral
    from parpde.parallel.failure import FailureGuard

    curve: list[NeutralPoint] = []
    if reynolds is None or wavenumber is None:
        with FailureGuard(comm, lambda _: None):
            nose = neutral.critical_point(flow, max_reynolds, comm)
            if nose and neutral_curve:
                curve = neutral.neutral_curve(flow, nose, max_reynolds, points, comm)
        if comm.rank == 0:
            _print_neutral(nose, curve if neutral_curve else None, max_reynolds, as_json)
        if nose is None or not (plot or eigenfunction):
            return
        reynolds, wavenumber, _ = nose
    if comm.rank > 0:
        return

    spectrum = flow.spectrum(reynolds, wavenumber, max(count, mode))
    if mode > len(spectrum.speeds):
        raise InputError(f"--mode: only {len(spectrum.speeds)} modes converge. Choose one of them.")
    if not (critical or neutral_curve):
        _print_spectrum(spectrum, count, as_json)
    if eigenfunction:
        _write_eigenfunction(eigenfunction, spectrum, mode)
    if plot:
        from parpde.analysis.stability.pictures import neutral_curve_figure, spectrum_figure

        save_picture(
            neutral_curve_figure(curve) if curve else spectrum_figure(spectrum, mode), plot
        )


def _of_a_run(path: Path, as_json: bool, plot: Path | None, ranks: int | None) -> None:
    require_picture(plot)
    relaunch(ranks)
    comm = library.world()

    from parpde.analysis.stability import modes, steady_run
    from parpde.parallel.failure import FailureGuard
    from parpde.simulation.reporter import Reporter
    from parpde.storage.folder import RunFolder

    def progress(text: str) -> None:
        if comm.rank == 0:
            print(text, file=sys.stderr, flush=True)

    reporter = Reporter(active=comm.rank == 0, console=False)
    with FailureGuard(comm, lambda _: None), reporter.catching_warnings():
        report = steady_run.analyse(comm, path, progress)
    if comm.rank > 0:
        return
    folder = RunFolder(path)
    save_picture(modes.figure(folder.mode, report), plot := plot or folder.plots / "mode.png")
    folder.note_plot(plot)
    print(json.dumps(report) if as_json else "\n".join([*modes.sentences(report), f"Wrote {plot}"]))


def _require_one_task(
    reynolds: float | None, wavenumber: float | None, critical: bool, neutral_curve: bool
) -> None:
    given = (reynolds is not None) + (wavenumber is not None)
    if given == 1 or bool(given) + critical + neutral_curve != 1:
        raise InputError(
            "name a steady run's folder. For channel flow, give --reynolds together with "
            "--wavenumber, or else --critical, or --neutral-curve."
        )


def _require_positive(**options: float | None) -> None:
    for name, value in options.items():
        if value is not None and not 1e-15 <= value <= 1e15:
            option = name.replace("_", "-")
            raise InputError(f"--{option}: must be positive, from 1e-15 to 1e15, not {value:g}.")


def _base_flow(text: str, tolerance: float) -> "BaseFlow":
    from parpde.analysis.stability.spectrum import BaseFlow
    from parpde.case.expression import Expression, Scope

    try:
        profile = Expression(text, Scope(), variables=None)
    except InputError as error:
        raise InputError(f"--profile: {error}") from None
    if unknown := sorted(profile.names - {"y"}):
        raise InputError(f"--profile: may depend on y alone. Put a number for '{unknown[0]}'.")
    profile.key = "--profile"
    return BaseFlow(profile, tolerance)


def _print_spectrum(spectrum: "Spectrum", count: int, as_json: bool) -> None:
    speeds, polynomials = spectrum.speeds[:count].tolist(), spectrum.galerkin.polynomials
    growth = spectrum.wavenumber * speeds[0].imag
    if len(speeds) < count:
        print(
            f"parpde: warning: only the first {len(speeds)} eigenvalues converge. "
            "A larger --tolerance lists more.",
            file=sys.stderr,
        )
    if as_json:
        report = {
            "reynolds": spectrum.reynolds,
            "wavenumber": spectrum.wavenumber,
            "chebyshev": polynomials,
            "growth_rate": growth,
            "eigenvalues": [[speed.real, speed.imag] for speed in speeds],
        }
        print(json.dumps(report))
        return
    print(
        f"Re {spectrum.reynolds:g}, wavenumber {spectrum.wavenumber:g}: "
        f"{'unstable' if growth > 0 else 'stable'}, with a growth rate of {growth:.8g} "
        f"({polynomials} polynomials)\n{'mode':>4} {'c_r':>14} {'c_i':>14}"
    )
    for number, speed in enumerate(speeds, 1):
        print(f"{number:4} {speed.real:14.8f} {speed.imag:14.8f}")


def _print_neutral(
    nose: "NeutralPoint | None", curve: "list[NeutralPoint] | None", limit: float, as_json: bool
) -> None:
    from parpde.analysis.stability.neutral_curve import WAVENUMBERS, NeutralPoint

    if as_json:
        report: dict[str, Any] = nose._asdict() if nose else dict.fromkeys(NeutralPoint._fields)
        if curve is not None:
            report = {"critical": report, "neutral_curve": [point._asdict() for point in curve]}
        print(json.dumps(report))
    elif nose is None:
        print(
            f"No wave grows up to Re {limit:g}, for wavenumbers from {WAVENUMBERS[0]:g} to "
            f"{WAVENUMBERS[-1]:.2g}. Raise --max-reynolds to look further."
        )
    else:
        print("Critical point: Re {:.7g}, wavenumber {:.6g}, wave speed {:.6g}".format(*nose))
        if curve:
            print(*(f"{name:>12}" for name in NeutralPoint._fields))
            for point in curve:
                print("{:12.3f} {:12.6f} {:12.6f}".format(*point))


def _write_eigenfunction(path: Path, spectrum: "Spectrum", mode: int) -> None:
    from parpde.storage import tables

    y, shapes = spectrum.eigenfunction(mode)
    columns = {"y": y}
    for name, shape in shapes.items():
        columns |= {f"{name}_r": shape.real, f"{name}_i": shape.imag}
    path.parent.mkdir(parents=True, exist_ok=True)
    tables.write(path, columns)


COMMANDS = (stability,)
