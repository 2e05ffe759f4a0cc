"""ROS parameters from the fields of settings dataclasses."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import Field
from typing import Any

from rcl_interfaces.msg import FloatingPointRange, IntegerRange, ParameterDescriptor

from star_tracker.errors import InputError
from star_tracker.io.text import as_whole


def describe(item: Field[Any], read_only: bool) -> ParameterDescriptor:
    # Dynamic typing lets `fov_deg:=11` through; `convert` checks the type.
    descriptor = ParameterDescriptor(
        description=item.metadata["description"], read_only=read_only, dynamic_typing=True
    )
    if choices := item.metadata.get("choices"):
        descriptor.additional_constraints = "one of " + ", ".join(map(repr, choices))
    if limits := item.metadata.get("range"):
        bounds = {"from_value": limits[0], "to_value": limits[1]}
        if isinstance(item.default, float):
            descriptor.floating_point_range = [FloatingPointRange(**bounds)]
        elif isinstance(item.default, int):
            descriptor.integer_range = [IntegerRange(**bounds)]
        else:
            descriptor.additional_constraints = f"each from {limits[0]:g} to {limits[1]:g}"
    return descriptor


def convert(name: str, value: Any, default: Any, choices: Sequence[Any] = ()) -> Any:
    """A parameter's value as the type of its default, and a choice in its own letter case."""
    if isinstance(value, str) and isinstance(default, str):
        return next((each for each in choices if each.lower() == value.strip().lower()), value)
    if isinstance(value, str) and type(default) is float:
        with suppress(ValueError):
            return float(value)
    if isinstance(value, str) and type(default) is bool:
        value = {"true": True, "false": False}.get(value.lower(), value)
    value = as_whole(value) if type(default) is int else value
    if isinstance(default, tuple) and hasattr(value, "__len__") and not isinstance(value, str):
        return tuple(convert(name, part, default[0]) for part in value)
    if type(value) is type(default) or (type(value), type(default)) == (int, float):
        return type(default)(value)
    raise InputError(f"parameter {name} must be like {default!r}, not {value!r}")
