"""FITS files, and the keys that capture programs write."""

import bz2
import contextlib
import gzip
import lzma
import tracemalloc
from datetime import datetime

import numpy as np
import pytest
from astropy.io import fits
from astropy.time import Time
from hypothesis import given, settings
from hypothesis import strategies as st

from star_tracker import InputError, read_image
from star_tracker.io.images import STILL_SUFFIXES, read_all_images, read_header, read_image_file
from star_tracker.io.stills.dates import header_moment
from star_tracker.io.stills.fits_header import bayer_of, number, parse_cards, timing_of

PIXELS = np.random.default_rng(0).integers(0, 65536, (20, 24)).astype(np.uint16)
START_NS = 1_774_042_200_250_000_000  # 2026-03-20 21:30:00.25
MJD = "61119.8958362268519"
seeded = settings(derandomize=True, max_examples=60, deadline=None, database=None)


def by_hand(*cards, data=b"", shape=(20, 24), bits=16):
    axes = [f"NAXIS{axis}= {length}" for axis, length in enumerate(shape[::-1], 1)]
    lines = ["SIMPLE  = T", f"BITPIX  = {bits}", f"NAXIS   = {len(shape)}", *axes, *cards, "END"]
    return "".join(line.ljust(80) for line in lines).ljust(2880).encode("latin-1") + data


def timing(*cards):
    return timing_of(parse_cards(cards))


@pytest.mark.parametrize("name", ["fits", "fit", "fts"])
@pytest.mark.parametrize(("ending", "packer"), [("gz", gzip), ("bz2", bz2), ("xz", lzma)])
def test_every_suffix_is_read_compressed(tmp_path, name, ending, packer):
    fits.writeto(tmp_path / "plain", PIXELS)
    path = tmp_path / f"a.{name}.{ending}"
    path.write_bytes(packer.compress((tmp_path / "plain").read_bytes()))
    assert path.name.endswith(STILL_SUFFIXES)
    np.testing.assert_array_equal(read_image(path), PIXELS)


@pytest.mark.parametrize("kind", ["u1", "i1", "i2", "u2", "i4", "u4", "i8", "u8", "f4", "f8"])
def test_every_type_is_read_as_astropy_wrote_it(tmp_path, kind):
    fits.writeto(tmp_path / "a.fits", pixels := PIXELS.astype(kind))
    np.testing.assert_array_equal(read_image(tmp_path / "a.fits"), pixels)


def test_scaled_and_blank_pixels(tmp_path):
    stored = np.arange(480, dtype=">i2").reshape(20, 24)
    cards = "BZERO   = '1,5'", "BSCALE  = 2.5D-1", "BLANK   = 7"
    (tmp_path / "a.fits").write_bytes(by_hand(*cards, data=stored.tobytes()))
    expected = np.where(stored == 7, np.nan, 1.5 + stored / 4)
    np.testing.assert_array_equal(read_image(tmp_path / "a.fits"), expected)


