"""Which of a bag's topics are the camera's and the gyro's."""

import re

from star_tracker.errors import InputError
from star_tracker.io.bags.reader import Bag
from star_tracker.io.bags.types import COMPRESSED_IMAGE, IMAGE, IMU, OURS

# image_transport puts each compressed form of an image one level further down.
_TRANSPORT = re.compile(r"/(compressed|compressedDepth|zstd|zlib)$")
_RECTIFIED_WORDS = {"rect", "rectified", "undistort", "undistorted"}


def without_transport(image_topic: str) -> str:
    return _TRANSPORT.sub("", image_topic)


def beside(image_topic: str, name: str) -> str:
    """A camera's other topic."""
    folder = without_transport(image_topic).rpartition("/")[0]
    return f"{folder}/{name}"


def is_rectified(image_topic: str) -> bool:
    """Only the name tells, as in `image_rect` and `rect/image`: one CameraInfo serves both."""
    folder, name = f"/{without_transport(image_topic)}".lower().split("/")[-2:]
    words = set(name.split("_"))
    return bool(_RECTIFIED_WORDS & (words if "raw" in words else {*words, *folder.split("_")}))


def image_topic(bag: Bag, chosen: str) -> str:
    """`chosen` may be empty, or the end of a name."""
    topics = bag.topics(IMAGE, COMPRESSED_IMAGE)
    if not topics:
        held = ", ".join(f"{t} ({bag.kinds[t]})" for t in sorted(+bag.counts)) or "no messages"
        raise InputError(f"{bag.path}: no images in this bag; it holds {held}")
    if chosen:
        name = "/" + chosen.strip("/")
        found = [topic for topic in topics if topic in (name, chosen)]
        found = found or [topic for topic in topics if topic.endswith(name)]
    else:  # neither our drawings, nor the compressed copy of a raw topic
        copies = [t for t in topics if without_transport(t) in set(topics) - {t}]
        copies += [t for t in topics if t.endswith("/compressedDepth")]
        found = [t for t in topics if t not in copies and "/annotated_image" not in t] or topics
    if len(found) == 1:
        return found[0]
    problem = "several image topics" if found else f"no images on {chosen}"
    listing = "".join(f"\n  {topic} ({bag.counts[topic]} frames)" for topic in found or topics)
    raise InputError(f"{bag.path}: {problem}; choose with --topic:{listing}")


def companion_topic(bag: Bag, images: str, name: str, kind: str) -> str | None:
    """The topic beside the images, or else the only one of its type if there is one camera."""
    topics = bag.topics(kind)
    if beside(images, name) in topics:
        return beside(images, name)
    cameras = {beside(topic, name) for topic in bag.topics(IMAGE, COMPRESSED_IMAGE)}
    others = [topic for topic in topics if topic not in cameras]
    if len(others) == len(cameras) == 1:
        return others[0]
    if others:
        bag.warn(f"cannot tell which {name} is that of {images}, so none is used")
    return None


def imu_topic(bag: Bag, images: str) -> str | None:
    """A gyro's topic: never the `imu` that a tracker's own filter published."""
    ours = {beside(topic, "imu") for topic, kind in bag.kinds.items() if kind.startswith(OURS)}
    topics = [topic for topic in bag.topics(IMU) if topic not in {*ours, "/star_tracker/imu"}]
    topics.sort(key=lambda t: (t != beside(images, "imu/data_raw"), not t.endswith("data_raw")))
    if len(topics) > 1:
        bag.warn(f"several IMU topics: playing {topics[0]}, not {', '.join(topics[1:])}")
    return topics[0] if topics else None
