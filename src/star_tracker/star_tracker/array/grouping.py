"""Group the frames of free-running cameras by stamp."""

from collections import deque
from collections.abc import Iterator, Sequence
from typing import Generic, TypeVar

from star_tracker.errors import InputError
from star_tracker.io.sequence import Recording
from star_tracker.model.frame import Frame

T = TypeVar("T")
MAX_CAMERAS = 4  # as in native/stack.c
_QUEUE = 5  # frames a camera; more would ride out a longer stall, and add memory and latency
_GAPS_PER_CAMERA = 4  # the period is the median of these, so that a dropped frame does not count
_FIRST_PERIOD_NS = 10**7  # until one is measured; short, so that only near stamps are grouped


class Grouper(Generic[T]):
    """A group is the first camera's frame, and each other's within half a period of it."""

    def __init__(self, count: int) -> None:
        if not 2 <= count <= MAX_CAMERAS:
            raise InputError(f"an array has 2 to {MAX_CAMERAS} cameras, not {count}")
        self.queues: list[deque[tuple[int, T]]] = [deque(maxlen=_QUEUE) for _ in range(count)]
        self._last_ns: list[int | None] = [None] * count
        self._gaps_ns: deque[int] = deque(maxlen=_GAPS_PER_CAMERA * count)

    @property
    def period_ns(self) -> int:
        return sorted(self._gaps_ns)[len(self._gaps_ns) // 2] if self._gaps_ns else _FIRST_PERIOD_NS

    def add(self, camera: int, stamp_ns: int, item: T) -> bool:
        """Returns whether an older frame had to be dropped."""
        last_ns, queue = self._last_ns[camera], self.queues[camera]
        if last_ns is not None and stamp_ns > last_ns:
            self._gaps_ns.append(stamp_ns - last_ns)
        self._last_ns[camera], full = stamp_ns, len(queue) == _QUEUE
        queue.append((stamp_ns, item))
        return full

    def pop(self) -> dict[int, T]:
        """The earliest group among the frames that have come, by camera."""
        heads = {camera: queue[0][0] for camera, queue in enumerate(self.queues) if queue}
        half_ns = self.period_ns / 2
        lead_ns = next(stamp for stamp in heads.values() if stamp <= min(heads.values()) + half_ns)
        members = [camera for camera, stamp in heads.items() if stamp <= lead_ns + half_ns]
        return {camera: self.queues[camera].popleft()[1] for camera in members}


def group_recordings(
    recordings: Sequence[Recording],
) -> Iterator[dict[int, tuple[str, Frame]] | InputError]:
    """The groups of named frames in several recordings, and any frames that could not be read."""
    grouper: Grouper[tuple[str, Frame]] = Grouper(len(recordings))
    while True:
        for camera, recording in enumerate(recordings):
            while len(grouper.queues[camera]) < 2 and (entry := next(recording, None)):
                name, frame = entry
                if isinstance(frame, InputError):
                    yield frame
                else:
                    grouper.add(camera, frame.stamp_ns, (name, frame))
        if not any(grouper.queues):
            return
        yield grouper.pop()
