"""The images of two to four cameras in, one stacked image out."""

import threading
import time
from dataclasses import dataclass
from functools import partial
from typing import Any

from sensor_msgs.msg import Image

from star_tracker.array.grouping import MAX_CAMERAS, Grouper
from star_tracker.calibration.camera_array import CameraArray
from star_tracker.errors import InputError
from star_tracker.io.ros_messages import stamp_ns
from star_tracker.io.sequence import CameraOptions
from star_tracker.settings import Settings, setting
from star_tracker_node.node import ERROR, OK, WARN, TrackerNode
from star_tracker_node.process import run_node
from star_tracker_node.publishing import FramePublisher
from star_tracker_ros.image_input import ImageInput

# The alignment is saved early, and then seldom enough to spare an SD card.
_FIRST_SAVE_FRAME, _SAVE_EVERY_FRAMES = 10, 100
# A camera is waited for during one period, and a little more for transport. Waiting longer would
# keep more cameras in the stack, and add latency when one stops.
_LONGEST_PERIOD_S, _LATE_S = 2.0, 0.15
_SILENCE_S = 2.0  # beyond two periods, so that one late frame raises no error
_POLL_S = 0.1  # how soon a request to stop is seen


@dataclass(frozen=True, kw_only=True)
class ArraySettings:
    cameras: int = setting(4, "how many; camera0 is the reference", range=(2, MAX_CAMERAS))


class ImageStacker(TrackerNode):
    def __init__(self, **options: Any) -> None:
        super().__init__("image_stacker", **options)
        count = self.declare(ArraySettings).cameras
        self._array = CameraArray(
            count, self.declare(Settings, ("stack_method", "alignment_file", "catalogue"))
        )
        self._camera_options = self.declare(CameraOptions, ("fov_deg",))
        self._grouper: Grouper[Image] = Grouper(count)
        self._arrival = threading.Condition()
        self._silent: set[int] = set()
        self._output = FramePublisher(self, "")
        self._inputs = [
            ImageInput(self, f"camera{camera}/image_raw", partial(self._receive, camera))
            for camera in range(count)
        ]

    def _receive(self, camera: int, image: Image) -> None:
        with self._arrival:
            self.counters["dropped"] += self._grouper.add(camera, stamp_ns(image), image)
            self._silent.discard(camera)
            self._arrival.notify()

    def work(self) -> None:
        last_s = time.monotonic()
        while not self.stopping.is_set():
            if group := self._next_group():
                last_s = time.monotonic()
                with self.surviving():
                    self._stack(group)
                self.count_frame(time.monotonic() - last_s)
            elif time.monotonic() - last_s > _SILENCE_S + 2 * self._grouper.period_ns / 1e9:
                self.set_state(ERROR, "no images: check that the cameras run")
        with self.surviving():
            self._array.save()

    def _next_group(self) -> dict[int, Image]:
        queues = self._grouper.queues

        def missing() -> set[int]:
            return {camera for camera, queue in enumerate(queues) if not queue} - self._silent

        with self._arrival:
            if not self._arrival.wait_for(lambda: any(queues), _POLL_S):
                return {}
            patience_s = min(self._grouper.period_ns / 1e9, _LONGEST_PERIOD_S) + _LATE_S
            if not self._arrival.wait_for(lambda: not missing(), patience_s):
                self._silent |= missing()
            return self._grouper.pop()

    def _stack(self, group: dict[int, Image]) -> None:
        frames = {}
        for camera, image in group.items():
            try:
                frames[camera] = self._inputs[camera].frame(image, self._camera_options)
            except InputError as error:
                self.complain(ERROR, f"camera{camera}: {error}")
        if 0 in group:
            self._output.frame_id = group[0].header.frame_id
        stack = self._array.stack(frames)
        if stack.frame:
            self._output.publish(stack.frame)
        faults = "; ".join(
            f"camera{camera}: {why}" for camera, why in sorted(stack.left_out.items())
        )
        self.details["cameras"] = len(self._inputs) - len(stack.left_out)
        self.set_state(OK if not faults else WARN if stack.frame else ERROR, faults or "stacking")
        if self.counters["frames"] % _SAVE_EVERY_FRAMES == _FIRST_SAVE_FRAME:
            self._array.save()


def main() -> int:
    return run_node(ImageStacker)
