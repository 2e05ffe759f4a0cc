"""The base of every node: its parameters, its callbacks and periodic tasks, and its diagnostics."""

import threading
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import fields
from typing import Any, TypeVar

from diagnostic_msgs.msg import DiagnosticArray, DiagnosticStatus, KeyValue
from rclpy.event_handler import PublisherEventCallbacks, SubscriptionEventCallbacks
from rclpy.exceptions import ParameterException
from rclpy.executors import SingleThreadedExecutor
from rclpy.node import Node

from star_tracker.errors import InputError
from star_tracker_node import shortcut
from star_tracker_node.parameters import convert, describe

OK, WARN, ERROR = DiagnosticStatus.OK, DiagnosticStatus.WARN, DiagnosticStatus.ERROR
T = TypeVar("T")
STATUS_QUEUE = 10  # ROS's customary depth for small messages
LOG_PERIOD_S = 5.0  # between repeats of an error, so that a stream of bad frames floods no log
_DIAGNOSTIC_PERIOD_S = 1.0  # as ROS's diagnostic_updater
_STOP_POLL_S = 0.25  # chosen: a quick stop against idle wake-ups
_MIN_REST_SHARE = 0.1  # of its period, after an overdue task, so that callbacks still run
_MAX_PROBLEMS = 4  # in one diagnostic, the worst first, so that it stays readable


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
        self._tasks: list[list[Any]] = []  # when each is due, its period, and what to call
        self._diagnostics = self.create_publisher(DiagnosticArray, "/diagnostics", STATUS_QUEUE)
        self.every(_DIAGNOSTIC_PERIOD_S, self._publish_diagnostics)

    def work(self) -> None:
        """Runs until `stopping` is set."""

    def every(self, period_s: float, callback: Callable[[], None]) -> None:
        """Like a timer, but it goes on while simulated time is paused."""
        self._tasks.append([time.monotonic() + period_s, period_s, callback])

    def serve(self) -> None:
        """Run callbacks and periodic tasks until `stopping` is set."""
        executor = SingleThreadedExecutor()
        executor.add_node(self)
        while not self.stopping.is_set():
            task = min(self._tasks, key=lambda task: task[0])
            due_s, period_s, callback = task
            if (left_s := due_s - time.monotonic()) > 0:
                executor.spin_once(timeout_sec=min(left_s, _STOP_POLL_S))
            else:
                task[0] = max(due_s + period_s, time.monotonic() + period_s * _MIN_REST_SHARE)
                callback()
        executor.shutdown()

    # rclpy walks over every timer and event handler at each message, so we make neither.
    def create_publisher(self, *arguments: Any, **options: Any) -> Any:
        options["event_callbacks"] = PublisherEventCallbacks(use_default_callbacks=False)
        publisher = super().create_publisher(*arguments, **options)
        is_ours = shortcut.applies_to(publisher.msg_type)
        return shortcut.ShortcutPublisher(publisher) if is_ours else publisher

    def create_subscription(self, *arguments: Any, **options: Any) -> Any:
        """A callback for one of our own types must be safe to call from any thread."""
        options["event_callbacks"] = SubscriptionEventCallbacks(use_default_callbacks=False)
        subscription = super().create_subscription(*arguments, **options)
        if shortcut.applies_to(subscription.msg_type) and not subscription.raw:
            shortcut.add(subscription)
        return subscription

    def destroy_subscription(self, subscription: Any) -> bool:
        shortcut.remove(subscription)
        return super().destroy_subscription(subscription)

    def declare(
        self, kind: type[T], names: Sequence[str] = (), changeable: Sequence[str] = ()
    ) -> T:
        """Declare a dataclass's fields, or those in `names`, as parameters, and read them."""
        values = {}
        for item in fields(kind):  # type: ignore[arg-type]
            if names and item.name not in names:
                continue
            descriptor = describe(item, read_only=item.name not in changeable)
            default = list(item.default) if isinstance(item.default, tuple) else item.default
            try:
                value = self.declare_parameter(item.name, default, descriptor).value
            except ParameterException as error:
                raise InputError(f"parameter {item.name}: {error}") from None
            values[item.name] = convert(
                item.name, value, item.default, item.metadata.get("choices") or ()
            )
        return kind(**values)

    def set_state(self, level: bytes, message: str) -> None:
        """Set the status that diagnostics report until the next call."""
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
            self.get_logger().error(repr(error), throttle_duration_sec=LOG_PERIOD_S)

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
            message="; ".join(
                sorted(problems, key=problems.__getitem__, reverse=True)[:_MAX_PROBLEMS]
            ),
            hardware_id=self.hardware_id,
            values=[
                KeyValue(key=k, value=str(v)) for k, v in (values | counters | self.details).items()
            ],
        )
        array = DiagnosticArray(status=[status])
        array.header.stamp = self.get_clock().now().to_msg()
        self._diagnostics.publish(array)
        self._last_report_s, self._last_counters = now_s, counters
