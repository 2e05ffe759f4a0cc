"""Find the camera in a calibration that ROS, OpenCV, Kalibr or a script has written.

Keys are matched by their letters and digits alone, so `cameraMatrix` is `camera_matrix`.
"""

import re
from collections.abc import Iterator
from typing import Any
from xml.etree import ElementTree

from star_tracker.errors import InputError
from star_tracker.io.lens_models import (
    RADIAL_MODELS,
    camera_from_matrix,
    is_fisheye_name,
    nearest_equidistant,
)
from star_tracker.io.text import bare_name, parse_yaml
from star_tracker.io.views import windowed
from star_tracker.model.camera import Camera

# ROS's name for each, and then those of OpenCV's samples and tutorials, Kalibr and CameraInfo.
_NAMES = {
    "camera_matrix": "k mtx camera_mat intrinsic_matrix intrinsics intrinsic",
    "distortion_coefficients": "d dist dist_coeffs dist_coeff dist_coefs dist_coefficients "
    "distortion distortion_coeffs distortion_coefs distortion_parameters",
    "distortion_model": "distortion_type",
    "projection_matrix": "p projection",
    "image_width": "width",
    "image_height": "height",
    "resolution": "image_size camera_resolution",
    "fisheye_model": "fisheye",
}
_MEANINGS = {
    bare_name(name): ours for ours, others in _NAMES.items() for name in (ours, *others.split())
}
_FOCAL_NAMES = "fx", "fy", "cx", "cy"
_OPENCV_ORDER, _FISHEYE_ORDER = (
    ("k1", "k2", "p1", "p2", "k3", "k4", "k5", "k6"),
    ("k1", "k2", "k3", "k4"),
)
_LIKE_DISTORTION = re.compile(
    r"(?<!un)dist(?!ance)|coef|radial|tangential|prism|kappa|^(camera\d?)?([kpsd]\d|kc|d|xi|tau[xy])$"
)
_ONLY_ABOUT_IT = re.compile(r"std|sigma|err|covar|flag|fix|assume|count|num")
_PINHOLES = {"", "pinhole", "perspective"}
_INI_KEYS = "width|height|camera matrix|distortion|rectification|projection"
_DEEPEST = 4  # mappings within mappings, in which a camera is looked for
_OUR_SECTION = "startracker"


def parse_document(text: str) -> dict[str, Any]:
    """The keys and values of YAML, JSON, OpenCV's XML or ROS's INI."""
    if text.lstrip().startswith("<"):
        return _parse_xml(text.lstrip())
    if re.search(r"(?mi)^\s*\[image\]", text):
        return _parse_ini(text)
    return parse_yaml(text)


def is_yaml(text: str) -> bool:
    return not re.search(r"(?mi)\A\s*<|^\s*\[image\]", text)


def _parse_xml(text: str) -> dict[str, Any]:
    def value(element: ElementTree.Element) -> Any:
        return {each.tag: value(each) for each in element} or (element.text or "").strip('" \n')

    if "<!ENTITY" in text:  # a few lines of those can stand for gigabytes
        raise InputError("XML that declares entities is not read")
    try:
        return dict(value(ElementTree.fromstring(text)) or {})
    except (ElementTree.ParseError, RecursionError, ValueError) as error:
        raise InputError(f"not the XML of a calibration: {error}") from None


def _parse_ini(text: str) -> dict[str, Any]:
    """Each key has a line to itself, and its numbers follow."""
    parts = re.split(rf"(?mi)^ *({_INI_KEYS}) *$", re.sub(r"(?m)[#;\[].*$", "", text))
    if len(set(parts[1::2])) < len(parts[1::2]):
        raise InputError("it holds several cameras: give each a file of its own")
    return dict(zip(parts[1::2], parts[2::2], strict=True))


