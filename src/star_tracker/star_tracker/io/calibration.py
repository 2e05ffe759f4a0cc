"""Load a calibration, and save it as ROS's YAML with a section of our own."""

import os
import re
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from star_tracker.errors import InputError
from star_tracker.io.calibration_forms import CalibrationKeys, is_yaml, parse_document
from star_tracker.io.learned import LEARNED_KEYS, learned_entries, parse_entry, parse_learned
from star_tracker.io.outputs import write_whole
from star_tracker.io.text import MAX_YAML_BYTES, as_whole, in_lower_case, parse_yaml, read_text
from star_tracker.io.views import rectified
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
    """Read a camera from a calibration file of ROS, OpenCV or Kalibr.

    Of a file with several cameras, `camchain.yaml#cam1` chooses one. The camera carries the colour
    response, lens, spot and defects that the file holds, and a `Tracker` or `solve` uses them from
    the first frame that has this camera.
    """
    return load_view(path, is_rectified=False)


def load_view(path: str | Path, is_rectified: bool) -> Camera:
    """The camera of the raw images, or of those that were rectified by this calibration."""
    file, mark, chosen = str(path).rpartition("#")
    if os.path.exists(path) or not (mark and os.path.exists(file)):
        file, chosen = str(path), ""
    text = read_text(file, MAX_YAML_BYTES)
    try:
        document = parse_document(text)
        keys, section = CalibrationKeys(document, chosen), _section(in_lower_case(document))
        camera = replace(keys.camera(), response=parse_entry(section, "colour_response", _response))
        camera = with_learned(camera, parse_learned(section, camera))
        if is_rectified:
            camera = rectified(camera, keys.numbers("projection_matrix"))
        return keys.view(camera)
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
    _check_form(path)
    bases = (name for name in (path, source) if os.path.isfile(name) and not _is_foreign(name))
    base = next(bases, None)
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
        _check_form(path)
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


def check_target_of_rectified(path: str) -> None:
    """What rectified images teach must not replace the lens that they were rectified by."""
    if os.path.isfile(path) and load_view(path, is_rectified=True) != load_camera(path):
        raise InputError(
            f"{path}: it is for raw images, but these are rectified: save to a new file"
        )


def _is_foreign(path: str | Path) -> bool:
    """Whether it holds a camera under other keys than ROS's, which ours would contradict."""
    try:
        text = read_text(path, MAX_YAML_BYTES)
        before, _, after = split_key(text, _SECTION)
        document = parse_document(before + after)
    except InputError:
        return False
    try:
        return not (is_yaml(text) and CalibrationKeys(document).are_standard)
    except InputError:
        return True


def _check_form(path: str | Path) -> None:
    if os.path.isfile(path) and _is_foreign(path):
        raise InputError(f"{path}: only ROS's YAML is written, and this is not: save to a new file")


def _section(document: dict[str, Any]) -> dict[str, Any]:
    if (section := document.get(_SECTION)) is None:
        return {}
    version = as_whole(section.get("format_version")) if isinstance(section, dict) else None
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
        before, own, after = split_key(read_text(path, MAX_YAML_BYTES), _SECTION)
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
        old = CalibrationKeys(document).camera()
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
