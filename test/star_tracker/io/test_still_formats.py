"""TIFF in every layout, camera raw, HEIF, and the EXIF that they share."""

import sys
import tracemalloc

import cv2
import numpy as np
import pillow_heif
import pytest
import tifffile
from hypothesis import given, settings
from hypothesis import strategies as st
from PIL import Image

from star_tracker import InputError, read_image
from star_tracker.io.images import read_header, read_image_file
from star_tracker.io.stills.exif import timing_of

RGB = np.random.default_rng(0).integers(0, 65536, (48, 64, 3)).astype(np.uint16)
MONO, PLANES = RGB[..., 0].copy(), np.moveaxis(RGB, -1, 0)
BYTES = (MONO >> 8).astype(np.uint8)
TURNED = [(274, "H", 1, 6)]
TAKEN = {36867: "2020:01:01 02:00:00", 37521: "25", 36881: "+02:00", 33434: 4.0}
MIDDLE_NS = 1577836802_250_000_000


def exif(tags=TAKEN, orientation=1, gps=None):
    made = Image.Exif()
    made.update({274: orientation, 34665: tags} | ({34853: gps} if gps else {}))
    return made.tobytes()


@pytest.mark.parametrize(
    ("stored", "options", "expected"),
    [
        (MONO, {"extratags": TURNED, "compression": "zlib", "predictor": True}, MONO),
        (MONO, {"tile": (32, 48), "bigtiff": True, "byteorder": ">"}, MONO),
        (~MONO, {"photometric": "miniswhite"}, MONO),
        (MONO / 7, {}, MONO / 7),
        (PLANES, {"photometric": "rgb", "planarconfig": "separate"}, RGB),
        (np.dstack([RGB, MONO]), {"photometric": "rgb", "extrasamples": [2]}, RGB),
        (RGB[..., :2], {"photometric": "minisblack", "extrasamples": [2]}, MONO),
        (~BYTES, {"colormap": np.tile(np.arange(255, -1, -1, dtype="u2"), (3, 1))}, BYTES),
        (np.dstack([~RGB, 0 * MONO]), {"photometric": "separated"}, RGB),
    ],
)
def test_every_layout_gives_the_light_as_stored(tmp_path, stored, options, expected):
    tifffile.imwrite(tmp_path / "a.tif", stored, **options)
    np.testing.assert_array_equal(read_image(tmp_path / "a.tif"), expected)


def test_codecs_that_tifffile_lacks(tmp_path):
    path = tmp_path / "a.tif"
    for pixels in (RGB, MONO, (MONO / 7).astype(np.float32)):
        cv2.imwrite(str(path), pixels[..., ::-1] if pixels.ndim == 3 else pixels, [259, 5])  # LZW
        np.testing.assert_array_equal(read_image(path), pixels)
    Image.fromarray(MONO).save(path, compression="tiff_lzw", tiffinfo={274: 6})
    np.testing.assert_array_equal(read_image(path), MONO)
    Image.fromarray(RGB[..., :2].astype(np.uint8)).save(
        path, compression="tiff_lzw", tiffinfo={317: 2}
    )
    np.testing.assert_array_equal(read_image(path), MONO.astype(np.uint8))  # grey and alpha
    Image.new("RGB", (64, 48), (200, 100, 30)).save(path, compression="jpeg")
    np.testing.assert_allclose(read_image(path)[5, 5], (200, 100, 30), atol=2)


@pytest.mark.parametrize("marked", [0, 1])
def test_a_tiffs_preview_is_passed_over(tmp_path, marked):
    with tifffile.TiffWriter(tmp_path / "a.tif") as file:
        file.write(BYTES[::2, ::2], subfiletype=marked)
        file.write(MONO)
    np.testing.assert_array_equal(read_image(tmp_path / "a.tif"), MONO)
    assert read_header(tmp_path / "a.tif").frame_count == 1


def write_dng(path, pattern=b"\1\0\2\1", pixels=MONO):
    first = [(50706, "B", 4, b"\1\4\0\0"), *TURNED, (36867, "s", 0, TAKEN[36867])]
    mosaic = [(33421, "H", 2, (2, 2)), (33422, "B", 4, pattern)]
    kind = {"photometric": 32803, "extratags": mosaic} if pattern else {"photometric": 34892}
    with tifffile.TiffWriter(path) as file:
        preview = np.zeros((24, 32, 3), np.uint8)
        file.write(preview, subfiletype=1, subifds=1, extratags=first, metadata=None)
        file.write(pixels, metadata=None, **kind)


@pytest.mark.parametrize("name", ["a.dng", "a.tif"])
def test_a_raw_file_gives_the_sensors_counts(tmp_path, name):
    write_dng(tmp_path / name)
    image = read_image_file(tmp_path / name)
    np.testing.assert_array_equal(image.pixels, MONO)
    assert (image.bayer, image.stamp_ns, image.local_time) == ("GRBG", 1577844000 * 10**9, True)
    assert read_header(tmp_path / name).timing.stamp_resolution_s == 1


def test_a_raw_file_with_every_colour_at_every_pixel(tmp_path):
    write_dng(tmp_path / "a.dng", None, RGB)
    np.testing.assert_array_equal(read_image(tmp_path / "a.dng"), RGB)