class CalibrationKeys:
    """The keys of one camera in a document. `chosen` names it, if there are several."""

    def __init__(self, document: dict[str, Any], chosen: str = "") -> None:
        cameras = dict(_cameras(document, "", _DEEPEST))
        if chosen and chosen not in cameras:
            raise InputError(f"it has no camera {chosen}, but {', '.join(cameras) or 'only one'}")
        if len(cameras) > 1 and not chosen:
            raise InputError(
                f"it holds the cameras {', '.join(cameras)}: choose one by adding its name to "
                f"the file's, as in #{next(iter(cameras))}"
            )
        self._place = chosen or next(iter(cameras), "")
        self._found: dict[
            str, tuple[str, Any]
        ] = {}  # by meaning: the key as written, and its value
        for key, value in cameras.get(self._place, document).items():
            meaning = _MEANINGS.get(name := bare_name(key), name)
            if meaning == "distortion_coefficients" and re.match(
                "[a-zA-Z]", str(value or "")
            ):  # a model's name
                meaning = "distortion_model"
            first, known = self._found.setdefault(meaning, (key, value))
            if meaning in _NAMES and first != key and _flat(known) != _flat(value):
                raise InputError(f"{first} and {key} disagree: remove one")

    @property
    def are_standard(self) -> bool:
        """Whether they are ROS's, so that a camera can be saved among them."""
        written = {meaning: self._found[meaning][0] for meaning in _NAMES.keys() & self._found}
        others = self._place, "fx" in self._found, "resolution" in written, self._says_fisheye()
        return not any(others) and all(key == meaning for meaning, key in written.items())

    def camera(self) -> Camera:
        model = self._model()
        names = _FISHEYE_ORDER if is_fisheye_name(model) else _OPENCV_ORDER
        has_list = "distortion_coefficients" in self._found
        self._refuse_unknown_distortion(() if has_list else names)
        distortion = self._distortion(names, model)
        shape, matrix = self._shape_and_matrix()
        camera = camera_from_matrix(*self._size(), matrix, model, distortion)
        if shape:
            if camera.is_fisheye or any(distortion):
                raise InputError(
                    f"camera_model {self._word('cameramodel')} with {model} distortion is not "
                    "supported: calibrate it as pinhole-equi or pinhole-radtan"
                )
            camera = nearest_equidistant(camera, self._word("cameramodel"), shape)
        return camera

    def view(self, camera: Camera) -> Camera:
        """Through the window and binning that a saved CameraInfo states."""
        roi = self._found.get("roi", ("", {}))[1]
        roi = roi if isinstance(roi, dict) else {}
        left, top, width, height = (
            _whole(f"roi's {key}", roi.get(key, 0))
            for key in ("x_offset", "y_offset", "width", "height")
        )
        across, down = (_whole(*self._found.get(f"binning{axis}", ("", 1))) for axis in "xy")
        window = left, top, width or camera.width, height or camera.height
        return windowed(camera, window, (across or 1, down or 1))

    def numbers(self, meaning: str) -> list[float]:
        return _numbers(*self._found.get(meaning, (meaning, [])))

    def _word(self, meaning: str) -> str:
        return bare_name(self._found.get(meaning, ("", ""))[1] or "")

    def _says_fisheye(self) -> bool:
        return self._word("fisheye_model") in ("1", "true", "yes")

    def _model(self) -> str:
        model = str(self._found.get("distortion_model", ("", ""))[1] or "").strip()
        # Some releases of ROS's calibrator write the distortion model as camera_model.
        for key in ("cameramodel", "modeltype", "model"):
            word = self._word(key)
            is_lens = key != "model" or is_fisheye_name(word)  # a model may be a product's name
            if not model and is_lens and word not in {*_PINHOLES, *RADIAL_MODELS}:
                model = str(self._found[key][1])
        if self._says_fisheye() and model and not is_fisheye_name(model):
            raise InputError(f"{self._found['fisheye_model'][0]} and the model {model} disagree")
        return "equidistant" if self._says_fisheye() else model

    def _distortion(self, names: tuple[str, ...], model: str) -> list[float]:
        if "distortion_coefficients" not in self._found:
            return [(self.numbers(name) or [0.0])[0] for name in names]
        key, value = self._found["distortion_coefficients"]
        named = {bare_name(k): v for k, v in value.items()} if isinstance(value, dict) else {}
        if named and named.keys() <= set(names):
            return [(_numbers(key, named.get(name, 0)) or [0.0])[0] for name in names]
        distortion = _numbers(key, value)
        # OpenCV's fisheye calibration gives four, and its usual one five or more.
        is_unsure = not (model or self.are_standard or "fisheye_model" in self._found)
        if is_unsure and len(distortion) == len(_FISHEYE_ORDER) and any(distortion):
            raise InputError(
                f"the four numbers of {key} may be a fisheye's or not: add `distortion_model: "
                "equidistant` or `distortion_model: plumb_bob`"
            )
        return distortion

    def _refuse_unknown_distortion(self, read: tuple[str, ...]) -> None:
        for meaning, (key, value) in self._found.items():
            is_read = meaning in _NAMES or (meaning in read and len(_flat(value)) == 1)
            if not is_read and meaning != _OUR_SECTION:
                for suspect in _like_distortion(key, value):
                    raise InputError(
                        f"{suspect} looks like distortion, but is not a key that is read: write "
                        "distortion_model and distortion_coefficients, or remove it"
                    )

    def _shape_and_matrix(self) -> tuple[list[float], list[float]]:
        """Kalibr lists the numbers that shape its model, and then fx, fy, cx and cy."""
        if "camera_matrix" in self._found:
            numbers = self.numbers("camera_matrix")
        elif self._found.keys() >= set(_FOCAL_NAMES):
            numbers = [number for name in _FOCAL_NAMES for number in self.numbers(name)]
        else:
            raise InputError("the calibration has no camera_matrix, or intrinsics")
        word = self._word("cameramodel")
        count = RADIAL_MODELS[word][0] if word in RADIAL_MODELS else 0
        if len(numbers) == count + len(_FOCAL_NAMES):
            *shape, fx, fy, cx, cy = numbers
            return shape, [fx, 0, cx, 0, fy, cy, 0, 0, 1]
        if count:
            raise InputError(f"camera_model {word} needs {count + len(_FOCAL_NAMES)} intrinsics")
        return [], numbers

    def _size(self) -> tuple[int, int]:
        size = self.numbers("image_width") + self.numbers("image_height")
        if not size and isinstance(named := self._found.get("resolution", ("", 0))[1], dict):
            size = _numbers(
                "the size", [named.get("width"), named.get("height")] * ("width" in named)
            )
        if not (size := size or self.numbers("resolution")):
            raise InputError(
                "the calibration has no image_width and image_height: add those of the images "
                "that it was made from"
            )
        if len(size) != 2 or not all(side.is_integer() for side in size):
            raise InputError("image_width and image_height must be whole numbers")
        return int(size[0]), int(size[1])


