"""Read a case file, however an editor saved it, and apply overrides to it."""

import codecs
import re
import tomllib
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from parpde.case import examples
from parpde.errors import InputError, suggest

_UNDECODED = "\ufffd"
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_ZEROS: dict[tuple[int, ...], str] = {
    (0, 1, 0, 1): "utf-16-le",
    (1, 0, 1, 0): "utf-16-be",
    (0, 1, 1, 1): "utf-32-le",
    (1, 1, 1, 0): "utf-32-be",
}
_SAVE_AS_UTF8 = "Text outside comments is in an unknown code page: save the file as UTF-8."

# What people type that TOML forbids. Each is tried on the faulty line, with its strings removed.
_CAUSES = (
    ("^\\s*```", "Remove the Markdown fences around the case."),
    ("[“”‘’„]", 'Use plain quotes ("), not typographic ones.'),
    ("[−–]", "Use the plain minus sign (-)."),
    (r"[^\S \t]", "The line has a non-breaking or other special space: use a plain one."),
    (r"\b(True|False|TRUE|FALSE)\b", "Write true and false in lower case."),
    (r"=\s*[-+]?\d+,\d", "Write decimals with a point, not a comma (1.5), and no separators."),
    (r"[=\[,]\s*[-+]?\.\d", "A number needs a digit before its point: write 0.5, not .5."),
    (r"=.*\d\.(?!\d)", "A number needs a digit after its point: write 5.0, not 5."),
    (r"=.*\d[dD][-+]?\d", "Write an exponent with e: 1e-3."),
    (r"=\s*[-+]?0\d", "A number cannot start with a zero."),
    (r"^\s*\w+\s*:", "Write key = value, not key: value."),
    (r"^\s*(//|;|!|%)", "Start a comment with #."),
    (r"=\s*\(.*,", "Write a list in square brackets."),
    (
        r"=[^=]*[*/^]|=\s*(?!true|false)[^\W\d]|=\s*\d+\s*[a-df-z]",
        "Put text and expressions in quotes.",
    ),
)


def locate(case: str | Path) -> Path:
    """The file that `case` names: a path, or else an example's name."""
    path = Path(case).expanduser()
    if path.exists() and not path.is_dir():
        return path
    catalogue = examples.catalogue()
    if str(case) in catalogue:
        return catalogue[str(case)]
    if (path / "case.toml").is_file():
        raise InputError(f"'{case}' is the folder of a run. Its case is {path / 'case.toml'}.")
    nearby = [str(file) for file in path.parent.glob("*.toml")]
    hint = suggest(str(case), [*nearby, *catalogue])
    raise InputError(f"'{case}' is neither a case file nor an example. {hint}")


def read_bytes(path: Path) -> bytes:
    try:
        return path.read_bytes()
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}.") from None


def read_text(path: Path) -> str:
    return decoded(read_bytes(path))


def decoded(content: bytes, code_page: str = "utf-8-sig") -> str:
    """Text with plain line ends. `code_page` serves for what is not Unicode; by default, such
    bytes become U+FFFD.
    """
    encoding = next((name for mark, name in _MARKS if content.startswith(mark)), None)
    if encoding := encoding or _wide_encoding(content[:4000]):
        text = content.decode(encoding, errors="replace")
    else:
        try:
            text = content.decode("utf-8-sig")
        except UnicodeDecodeError:
            text = content.removeprefix(codecs.BOM_UTF8).decode(code_page, errors="replace")
    return text.replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a")


def _wide_encoding(start: bytes) -> str | None:
    """Without a mark, UTF-16 and UTF-32 show by where the zero bytes of ASCII characters fall."""
    zeros = tuple(start[i::4].count(0) > len(start) / 12 for i in range(4))
    return _ZEROS.get(zeros)


def read(path: Path) -> dict[str, Any]:
    text = read_text(path)
    try:
        tables = tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path}: {_explain(text, error)}") from None
    for key, value in _leaves(tables):
        if _UNDECODED in f"{key}{value}":
            raise InputError(f"{path}: {key}: {_SAVE_AS_UTF8}")
    return tables


def _leaves(value: Any, key: str = "") -> Iterator[tuple[str, Any]]:
    if isinstance(value, Mapping):
        for name, item in value.items():
            yield from _leaves(item, f"{key}.{name}".lstrip("."))
    else:
        yield key, value


def _explain(text: str, error: Exception) -> str:
    place = re.search(r"at line (\d+)", str(error))
    lines = text.rstrip("\n").split("\n")
    line = lines[min(int(place[1]), len(lines)) - 1] if place else lines[-1]
    return f"not valid TOML: {error}\n    {line.strip()[:200]}\n{_cause(line)}".strip()


def _cause(line: str) -> str:
    if _UNDECODED in line.split("#")[0]:
        return _SAVE_AS_UTF8
    if re.search(r'"[^"]*\\[^"]*"', line):
        return "In a path, write / for \\, or use single quotes."
    bare = re.sub(r""""[^"]*"|'[^']*'""", '""', line[:1000]).split("#")[0]
    return next((cure for pattern, cure in _CAUSES if re.search(pattern, bare)), "")


def parse_override(assignment: str) -> tuple[str, Any]:
    """Split KEY=VALUE. A value that is not TOML is text, since the shell strips quotes."""
    key, equals, text = (part.strip() for part in assignment.partition("="))
    if not (key and equals and text):
        raise InputError(f"--set {assignment}: write KEY=VALUE, such as grid.x.cells=128.")
    try:
        return key, tomllib.loads(f"value = {text}")["value"]
    except (ValueError, RecursionError):
        if text[0] in "[{\"'" or text in ("True", "False"):
            cause = _cause(f"value = {text}") or "Put expressions inside lists in quotes."
            raise InputError(f"--set {key}: {text} is not a TOML value. {cause}") from None
        return key, text


def assign(tables: dict[str, Any], dotted_key: str, value: Any) -> None:
    """Set a dotted key, making tables on the way; a number picks an entry of a list, from 0."""
    parts = re.sub(r"\[(\d+)\]", r".\1", dotted_key).split(".")
    container: Any = tables
    for depth, part in enumerate(parts):
        slot: str | int = part
        if isinstance(container, list) and part.isdecimal() and int(part) < len(container):
            slot = int(part)
        elif not isinstance(container, dict) or not part:
            parent = ".".join(parts[:depth]) or "the case"
            raise InputError(f"cannot set {dotted_key}: {parent} has no entry '{part}'.")
        if depth == len(parts) - 1:
            container[slot] = value
        elif isinstance(slot, int):
            container = container[slot]
        else:
            container = container.setdefault(slot, {})
