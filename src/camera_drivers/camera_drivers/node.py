"""The base of every node: parameters from dataclasses, diagnostics, and a clean start and stop."""

import ctypes
import os
import shutil
import signal
import sys
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import Field, fields
from pathlib import Path
from typing import Any, TypeVar

import rclpy
from diagnostic_msgs.msg import DiagnosticArray, DiagnosticStatus, KeyValue
from rcl_interfaces.msg import FloatingPointRange, IntegerRange, ParameterDescriptor
from rclpy.event_handler import PublisherEventCallbacks, SubscriptionEventCallbacks
from rclpy.exceptions import ParameterException
from rclpy.executors import SingleThreadedExecutor
from rclpy.node import Node
from rclpy.signals import SignalHandlerOptions

from star_tracker.errors import InputError

OK, WARN, ERROR = DiagnosticStatus.OK, DiagnosticStatus.WARN, DiagnosticStatus.ERROR
_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3  # from glibc's malloc.h
T = TypeVar("T")


class TrackerNode(Node):
    """A node whose `work` runs in a thread of its own, so that callbacks stay short."""

    def __init__(self, name: str, **options: Any) -> None:
        super().__init__(name, **options)
        self.stopping = threading.Event()
        self.finished = threading.Event()  # set by a source that has nothing more to give
        self.hardware_id = self.get_namespace().strip("/") or name
        self.counters = {"frames": 0, "dropped": 0}
        self.details: dict[str, Any] = {}
        self._state = OK, "starting"
        self._problems: dict[str, bytes] = {}  # since the last diagnostic, so that none is missed
        self._latencies_s: list[float] = []
        self._last_report_s, self._last_counters = time.monotonic(), dict(self.counters)
        self._chores: list[list[Any]] = []  # when each is due, its period, and what to call
        self._diagnostics = self.create_publisher(DiagnosticArray, "/diagnostics", 10)
        self.every(1.0, self._publish_diagnostics)

    def work(self) -> None:
        """Runs until `stopping` is set."""

    def every(self, period_s: float, callback: Callable[[], None]) -> None:
        """Like a timer, but it goes on while simulated time is paused."""
        self._chores.append([time.monotonic() + period_s, period_s, callback])

    def serve(self) -> None:
        """Run callbacks and chores until `stopping` is set."""
        executor = SingleThreadedExecutor()
        executor.add_node(self)
        while not self.stopping.is_set():
            chore = min(self._chores, key=lambda chore: chore[0])
            due_s, period_s, callback = chore
            if (left_s := due_s - time.monotonic()) > 0:
                executor.spin_once(timeout_sec=min(left_s, 0.25))
            else:
                chore[0] = max(due_s + period_s, time.monotonic() + period_s / 10)
                callback()
        executor.shutdown()

    # rclpy walks over every timer and event handler at each message, so we make neither.
    def create_publisher(self, *arguments: Any, **options: Any) -> Any:
        options["event_callbacks"] = PublisherEventCallbacks(use_default_callbacks=False)
        return super().create_publisher(*arguments, **options)

    def create_subscription(self, *arguments: Any, **options: Any) -> Any:
        options["event_callbacks"] = SubscriptionEventCallbacks(use_default_callbacks=False)
        return super().create_subscription(*arguments, **options)

    def declare(
        self, kind: type[T], names: Sequence[str] = (), changeable: Sequence[str] = ()
    ) -> T:
        """Declare a dataclass's fields, or those in `names`, as parameters, and read them."""
        values = {}
        for item in fields(kind):  # type: ignore[arg-type]
            if names and item.name not in names:
                continue
            descriptor = _describe(item, read_only=item.name not in changeable)
            default = list(item.default) if isinstance(item.default, tuple) else item.default
            try:
                value = self.declare_parameter(item.name, default, descriptor).value
            except ParameterException as error:
                raise InputError(f"parameter {item.name}: {error}") from None
            values[item.name] = convert(item.name, value, item.default)
        return kind(**values)

    def set_state(self, level: bytes, message: str) -> None:
        """Say how things stand, until the next call."""
        self._state = level, message
        if level != OK:
            self.complain(level, message)

    def complain(self, level: bytes, message: str) -> None:
        """Put a problem into the next diagnostic only."""
        self._problems[message] = level

    @contextmanager
    def surviving(self) -> Iterator[None]:
        """One bad frame never stops a node."""
        try:
            yield
        except Exception as error:
            self.set_state(ERROR, f"could not process a frame: {error!r}")
            self.get_logger().error(repr(error), throttle_duration_sec=5.0)

    def count_frame(self, latency_s: float) -> None:
        self.counters["frames"] += 1
        self._latencies_s.append(latency_s)

    def _publish_diagnostics(self) -> None:
        now_s, counters = time.monotonic(), dict(self.counters)
        new = {name: count - self._last_counters.get(name, 0) for name, count in counters.items()}
        if new["dropped"]:
            self.complain(WARN, f"dropped {new['dropped']} frames: lower the frame rate or size")
        problems, self._problems = self._problems, {}
        latencies_s, self._latencies_s = self._latencies_s, []
        level, message = self._state
        if level != OK or not problems:
            problems = {message: level} | problems
        values = {
            "rate_hz": f"{new['frames'] / max(now_s - self._last_report_s, 1e-3):.2f}",
            "latency_ms": f"{1000 * max(latencies_s, default=0):.1f}",
        }
        status = DiagnosticStatus(
            level=max(problems.values()),
            name=self.get_fully_qualified_name(),
            message="; ".join(sorted(problems, key=problems.__getitem__, reverse=True)[:4]),
            hardware_id=self.hardware_id,
            values=[
                KeyValue(key=k, value=str(v)) for k, v in (values | counters | self.details).items()
            ],
        )
        array = DiagnosticArray(status=[status])
        array.header.stamp = self.get_clock().now().to_msg()
        self._diagnostics.publish(array)
        self._last_report_s, self._last_counters = now_s, counters


