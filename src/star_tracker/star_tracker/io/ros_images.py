"""The pixels of Image and CompressedImage messages.

The encodings are those of sensor_msgs/image_encodings.hpp, with V4L2's other orders of YUV. The
compressed formats are those that image_transport's plugins publish.
"""

import io
import re
import struct
import warnings
from types import SimpleNamespace
from typing import Any, NamedTuple

import cv2
import numpy as np

from star_tracker.errors import InputError
from star_tracker.io.unpacking import ZSTD_MAGIC, unpack
from star_tracker.maths.geometry import Array
from star_tracker.model.frame import BAYER_PATTERNS, MAX_PIXELS, check_size

Picture = tuple[Array, str | None]  # mono or RGB pixels, and the pattern if they are a mosaic
_RGB, _BGR = slice(0, 3), slice(2, None, -1)
_OPENCV_TYPES = {
    "8u": "u1", "8s": "i1", "16u": "u2", "16s": "i2", "32s": "i4", "32f": "f4", "64f": "f8"
}  # fmt: skip
_ZSTD_HEAD = struct.Struct("<IIBII")  # height, width, is_bigendian, step, the encoding's length
_MOST_PADDING_BYTES = 4096  # of a row: a page of memory
_JPEG_PIXELS_PER_BYTE = 512  # at most, as each block of 8×8 takes a bit or more
_TIFF_WIDTH, _TIFF_HEIGHT = 256, 257  # tags


class _Layout(NamedTuple):
    code: str  # NumPy's, of one number
    channels: int
    kept: int | slice
    planes: float = 1  # the buffer's size over that of its first plane, which is the brightness


# Of YUV only the brightness is kept: its colours are mostly coarser than a star.
_LAYOUTS = {
    **dict.fromkeys(("yuv422", "uyvy", "vyuy"), _Layout("u1", 2, 1)),
    **dict.fromkeys(("yuv422_yuy2", "yuyv", "yuy2", "yvyu"), _Layout("u1", 2, 0)),
    **dict.fromkeys(("nv12", "nv21", "i420", "yv12", "yuv420"), _Layout("u1", 1, 0, 1.5)),
    **dict.fromkeys(("nv16", "nv61"), _Layout("u1", 1, 0, 2)),
    **dict.fromkeys(("nv24", "nv42"), _Layout("u1", 1, 0, 3)),
}
for _name, _code in _OPENCV_TYPES.items():
    _LAYOUTS[f"{_name}c"] = _LAYOUTS[f"{_name}c1"] = _Layout(_code, 1, 0)
    _LAYOUTS |= {f"{_name}c{count}": _Layout(_code, count, _BGR) for count in (3, 4)}
for _bits, _code in ((8, "u1"), (16, "u2")):
    for _name in ("mono", *(f"bayer_{pattern.lower()}" for pattern in BAYER_PATTERNS)):
        _LAYOUTS[f"{_name}{_bits}"] = _Layout(_code, 1, 0)
    for _name, _order in (("rgb", _RGB), ("bgr", _BGR), ("rgba", _RGB), ("bgra", _BGR)):
        _LAYOUTS[f"{_name}{_bits}"] = _Layout(_code, len(_name), _order)


def picture_of(message: Any) -> Picture:
    """Of an Image, as a view of its buffer, or of a CompressedImage."""
    if hasattr(message, "encoding"):
        return _plain(message)
    try:
        is_zstd = message.format.strip().lower() in ("zstd", "zlib")
        return _plain(_unpacked(message.data)) if is_zstd else _decoded(message)
    except InputError as error:
        raise InputError(f"the compressed image ({message.format!r}) {error}") from None


def _layout(encoding: str) -> _Layout:
    if layout := _LAYOUTS.get(name := encoding.strip().lower()):
        return layout
    if name.endswith("c2") and name[:-2] in _OPENCV_TYPES:
        raise InputError(
            f"the image encoding {encoding!r} does not say which of its two channels is the "
            "picture: publish it as yuyv, uyvy or mono"
        )
    raise InputError(f"unknown image encoding {encoding!r}")


