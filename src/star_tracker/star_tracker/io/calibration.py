"""The standard ROS camera calibration YAML."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import yaml

from star_tracker.errors import InputError
from star_tracker.io.text import read_yaml
from star_tracker.model.camera import Camera
from star_tracker.model.response import Response

FORMAT_VERSION = 1  # of what we add to the standard keys


def load_camera(path: str | Path) -> Camera:
    """Read a camera from a ROS calibration YAML, with our colour response if it holds one."""
    document = read_yaml(path)
    try:
        return replace(_parse(document), response=_parse_response(document.get("star_tracker")))
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def save_camera(camera: Camera, path: str | Path) -> None:
    """Write a camera as a ROS calibration YAML, which `load_camera` and other ROS tools read."""

    def matrix(values: Any) -> dict[str, Any]:
        rows, columns = np.atleast_2d(values).shape
        return {"rows": rows, "cols": columns, "data": np.ravel(values).tolist()}

    document = {
        "image_width": camera.width,
        "image_height": camera.height,
        "camera_name": "star_tracker",
        "camera_matrix": matrix(camera.matrix),
        "distortion_model": camera.model,
        "distortion_coefficients": matrix(camera.distortion),
        "rectification_matrix": matrix(np.eye(3)),
        "projection_matrix": matrix(camera.matrix @ np.eye(3, 4)),
    }
    if camera.response:  # other ROS tools pass over keys that they do not know
        colour = {name: list(values) for name, values in vars(camera.response).items()}
        document["star_tracker"] = {"format_version": FORMAT_VERSION, "colour_response": colour}
    Path(path).write_text(yaml.safe_dump(document, sort_keys=False, default_flow_style=None))


def camera_from_matrix(
    width: int, height: int, matrix: list[float], model: str, distortion: list[float]
) -> Camera:
    """A camera from the fields that the YAML and CameraInfo share."""
    if len(matrix) != 9:
        raise InputError(f"camera_matrix has {len(matrix)} numbers, not 9")
    if matrix[0] == 0:
        raise InputError("the camera is not calibrated: its focal length is 0")
    fx, _, cx, _, fy, cy, *last_row = matrix
    if last_row != [0, 0, 1]:
        raise InputError("the last row of camera_matrix must be 0, 0, 1")
    while distortion and distortion[-1] == 0:
        distortion = distortion[:-1]
    return Camera(width, height, fx, fy, cx, cy, tuple(distortion), model or "plumb_bob")


def _parse(document: dict[str, Any]) -> Camera:
    document = {"distortion_coefficients": []} | document

    def numbers(key: str) -> list[float]:
        if key not in document:
            raise InputError(f"the calibration has no {key}")
        value: Any = document[key]
        value = value.get("data", "") if isinstance(value, dict) else value
        try:
            return [float(item) for item in (value if isinstance(value, list) else [value])]
        except (TypeError, ValueError):
            raise InputError(f"{key} holds something that is not a number") from None

    size = numbers("image_width") + numbers("image_height")
    if len(size) != 2 or not all(side.is_integer() for side in size):
        raise InputError("image_width and image_height must be whole numbers")
    return camera_from_matrix(
        int(size[0]),
        int(size[1]),
        numbers("camera_matrix"),
        str(document.get("distortion_model") or "").strip(),
        numbers("distortion_coefficients"),
    )


def _parse_response(ours: Any) -> Response | None:
    if ours is None:
        return None
    try:
        if ours["format_version"] != FORMAT_VERSION:
            raise ValueError(f"its format version is not {FORMAT_VERSION}")
        return Response(
            **{key: tuple(map(float, row)) for key, row in ours["colour_response"].items()}
        )
    except (KeyError, TypeError, ValueError, AttributeError) as error:
        raise InputError(f"the star_tracker section is malformed: {error}") from None
