"""Which nodes run and how they are wired, for the launch files and `star-tracker run` alike."""

from dataclasses import dataclass, field
from typing import Any

from star_tracker.errors import InputError


@dataclass(frozen=True)
class NodeSpec:
    """The node's module is `package.executable`; its class is the executable in CamelCase."""

    package: str
    executable: str
    parameters: dict[str, Any]
    remappings: dict[str, str] = field(default_factory=dict)
    namespace: str = ""  # within the tracker's


_ESTIMATORS = ("centroid_extractor", "chord_estimator", "stellar_gyro", "star_identifier")


def describe(source: str, parameters: dict[str, Any]) -> list[NodeSpec]:
    """`source` is simulator, replay, topic or device.

    Every node is offered the parameters and takes those that it declares. For an array,
    `device` and `camera_file` are lists with commas between the cameras.
    """
    shared, images = dict(parameters), {}
    if source == "topic":
        images, cameras = {"image_raw": shared.pop("image_topic")}, []
    elif source == "device":
        cameras = _devices(shared)
    else:
        executable = {"simulator": "simulated_camera", "replay": "replay_camera"}[source]
        cameras = [NodeSpec("camera_drivers", executable, shared)]
    if source == "replay":  # nothing is in a hurry, so give the offline numbers on any machine
        shared["hint_wait_s"] = 30.0
    stages = ("image_stacker",) * (shared.get("cameras", 1) > 1) + _ESTIMATORS
    return [*(NodeSpec("star_tracker_ros", stage, shared, images) for stage in stages), *cameras]


def _devices(shared: dict[str, Any]) -> list[NodeSpec]:
    """A driver for each device. What only the drivers should know is taken out of `shared`."""
    devices = shared.pop("device", "/dev/video0").split(",")
    files = shared.pop("camera_file", "," * (len(devices) - 1)).split(",")
    if len(files) != len(devices):
        raise InputError(f"{len(devices)} devices need as many calibrations, not {len(files)}")
    # A driver asks for an exposure, and reports the one that it really got.
    common = dict(shared)
    shared.pop("exposure_s", None)
    shared["cameras"] = len(devices)
    drivers = []
    for number, (device, file) in enumerate(zip(devices, files, strict=True)):
        own = {"device": device} | ({"camera_file": file} if file else {})
        own |= {"frame_id": f"camera{number}_optical_frame"} if number else {}
        namespace = f"camera{number}" if len(devices) > 1 else ""
        drivers.append(NodeSpec("camera_drivers", "v4l2_camera", common | own, {}, namespace))
    return drivers
