"""The base of the pipeline's nodes: one frame at a time, from a bounded queue."""

import threading
import time
from collections import deque
from typing import Any

from star_tracker.errors import InputError
from star_tracker.model.attempt import attempt
from star_tracker.model.results import Cause, NoResult
from star_tracker_node.node import ERROR, LOG_PERIOD_S, TrackerNode

RESULT_QUEUE = 20  # chosen: results are small, and this outlasts the longest inbox
NO_CENTROIDS = "no centroids: see centroid_extractor"
# Two frames may always wait, and more for a moment, to ride out a stall of the computer.
_ALWAYS_WAITING, _MOST_WAITING, _LONGEST_WAIT_S = 2, 8, 0.25
_SILENCE_S = 2.0  # chosen: the least time without input that is reported; slow cameras get longer
_STOP_POLL_S = 0.1  # chosen: a quick stop against idle wake-ups


class Stage(TrackerNode):
    """Gives `process` one message at a time. If it falls behind, the oldest are dropped."""

    def __init__(self, name: str, silence: str, **options: Any) -> None:
        """`silence` is the diagnostic for when nothing comes."""
        super().__init__(name, **options)
        self._silence = silence
        self._inbox: deque[tuple[float, Any]] = deque()
        self._arrival = threading.Condition()
        self._last_arrival_s, self._gap_s = time.monotonic(), 0.0

    def process(self, message: Any) -> None:
        raise NotImplementedError

    def refuse(self, message: Any, why: NoResult) -> None:
        """Publish this in place of a result, for a message on which `process` raised."""

    def silence(self) -> tuple[bytes, str]:
        return ERROR, self._silence

    def enqueue(self, message: Any) -> None:
        with self._arrival:
            now_s = time.monotonic()
            if self.counters["frames"]:
                self._gap_s = min(now_s - self._last_arrival_s, 2 * self._gap_s + _SILENCE_S)
            self._last_arrival_s = now_s
            self._inbox.append((now_s, message))
            while len(self._inbox) > _ALWAYS_WAITING and (
                len(self._inbox) > _MOST_WAITING or now_s - self._inbox[0][0] > _LONGEST_WAIT_S
            ):
                self._inbox.popleft()
                self.counters["dropped"] += 1
            self._arrival.notify()

    def _answer(self, message: Any) -> None:
        """Exactly one result, so that no one waits for a frame that failed."""
        try:
            failure = attempt(self.process, message)
        except InputError as error:
            failure = NoResult(Cause.BAD_INPUT, str(error))
        except Exception as error:
            failure = NoResult(Cause.BAD_INPUT, f"could not process a frame: {error!r}")
        if failure is not None:
            self.set_state(ERROR, failure.reason)
            self.get_logger().error(failure.reason, throttle_duration_sec=LOG_PERIOD_S)
            self.refuse(message, failure)

    def work(self) -> None:
        while not self.stopping.is_set():
            with self._arrival:
                if not self._arrival.wait_for(lambda: self._inbox, timeout=_STOP_POLL_S):
                    if time.monotonic() - self._last_arrival_s > max(_SILENCE_S, 2 * self._gap_s):
                        self.set_state(*self.silence())
                    continue
                arrival_s, message = self._inbox.popleft()
            with self.surviving():
                self._answer(message)
            self.count_frame(time.monotonic() - arrival_s)