@pytest.mark.parametrize(("kind", "compression"), [(1, None), (34892, None), (34892, "zlib")])
def test_a_mono_cameras_dng(tmp_path, kind, compression):
    version = [(50706, "B", 4, b"\1\4\0\0")]
    tifffile.imwrite(tmp_path / "a.dng", MONO, extratags=version, compression=compression)
    with tifffile.TiffFile(tmp_path / "a.dng", mode="r+b") as file:
        file.pages[0].tags["PhotometricInterpretation"].overwrite(kind)
    np.testing.assert_array_equal(read_image(tmp_path / "a.dng"), MONO)
    assert read_header(tmp_path / "a.dng").width == 64


@pytest.mark.parametrize("orientation", range(1, 9))
def test_heif_keeps_the_sensors_axes(tmp_path, orientation):
    file = pillow_heif.from_bytes("L", (64, 48), BYTES.tobytes())
    file.save(tmp_path / "a.heic", quality=-1, exif=exif(orientation=orientation))
    image, header = read_image_file(tmp_path / "a.heic"), read_header(tmp_path / "a.heic")
    np.testing.assert_array_equal(image.pixels, BYTES)
    assert (image.stamp_ns, header.width, header.height) == (MIDDLE_NS, 64, 48)


def test_a_missing_extra_is_named(tmp_path, monkeypatch):
    write_dng(tmp_path / "a.dng")
    pillow_heif.from_bytes("L", (64, 48), BYTES.tobytes()).save(tmp_path / "a.heic")
    for name, library, extra in (("a.dng", "rawpy", "raw"), ("a.heic", "pillow_heif", "heif")):
        monkeypatch.setitem(sys.modules, library, None)
        with pytest.raises(InputError, match=rf"{name}: .*star-tracker\[{extra}\]"):
            read_image(tmp_path / name)


@pytest.mark.parametrize("write", [write_dng, lambda path: tifffile.imwrite(path, MONO)])
@pytest.mark.parametrize(("side", "cause"), [(14000, "truncated"), (60000, "200 MP")])
def test_a_tiffs_great_claims_are_refused_in_little_memory(tmp_path, write, side, cause):
    write(path := tmp_path / "a.tif")
    with tifffile.TiffFile(path, mode="r+b") as file:
        page = (file.pages[0].pages or file.pages)[0]
        for name in ("ImageWidth", "ImageLength", "RowsPerStrip"):
            page.tags[name].overwrite(side)
    tracemalloc.start()
    with pytest.raises(InputError, match=cause):
        read_image(path)
    _, peak_bytes = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert peak_bytes < 10e6


@pytest.mark.parametrize("suffix", ["png", "tif", "jpg", "webp"])
def test_exif_is_read_in_every_format(tmp_path, suffix):
    Image.fromarray(BYTES).save(path := tmp_path / f"a.{suffix}", exif=exif())
    image = read_image_file(path)
    assert (image.stamp_ns, image.stamp_resolution_s, image.local_time) == (MIDDLE_NS, 0.01, False)
    assert read_header(path).timing.stamp_ns == MIDDLE_NS


@pytest.mark.parametrize("suffix", ["jpg", "tif"])
@pytest.mark.parametrize(("minute", "is_local"), [(59.0, False), (52.0, True)])
def test_a_fresh_satellite_fix_gives_the_zone(tmp_path, suffix, minute, is_local):
    tags = exif(TAKEN | {36881: "   :  "}, gps={29: "2019:12:31", 7: (23.0, minute, 40.0)})
    Image.fromarray(BYTES).save(path := tmp_path / f"a.{suffix}", exif=tags)
    image = read_image_file(path)
    assert (image.stamp_ns, image.local_time) == (MIDDLE_NS + is_local * 7200 * 10**9, is_local)


def test_a_text_pgm_needs_no_final_newline(tmp_path):
    (tmp_path / "a.pgm").write_text("P2 64 48 65535\n" + " ".join(map(str, MONO.flat)))
    np.testing.assert_array_equal(read_image(tmp_path / "a.pgm"), MONO)


def test_a_fits_header_in_a_tiffs_description(tmp_path):
    cards = "SIMPLE  = T\nDATE-OBS= '2020-01-01T00:00:00.25'\nEXPTIME = 4\nBAYERPAT= 'GBRG'\nEND"
    tifffile.imwrite(tmp_path / "a.tif", MONO, description=cards, metadata=None)
    image = read_image_file(tmp_path / "a.tif")
    assert (image.stamp_ns, image.bayer) == (MIDDLE_NS, "GBRG")


NAMES = (
    "datetimeoriginal subsectimeoriginal offsettimeoriginal exposuretime gpsdatestamp gpstimestamp"
)
VALUES = (
    st.sampled_from([*TAKEN.values(), "2020:01:01", "0000:00:00 00:00:00"])
    | st.binary(max_size=8)
    | st.floats()
    | st.lists(st.integers(0, 9) | st.floats(), max_size=6).map(tuple)
)


@settings(derandomize=True, max_examples=150, deadline=None, database=None)
@given(st.dictionaries(st.sampled_from(NAMES.split()), VALUES))
def test_no_value_of_a_tag_raises(tags):
    found = timing_of({"datetimeoriginal": TAKEN[36867]} | tags)
    assert 0 <= found.exposure_s < 1e6
    assert found.stamp_ns is None or abs(found.stamp_ns - MIDDLE_NS) < 1e15
