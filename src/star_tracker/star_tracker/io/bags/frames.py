"""Turn a bag's images into frames, joined by stamp with their calibration and shutter."""

from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

from star_tracker.errors import InputError
from star_tracker.io.bags.reader import Bag
from star_tracker.io.bags.topics import companion_topic, image_topic, is_rectified
from star_tracker.io.bags.types import CAMERA_INFO, FRAME_INFO, IMU, deserialize
from star_tracker.io.ros_messages import ByStamp, frame_from_messages, stamp_ns
from star_tracker.io.sequence import CameraOptions, Recording
from star_tracker.io.stamping import OneCamera
from star_tracker.model.frame import Frame

# A recorder may store an image before the messages that describe it. Reading further ahead finds
# more of those, and holds more in memory.
_LOOK_AHEAD_FRAMES = 3
_LOOK_AHEAD_MESSAGES = 10_000  # for when the images stop and the IMU goes on: 10 s at 1 kHz
_KEPT_INFOS = 200  # how far descriptions may run ahead of their images; they are small


@dataclass(frozen=True)
class ImuMessage:
    stamp_ns: int
    serialized: bytes


class BagCamera:
    """One image topic of a bag. Times come from `period_s` unless it is 0, then from stamps."""

    def __init__(self, bag: Bag, topic: str, options: CameraOptions, period_s: float) -> None:
        self._bag, self._options, self._period_s = bag, options, period_s
        self.topic = image_topic(bag, topic)
        self.is_rectified = is_rectified(self.topic)
        self.total = bag.counts[self.topic]
        self._calibrations = companion_topic(bag, self.topic, "camera_info", CAMERA_INFO)
        self._infos = companion_topic(bag, self.topic, "frame_info", FRAME_INFO)

    def frames(self) -> Recording:
        return ((name, item) for name, item in self.play() if not isinstance(item, ImuMessage))

    def play(self, imu: str | None = None) -> Iterator[tuple[str, Frame | InputError | ImuMessage]]:
        """Named frames, and between them the messages of the topic `imu`, as recorded."""
        index, others, one_camera = 0, 0, OneCamera()
        for item, calibration, info in self._joined(imu):
            if isinstance(item, ImuMessage):
                yield "", item
                continue
            name = f"{self._bag.path}:{self.topic}#{index}"
            try:
                if isinstance(item, InputError):
                    raise item
                others += one_camera.is_other(item.header.frame_id)
                one_camera.check(item.header.frame_id)
                frame = frame_from_messages(
                    item, calibration, info, self._options, self.is_rectified
                )
            except InputError as error:
                yield name, InputError(f"{name}: {error}")
            else:
                if self._period_s:
                    numbered_ns = round((index - others) * self._period_s * 1e9)
                    frame = replace(frame, stamp_ns=numbered_ns, timed=True)
                yield name, frame
            index += 1

    def _joined(self, imu: str | None) -> Iterator[tuple[Any, Any, Any]]:
        """Each image or IMU message, with the CameraInfo and FrameInfo that go with it."""
        calibrations, infos = ByStamp(_KEPT_INFOS), ByStamp(_KEPT_INFOS)
        companions = {self._calibrations: calibrations, self._infos: infos}
        companions.pop(None, None)
        waiting: deque[Any] = deque()
        images = 0  # among those waiting
        if self._calibrations:  # some drivers send it once, and not first
            calibrations.latest = next(self._read([self._calibrations]), (None, None))[1]

        def ready() -> bool:
            return (
                not hasattr(waiting[0], "header")
                or all(each.has(stamp_ns(waiting[0])) for each in companions.values())
                or len(waiting) > _LOOK_AHEAD_MESSAGES
                or images > _LOOK_AHEAD_FRAMES
            )

        def take() -> tuple[Any, Any, Any]:
            nonlocal images
            item = waiting.popleft()
            images -= not isinstance(item, ImuMessage)
            if not hasattr(item, "header"):
                return item, None, None
            calibration = calibrations.take(stamp_ns(item)) or calibrations.latest
            return item, calibration, infos.take(stamp_ns(item))

        for topic, message in self._read([t for t in (self.topic, imu, *companions) if t]):
            if topic in companions:
                companions[topic].add(message)
            else:
                waiting.append(message)
                images += topic == self.topic
            while waiting and ready():
                yield take()
        while waiting:
            yield take()

    def _read(self, topics: list[str]) -> Iterator[tuple[str, Any]]:
        """A damaged image is an InputError in its place; other damaged messages are left out."""
        for topic, data in self._bag.messages(topics):
            kind = self._bag.kinds[topic]
            try:
                message = deserialize(data, kind)
            except InputError as error:
                if topic == self.topic:
                    yield topic, error
                else:
                    self._bag.warn(f"{error} on {topic} is left out")
            else:
                yield topic, ImuMessage(stamp_ns(message), data) if kind == IMU else message
