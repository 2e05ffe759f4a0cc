"""Which nodes run and how they are wired, for the launch files and `star-tracker run` alike."""

from dataclasses import dataclass, field
from typing import Any

from star_tracker.errors import InputError
from star_tracker.io.bags.reader import Bag, is_bag
from star_tracker.io.bags.topics import image_topic, is_rectified
from star_tracker.io.calibration import ARRAY_NOT_SAVED, check_target_of_rectified


@dataclass(frozen=True)
class NodeSpec:
    """The node's module is `package.executable`."""

    package: str
    executable: str
    parameters: dict[str, Any]
    remappings: dict[str, str] = field(default_factory=dict)
    namespace: str = ""  # within the tracker's

    @property
    def class_name(self) -> str:
        return "".join(word.capitalize() for word in self.executable.split("_"))


_PER_CAMERA = ("device", "camera_file", "subdevice")
_STAMPING = ("stamp_at", "stamp_offset_s")
_REPLAY_WAIT_S = 30.0  # longer than the slowest search
_ESTIMATORS = (
    "centroid_extractor",
    "chord_estimator",
    "stellar_gyro",
    "star_identifier",
    "attitude_filter",
)


def describe(source: str, parameters: dict[str, Any]) -> list[NodeSpec]:
    """`source` is simulator, replay, topic or device.

    Every node is offered the parameters and takes those that it declares. For an array,
    `device`, `camera_file` and `subdevice` are lists with commas between the cameras.
    """
    shared, images = dict(parameters), {}
    if source == "topic":
        images, cameras = {"image_raw": shared.pop("image_topic")}, []
    elif source == "device":
        cameras = _devices(shared)
    else:
        executable = {"simulator": "simulated_camera", "replay": "replay_camera"}[source]
        cameras = [NodeSpec("camera_drivers", executable, shared)]
    if source == "replay":
        # It corrects its own stamps, by which it awaits each frame's result.
        shared = {name: value for name, value in shared.items() if name not in _STAMPING}
        # Nothing is in a hurry, so give the offline numbers on any machine.
        shared["hint_wait_s"] = shared["guide_wait_s"] = _REPLAY_WAIT_S
        if _replays_rectified(shared):
            check_target_of_rectified(shared.get("save_calibration_file", ""))
            # The stages cannot tell from the player's topic, so they must take its camera.
            shared = {name: value for name, value in shared.items() if name != "camera_file"}
    is_array = shared.get("cameras", 1) > 1
    if is_array and shared.get("save_calibration_file"):
        raise InputError(ARRAY_NOT_SAVED)
    stages = ("image_stacker",) * is_array + _ESTIMATORS
    stages += ("bag_recorder",) * bool(shared.get("record"))
    return [*(NodeSpec("star_tracker_ros", stage, shared, images) for stage in stages), *cameras]


def _replays_rectified(shared: dict[str, Any]) -> bool:
    """False too if no calibration file is involved, which saves opening the bag."""
    path = shared.get("path", "")
    if not (shared.keys() & {"camera_file", "save_calibration_file"} and path and is_bag(path)):
        return False
    return is_rectified(image_topic(Bag(path, lambda _: None), shared.get("topic", "")))


def _devices(shared: dict[str, Any]) -> list[NodeSpec]:
    """A driver for each device. What only the drivers should know is taken out of `shared`."""
    devices = shared.pop("device", "/dev/video0").split(",")
    files = shared.pop("camera_file", "," * (len(devices) - 1)).split(",")
    subdevices = shared.pop("subdevice", "," * (len(devices) - 1)).split(",")
    if not len(devices) == len(files) == len(subdevices):
        raise InputError(
            f"{len(devices)} devices need as many calibrations and sub-devices, or none"
        )
    # A driver asks for an exposure, and reports the one that it really got.
    common = dict(shared)
    shared.pop("exposure_s", None)
    shared["cameras"] = len(devices)
    if len(files) == 1 and files[0]:  # the driver sends the camera, as cut to its window
        shared.setdefault("learned_file", files[0])
    drivers = []
    for number, each in enumerate(zip(devices, files, subdevices, strict=True)):
        own = {name: value for name, value in zip(_PER_CAMERA, each, strict=True) if value}
        own |= {"frame_id": f"camera{number}_optical_frame"} if number else {}
        namespace = f"camera{number}" if len(devices) > 1 else ""
        drivers.append(NodeSpec("camera_drivers", "v4l2_camera", common | own, {}, namespace))
    return drivers
