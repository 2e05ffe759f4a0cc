"""Start the graph in this process, for `star-tracker run`."""

import importlib
from contextlib import nullcontext
from typing import Any

import rclpy
from rclpy.exceptions import NameValidationException
from rclpy.impl.implementation_singleton import rclpy_implementation
from rclpy.parameter import Parameter

from star_tracker.errors import InputError
from star_tracker_node.node import TrackerNode
from star_tracker_node.process import spin, start_ros
from star_tracker_ros import graph
from star_tracker_ros.monitor import Monitor
from star_tracker_ros.parameter_files import for_ros

_BAD_ARGUMENTS = (
    NameValidationException,
    rclpy_implementation.RCLError,
    rclpy_implementation.RCLInvalidROSArgsError,
)


def run(
    source: str,
    parameters: dict[str, Any],
    namespace: str,
    config: str | None,
    duration_s: float | None,
) -> int:
    """Returns the exit status."""
    try:
        try:
            with for_ros(config) if config else nullcontext() as tidy:
                start_ros(["--ros-args", "--params-file", tidy] if tidy else [])
            nodes = [_create(spec, namespace) for spec in graph.describe(source, parameters)]
            monitor = Monitor(namespace=namespace)
        except _BAD_ARGUMENTS as error:
            raise InputError(str(error).strip()) from None
        spin([monitor, *nodes], duration_s)
    finally:
        rclpy.try_shutdown()
    print(monitor.summary())
    if any(node.counters.get("unreadable") for node in nodes):
        return 2
    return 0 if monitor.measured else 1


def _create(spec: graph.NodeSpec, namespace: str) -> TrackerNode:
    module = importlib.import_module(f"{spec.package}.{spec.executable}")
    kind = getattr(module, spec.class_name)
    rules = [f"{name}:={target}" for name, target in spec.remappings.items()]
    return kind(
        namespace=f"{namespace}/{spec.namespace}".rstrip("/"),
        cli_args=["--ros-args", *(word for rule in rules for word in ("-r", rule))],
        parameter_overrides=[
            Parameter(name, value=value) for name, value in spec.parameters.items()
        ],
    )
