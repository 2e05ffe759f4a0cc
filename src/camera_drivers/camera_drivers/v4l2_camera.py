"""A real camera, through Video4Linux. It keeps trying for as long as the device fails."""

from contextlib import closing
from dataclasses import replace
from typing import Any

from rcl_interfaces.msg import SetParametersResult
from rclpy.parameter import Parameter

from camera_drivers.v4l2.capture import Capture, Log
from camera_drivers.v4l2.kernel import CameraError, Kernel, explain
from camera_drivers.v4l2.profiles import load_profile
from camera_drivers.v4l2.settings import CHANGEABLE, CaptureSettings
from star_tracker.errors import InputError
from star_tracker.io.calibration import load_camera
from star_tracker_node.node import ERROR, OK, WARN, TrackerNode
from star_tracker_node.parameters import convert
from star_tracker_node.process import run_node
from star_tracker_node.publishing import FrameName, FramePublisher

RETRY_S = 1.0  # soon enough after a replug, without keeping a failing device busy


class V4l2Camera(TrackerNode):
    def __init__(self, kernel: Kernel | None = None, **options: Any) -> None:
        super().__init__("v4l2_camera", **options)
        self._kernel = kernel or Kernel()
        self._settings = settings = self.declare(CaptureSettings, changeable=CHANGEABLE)
        self._profile = load_profile(settings.profile)
        self._calibration = load_camera(settings.camera_file) if settings.camera_file else None
        self._frames = FramePublisher(self, self.declare(FrameName).frame_id)
        self.hardware_id = settings.device
        self.counters |= {"lost": 0, "corrupt": 0, "reconnections": 0}
        self.add_on_set_parameters_callback(self._change)

    def work(self) -> None:
        path, last_message, has_streamed = self._settings.device, "", False
        log = Log(lambda message: self.complain(WARN, f"{path}: {message}"), self.counters)
        while not self.stopping.is_set():
            settings = self._settings
            try:
                capture = Capture(
                    settings, self._profile, self._calibration, self._kernel, self._now_ns, log
                )
                with closing(capture):
                    self.counters["reconnections"] += has_streamed
                    has_streamed, last_message = True, ""
                    self._stream(capture, settings)
            except (OSError, CameraError, InputError) as error:
                message = f"{path}: {explain(error)}"
                self.set_state(ERROR, message)
                if message != last_message:
                    self.get_logger().error(message)
                last_message = message
                self.stopping.wait(RETRY_S)

    def _stream(self, capture: Capture, settings: CaptureSettings) -> None:
        layout = capture.layout
        self.details = {
            "camera": capture.device.card,
            "format": f"{layout.name} {layout.width}×{layout.height}",
        }
        while not self.stopping.is_set():
            if settings is not self._settings:
                settings = self._settings
                capture.adjust(settings)
            if (frame := capture.read()) is None:
                continue
            self._frames.publish(frame)
            self.count_frame((self._now_ns() - frame.stamp_ns) / 1e9)
            self.details = self.details | {
                "exposure_s": f"{frame.exposure_s:.6g}",
                "gain": f"{capture.exposure.gain:g}",
            }
            if problems := capture.problems:
                self.set_state(WARN, f"{settings.device}: {'; '.join(problems)}")
            else:
                self.set_state(OK, f"streaming from {settings.device}")

    def _now_ns(self) -> int:
        return self.get_clock().now().nanoseconds

    def _change(self, parameters: list[Parameter]) -> SetParametersResult:
        try:
            changes = {
                item.name: convert(item.name, item.value, getattr(self._settings, item.name))
                for item in parameters
                if item.name in CHANGEABLE
            }
            if changes:
                self._settings = replace(self._settings, **changes)
        except InputError as error:
            return SetParametersResult(successful=False, reason=str(error))
        return SetParametersResult(successful=True)


def main() -> int:
    return run_node(V4l2Camera)
