"""TIFF in every layout: strips or tiles, planes or interleaved, white or black as zero."""

import logging
import struct
from collections.abc import Iterator
from dataclasses import replace
from itertools import accumulate, islice
from pathlib import Path
from typing import Any

import cv2
import numpy as np

from star_tracker.errors import InputError
from star_tracker.io.stills import exif, fits_header
from star_tracker.io.stills.image import (
    MOST_CHANNELS,
    Header,
    RawImage,
    Timing,
    silenced_stderr,
)
from star_tracker.maths.geometry import Array
from star_tracker.model.frame import BAYER_PATTERNS, MAX_PIXELS, check_size

SUFFIXES = (".tif", ".tiff")
SIGNATURES = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")  # the last two are BigTIFF's
# Values of PhotometricInterpretation.
_WHITE_IS_ZERO, _GREY, _RGB, _PALETTE, _INKS, _YCBCR, _LAB, _MOSAIC = 0, 1, 2, 3, 5, 6, 8, 32803
_JPEG = 7  # of Compression
_DIFFERENCES = 2  # of Predictor
_USUAL_SAMPLES = (1, 3, 4)  # OpenCV cuts a pixel of any other count to 8 bits
_SHORT, _LONG, _BYTES = 3, 4, 7  # types of a tag's values
_PREVIEW_OR_MASK = 0b101  # bits of NewSubfileType


def open_tiff(path: str | Path) -> Any:
    try:
        import tifffile
    except ImportError:  # as in a colcon workspace without it
        raise InputError("TIFF needs tifffile: pip install tifffile") from None
    logging.getLogger("tifffile").setLevel(logging.CRITICAL)  # it remarks on every odd tag
    return tifffile.TiffFile(path)


def frame_pages(file: Any) -> Iterator[Any]:
    """The pages of a `TiffFile` that are pictures in their own right, not previews or masks."""
    for page in file.pages:
        for each in (page, *(page.pages or ())):
            if not each.subfiletype & _PREVIEW_OR_MASK:
                yield each


def check_page(page: Any) -> None:
    """Refuse what is over the limits or not all there, before any memory is taken."""
    check_size(page.imagewidth, page.imagelength)
    if page.samplesperpixel > 2 * MOST_CHANNELS or page.imagedepth > 1:
        raise InputError(f"a page of shape {page.shape} is neither a mono nor an RGB image")
    if page.tilewidth * page.tilelength > MAX_PIXELS:
        raise InputError("damaged: a tile is larger than any image")
    ends = map(sum, zip(page.dataoffsets, page.databytecounts, strict=True))
    is_short = page.compression == 1 and page.parent.filehandle.size < _least_bytes(page)
    if is_short or max(ends) > page.parent.filehandle.size:
        raise InputError("truncated: the header claims more pixels than the file holds")


def read_page(page: Any, is_recorded: bool = False) -> RawImage:
    """As stored, whatever the orientation tag. For `is_recorded`, see `exif.timing_of`."""
    check_page(page)
    try:
        planes = page.asarray(squeeze=False, maxworkers=1)[:, 0]
        samples = np.concatenate(list(planes), axis=-1)
    except (ValueError, NotImplementedError, ImportError):  # a codec that tifffile lacks
        samples = _decoded_by_opencv(page)
    cards = _cards(page)
    bayer = _pattern(page) or fits_header.bayer_of(cards, page.imagelength)
    return page_timing(page, is_recorded).image(_as_light(samples, page), bayer)


def page_timing(page: Any, is_recorded: bool = False) -> Timing:
    """From the FITS header that astronomy programs put in the description, or from EXIF."""
    if (timing := fits_header.timing_of(_cards(page))).stamp_ns is not None:
        return timing
    first = page.parent.pages[0]  # a raw file's tags are with its preview
    tags = _tags(page) | (_tags(first) if first.subfiletype & _PREVIEW_OR_MASK else {})
    found = exif.timing_of(tags, is_recorded)
    return replace(found, exposure_s=found.exposure_s or timing.exposure_s)


def is_dng(path: str | Path) -> bool:
    with open_tiff(path) as file:
        return bool(len(file.pages)) and "DNGVersion" in file.pages[0].tags


def read(path: str | Path) -> RawImage:
    with open_tiff(path) as file:
        return read_page(_main_page(file))


def read_all(path: str | Path) -> Iterator[RawImage]:
    with open_tiff(path) as file:
        main = _main_page(file)
        pages = (page for page in frame_pages(file) if page.shape == main.shape)
        yield read_page(next(pages, main))
        yield from map(read_page, pages)


def read_header(path: str | Path) -> Header:
    with open_tiff(path) as file:
        main = _main_page(file)
        count = sum(page.shape == main.shape for page in frame_pages(file))
        return Header(main.imagewidth, main.imagelength, page_timing(main), max(count, 1))


def _main_page(file: Any) -> Any:
    """Not every program marks its preview, so the larger of the first two pages is taken."""
    if not len(file.pages):
        raise InputError("truncated or damaged: the TIFF file holds no page")
    pages = list(islice(frame_pages(file), 2)) or [file.pages[0]]
    return max(pages, key=lambda page: page.imagewidth * page.imagelength)


def _least_bytes(page: Any) -> int:
    return page.imagewidth * page.imagelength * int(np.min(page.bitspersample)) // 8


def _tags(page: Any) -> dict[str, Any]:
    tags: dict[str, Any] = {}
    for tag in page.tags:
        if tag.name in ("ExifTag", "GPSTag") and isinstance(tag.value, dict):
            tags |= {name.lower(): value for name, value in tag.value.items()}
        elif tag.name.startswith(("Date", "Sub", "Offset", "Exposure", "Make", "Model")):
            tags[tag.name.lower()] = tag.value
    return tags


