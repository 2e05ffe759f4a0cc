"""Camera raw files and DNG, through the extra `raw`: the sensor's counts, never the preview."""

import io
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from star_tracker.errors import InputError
from star_tracker.io.stills import exif, tiff
from star_tracker.io.stills.dates import header_moment
from star_tracker.io.stills.image import (
    Header,
    RawImage,
    Timing,
    exposure_or_zero,
    optional_library,
    silenced_stderr,
)
from star_tracker.model.frame import BAYER_PATTERNS, check_size, is_real_date

SUFFIXES = (
    ".dng", ".cr2", ".cr3", ".crw", ".nef", ".nrw", ".arw", ".sr2", ".srf", ".raf", ".orf",
    ".rw2", ".rwl", ".pef", ".srw", ".3fr", ".iiq", ".erf", ".kdc", ".dcr", ".mrw", ".mos",
)  # fmt: skip


class _UnknownToLibRaw(InputError):
    pass


def read(path: str | Path) -> RawImage:
    try:
        return _read_by_libraw(path)
    except _UnknownToLibRaw:
        if _is_plain_dng(path):
            return tiff.read(path)
        raise


def read_header(path: str | Path) -> Header:
    try:
        with _opened(path) as raw:
            timing = _tagged_timing(path) or _decoded_timing(raw)
            return Header(raw.sizes.width, raw.sizes.height, timing)
    except _UnknownToLibRaw:
        if _is_plain_dng(path):
            return tiff.read_header(path)
        raise


def _read_by_libraw(path: str | Path) -> RawImage:
    with _opened(path) as raw:
        timing = _tagged_timing(path) or _decoded_timing(raw)
        check_size(raw.sizes.width, raw.sizes.height)
        counts, tile = raw.raw_image_visible, raw.raw_pattern
        if counts.ndim == 3:  # every colour at every pixel
            return timing.image(counts[..., : raw.num_colors])
        if raw.num_colors == 1:
            return timing.image(counts)
        name = "".join(chr(raw.color_desc[each]) for each in raw.raw_colors_visible[:2, :2].flat)
        if tile.shape == (2, 2) and name in BAYER_PATTERNS:
            return timing.image(counts, name)
        # Another mosaic, such as X-Trans, is interpolated, and stays linear and unturned.
        return timing.image(
            raw.postprocess(gamma=(1, 1), no_auto_bright=True, output_bps=16, user_flip=0)
        )


@contextmanager
def _opened(path: str | Path) -> Iterator[Any]:
    rawpy = optional_library("rawpy", "raw", "a camera's raw file")
    _check_claims(path)
    try:
        with silenced_stderr(), rawpy.imread(str(path)) as raw:
            yield raw
    except rawpy.LibRawError:
        raise _UnknownToLibRaw("truncated or damaged, or a raw format that LibRaw lacks") from None


def _check_claims(path: str | Path) -> None:
    """LibRaw allocates what the header claims, and pads a cut file with zeros."""
    for page in _dng_pages(path):
        tiff.check_page(page)


def _is_plain_dng(path: str | Path) -> bool:
    """Whether it holds linear counts that any TIFF reader can take, as machine cameras save."""
    return {"LinearizationTable" in page.tags for page in _dng_pages(path)} == {False}


def _dng_pages(path: str | Path) -> Iterator[Any]:
    with open(path, "rb") as start:
        is_tiff = start.read(4).startswith(tiff.SIGNATURES)
    if is_tiff and tiff.is_dng(path):
        with tiff.open_tiff(path) as file:
            yield from tiff.frame_pages(file)


def _tagged_timing(path: str | Path) -> Timing | None:
    """Most formats are a kind of TIFF, whose tags have the zone and the fraction of a second."""
    with suppress(Exception), tiff.open_tiff(path) as file:
        timing = tiff.page_timing(file.pages[0], is_recorded=True)
        return timing if timing.stamp_ns is not None else None
    return None


def _decoded_timing(raw: Any) -> Timing:
    """From the preview's EXIF, or else the whole seconds that LibRaw has found."""
    from PIL import Image

    with suppress(Exception), Image.open(io.BytesIO(raw.extract_thumb().data)) as preview:
        if (timing := exif.timing_of(exif.tags_of(preview.info["exif"]))).stamp_ns is not None:
            return timing
    if not (other := getattr(raw, "other", None)):  # older releases of rawpy have none
        return Timing()
    exposure_s, start = exposure_or_zero(other.shutter_speed), header_moment(str(other.timestamp))
    if not (start and is_real_date(start.stamp_ns)):
        return Timing(exposure_s=exposure_s)
    return Timing(start.stamp_ns + round(exposure_s / 2 * 1e9), exposure_s, 1.0, local_time=True)