def _cameras(mapping: dict[str, Any], place: str, depth: int) -> Iterator[tuple[str, Any]]:
    """Each mapping that holds a camera, together with the other keys around it."""
    if any(
        _MEANINGS.get(name := bare_name(key)) == "camera_matrix" or name == "fx" for key in mapping
    ):
        yield place, mapping
    elif depth:
        inner = {
            key: list(_cameras(value, f"{place}/{key}".lstrip("/"), depth - 1))
            for key, value in mapping.items()
            if isinstance(value, dict) and bare_name(key) != _OUR_SECTION
        }
        around = {key: value for key, value in mapping.items() if not inner.get(key)}
        for found in inner.values():
            yield from ((name, around | keys) for name, keys in found)


def _like_distortion(key: str, value: Any) -> Iterator[str]:
    """The keys, here or further in, whose names suggest it and whose numbers are not all 0."""
    if _ONLY_ABOUT_IT.search(name := bare_name(key)):
        return
    if _LIKE_DISTORTION.search(name) and any(isinstance(x, float) and x for x in _flat(value)):
        yield key
    elif isinstance(value, dict):
        for inner, each in value.items():
            yield from (f"{key}.{found}" for found in _like_distortion(inner, each))


def _flat(value: Any) -> list[Any]:
    """The items of a matrix, of lists within lists or of a text, as numbers where they are such."""
    if isinstance(value, dict):
        data = [each for key, each in value.items() if bare_name(key) == "data"]
        return _flat(data or list(value.values()))
    if isinstance(value, list):
        return [item for each in value for item in _flat(each)]
    items: list[Any] = []
    for word in re.findall(r"[^\s,;\[\]()]+", str(value).replace("−", "-")):
        try:
            items.append(float(word))
        except ValueError:
            items.append(word)
    return items


def _numbers(key: str, value: Any) -> list[float]:
    is_named = isinstance(value, dict) and "data" not in map(bare_name, value)
    if is_named and {*map(bare_name, value)} == set(_FOCAL_NAMES):
        by_name = {bare_name(name): each for name, each in value.items()}
        value, is_named = [by_name[name] for name in _FOCAL_NAMES], False
    items = _flat(value)
    if is_named or not all(isinstance(item, float) for item in items):
        raise InputError(f"{key} holds something that is not a number")
    return items


def _whole(key: str, value: Any) -> int:
    numbers = _numbers(key, value)
    if len(numbers) != 1 or not numbers[0].is_integer() or numbers[0] < 0:
        raise InputError(f"{key} must be a whole number")
    return int(numbers[0])
