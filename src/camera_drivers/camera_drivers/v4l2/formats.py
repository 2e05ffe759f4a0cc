"""Pixel formats: from a buffer's bytes to one number a pixel, with every bit kept."""

from dataclasses import dataclass

import cv2
import numpy as np

from star_tracker.maths.geometry import Array

_BIG_ENDIAN = 1 << 31


@dataclass(frozen=True)
class PixelFormat:
    bits: int
    packing: str
    bayer: str | None = None


def _bayer(names: str, bits: int, packing: str) -> dict[str, PixelFormat]:
    orders = zip(names.split(), ("BGGR", "GBRG", "GRBG", "RGGB"), strict=True)
    return {name: PixelFormat(bits, packing, order) for name, order in orders}


# By V4L2's four-character code, best for stars first. Of colour video only the luma is kept.
FORMATS = {
    "Y16": PixelFormat(16, "<u2"),
    "Y16-BE": PixelFormat(16, ">u2"),
    "Y14": PixelFormat(14, "<u2"),
    "Y12": PixelFormat(12, "<u2"),
    "Y12P": PixelFormat(12, "mipi"),
    "Y10": PixelFormat(10, "<u2"),
    "Y10P": PixelFormat(10, "mipi"),
    "Y10B": PixelFormat(10, "bitstream"),
    **_bayer("BYR2 GB16 GR16 RG16", 16, "<u2"),
    **_bayer("BG12 GB12 BA12 RG12", 12, "<u2"),
    **_bayer("pBCC pGCC pgCC pRCC", 12, "mipi"),
    **_bayer("BG10 GB10 BA10 RG10", 10, "<u2"),
    **_bayer("pBAA pGAA pgAA pRAA", 10, "mipi"),
    "GREY": PixelFormat(8, "u1"),
    **_bayer("BA81 GBRG GRBG RGGB", 8, "u1"),
    "YUYV": PixelFormat(8, "even"),
    "UYVY": PixelFormat(8, "odd"),
    **dict.fromkeys(("NV12", "NM12", "YU12", "YM12"), PixelFormat(8, "u1")),
    **dict.fromkeys(("MJPG", "JPEG"), PixelFormat(8, "jpeg")),
}


@dataclass(frozen=True)
class Layout:
    """How a device says that it fills the first plane of its buffers."""

    name: str
    width: int
    height: int
    row_bytes: int = 0


def code_of(name: str) -> int:
    letters = name.removesuffix("-BE").ljust(4).encode()
    return int.from_bytes(letters, "little") | (_BIG_ENDIAN if name.endswith("-BE") else 0)


def name_of(code: int) -> str:
    letters = (code & ~_BIG_ENDIAN).to_bytes(4, "little").decode("ascii", "replace").rstrip()
    return letters + ("-BE" if code & _BIG_ENDIAN else "")


def decode(data: bytes, layout: Layout) -> Array | None:
    """Pixels (height, width) as uint8 or uint16 in the device's counts; None if damaged."""
    kind, width, height = FORMATS[layout.name], layout.width, layout.height
    if kind.packing == "jpeg":
        return _decode_jpeg(data, layout)
    if kind.packing == "bitstream":
        used = -(-width * kind.bits // 8)
    elif kind.packing == "mipi":
        group = 8 // (kind.bits - 8)
        used = -(-width // group) * (group + 1)
    else:
        used = width * (1 if kind.packing == "u1" else 2)
    step = max(layout.row_bytes, used)
    if len(data) < step * (height - 1) + used:
        return None
    rows: Array = np.ndarray((height, used), np.uint8, data, strides=(step, 1))
    if kind.packing == "mipi":
        return _unpack_mipi(rows, kind.bits - 8)[:, :width]
    if kind.packing == "bitstream":
        start = np.arange(width) * kind.bits
        pairs = rows[:, start // 8].astype(np.uint16) << 8 | rows[:, start // 8 + 1]
        return pairs >> (16 - kind.bits - start % 8).astype(np.uint16) & (1 << kind.bits) - 1
    if kind.packing in ("even", "odd"):
        return rows[:, int(kind.packing == "odd") :: 2]
    return rows.view(kind.packing).astype(np.uint8 if kind.bits == 8 else np.uint16, copy=False)


def _unpack_mipi(rows: Array, low_bits: int) -> Array:
    """Each group is its pixels' high bytes, then one byte that holds all their low bits."""
    count = 8 // low_bits
    groups = rows.reshape(len(rows), -1, count + 1)
    pixels = np.empty((*groups.shape[:2], count), np.uint16)
    for index in range(count):
        low = groups[..., count] >> index * low_bits & (1 << low_bits) - 1
        pixels[..., index] = groups[..., index].astype(np.uint16) << low_bits | low
    return pixels.reshape(len(rows), -1)


def _decode_jpeg(data: bytes, layout: Layout) -> Array | None:
    # The decoder would fill the rest of a truncated frame with grey.
    if not data.startswith(b"\xff\xd8") or data.rfind(b"\xff\xd9") < data.rfind(b"\xff\xda"):
        return None
    try:
        pixels = cv2.imdecode(np.frombuffer(data, np.uint8), cv2.IMREAD_GRAYSCALE)
    except cv2.error:
        return None
    return pixels if pixels is not None and pixels.shape == (layout.height, layout.width) else None
