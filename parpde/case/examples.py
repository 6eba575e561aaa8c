"""The example cases that ship with parpde."""

from pathlib import Path


def folder() -> Path:
    """Inside the package when installed from a wheel; beside it in a checkout."""
    package = Path(__file__).parents[1]
    installed = package / "examples"
    return installed if installed.is_dir() else package.parent / "examples"


def catalogue() -> dict[str, Path]:
    """Each example's file, by name."""
    return {path.stem: path for path in sorted(folder().glob("*.toml"))}
