"""Hand our own messages straight to subscribers in the same process, as rclcpp can.

Through DDS each hop costs an executor's pass under the one interpreter lock, which is more than a
locked frame's arithmetic. While anyone else subscribes to a topic, all of it goes through DDS, so
no one misses a message or gets one twice.
"""

import inspect
from collections import defaultdict
from collections.abc import Callable
from typing import Any

# By topic and subscription. They are called in the publisher's thread.
_callbacks: dict[str, dict[object, Callable[[Any], None]]] = defaultdict(dict)


def applies_to(kind: Any) -> bool:
    return kind.__module__.startswith("star_tracker_msgs.")


def add(subscription: Any) -> None:
    callback = subscription.callback
    takes_info = len(inspect.signature(callback).parameters) > 1
    _callbacks[subscription.topic_name][subscription] = (
        (lambda message: callback(message, {})) if takes_info else callback
    )


def remove(subscription: Any) -> None:
    for callbacks in _callbacks.values():
        callbacks.pop(subscription, None)


class ShortcutPublisher:
    """Stands in for a publisher. A message must not be changed once it is published."""

    def __init__(self, publisher: Any) -> None:
        self._publisher, self._callbacks = publisher, _callbacks[publisher.topic_name]

    def get_subscription_count(self) -> int:
        return self._publisher.get_subscription_count()

    def publish(self, message: Any) -> None:
        callbacks = list(self._callbacks.values())
        if not callbacks or self.get_subscription_count() > len(callbacks):
            self._publisher.publish(message)
            return
        for callback in callbacks:
            callback(message)
