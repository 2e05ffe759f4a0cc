"""Hand ROS a parameter file that it can parse, however an editor saved it."""

import re
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager

import yaml

from star_tracker.errors import InputError
from star_tracker.io.text import MAX_YAML_BYTES, compose_yaml, read_text

_PARAMETERS = "ros__parameters"


@contextmanager
def for_ros(path: str) -> Iterator[str]:
    """The path of a tidy copy. Values keep their spelling and quotes, by which ROS types them."""
    text = read_text(path, MAX_YAML_BYTES)
    try:
        # A file whose every line is commented out sets nothing.
        tree = compose_yaml(text if re.search(r"(?m)^\s*[^#\s]", text) else "{}")[0]
        _tidy(tree, in_parameters=False)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    with tempfile.NamedTemporaryFile("w", encoding="utf-8", suffix=".yaml") as copy:
        yaml.serialize(tree, copy, Dumper=yaml.SafeDumper, allow_unicode=True)
        copy.flush()
        yield copy.name


def _tidy(node: yaml.Node, in_parameters: bool) -> None:
    """Every parameter of ours is in lower case, and ROS would silently pass over any other."""
    for key, value in node.value if isinstance(node, yaml.MappingNode) else ():
        line, name = key.start_mark.line + 1, str(key.value).lower()
        if in_parameters or name == _PARAMETERS:
            key.value = name
        if isinstance(value, yaml.ScalarNode) and not (value.value or value.style):
            raise InputError(f"line {line}: {key.value} has no value")
        if isinstance(value, yaml.ScalarNode) and not in_parameters:
            raise InputError(f"line {line}: {key.value} is not under a node's {_PARAMETERS}")
        _tidy(value, in_parameters or name == _PARAMETERS)
