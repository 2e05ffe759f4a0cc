"""Change some keys of a YAML file, and leave the rest of its text as its author wrote it."""

import re
from contextlib import suppress
from typing import Any

import yaml

from star_tracker.errors import InputError
from star_tracker.io.text import parse_yaml


class _Dumper(getattr(yaml, "CSafeDumper", yaml.SafeDumper)):  # type: ignore[misc]
    """Writes what OpenCV reads too: no aliases, lists in brackets, and all but words in quotes."""

    def ignore_aliases(self, data: Any) -> bool:
        return True


_Dumper.add_representer(
    str,
    lambda dumper, text: dumper.represent_scalar(
        "tag:yaml.org,2002:str", text, None if text.isidentifier() else '"'
    ),
)
_Dumper.add_representer(
    list, lambda dumper, items: dumper.represent_sequence("tag:yaml.org,2002:seq", items, True)
)


def dump(document: dict[str, Any]) -> str:
    if not document:
        return ""
    options: dict[str, Any] = {"sort_keys": False, "default_flow_style": None}
    # With an inner list, the outermost keys are never put in braces.
    return yaml.dump(document | {"~": []}, Dumper=_Dumper, **options).rsplit("\n", 2)[0] + "\n"


def split_key(text: str, key: str) -> tuple[str, str, str]:
    """The text before an outermost key, its own lines, and the text after them."""
    own = rf"^{key} *:.*(\n|\Z)((#.*\n|[ \t]*\n)*([ \t]+|- )\S.*(\n|\Z))*"
    found = re.search(own, text, re.MULTILINE)
    return (text[: found.start()], found[0], text[found.end() :]) if found else (text, "", "")


def edited(text: str, document: dict[str, Any]) -> str:
    """Text that holds the document, made from an older one by rewriting the keys that differ.

    More keys can be added at its end. A layout that allows neither is written afresh.
    """
    with suppress(InputError):
        old, text = parse_yaml(text), re.sub(r"(?m)^\.\.\.\s*\Z", "", text.rstrip() + "\n")
        for key, value in document.items():
            if key not in old or old[key] != value:
                before, own, after = split_key(text, key)
                new = dump({key: value})
                if "!!opencv-matrix" in own:  # OpenCV reads a matrix only with its tag and type
                    new = new.replace(":\n", ": !!opencv-matrix\n  dt: d\n", 1)
                text = before + new + after
        # Cutting by lines is a guess at the layout, so the result is read back.
        found = parse_yaml(text + "_end: 0\n")
        if _untyped(found) == _untyped(document | {"_end": 0}):
            return text
    return dump(document)


def _untyped(document: dict[str, Any]) -> dict[str, Any]:
    return {
        key: value | {"dt": None} if isinstance(value, dict) else value
        for key, value in document.items()
    }
