"""Show what the graph publishes and, on the simulated sky, how far it is from the truth."""

from collections import deque
from typing import Any

import numpy as np
from diagnostic_msgs.msg import DiagnosticArray
from geometry_msgs.msg import QuaternionStamped

from camera_drivers.node import ERROR, OK
from star_tracker.files.encodings import stamp_ns
from star_tracker.geometry import ARCSEC_RAD
from star_tracker.simulation.scoring import error_ratio
from star_tracker_msgs.msg import Solution
from star_tracker_ros.conversions import rotation
from star_tracker_ros.stage import RESULT_QUEUE, Companion, Stage

_HEADING = f"{'time s':>7} {'RA °':>10} {'Dec °':>10} {'north °':>8} {'stars':>5} {'error ″':>8}"


class Monitor(Stage):
    def __init__(self, **options: Any) -> None:
        super().__init__("monitor", "no solutions: see star_identifier", **options)
        self.measured = 0
        self._first_ns: int | None = None
        self._errors: deque[list[float]] = deque(maxlen=100_000)
        self._complaints: dict[str, str] = {}
        self._truth = Companion(self, QuaternionStamped, "truth/attitude")
        self.create_subscription(Solution, "solution", self.enqueue, RESULT_QUEUE)
        self.create_subscription(DiagnosticArray, "/diagnostics", self._on_diagnostics, 10)

    def _on_diagnostics(self, array: DiagnosticArray) -> None:
        for status in array.status:
            folder, _, name = status.name.rpartition("/")
            if folder != self.get_namespace() or name == self.get_name():
                continue
            if status.level == ERROR and self._complaints.get(name) != status.message:
                print(f"{name}: {status.message}", flush=True)
            self._complaints[name] = status.message

    def process(self, solution: Solution) -> None:
        self.set_state(OK, "watching")
        if self._first_ns is None:
            self._first_ns = stamp_ns(solution)
            print(_HEADING)
        line = f"{(stamp_ns(solution) - self._first_ns) / 1e9:7.1f} "
        print(line + (self._attitude(solution) if solution.solved else solution.reason), flush=True)

    def _attitude(self, solution: Solution) -> str:
        self.measured += 1
        text = (
            f"{solution.ra_deg:10.5f} {solution.dec_deg:10.5f} {solution.north_angle_deg:8.3f} "
            f"{len(solution.star_ids):5}"
        )
        if not (truth := self._truth.take(stamp_ns(solution), 0.2)):
            return text
        error = (rotation(truth.quaternion).inv() * rotation(solution.icrs_from_camera)).as_rotvec()
        chi2 = error @ np.linalg.solve(np.reshape(solution.covariance_rad2, (3, 3)), error)
        self._errors.append([*error / ARCSEC_RAD, chi2])
        return f"{text} {np.linalg.norm(error) / ARCSEC_RAD:8.1f}"

    def summary(self) -> str:
        lines = [f"{self.measured} of {self.counters['frames']} frames gave an attitude."]
        if self._errors:
            errors = np.array(self._errors)
            x, y, z = np.sqrt((errors[:, :3] ** 2).mean(axis=0))
            ratio = error_ratio(errors[:, 3])
            lines.append(
                f"RMS error about x, y and the boresight: {x:.2f}″, {y:.2f}″, {z:.2f}″, "
                f"which is {ratio:.2f}× the stated covariance."
            )
        return "\n".join(lines)
