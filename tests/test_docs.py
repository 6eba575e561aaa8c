"""The manual is true: its commands and snippets run, its cases load, and it has every key."""

import os
import re
import subprocess
import sys
import tomllib
from collections import Counter
from pathlib import Path

import pytest
from support.ranks import TIMEOUT, on_ranks
from support.runs import REPOSITORY
from support.shortening import shortened

import parpde
from parpde.analysis.accuracy import verification
from parpde.case.examples import catalogue
from parpde.case.reading import read
from parpde.models.json_schema import case_schema
from parpde.models.registry import MODELS
from parpde.parallel.launch import launch_command

DOCS = REPOSITORY / "docs"
PAGES = [REPOSITORY / "README.md", *sorted(DOCS.rglob("*.md"))]
INSTALLING = re.compile(r"\b(make|pip|git|cd|source|venv|setup-petsc|sbatch|srun)\b|^\. ")


def blocks(page):
    """The language and text of each fenced block."""
    return re.findall(r"^```(\w*)\n(.*?)^```", page.read_text(), re.MULTILINE | re.DOTALL)


def _shorten(source, target):
    Path(target).write_text(shortened(parpde.Case(source)).to_toml())


class Reader:
    """Follows a page in an empty folder, as a new user would.

    A case is saved under the name in its first line, or else the next new name that is used. An
    example is shortened, by a file of its name that parpde finds first.
    """

    def __init__(self, folder, *, shorten_cases):
        self.folder, self.shorten_cases = folder, shorten_cases
        self.unsaved, self.ran = None, 0
        (launcher, *_), environment = launch_command(1, [])
        path = [str(Path(sys.executable).parent), str(Path(launcher).parent), os.environ["PATH"]]
        self.environment = environment | {"PATH": os.pathsep.join(path)}

    def follow(self, page):
        for language, text in blocks(page):
            if language == "toml":
                self.save(text)
            elif language == "python":
                self.run([sys.executable, "-c", text], text)
            elif language in ("sh", "bash"):
                for line in text.replace("\\\n", " ").splitlines():
                    self.type(re.sub(r"(^|\s)#.*", "", line).strip())

    def save(self, text):
        if named := re.match(r"# (\S+\.toml)", text):
            with (self.folder / named[1]).open("a") as file:
                file.write(text)
        else:
            self.unsaved = text

    def type(self, line):
        if line and not INSTALLING.search(line):
            line = re.sub(r"\S*/bin/parpde", "parpde", line)
            line = re.sub(r"parpde verify(?= -|$)( --full)?", "parpde verify cavity", line)
            self.run(["bash", "-c", line], line)

    def run(self, command, text):
        examples = (
            set() if " new " in text else set(re.findall(r"[\w./]+", text)) & set(catalogue())
        )
        for name in examples:
            on_ranks(1, _shorten, str(catalogue()[name]), self.folder / name)
        for file in (self.folder / name for name in re.findall(r"\w+\.toml", text)):
            if not file.exists() and self.unsaved and " new " not in text:
                file.write_text(self.unsaved)
            if file.exists() and self.shorten_cases:
                on_ranks(1, _shorten, str(file), file)
        done = subprocess.run(
            command,
            cwd=self.folder,
            env=self.environment,
            capture_output=True,
            text=True,
            timeout=TIMEOUT,
        )
        # A run that was cut short misses its checks, and verify must say so.
        missed = (examples or self.shorten_cases) and " checks passed" in done.stdout
        assert done.returncode in ((0, 1) if missed else (0,)), f"{text}\n{done.stderr}"
        self.ran += 1


def test_the_readme_runs(tmp_path):
    reader = Reader(tmp_path, shorten_cases=True)
    reader.follow(REPOSITORY / "README.md")
    assert reader.ran >= 2


def test_the_tutorial_runs(tmp_path):
    Reader(tmp_path, shorten_cases=False).follow(DOCS / "tutorial.md")
    for name in ("plate/plots/T.png", "warming/plots/T.gif", "lid/plots/speed.png"):
        assert (tmp_path / "runs" / name).exists()
    assert parpde.open(tmp_path / "runs/lid").times == list(range(11))


def test_the_tutorial_of_a_part_runs(tmp_path):
    """With less refinement: the study's finest grid would have 64 times the cells."""
    page, text = tmp_path / "tutorial", (DOCS / "tutorial_part.md").read_text()
    page.write_text(text.replace("converge sink.toml", "converge sink.toml --ratio 1.3"))
    Reader(tmp_path, shorten_cases=False).follow(page)
    assert (tmp_path / "runs/sink/plots/surface_T.png").exists()
    assert "The grid study" in (tmp_path / "runs/sink/report.html").read_text()


@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(REPOSITORY)))
def test_a_pages_cases_load_and_its_links_lead_somewhere(page):
    for language, text in blocks(page):
        if language == "toml" and "model" in (tables := tomllib.loads(text)):
            parpde.Case(tables)
    prose = re.sub(r"```.*?```|`[^`\n]*`", "", page.read_text(), flags=re.DOTALL)
    links = re.findall(r"\]\((?!\w+://)([^)#\s]+)", prose)
    assert [link for link in links if not (page.parent / link).exists()] == []


def test_the_validation_page_and_the_readme_count_the_examples_checks():
    page = (DOCS / "validation.md").read_text()
    rows = [line[2:-2].split(" | ") for line in page.splitlines() if " | passed | " in line]
    listed = [(row[0], row[7]) for row in rows]
    assert listed == [
        (name, check["kind"]) for name in dict(listed) for check in read(catalogue()[name])["check"]
    ]
    assert set(dict(listed)) >= set(verification.examples(full=True))
    counts = Counter(kind for _, kind in listed)
    assert [kind for kind, count in counts.items() if f"| {kind} | {count} |" not in page] == []
    assert (
        f"{counts['published']} against published values, {counts['exact']} against exact "
        f"solutions, and {counts['self-check']} self-checks"
    ) in (REPOSITORY / "README.md").read_text()


def keys_under(node, definitions):
    """The keys of a JSON schema, at any depth. The sides of [boundary] follow from the axes."""
    if isinstance(node, list):
        for item in node:
            yield from keys_under(item, definitions)
    elif isinstance(node, dict):
        if "$ref" in node:
            yield from keys_under(definitions[node["$ref"].split("/")[-1]], definitions)
        properties = node.get("properties", {})
        yield from ["default"] if "default" in properties else properties
        inner = [node.get(part) for part in ("items", "additionalProperties", "anyOf")]
        yield from keys_under([*properties.values(), *inner], definitions)


@pytest.mark.parametrize("model", MODELS)
def test_the_case_reference_has_every_key(model):
    text = "".join((DOCS / "cases" / f"{name}.md").read_text() for name in ("common", model))
    quoted = re.findall(r"`([^`\n]+)`", re.sub(r"```.*?```", "", text, flags=re.DOTALL))
    documented = set(re.findall(r"\w+", " ".join(quoted)))
    definitions = case_schema()["definitions"]
    assert set(keys_under(definitions[model], definitions)) - documented == set()
