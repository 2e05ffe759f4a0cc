"""Write reference.md from the docstrings of what `star_tracker` exports.

Signatures are read from the source, as their repr differs between releases of Python and NumPy.
"""

import ast
import dataclasses
import enum
import inspect
import re
import textwrap
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import star_tracker

PAGE = Path(__file__).with_name("reference.md")
COMMAND = "python docs/make_reference.py"
_COLUMNS = {"Args": "Argument", "Attributes": "Field", "Raises": "Raises"}
_SECTION = re.compile(rf"^({'|'.join(_COLUMNS)}):\n((?:    .*\n?)+)", re.MULTILINE)
_LINE_LENGTH = 100


def page() -> str:
    names = sorted(star_tracker.__all__, key=lambda name: (name[0].isupper(), name))
    parts = [
        "# Python reference",
        inspect.cleandoc(star_tracker.__doc__ or ""),
        "[The library](library.md) has examples, and [Conventions](conventions.md) the axes and "
        f"units.\n`{COMMAND}` makes this page from the docstrings.",
        ", ".join(f"[`{name}`](#{name.lower()})" for name in names),
    ]
    for name in names:
        parts += [f"## {name}", *_describe(getattr(star_tracker, name))]
    return "\n\n".join(part.strip() for part in parts if part) + "\n"


def entries(section: str) -> list[tuple[str, str]]:
    """The names and meanings in the body of a section such as `Attributes:`."""
    items = re.split(r"\n(?=\S)", textwrap.dedent(section).strip())
    return [
        (name, " ".join(text.split())) for name, _, text in (item.partition(":") for item in items)
    ]


def documented_names(thing: Any) -> list[str]:
    """The arguments and fields that its docstring describes."""
    sections = _SECTION.findall(inspect.cleandoc(thing.__doc__ or ""))
    names = [name for _, body in sections for name, _ in entries(body)]
    return [part for name in names for part in name.split(", ")]


def _describe(thing: Any) -> Iterator[str]:
    node = ast.parse(inspect.getsource(thing)).body[0]
    if isinstance(node, ast.FunctionDef):
        yield _fenced(_signature(node.name, node))
        yield _markdown(ast.get_docstring(node))
        return
    assert isinstance(node, ast.ClassDef)
    methods = [each for each in node.body if isinstance(each, ast.FunctionDef)]
    yield from (_fenced(_signature(node.name, each)) for each in methods if each.name == "__init__")
    if dataclasses.is_dataclass(thing):
        yield _fenced(_call(node.name, list(_fields(node))))
    if ast.get_docstring(node):  # or Python has made one up
        yield _markdown(thing.__doc__)
    if issubclass(thing, enum.Enum) and not documented_names(thing):
        yield ", ".join(f"`{member.name}`" for member in thing)
    for method in methods:
        if not method.name.startswith("_"):
            is_property = any("property" in ast.unparse(each) for each in method.decorator_list)
            yield f"### {node.name}.{method.name}"
            yield "" if is_property else _fenced(_signature(method.name, method))
            yield _markdown(ast.get_docstring(method))


def _fields(node: ast.ClassDef) -> Iterator[str]:
    if any("kw_only=True" in ast.unparse(each) for each in node.decorator_list):
        yield "*"
    for field in node.body:
        if isinstance(field, ast.AnnAssign) and "init=False" not in ast.unparse(field):
            default = field.value
            if isinstance(default, ast.Call) and ast.unparse(default.func) == "setting":
                default = default.args[0]
            yield _parameter(ast.unparse(field.target), field.annotation, default)


def _signature(name: str, node: ast.FunctionDef) -> str:
    given = node.args
    defaults = [None] * (len(given.args) - len(given.defaults)) + list(given.defaults)
    parameters = [
        _parameter(each.arg, each.annotation, default)
        for each, default in zip(given.args, defaults, strict=True)
        if each.arg not in ("self", "cls")
    ]
    parameters += ["*"] if given.kwonlyargs else []
    parameters += [
        _parameter(each.arg, each.annotation, default)
        for each, default in zip(given.kwonlyargs, given.kw_defaults, strict=True)
    ]
    has_result = node.returns and node.name != "__init__"
    return _call(name, parameters, f" -> {_type(node.returns)}" if has_result else "")


def _parameter(name: str, annotation: ast.expr | None, default: ast.expr | None) -> str:
    return f"{name}: {_type(annotation)}" + (f" = {ast.unparse(default)}" if default else "")


def _type(annotation: ast.expr | None) -> str:
    return ast.unparse(annotation).strip("'") if annotation else "Any"


def _call(name: str, parameters: list[str], result: str = "") -> str:
    line = f"{name}({', '.join(parameters)}){result}"
    if len(line) <= _LINE_LENGTH:
        return line
    return f"{name}(\n" + "".join(f"    {each},\n" for each in parameters) + f"){result}"


def _fenced(code: str) -> str:
    return f"```text\n{code}\n```"


def _markdown(docstring: str | None) -> str:
    def table(section: re.Match[str]) -> str:
        rows = [(f"`{name}`", text.replace("|", r"\|")) for name, text in entries(section[2])]
        rows = [(_COLUMNS[section[1]], "Meaning"), ("---", "---"), *rows]
        return "".join(f"| {name} | {text} |\n" for name, text in rows)

    return _SECTION.sub(table, inspect.cleandoc(docstring or ""))


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")
