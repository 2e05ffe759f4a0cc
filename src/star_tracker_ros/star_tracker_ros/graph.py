"""Which nodes run and how they are wired, for the launch files and `star-tracker run` alike."""

from dataclasses import dataclass, field
from typing import Any


@dataclass(frozen=True)
class NodeSpec:
    """The node's module is `package.executable`; its class is the executable in CamelCase."""

    package: str
    executable: str
    parameters: dict[str, Any]
    remappings: dict[str, str] = field(default_factory=dict)


def describe(source: str, parameters: dict[str, Any]) -> list[NodeSpec]:
    """`source` is simulator, replay or topic. Every node is offered all the parameters, and
    takes those that it declares."""
    parameters = dict(parameters)
    if source == "replay":  # nothing is in a hurry, so give the offline numbers on any machine
        parameters["hint_wait_s"] = 30.0
    image_topic = parameters.pop("image_topic", "")
    images = {"image_raw": image_topic} if image_topic else {}
    camera = {"simulator": "simulated_camera", "replay": "replay_camera", "topic": None}[source]
    nodes = [
        NodeSpec("star_tracker_ros", "centroid_extractor", parameters, images),
        NodeSpec("star_tracker_ros", "chord_estimator", parameters),
        NodeSpec("star_tracker_ros", "stellar_gyro", parameters),
        NodeSpec("star_tracker_ros", "star_identifier", parameters, images),
    ]
    if camera:
        nodes.append(NodeSpec("camera_drivers", camera, parameters))
    return nodes
