"""Real processes and real DDS for the integration tests."""

import importlib
import signal
import subprocess
import sys
import tempfile
import time
import uuid
from collections import defaultdict
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from star_tracker_ros.graph import NodeSpec

CONFIG = Path(__file__).parents[2] / "config" / "star_tracker.yaml"
NODES = {
    "simulated_camera": "camera_drivers",
    "replay_camera": "camera_drivers",
    "v4l2_camera": "camera_drivers",
    "image_stacker": "star_tracker_ros",
    "centroid_extractor": "star_tracker_ros",
    "chord_estimator": "star_tracker_ros",
    "stellar_gyro": "star_tracker_ros",
    "attitude_filter": "star_tracker_ros",
    "bag_recorder": "star_tracker_ros",
    "star_identifier": "star_tracker_ros",
}


def declared_parameters():
    """Each node's parameters, with their defaults and descriptors."""
    from rclpy.parameter import Parameter

    found = {}
    with tempfile.TemporaryDirectory() as folder:
        np.save(Path(folder) / "frame.npy", np.zeros((16, 16)))
        for name, package in NODES.items():
            kind = getattr(
                importlib.import_module(f"{package}.{name}"), NodeSpec(package, name, {}).class_name
            )
            node = kind(parameter_overrides=[Parameter("path", value=folder)])
            found[name] = {
                key: ("" if key == "path" else parameter.value, node.describe_parameter(key))
                for key, parameter in node.get_parameters_by_prefix("").items()
                if key not in ("use_sim_time", "start_type_description_service")
            }
            node.destroy_node()
    return found


class Bench:
    """A node of the test's own, and the processes under test, in a fresh namespace."""

    def __init__(self):
        import rclpy
        from diagnostic_msgs.msg import DiagnosticArray
        from rclpy.executors import SingleThreadedExecutor

        self.namespace = f"/test_{uuid.uuid4().hex[:8]}"
        self.node = rclpy.create_node("bench", namespace=self.namespace)
        self._executor = SingleThreadedExecutor()
        self._executor.add_node(self.node)
        self.heard = defaultdict(list)
        self.processes = {}
        self.listen(DiagnosticArray, "/diagnostics")

    def listen(self, kind, topic):
        self.node.create_subscription(kind, topic, self.heard[topic].append, 200)
        return self.heard[topic]

    def start(self, name, *command):
        log = tempfile.TemporaryFile("w+")  # noqa: SIM115 (closed by stop)
        command = [sys.executable, *map(str, command)]
        self.processes[name] = subprocess.Popen(command, stdout=log, stderr=log), log

    def run(self, *arguments):
        self.start("run", "-m", "star_tracker", "run", "--namespace", self.namespace, *arguments)

    def start_node(self, executable, name=None, remappings=None, **parameters):
        """As a launch file would."""
        name = name or executable
        code = f"from {NODES[executable]}.{executable} import main; raise SystemExit(main())"
        arguments = ["--ros-args", "--params-file", CONFIG]
        for key, value in {"__ns": self.namespace, "__node": name, **(remappings or {})}.items():
            arguments += ["-r", f"{key}:={value}"]
        for key, value in parameters.items():
            arguments += ["-p", f"{key}:={value}"]
        self.start(name, "-c", code, *arguments)

    def running(self, name):
        return self.processes[name][0].poll() is None

    def stop(self, name, how=signal.SIGINT):
        """The exit status and the output."""
        process, log = self.processes.pop(name)
        process.send_signal(how)
        try:
            status = process.wait(20)
        finally:
            process.kill()
        with log:
            log.seek(0)
            return status, log.read()

    def wait(self, condition, timeout_s=40):
        end_s = time.monotonic() + timeout_s
        while not condition():
            assert time.monotonic() < end_s, f"timed out; diagnostics: {self.messages()[-8:]}"
            self._executor.spin_once(timeout_sec=0.02)

    def idle(self, seconds):
        end_s = time.monotonic() + seconds
        self.wait(lambda: time.monotonic() > end_s, seconds + 10)

    def statuses(self, node=""):
        every = [status for array in self.heard["/diagnostics"] for status in array.status]
        return [status for status in every if status.name.startswith(f"{self.namespace}/{node}")]

    def messages(self, node=""):
        return [status.message for status in self.statuses(node)]

    def wait_for_diagnostic(self, text, node=""):
        self.wait(lambda: any(text in message for message in self.messages(node)))


@contextmanager
def open_bench():
    bench = Bench()
    try:
        yield bench
    finally:
        outputs = [bench.stop(name)[1] for name in list(bench.processes)]
        bench.node.destroy_node()
        print(*outputs)
    assert not any("Traceback" in output for output in outputs)


def xyzw(quaternion):
    return [quaternion.x, quaternion.y, quaternion.z, quaternion.w]
