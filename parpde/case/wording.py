"""Word what pydantic finds wrong with a table, key by key."""

from typing import Any

from pydantic import ValidationError

from parpde.case.values import KeyProblem
from parpde.errors import suggest

_WORDING = {
    "missing": "is missing.",
    "model_type": "must be a table, such as { key = value }.",
    "dict_type": "must be a table, such as { key = value }.",
    "list_type": "must be a list, such as [1, 0]; a list of tables is written [[name]].",
    "bool_type": "must be true or false, without quotes.",
    "string_type": "must be text in quotes.",
}


def describe_problems(error: ValidationError, table: str = "") -> str:
    """One line a problem. `table` is the key of what was validated."""
    return "\n".join(dict.fromkeys(_describe(problem, table) for problem in error.errors()))


def join_key(key: str, part: str | int) -> str:
    return f"{key}[{part}]" if isinstance(part, int) else f"{key}.{part}".lstrip(".")


def _describe(problem: Any, key: str) -> str:
    for part in problem["loc"]:
        key = key if part == "[key]" else join_key(key, part)
    context = problem.get("ctx", {})
    cause = context.get("error")
    if isinstance(cause, KeyProblem):
        key = join_key(key, cause.key)
    if problem["type"] == "literal_error":
        choices = [
            choice.strip("' ") for choice in context["expected"].replace(" or ", ",").split(",")
        ]
        message = f"{problem['input']!r} is not known. {suggest(str(problem['input']), choices)}"
    else:
        message = str(cause or _WORDING.get(problem["type"], problem["msg"]))
    return f"{key}: {message}" if key else message
