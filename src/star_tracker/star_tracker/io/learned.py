"""The lens, spot and defects as entries of a calibration's `star_tracker` section.

Large arrays are packed: little-endian, deflated by zlib, whose checksum shows damage, and then
written in base64. As lists of numbers they would take megabytes, and seconds to parse.
"""

import base64
import math
import zlib
from collections.abc import Callable
from dataclasses import MISSING, fields
from typing import Any, TypeVar

import numpy as np

from star_tracker.errors import InputError
from star_tracker.io.text import as_whole
from star_tracker.maths.geometry import Array
from star_tracker.model.camera import Camera
from star_tracker.model.frame import MAX_PIXELS
from star_tracker.model.learned import Learned
from star_tracker.model.lens import LensEstimate
from star_tracker.model.spot import Spot

T = TypeVar("T")
LEARNED_KEYS = "size_px", "lens", "spot", "defects"
# With the largest spot, these stay under the size of a YAML file that we read.
_MOST_DEFECTS = 150_000
_MOST_NUMBERS = 1_000_000  # in one array, so that a damaged shape takes no great memory
_TABLE_BITS = 14  # below the spot's peak; what is rounded off is far under its noise
_SPOT_NUMBERS = {each.name: each.default for each in fields(Spot) if each.type is float}
_ROUNDING_SHARE = 1e-9  # of a covariance's largest entry


def learned_entries(learned: Learned, size_px: tuple[int, int]) -> dict[str, Any]:
    lens, spot, defects = learned
    entries: dict[str, Any] = {}
    if lens:
        covariance = _pack(lens.covariance_px2, "<f8")
        entries["lens"] = {"terms_px": lens.terms_px.tolist(), "covariance_px2": covariance}
    if spot:
        entries["spot"] = _spot_entry(spot)
    if defects is not None:
        entries["defects"] = _defects_entry(defects, size_px[0])
    return {"size_px": list(size_px), **entries} if entries else {}


def parse_learned(section: dict[str, Any], camera: Camera) -> Learned:
    if section.keys() & set(LEARNED_KEYS) and _counts(section.get("size_px")) != list(camera.size):
        raise InputError(
            f"the star_tracker section was learned on images of size {section.get('size_px')}, but "
            f"the calibration is for {camera.width}×{camera.height}: remove it, or calibrate again"
        )

    def part(name: str, parse: Callable[[Any, Camera], T]) -> T | None:
        return parse_entry(section, name, lambda entry: parse(entry, camera))

    return Learned(part("lens", _lens), part("spot", _spot), part("defects", _defects))


def parse_entry(section: dict[str, Any], name: str, parse: Callable[[Any], T]) -> T | None:
    """None if the section has no such entry."""
    if name not in section:
        return None
    try:
        if not isinstance(section[name], dict):
            raise InputError("it holds no keys and values")
        with np.errstate(all="ignore"):  # the checks name a number that is not finite
            return parse(section[name])
    except (KeyError, TypeError, ValueError, OverflowError) as error:
        cause = f"it has no {error.args[0]}" if isinstance(error, KeyError) else error
        raise InputError(f"the star_tracker section's {name} is malformed: {cause}") from None


def _spot_entry(spot: Spot) -> dict[str, Any]:
    # Multiples of a power of two deflate to under half, and come through a second save unchanged.
    quantum = 2.0 ** (math.frexp(float(np.abs(spot.tables[0]).max()))[1] - _TABLE_BITS)
    return {
        **{name: float(getattr(spot, name)) for name in _SPOT_NUMBERS},
        "star_count": int(spot.star_count),
        "phase_px": spot.phase_px.ravel().tolist(),
        "offsets_px": spot.offsets_px.ravel().tolist(),
        "tables": _pack(np.round(spot.tables / quantum) * quantum + 0.0, "<f4"),  # no −0
    }


def _defects_entry(rows: Array, width: int) -> dict[str, Any]:
    rows = rows[np.argsort(-rows[:, 2], kind="stable")[:_MOST_DEFECTS]]
    places = rows[:, 1].astype(np.int64) * width + rows[:, 0]
    order = places.argsort()
    return {
        "steps": _pack(np.diff(places[order], prepend=0), "<u4"),
        "votes": _pack(np.minimum(rows[order, 2], np.iinfo(np.uint8).max), "u1"),
        "starlike": _pack(rows[order, 3], "u1"),
    }


def _lens(entry: dict[str, Any], camera: Camera) -> LensEstimate:
    covariance = _unpack(entry, "covariance_px2", "<f8")
    lens = LensEstimate(camera, np.array(entry["terms_px"], float), covariance)
    if max(np.abs(lens.terms_px).max(), np.abs(covariance).max() ** 0.5) > MAX_PIXELS**0.5:
        raise InputError("it moves stars by more than any image is wide")
    slack = _ROUNDING_SHARE * np.abs(covariance).max()
    if max(np.abs(covariance - covariance.T).max(), -np.linalg.eigvalsh(covariance)[0]) > slack:
        raise InputError("covariance_px2 is not symmetric and positive")
    return lens


def _spot(entry: dict[str, Any], camera: Camera) -> Spot:
    numbers: dict[str, Any] = {
        name: float(entry[name] if default is MISSING else entry.get(name, default))
        for name, default in _SPOT_NUMBERS.items()
    }
    return Spot(
        size_px=camera.size,
        tables=_unpack(entry, "tables", "<f4"),
        star_count=int(entry["star_count"]),
        offsets_px=np.array(entry["offsets_px"], float).reshape(-1, 2),
        phase_px=np.array(entry["phase_px"], float).reshape(-1, 2),
        **numbers,
    )


def _defects(entry: dict[str, Any], camera: Camera) -> Array:
    steps = _unpack(entry, "steps", "<u4")
    votes, starlike = (_unpack(entry, name, "u1") for name in ("votes", "starlike"))
    if not steps.shape == votes.shape == starlike.shape == (steps.size,):
        raise InputError("its three arrays differ in length")
    y_px, x_px = np.divmod(np.cumsum(steps, dtype=np.int64), camera.width)
    if (y_px >= camera.height).any() or (starlike > 1).any():
        raise InputError("a defect is off the sensor, or of no known kind")
    return np.column_stack([x_px, y_px, votes, starlike]).astype(np.int32)


def _counts(values: Any) -> Any:
    return [as_whole(value) for value in values] if isinstance(values, list) else values


def _pack(values: Array, kind: str) -> dict[str, Any]:
    data = zlib.compress(values.astype(kind).tobytes())
    return {"shape": list(values.shape), "data": base64.encodebytes(data).decode().split()}


def _unpack(entry: dict[str, Any], name: str, kind: str) -> Array:
    shape, dtype = _counts(entry[name]["shape"]), np.dtype(kind)
    is_whole = isinstance(shape, list) and all(type(side) is int and side >= 0 for side in shape)
    if not (is_whole and math.prod(shape) <= _MOST_NUMBERS):
        raise InputError(f"{name} cannot have the shape {shape}")
    stream, size = zlib.decompressobj(), math.prod(shape) * dtype.itemsize
    try:
        data = stream.decompress(base64.b64decode("".join(entry[name]["data"])), size + 1)
    except (zlib.error, ValueError):
        data = b""
    if len(data) != size or not stream.eof:
        raise InputError(f"the data of {name} is damaged or cut short")
    return np.frombuffer(data, dtype).astype(dtype.newbyteorder("=")).reshape(shape)
