"""parpde report."""

from pathlib import Path
from typing import Annotated

import typer

from parpde.cli.options import Folder
from parpde.cli.output_files import require_file
from parpde.errors import InputError


def report(
    folder: Folder,
    out: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="Where to write; DIR/report.html by default."),
    ] = None,
) -> None:
    """Write one HTML file that tells of a run, and opens offline."""
    from parpde.analysis.accuracy.records import finest_run
    from parpde.analysis.report.page import Page
    from parpde.analysis.result import Result
    from parpde.storage import files
    from parpde.storage.folder import RunFolder

    require_file("--out", out)
    if out and out.suffix.lower() not in (".html", ".htm"):
        raise InputError(
            "--out: end the file's name with .html. For a PDF, print it from a browser."
        )
    result, path = Result(finest_run(folder) or folder), out or RunFolder(folder).report
    if path.exists() and path.stat().st_size and not RunFolder.is_our_report(path):
        raise InputError(
            f"{path} was not written by parpde. Move it, or choose another with --out."
        )
    page = Page(result).html()
    path.parent.mkdir(parents=True, exist_ok=True)
    files.write_text(path, page)
    print(path)


COMMANDS = (report,)
