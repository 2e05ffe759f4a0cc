"""The standard ROS camera calibration YAML, and our own section of it."""

import os
import re
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from star_tracker.errors import InputError
from star_tracker.io.learned import LEARNED_KEYS, learned_entries, parse_entry, parse_learned
from star_tracker.io.outputs import write_whole
from star_tracker.io.text import MAX_YAML_BYTES, parse_yaml, read_text, read_yaml
from star_tracker.io.yaml_editing import dump, edited, split_key
from star_tracker.model.camera import Camera
from star_tracker.model.learned import learned_of, with_learned
from star_tracker.model.response import Response

FORMAT_VERSION = 2  # of our section; version 1 held only the colour response
ARRAY_NOT_SAVED = "a stack has no calibration of its own to save: calibrate each camera alone"
_SECTION = "star_tracker"  # other ROS tools pass over keys that they do not know
_OWN_KEYS = "format_version", "colour_response", *LEARNED_KEYS
_PACKED_LINES = re.compile(r'(?m)^ {8}"?[\w+/=]{76}"?,\n')


def load_camera(path: str | Path) -> Camera:
    """Read a camera from a ROS calibration YAML.

    It carries the colour response, lens, spot and defects that the file holds, and a `Tracker` or
    `solve` uses them from the first frame that has this camera.
    """
    document = read_yaml(path)
    try:
        camera, section = _parse(document), _section(document)
        camera = replace(camera, response=parse_entry(section, "colour_response", _response))
        return with_learned(camera, parse_learned(section, camera))
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def save_camera(camera: Camera, path: str | Path) -> None:
    """Write a camera as a ROS calibration YAML, which `load_camera` and other ROS tools read.

    The file is written whole or not at all. If it exists, its other keys and its comments stay, and
    the first calibration that is replaced in it is kept under `star_tracker.original`.
    """
    save_like(camera, path, "")


def save_like(camera: Camera, path: str | Path, source: str) -> None:
    """The same, but a new file takes its other keys from `source`, which the camera came from."""
    base = next((name for name in (path, source) if os.path.isfile(name)), None)
    text, document, section = _taken_apart(base) if base else ("", {}, {})
    changes = _changes(camera, document)
    section = {key: value for key, value in section.items() if key not in _OWN_KEYS}
    if replaced := {key: document[key] for key in changes if key in document}:
        section.setdefault("original", replaced)
    if camera.response:
        section["colour_response"] = {
            name: [float(value) for value in row] for name, row in vars(camera.response).items()
        }
    section |= learned_entries(learned_of(camera), camera.size)
    text = edited(text, document | changes)
    if section:
        text += dump({_SECTION: {"format_version": FORMAT_VERSION, **section}})
    if len(text.encode()) > MAX_YAML_BYTES:
        raise InputError(f"{path}: the calibration would be over {MAX_YAML_BYTES / 1e6:g} MB")
    write_whole(path, text, "the calibration")


class CalibrationTarget:
    """Where a run saves what it learns. It is checked at the start, not after the last frame."""

    def __init__(self, path: str, source: str) -> None:
        """`source` is the calibration that the run was given, if any."""
        self._path, self._source = path, source
        if not Path(path).parent.is_dir():
            raise InputError(f"{path}: its folder does not exist")
        exists = os.path.exists(path)
        self._size = load_camera(path).size if exists else None
        if not os.access(Path(path).resolve().parent, os.W_OK) or (
            exists and not os.access(path, os.W_OK)
        ):
            raise InputError(f"{path}: cannot save the calibration: Permission denied")

    def save(self, camera: Camera) -> None:
        if self._size not in (None, camera.size):
            raise InputError(
                f"{self._path}: not saved, as it is for another size than the frames' "
                f"{camera.width}×{camera.height}; give each size its own file"
            )
        save_like(camera, self._path, self._source)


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


def _section(document: dict[str, Any]) -> dict[str, Any]:
    if (section := document.get(_SECTION)) is None:
        return {}
    version = section.get("format_version") if isinstance(section, dict) else None
    if type(version) is not int or version < 1:
        raise InputError("the star_tracker section is malformed: it has no valid format_version")
    if version > FORMAT_VERSION:
        raise _NewerVersionError(
            f"the star_tracker section has format version {version}, and this release reads up to "
            f"{FORMAT_VERSION}: upgrade star-tracker, or remove the section"
        )
    return section


class _NewerVersionError(InputError):
    """A section that we can neither read nor safely replace."""


def _response(entry: dict[str, Any]) -> Response:
    return Response(**{key: tuple(map(float, row)) for key, row in entry.items()})


def _taken_apart(path: str | Path) -> tuple[str, dict[str, Any], dict[str, Any]]:
    """A file's text and keys without our section, and the section without its packed data."""
    text, document, section = "", {}, {}
    try:
        before, own, after = split_key(read_text(path, MAX_YAML_BYTES).replace("\r", ""), _SECTION)
        with suppress(InputError):  # a damaged section must not cost the rest of the file
            text, document = before + after, parse_yaml(before + after)
        # The data is about to be replaced, and would take nearly all of the time to parse.
        document = parse_yaml(before + _PACKED_LINES.sub("", own) + after)
        section = _section(document)
    except _NewerVersionError as error:
        raise InputError(f"{path}: {error}") from None
    except InputError:
        pass  # what cannot be read is replaced
    document.pop(_SECTION, None)
    return text, document, section


def _changes(camera: Camera, document: dict[str, Any]) -> dict[str, Any]:
    """The standard keys that the document lacks, or that must change for it to hold the camera."""
    keys, unchanged = _standard_keys(camera), {"camera_name"}
    with suppress(InputError):
        old = _parse(document)
        if _standard_keys(old) == keys:
            unchanged = set(keys)
        elif old.size == camera.size:
            # A rectified view that the user chose, as for stereo, holds through any lens.
            unchanged.add("rectification_matrix")
            projection = document.get("projection_matrix")
            plain = _standard_keys(old)["projection_matrix"]["data"]
            if isinstance(projection, dict) and projection.get("data") != plain:
                unchanged.add("projection_matrix")
    return {key: value for key, value in keys.items() if key not in unchanged & document.keys()}


def _standard_keys(camera: Camera) -> dict[str, Any]:
    def matrix(values: Any) -> dict[str, Any]:
        rows, columns = np.atleast_2d(values).shape
        return {"rows": rows, "cols": columns, "data": np.ravel(values).tolist()}

    return {
        "image_width": camera.width,
        "image_height": camera.height,
        "camera_name": "star_tracker",
        "camera_matrix": matrix(camera.matrix),
        "distortion_model": camera.model,
        "distortion_coefficients": matrix(camera.distortion),
        "rectification_matrix": matrix(np.eye(3)),
        "projection_matrix": matrix(camera.matrix @ np.eye(3, 4)),
    }
