"""The user's PETSc options, and what they ask of a solve. Reading them needs no PETSc."""

import os
import shlex
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from parpde.errors import InputError

_VARIABLE, _KEY = "PETSC_OPTIONS", "solver.petsc"
_NEWTONS = "-steady_"
_OF_THE_METHOD = ("-ksp_", "-pc_")
_WHOLE_PROGRAM = (
    *("-log_", "-info", "-malloc", "-memory_view", "-options_"),
    *("-on_error_", "-fp_trap", "-start_in_debugger", "-skip_petscrc"),
)
_REPORTS = ("-ksp_view", "-ksp_converged_reason")
_RESIDUAL_REPORTS = ("-ksp_monitor", "-ksp_view_", "-ksp_converged_rate")
_DEEPEST_FILE = 10


class Option(NamedTuple):
    name: str
    value: str | None
    origin: str  # how a message names where it came from


@dataclass(frozen=True)
class Given:
    """Those of the environment and then the case's, which win, with their files read in."""

    options: tuple[Option, ...]

    @classmethod
    def of(cls, text: str, with_newtons: bool = False) -> "Given":
        """Options named -steady_... are for a flow's Newton iteration alone."""
        found = (*parse(os.environ.get(_VARIABLE, ""), _VARIABLE), *parse(text, _KEY))
        return cls(tuple(o for o in found if with_newtons or not o.name.startswith(_NEWTONS)))

    @property
    def for_the_program(self) -> list[str]:
        """As words of a command line."""
        general = (o for o in self.options if o.name.startswith(_WHOLE_PROGRAM))
        return [word for o in general for word in o[:2] if word is not None]

    @property
    def for_a_solver(self) -> list[Option]:
        return [o for o in self.options if not o.name.startswith(_WHOLE_PROGRAM)]

    @property
    def meant_for_us(self) -> list[Option]:
        """The environment may also hold options for other programs."""
        ours = (*_OF_THE_METHOD, _NEWTONS)
        return [o for o in self.options if o.origin != _VARIABLE or o.name.startswith(ours)]

    @property
    def choose_a_method(self) -> bool:
        """As against asking for reports, or tuning a part of a method that is chosen anyway."""
        names = (o.name for o in self.options if o.name.startswith(_OF_THE_METHOD))
        return any(not name.startswith(_REPORTS + _RESIDUAL_REPORTS) for name in names)

    @property
    def need_products(self) -> bool:
        """With the matrix, which a direct solve otherwise does without."""
        return self.choose_a_method or self._have(*_RESIDUAL_REPORTS)

    @property
    def need_entries(self) -> bool:
        """Of the matrix, as a preconditioner of PETSc's does."""
        return self._have("-pc_", "-ksp_view_mat", "-ksp_view_pmat")

    def _have(self, *starts: str) -> bool:
        return any(o.name.startswith(starts) for o in self.options)


def parse(text: str, origin: str = _KEY, depth: int = 0) -> Iterator[Option]:
    try:
        words = shlex.split(text)
    except ValueError as error:
        raise InputError(f"{origin}: {error}.") from None
    for before, word, after in zip(["", *words], words, [*words[1:], None], strict=False):
        if not _is_name(word):
            if not _is_name(before) and origin != _VARIABLE:  # there, PETSc skips it too
                raise InputError(
                    f"{origin}: '{word}' follows no option. Write, say, -pc_type gamg."
                )
            continue
        value = None if after is None or _is_name(after) else after
        if word.startswith(("-options_file", "-options_string_yaml")):
            yield from parse(_file_text(Option(word, value, origin), depth), origin, depth + 1)
        else:
            yield Option(word, value, origin)


def _is_name(word: str) -> bool:
    return word.startswith("-") and word[1:2].isalpha() and word.lower() not in ("-inf", "-nan")


def _file_text(option: Option, depth: int) -> str:
    name, path, origin = option
    if name != "-options_file" or (path or "").endswith((".yaml", ".yml", ":yaml")):
        raise InputError(
            f"{origin}: options in YAML are not read. Give -options_file a plain file, with "
            "lines such as -pc_type gamg."
        )
    if not path or depth >= _DEEPEST_FILE:
        raise InputError(f"{origin}: -options_file needs a file that does not include itself.")
    try:
        lines = Path(path).expanduser().read_text("utf-8-sig", errors="replace").splitlines()
    except OSError as error:
        raise InputError(
            f"{origin}: -options_file {path}: {error.strerror}. Give its path from the folder "
            "in which the run starts."
        ) from None
    return " ".join(line.partition("#")[0] for line in lines)