def test_extensions_colour_and_tiles(tmp_path):
    colour, cube = np.stack([PIXELS, PIXELS // 2, PIXELS // 3]), np.stack([PIXELS] * 4 + [~PIXELS])
    table = fits.BinTableHDU.from_columns([fits.Column("a", "PJ()", array=[[1] * 900, [2]])])
    units = fits.ImageHDU(colour), fits.CompImageHDU(PIXELS), fits.CompImageHDU(cube)
    primary = fits.PrimaryHDU(header=fits.Header({"EXPTIME": 2}))
    fits.HDUList([primary, table, *units]).writeto(tmp_path / "a.fz")
    first, *others = read_all_images(tmp_path / "a.fz")
    np.testing.assert_array_equal(first.pixels, np.moveaxis(colour, 0, -1))
    np.testing.assert_array_equal([image.pixels for image in others], [PIXELS, *cube])
    assert {image.exposure_s for image in others} == {2}


def test_broken_cards_spoil_nothing(tmp_path):
    broken = (
        "CCD-TEMP= nan", "FOCALLEN= 135,0", "OBJECT  = M31", "OBSERVER= 'Ren\xe9", "\0" * 80,
        "no key\tat all", "ENDTIME = 3", "exptime = 0,5", "DATE-OBS= 2026-03-20T21:30:00.25 / UTC",
        "BZERO   =32768.",
    )  # fmt: skip
    data = (PIXELS.astype(int) - 32768).astype(">i2").tobytes()  # and the last block is not filled
    (tmp_path / "a.fits").write_bytes(by_hand(*broken, data=data))
    image = read_image_file(tmp_path / "a.fits")
    np.testing.assert_array_equal(image.pixels, PIXELS)
    assert (image.stamp_ns, image.exposure_s) == (START_NS + 250_000_000, 0.5)
    header = read_header(tmp_path / "a.fits")
    assert (header.width, header.height, header.timing.stamp_ns) == (24, 20, image.stamp_ns)


@pytest.mark.parametrize(
    "cards",
    [
        ["DATE-OBS= '2026-03-20T21:30:00.2500000'", "EXPTIME = 2."],
        ["DATE-OBS= '2026-03-20 21:30:00,25Z'", "EXPOSURE= '2'"],
        ["DATE-OBS= '2026-03-20T23:30:00.25+02:00'", "EXP_TIME= 2"],
        ["DATE-OBS= '2026/03/20'", "UT      = '21:30:00.25'", "EXPTIME = 2000 / [ms] exposure"],
        ["DATE-OBS= '20/03/26'", "TIME-OBS= 21:30:00.25", "EXPTIME = '2000 ms'"],
        ["DATE-OBS= '2026-03-20'", f"MJD-OBS = {MJD}", "XPOSURE = 2 / not 2000 ms"],
        ["DATE-OBS= '2026-03-20T21:30:00'", f"MJD-OBS = {MJD}", "EXPTIME = 4/2"],
        ["DATE-OBS= '2026-03-20T21:30:02.25' / end of exposure", "EXPTIME = 2"],
        ["DATE-BEG= '2026-03-20T21:30:00.25'", "DATE-END= '2026-03-20T21:30:02.25'"],
        ["DATE-AVG= '2026-03-20T21:30:01.25'", "EXPTIME = 0", "EXPOSURE= 2"],
        ["DATE-END= '2026-03-20T21:30:02.25'", "DATE-LOC= '2026-03-20T22:30:00.25'", "ITIME= 2"],
        ["JD      = 2461120.3958362269", "DATE    = '2026-05-01T00:00:00'", "EXPTIME = 2"],
    ],
)
def test_every_way_of_giving_the_time(cards):
    found = timing(*cards)
    assert abs(found.stamp_ns - START_NS - 10**9) < 20_000
    assert (found.exposure_s, found.local_time) == (2, False)
    assert found.stamp_resolution_s <= 0.01


@pytest.mark.parametrize("scale", ["utc", "tai", "tt", "tdb", "tcg", "tcb"])
@pytest.mark.parametrize("date", ["2005-06-01T03:00:00.5", "2016-12-31T23:59:50.5"])
def test_time_scales_agree_with_astropy(scale, date):
    there = getattr(Time(date, precision=6), scale)
    found = timing(f"DATE-OBS= '{there.isot}'", f"TIMESYS = '{scale.upper()}'")
    assert abs(found.stamp_ns - np.datetime64(date, "ns").astype(int)) < 2e6


def test_gps_and_local_times():
    gps = timing("DATE-OBS= '2026-03-20T21:30:18.25'", "TIMESYS = 'GPS'")
    assert (gps.stamp_ns, gps.local_time) == (START_NS, False)
    date = "'2026-03-20T21:30:00.25'"
    for cards in ([f"DATE-LOC= {date}"], [f"DATE-OBS= {date}", "TIMESYS = 'LOCAL'"]):
        assert (timing(*cards).stamp_ns, timing(*cards).local_time) == (START_NS, True)


@pytest.mark.parametrize(
    ("cards", "resolution_s"),
    [
        (["DATE-OBS= '2026-03-20T21:30:00'"], 1),
        (["DATE-OBS= '2026-03-20T21:30:00'", "JD      = 2461120.3958333333"], 1),
        (["DATE-OBS= '2026-03-20T21:30:00'", "DATE-AVG= '2026-03-20T21:30:00.250'"], 1),
        (["DATE-OBS= '2026-03-20T21:30:00.000'"], 0.001),
        (["MJD-OBS = 61119.89583"], 0.864),
        (["MJD-OBS = 61119.5"], 0),
    ],
)
def test_a_time_knows_its_resolution(cards, resolution_s):
    assert timing(*cards, "EXPTIME = 0.5").stamp_resolution_s == pytest.approx(resolution_s)


@pytest.mark.parametrize("height", [20, 21])
@pytest.mark.parametrize("order", ["TOP-DOWN", "BOTTOM-UP"])
@pytest.mark.parametrize(("x", "y"), [(0, 0), (1, 0), (0, 1), (3, 1)])
def test_the_mosaic_follows_the_row_order_and_offsets(height, order, x, y):
    picture = np.tile([["R", "G"], ["G", "B"]], (12, 12))[y : y + height, x:]
    stored = picture[::-1] if order == "BOTTOM-UP" else picture
    cards = "BAYERPAT= 'rggb '", f"ROWORDER= '{order}'", f"XBAYROFF= {x}", f"YBAYROFF= {y}"
    assert bayer_of(parse_cards(cards), height) == "".join(stored[:2, :2].flat)


@pytest.mark.parametrize("pack", [bytes, gzip.compress])
@pytest.mark.parametrize(
    ("shape", "cause"),
    [((14000, 14000), "truncated"), ((10**6, 10**6), "200 MP"), ((10**9, 20, 24), "a sequence")],
)
def test_great_claims_are_refused_in_little_memory(tmp_path, pack, shape, cause):
    (tmp_path / "a.fits").write_bytes(pack(by_hand(shape=shape, bits=-64, data=bytes(5000))))
    tracemalloc.start()
    with pytest.raises(InputError, match=cause):
        read_image(tmp_path / "a.fits")
    _, peak_bytes = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert peak_bytes < 10e6


@seeded
@given(
    st.text(st.characters(min_codepoint=32, max_codepoint=126), max_size=30), st.floats(-1e9, 1e9)
)
def test_cards_are_read_as_astropy_writes_them(words, value):
    written = fits.Card("A", words, "it's / so"), fits.Card("B", value, "1/2")
    cards = parse_cards(card.image for card in written)
    assert cards["A"] == (words.strip(), "it's / so")
    assert number(cards, "B") == pytest.approx(value, rel=1e-12, abs=1e-300)


@seeded
@given(st.datetimes(datetime(1971, 1, 1), datetime(2099, 1, 1)), st.sampled_from("-:/"))
def test_dates_agree_with_numpy(moment, mark):
    found = header_moment(moment.strftime(f"%Y{mark}%m{mark}%d %H:%M:%S.%f"))
    assert found.stamp_ns == np.datetime64(moment, "ns").astype(int)


KEYS = "DATE-OBS", "TIME-OBS", "MJD-OBS", "DATE-END", "EXPTIME", "TIMESYS", "BAYERPAT", "XBAYROFF"
ODD = "TT", "RGGB", "1e999", "1/0", "1e999/1e-999", "0001-01-01T00:00", "2026-02-30", "2026-03-20"


@settings(seeded, max_examples=200)
@given(st.dictionaries(st.sampled_from(KEYS), st.sampled_from(ODD) | st.text("0129:-.,/' TE")))
def test_no_value_of_a_card_raises(values):
    cards = parse_cards(f"{key}= {value}" for key, value in values.items())
    assert 0 <= timing_of(cards).exposure_s < 1e6
    assert bayer_of(cards, 20) in (None, "RGGB", "GRBG")


@seeded
@given(changes=st.dictionaries(st.integers(0, 500), st.sampled_from(b"09-. ='E\0\xff"), max_size=9))
def test_a_damaged_header_gives_pixels_or_a_named_error(tmp_path_factory, changes):
    data = bytearray(by_hand("BZERO   = 32768", data=PIXELS.tobytes()))
    for at, byte in changes.items():
        data[at] = byte
    (path := tmp_path_factory.getbasetemp() / "damaged.fits").write_bytes(data)
    with contextlib.suppress(InputError):
        assert read_image(path).size <= PIXELS.size
