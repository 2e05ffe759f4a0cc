"""Show what the graph publishes and, on the simulated sky, how far it is from the truth."""

from collections import deque
from typing import Any

import numpy as np
from diagnostic_msgs.msg import DiagnosticArray
from geometry_msgs.msg import QuaternionStamped, Vector3Stamped

from star_tracker.io.ros_messages import stamp_ns
from star_tracker.maths.geometry import ARCSEC_RAD, Array
from star_tracker.simulation.scoring import chi2, error_ratio
from star_tracker_msgs import msg
from star_tracker_msgs.msg import Solution
from star_tracker_node.conversions import read_rate, rotation, xyz
from star_tracker_node.node import ERROR, OK, STATUS_QUEUE
from star_tracker_node.stage import RESULT_QUEUE, Stage
from star_tracker_node.subscriptions import Companion

_WAIT_S = 0.2  # chosen: how late a rate or the truth may come, against a stall if it is lost
_KEPT_ERRORS = 10_000  # bounds memory, and gives an RMS to under 1%
_HEADING = (
    "time s    rate °/s about x, y, z    by  off ″/s      RA °    Dec °  north ° stars    off ″"
)


class Monitor(Stage):
    def __init__(self, **options: Any) -> None:
        super().__init__("monitor", "no solutions: see star_identifier", **options)
        self._first_ns: int | None = None
        self._attitude_tally, self._rate_tally = _Tally("an attitude", "″"), _Tally("a rate", "″/s")
        self._last_messages: dict[str, str] = {}
        self._rates = Companion(self, msg.Rate, "rate")
        self._true_attitudes = Companion(self, QuaternionStamped, "truth/attitude")
        self._true_rates = Companion(self, Vector3Stamped, "truth/rate")
        self.create_subscription(Solution, "solution", self.enqueue, RESULT_QUEUE)
        self.create_subscription(
            DiagnosticArray, "/diagnostics", self._on_diagnostics, STATUS_QUEUE
        )

    def _on_diagnostics(self, array: DiagnosticArray) -> None:
        for status in array.status:
            folder, _, name = status.name.rpartition("/")
            if not f"{folder}/".startswith(f"{self.get_namespace()}/") or name == self.get_name():
                continue
            if status.level == ERROR and self._last_messages.get(name) != status.message:
                print(f"{name}: {status.message}", flush=True)
            self._last_messages[name] = status.message

    def process(self, solution: Solution) -> None:
        self.set_state(OK, "watching")
        if self._first_ns is None:
            self._first_ns = stamp_ns(solution)
            print(_HEADING)
        rate = self._rate_cells(stamp_ns(solution))
        attitude = self._attitude_cells(solution) if solution.solved else f" {solution.reason}"
        print(f"{(stamp_ns(solution) - self._first_ns) / 1e9:6.1f} {rate} {attitude}", flush=True)

    def _rate_cells(self, frame_ns: int) -> str:
        message, truth = (
            self._rates.take(frame_ns, _WAIT_S),
            self._true_rates.take(frame_ns, _WAIT_S),
        )
        if not message or not (rate := read_rate(message)):
            return f"{message.cause if message else '':^38}"
        error = rate.rate_rad_s - xyz(truth.vector) if truth else None
        cells = " ".join(f"{value:7.3f}" for value in np.degrees(rate.rate_rad_s))
        return f"{cells} {rate.method:>5} {self._rate_tally.add(error, rate.covariance_rad2_s2)}"

    def _attitude_cells(self, solution: Solution) -> str:
        error = None
        if truth := self._true_attitudes.take(stamp_ns(solution), _WAIT_S):
            true, found = rotation(truth.quaternion), rotation(solution.icrs_from_camera)
            error = (true.inv() * found).as_rotvec()
        return (
            f"{solution.ra_deg:9.4f} {solution.dec_deg:8.4f} {solution.north_angle_deg:8.3f} "
            f"{len(solution.star_ids):5} "
            + self._attitude_tally.add(error, solution.covariance_rad2.reshape(3, 3))
        )

    @property
    def measured(self) -> bool:
        return bool(self._attitude_tally.count or self._rate_tally.count)

    def summary(self) -> str:
        tallies = self._attitude_tally, self._rate_tally
        return "\n".join(tally.summary(self.counters["frames"]) for tally in tallies)


class _Tally:
    """Counts one kind of measurement, and keeps its recent errors if the truth is known."""

    def __init__(self, what: str, unit: str) -> None:
        self.count, self._what, self._unit = 0, what, unit
        self._errors: deque[list[float]] = deque(maxlen=_KEPT_ERRORS)

    def add(self, error_rad: Array | None, covariance: Array) -> str:
        self.count += 1
        if error_rad is None:
            return " " * 8
        self._errors.append([*error_rad / ARCSEC_RAD, chi2(error_rad, covariance)])
        return f"{np.linalg.norm(error_rad) / ARCSEC_RAD:8.1f}"

    def summary(self, frames: int) -> str:
        text = f"{self.count} of {frames} frames gave {self._what}."
        if not self._errors:
            return text
        errors = np.array(self._errors)
        rms = ", ".join(f"{value:.1f}" for value in np.sqrt((errors[:, :3] ** 2).mean(axis=0)))
        return (
            f"{text} RMS error about x, y, z: {rms}{self._unit}, "
            f"{error_ratio(errors[:, 3]):.2f}× the stated covariance."
        )