def _cards(page: Any) -> fits_header.Cards:
    description = page.description if page.description.startswith("SIMPLE") else ""
    lines = description.splitlines()
    if len(lines) == 1:
        lines = [description[at : at + 80] for at in range(0, len(description), 80)]
    return fits_header.parse_cards(lines)


def _pattern(page: Any) -> str | None:
    colours = page.tags.valueof("CFAPattern", ()) if page.photometric == _MOSAIC else ()
    name = "".join("RGB?"[min(colour, 3)] for colour in colours)
    return name if name in BAYER_PATTERNS else None


def _as_light(samples: Array, page: Any) -> Array:
    """From (height, width, samples) to mono or RGB that grows with the light."""
    kind, samples = page.photometric, samples.view(np.uint8) if samples.dtype == bool else samples
    if kind == _PALETTE:
        return page.colormap.T[samples[..., 0].astype(int)]
    if kind in (_WHITE_IS_ZERO, _INKS):
        top = samples.max() if samples.dtype.kind != "u" else 2 ** int(page.bitspersample) - 1
        samples = top - samples
    if kind == _INKS and samples.shape[2] >= 4:
        return samples[..., :3] * (samples[..., 3:4] / np.float32(top))
    is_luminance = kind == _LAB or (kind == _YCBCR and page.compression != _JPEG)
    return samples[..., :3] if samples.shape[2] >= 3 and not is_luminance else samples[..., 0]


def _decoded_by_opencv(page: Any) -> Array:
    """OpenCV has LZW, JPEG and packed bits, but turns pages and scrambles separate planes.

    So each plane is handed over as a file of its own, with no tag but those that decode it.
    """
    plane_count = page.samplesperpixel if page.planarconfig == 2 else 1
    sample_count = page.samplesperpixel // plane_count
    each, handle, planes = len(page.dataoffsets) // plane_count, page.parent.filehandle, []
    for plane in range(plane_count):
        segments = []
        for at in range(plane * each, (plane + 1) * each):
            handle.seek(page.dataoffsets[at])
            segments.append(handle.read(page.databytecounts[at]))
        data = _bare_file(page, sample_count, segments)
        with silenced_stderr():
            pixels = cv2.imdecode(np.frombuffer(data, np.uint8), cv2.IMREAD_UNCHANGED)
        if pixels is None or (sample_count not in _USUAL_SAMPLES and page.predictor > _DIFFERENCES):
            name = getattr(page.compression, "name", page.compression)
            raise InputError(
                f"truncated or damaged, or its compression ({name}) needs `pip install imagecodecs`"
            )
        if sample_count not in _USUAL_SAMPLES:
            planes.append(_from_wide_rows(pixels, page))
        else:
            planes.append(pixels[..., 2::-1] if pixels.ndim == 3 else pixels[..., None])
    samples = np.concatenate(planes, axis=-1)
    spare_bits = 8 * samples.itemsize - page.bitspersample  # OpenCV scales packed samples up
    return samples >> spare_bits if samples.dtype.kind == "u" and spare_bits > 0 else samples


def _from_wide_rows(rows: Array, page: Any) -> Array:
    samples = rows.reshape(page.imagelength, page.imagewidth, -1)
    if page.predictor != _DIFFERENCES:
        return samples
    step = page.tilewidth or page.imagewidth  # the differences start again in each tile
    parts = np.split(samples, range(step, page.imagewidth, step), axis=1)
    return np.hstack([part.cumsum(axis=1, dtype=samples.dtype) for part in parts])


def _bare_file(page: Any, sample_count: int, segments: list[bytes]) -> bytes:
    """A TIFF of one page: its header, the strips or tiles, the tags' values, and the tags."""
    order, widening, predictor = page.parent.byteorder, 1, page.predictor
    if sample_count not in _USUAL_SAMPLES:  # they go side by side, as a wider mono page
        sample_count, widening, predictor = 1, sample_count, 1
    kind = _GREY if sample_count < 3 else _YCBCR if page.photometric == _YCBCR else _RGB
    sizes = [len(segment) for segment in segments]
    starts = list(accumulate(sizes[:-1], initial=8))
    shorts = {
        258: [page.bitspersample] * sample_count, 259: [page.compression], 262: [kind],
        266: [page.fillorder], 277: [sample_count], 317: [predictor],
        339: [page.sampleformat] * sample_count,
    }  # fmt: skip
    longs = {256: [widening * page.imagewidth], 257: [page.imagelength]}
    if page.is_tiled:
        longs |= {322: [widening * page.tilewidth], 323: [page.tilelength], 324: starts, 325: sizes}
    else:
        longs |= {273: starts, 278: [page.rowsperstrip], 279: sizes}
    if kind == _YCBCR and page.subsampling:
        shorts[530] = list(page.subsampling)
    fields = [(code, _SHORT, "H", values) for code, values in shorts.items()]
    fields += [(code, _LONG, "I", values) for code, values in longs.items()]
    fields += [(347, _BYTES, "B", list(page.jpegtables))] if page.jpegtables else []

    body, tags = bytearray().join(segments), b""
    for code, field_type, letter, values in sorted(fields):
        packed = struct.pack(f"{order}{len(values)}{letter}", *values)
        if len(packed) > 4:  # too long to stand in the tag, which then points to it
            body, packed = body + packed, struct.pack(f"{order}I", 8 + len(body))
        tags += struct.pack(f"{order}HHI4s", code, field_type, len(values), packed)
    start = struct.pack(f"{order}2sHI", b"II" if order == "<" else b"MM", 42, 8 + len(body))
    return start + body + struct.pack(f"{order}H", len(fields)) + tags + bytes(4)