def _plain(message: Any) -> Picture:
    layout = _layout(message.encoding)
    check_size(message.width, message.height)
    dtype = np.dtype((">" if message.is_bigendian else "<") + layout.code)
    pixel_bytes, step = layout.channels * dtype.itemsize, _first_plane_step(message, layout)
    if step < (row_bytes := message.width * pixel_bytes):
        raise InputError(f"the image's step is {step} bytes, but a row needs {row_bytes}")
    if len(message.data) < (needed := int(step * message.height * layout.planes)):
        raise InputError(f"the image buffer is too short: {len(message.data)} of {needed} bytes")
    pixels: Array = np.ndarray(
        (message.height, message.width, layout.channels),
        dtype,
        message.data,
        strides=(step, pixel_bytes, dtype.itemsize),
    )
    return pixels[..., layout.kept], _bayer(message.encoding)


def _first_plane_step(message: Any, layout: _Layout) -> int:
    """Some drivers count every plane in `step`, or the two channels that ROS gives `nv24`."""
    step = len(message.data) / (message.height * layout.planes)
    counts_more = layout.planes > 1 and message.step in (step * layout.planes, step * 2)
    return (
        int(step) if counts_more and step.is_integer() and step >= message.width else message.step
    )


def _bayer(encoding: str) -> str | None:
    found = re.match(r"\s*BAYER_(\w{4})", encoding.upper())
    return found[1] if found else None


def _unpacked(data: Any) -> Any:
    """The Image in a message of the `zstd` transport, whose earlier releases really use gzip."""
    data = memoryview(data)
    if len(data) < _ZSTD_HEAD.size:
        raise InputError("is damaged: it has no header")
    height, width, is_bigendian, step, length = _ZSTD_HEAD.unpack_from(data)
    name, packed = data[_ZSTD_HEAD.size :][:length], data[_ZSTD_HEAD.size + length :]
    if not packed:
        raise InputError("is damaged: it ends in its header")
    try:
        layout = _layout(encoding := bytes(name[:40]).decode(errors="replace"))
        check_size(width, height)
        row_bytes = width * layout.channels * np.dtype(layout.code).itemsize
        most_bytes = int((row_bytes + _MOST_PADDING_BYTES) * height * layout.planes)
        method = "zstd" if packed[:4] == ZSTD_MAGIC else "deflate"
        image = SimpleNamespace(
            height=height, width=width, is_bigendian=is_bigendian, step=step, encoding=encoding
        )
        image.data = unpack(packed, method, step * height, most_bytes)
        _plain(image)
    except InputError as error:
        raise InputError(f"cannot be used: {error}") from None
    return image


def _decoded(message: Any) -> Picture:
    """The format is a codec's name, or `SOURCE; CODEC compressed STORED` with two encodings.

    The image was converted to the second, if there is one. So a mosaic that is stored as `mono8`
    is one no longer, and colours that were not converted are in the source's order.
    """
    if "compresseddepth" in (form := message.format.lower()):
        raise InputError("is a depth map, which loses bright pixels: use `compressed` or `zstd`")
    source, _, rest = form.partition(";")
    _, is_standard, stored = rest.partition("compressed")
    encoding = stored.strip() or source.strip()
    pixels = None
    if _claims_a_sound_size(data := bytes(message.data)):
        try:
            pixels = cv2.imdecode(np.frombuffer(data, np.uint8), cv2.IMREAD_UNCHANGED)
        except cv2.error:
            pixels = None
    if pixels is None:
        raise InputError("is damaged, or is no still picture such as JPEG, PNG or TIFF")
    if pixels.ndim == 2:
        return pixels, _bayer(encoding)
    return pixels[..., _RGB if is_standard and encoding.startswith("rgb") else _BGR], None


def _claims_a_sound_size(data: bytes) -> bool:
    """From the header alone, as OpenCV would first make room for whatever that claims."""
    from PIL import Image, TiffImagePlugin

    file = io.BytesIO(data)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # of large images, for which we have our own limit
            if data.startswith((b"II*\0", b"MM\0*")):  # Pillow opens no TIFF of coloured floats
                tags = TiffImagePlugin.ImageFileDirectory_v2(file.read(8))
                file.seek(tags.next)
                tags.load(file)
                width, height = int(tags[_TIFF_WIDTH]), int(tags[_TIFF_HEIGHT])
            else:
                width, height = Image.open(file).size
    except Image.DecompressionBombError:
        raise InputError("is damaged, or too large to unpack") from None
    except Exception:  # the library raises every kind of error on damaged bytes
        return False
    if width * height > MAX_PIXELS:
        raise InputError(f"is damaged, or over the limit of {MAX_PIXELS // 10**6} MP")
    # A JPEG decoder makes up whatever is missing.
    return not data.startswith(b"\xff\xd8") or width * height <= _JPEG_PIXELS_PER_BYTE * len(data)
