"""The examples in the docs run, a page at a time in an empty folder, and links lead somewhere."""

import dataclasses
import inspect
import re
import runpy
import shlex
import subprocess
from pathlib import Path

import pytest

import star_tracker
from star_tracker.cli import main

ROOT = Path(__file__).parents[1]
PAGES = sorted((ROOT / "docs").glob("*.md"))


def examples(page):
    return re.findall(r"^```(sh|python)\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)


@pytest.mark.parametrize("page", [*filter(examples, PAGES)], ids=lambda page: page.name)
def test_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for language, code in examples(page):
        if language == "python":
            exec(code, {})
            continue
        for line in code.replace("\\\n", "").splitlines():
            program, *arguments = shlex.split(line, comments=True)
            if program == "star-tracker":
                assert main(arguments) == 0, line
            else:
                subprocess.run(line, shell=True, check=True)


@pytest.mark.parametrize("page", [ROOT / "README.md", *PAGES], ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target in re.findall(r"\]\((?!http|#)([^)#]+)", page.read_text()):
        assert (page.parent / target).exists(), target


@pytest.fixture(scope="module")
def reference():
    return runpy.run_path(str(ROOT / "docs" / "make_reference.py"))


def test_the_reference_page_is_up_to_date(reference):
    is_current = reference["PAGE"].read_text(encoding="utf-8") == reference["page"]()
    assert is_current, f"docs/reference.md is stale: run `{reference['COMMAND']}`"


@pytest.mark.parametrize("name", star_tracker.__all__)
def test_help_describes_every_public_name_and_field(name, reference):
    thing = getattr(star_tracker, name)
    assert thing.__doc__ and not thing.__doc__.startswith(f"{name}(")  # a dataclass's own
    described = set(reference["documented_names"](thing))
    if dataclasses.is_dataclass(thing):
        assert described >= {field.name for field in dataclasses.fields(thing)}
    elif inspect.isfunction(thing) and "Args:" in thing.__doc__:
        assert described >= set(inspect.signature(thing).parameters)