def _describe(item: Field[Any], read_only: bool) -> ParameterDescriptor:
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


def convert(name: str, value: Any, default: Any) -> Any:
    """A parameter's value as the type of its default."""
    if isinstance(default, tuple) and hasattr(value, "__len__") and not isinstance(value, str):
        return tuple(convert(name, part, default[0]) for part in value)
    if type(value) is type(default) or (type(value), type(default)) == (int, float):
        return type(default)(value)
    raise InputError(f"parameter {name} must be like {default!r}, not {value!r}")


def spin(nodes: Sequence[TrackerNode], duration_s: float | None = None) -> None:
    """Run nodes until a signal, the duration's end, or one of them finishes; then stop them."""
    interrupted: list[int] = []
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, lambda number, _: interrupted.append(number))
    failures: list[Exception] = []
    sys.setswitchinterval(2e-4)  # or a worker waits 5 ms for the interpreter after each NumPy call

    def guarded(job: Callable[[], None]) -> None:
        try:
            job()
        except Exception as error:  # end the process, so that launch restarts it
            failures.append(error)

    threads = [
        threading.Thread(target=guarded, args=[job])
        for node in nodes
        for job in (node.serve, node.work)
    ]
    end_s = time.monotonic() + (duration_s or float("inf"))
    for thread in threads:
        thread.start()
    while not (interrupted or failures or time.monotonic() > end_s):
        if any(node.finished.is_set() for node in nodes):
            break
        time.sleep(0.05)
    for node in nodes:
        node.stopping.set()
    for thread in threads:
        thread.join()
    for node in nodes:
        node.destroy_node()
    if failures:
        raise failures[0]


def start_ros(arguments: list[str] | None = None) -> None:
    """Initialise rclpy, set up for large images. `spin` handles signals."""
    chosen = {"FASTRTPS_DEFAULT_PROFILES_FILE", "FASTDDS_DEFAULT_PROFILES_FILE"} & set(os.environ)
    if not chosen and os.path.isdir("/dev/shm") and shutil.disk_usage("/dev/shm").free > 4e8:
        os.environ["FASTRTPS_DEFAULT_PROFILES_FILE"] = str(
            Path(__file__).with_name("large_images.xml")
        )
    # An image is copied several times on its way, and fresh memory costs more than the copy.
    if tune := getattr(ctypes.CDLL(None), "mallopt", None):
        tune(_M_MMAP_THRESHOLD, 2**25)
        tune(_M_TRIM_THRESHOLD, 2**27)
    rclpy.init(args=arguments, signal_handler_options=SignalHandlerOptions.NO)


def run_node(kind: Callable[[], TrackerNode]) -> int:
    """The `main` of a node that has a process to itself."""
    try:
        start_ros()
        spin([kind()])
    except InputError as error:
        print(error, file=sys.stderr)
        return 2
    except KeyboardInterrupt:  # during start-up
        pass
    finally:
        rclpy.try_shutdown()
    return 0
