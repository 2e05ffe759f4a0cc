"""Sequences in one file: their pixels, their times, and what becomes of cut and damaged ones."""

import gzip
import struct
import tracemalloc
from fractions import Fraction

import av
import cv2
import numpy as np
import pytest
import tifffile
from astropy.io import fits
from hypothesis import given
from hypothesis import strategies as st

from recordings import (
    START_NS,
    flight,
    noise,
    rate_sigmas,
    read_movie,
    ser_bytes,
    sky_pictures,
    tracked,
    write_video,
)
from star_tracker.cli import main
from star_tracker.errors import InputError
from star_tracker.io.calibration import load_camera
from star_tracker.io.movies.opening import open_movie
from star_tracker.io.sequence import CameraOptions, read_recording

DATE = "2026-03-20T21:30:00"


def write_pages(path, pictures, **options):
    with tifffile.TiffWriter(path) as file:
        for picture in pictures:
            file.write(picture, metadata=None, **options)


def write_extensions(path, pictures):
    fits.HDUList([fits.PrimaryHDU(), *map(fits.ImageHDU, pictures)]).writeto(path)


def write_cube(path, pictures, **cards):
    fits.PrimaryHDU(np.array(pictures), fits.Header(cards)).writeto(path)


WRITERS = {
    "a.avi": write_video,
    "a.mkv": write_video,
    "a.ser": lambda path, pictures: path.write_bytes(ser_bytes(pictures)),
    "cube.fits": write_cube,
    "cube.fits.gz": write_cube,
    "tiled.fits": lambda path, pictures: fits.CompImageHDU(np.array(pictures)).writeto(path),
    "extensions.fits": write_extensions,
    "pages.tif": write_pages,
    "packed.tif": lambda path, pictures: write_pages(path, pictures, compression="zlib"),
    "stack.tif": lambda path, pictures: tifffile.imwrite(path, pictures, photometric="minisblack"),
    "channels.tif": lambda path, pictures: tifffile.imwrite(path, pictures, imagej=True),
    "imagej.tif": lambda path, pictures: tifffile.imwrite(
        path, pictures, imagej=True, truncate=True, metadata={"axes": "TYX"}
    ),
}


@pytest.fixture(scope="module")
def samples(tmp_path_factory):
    """A folder with eight pictures in each kind of file."""
    folder = tmp_path_factory.mktemp("samples")
    for name, write in WRITERS.items():
        write(folder / name, noise(8, "u2"))
    write_video(folder / "a.mp4", noise(8), "libx264", mux={"movflags": "faststart"})
    return folder


def times_s(images, start_ns=0):
    return [(image.stamp_ns - start_ns) / 1e9 for image in images]


@pytest.mark.parametrize("name", WRITERS)
def test_every_kind_gives_its_pixels_back(samples, name):
    images, warnings = read_movie(samples / name)
    assert np.array_equal([image.pixels for image in images], noise(8, "u2"))
    assert not warnings
    assert open_movie(samples / name, print).total == 8


@pytest.mark.parametrize("name", ["sky.avi", "sky.ser", "cube.fits"])
def test_track_gives_rates(tmp_path, capsys, name):
    path, options = tmp_path / name, []
    if name == "sky.avi":  # by another library than the reader's
        video = cv2.VideoWriter(str(path), cv2.VideoWriter_fourcc(*"FFV1"), 5, (320, 240), False)
        for picture in sky_pictures():
            video.write(picture)
        video.release()
    elif name == "sky.ser":
        path.write_bytes(ser_bytes(sky_pictures(), [0, 0.2, 0.4, 0.6]))
    else:
        write_cube(path, sky_pictures())
        options = ["--period", 0.2]
    records, _ = tracked(capsys, path, *options)
    assert [each["file"] for each in records] == [f"{path}#{number}" for number in range(4)]
    assert all(each["solved"] for each in records)
    assert rate_sigmas(records).max() < 5


def test_rates_stay_honest_when_the_encoder_holds_slow_stars_still(tmp_path, capsys):
    rate_deg_s = (0.009, -0.007, 0.0)  # 0.04 px a frame
    pictures = [frame.pixels.astype("u1") for frame, _ in flight(8, rate_deg_s)]
    path = write_video(tmp_path / "sky.mp4", pictures, "libx264", crf="32")
    records = [each for each in tracked(capsys, path)[0] if each["rate_rad_s"]]
    sigmas = rate_sigmas([None, *records], rate_deg_s)
    assert len(sigmas) >= 4
    assert sigmas.max() < 5


@pytest.mark.parametrize(("codec", "is_so"), [("ffv1", False), ("mjpeg", False), ("mpeg4", True)])
def test_only_lossy_prediction_widens_the_errors(tmp_path, codec, is_so):
    images, _ = read_movie(write_video(tmp_path / "a.avi", noise(4), codec))
    assert {image.inter_coded for image in images} == {is_so}


def test_calibrate_spreads_its_frames_through_a_sequence(tmp_path, capsys, monkeypatch):
    monkeypatch.setattr("star_tracker.cli.calibrate_frames.MOST_FRAMES", 2)
    path, output = write_video(tmp_path / "sky.mkv", sky_pictures()), tmp_path / "lens.yaml"
    assert main(["calibrate", str(path), "--fov", "18", "-o", str(output)]) == 0
    lines = capsys.readouterr().out.splitlines()
    assert [line[-9:] for line in lines if "#" in line] == ["sky.mkv#0", "sky.mkv#2"]
    assert load_camera(output).fx == pytest.approx(1000, abs=1)


@pytest.mark.parametrize(
    ("name", "codec"), [("a.avi", "mjpeg"), ("a.mkv", "libx264"), ("a.mp4", "libx264")]
)
def test_a_video_keeps_time_across_a_dropped_frame(tmp_path, name, codec):
    numbers, rate = [0, 1, 2, 4, 5, 6], Fraction(30000, 1001)
    path = write_video(tmp_path / name, noise(6), codec, rate, numbers)
    assert times_s(read_movie(path)[0]) == pytest.approx([n / rate for n in numbers], abs=1e-9)
    _, frames = read_recording(path, CameraOptions(), 10.0, print)  # as for a time-lapse
    assert times_s(frame for _, frame in frames) == [10 * n for n in numbers]


def test_reordered_frames_in_avi_are_timed_in_order(tmp_path):
    pictures = noise(8) + np.arange(8, dtype="u1")[:, None, None] * 15
    images, _ = read_movie(write_video(tmp_path / "a.avi", pictures, "mpeg4", bf="2", qmax="2"))
    assert times_s(images) == pytest.approx(np.arange(8) / 5)
    assert [each.pixels.mean() for each in images] == pytest.approx(pictures.mean((1, 2)), abs=5)


def test_a_varying_rate_is_followed(tmp_path):
    times_ms = [0, 190, 415, 600, 833]
    path = write_video(tmp_path / "a:b.mkv", noise(5), numbers=times_ms, tick_s=Fraction(1, 1000))
    images, _ = read_movie(path)
    assert times_s(images) == pytest.approx(np.divide(times_ms, 1000))
    assert images[1].stamp_resolution_s == 0.001


def test_frames_predicted_from_a_damaged_one_are_refused(tmp_path):
    pictures = noise(8, shape=(64, 64))
    path = write_video(tmp_path / "a.avi", pictures, "mpeg4", g="5", qmin="1", qmax="1",
                       sc_threshold="1000000000")  # fmt: skip
    with av.open(path) as video:
        third = bytes(list(video.demux())[2])
    path.write_bytes(path.read_bytes().replace(third, third[:40].ljust(len(third), b"\0")))
    refused = [isinstance(image, InputError) for image in read_movie(path)[0]]
    assert refused == [False] * 2 + [True] * 3 + [False] * 3


@pytest.mark.parametrize("name", [name for name in WRITERS if name != "tiled.fits"] + ["a.mp4"])
def test_a_cut_file_is_read_up_to_the_cut(samples, tmp_path, name):
    data, (whole, _) = (samples / name).read_bytes(), read_movie(samples / name)
    (tmp_path / name).write_bytes(data[: len(data) * (96 if name == "a.mp4" else 70) // 100])
    images, warnings = read_movie(tmp_path / name)
    assert 3 <= len(images) < 8
    for index, image in enumerate(images):
        same = whole[round(image.stamp_ns / 2e8) if image.stamp_ns else index]
        assert np.array_equal(image.pixels, same.pixels)
    assert len(warnings) == 1
    assert f"{name}: cut short" in warnings[0]


def test_a_cut_between_extensions_is_noticed(samples, tmp_path):
    (tmp_path / "a.fits").write_bytes((samples / "extensions.fits").read_bytes()[: 2880 * 10 - 9])
    images, warnings = read_movie(tmp_path / "a.fits")
    assert len(images) == 3
    assert "cut short" in warnings[0]


def test_an_mp4_without_its_index_is_refused_by_name(tmp_path):
    path = write_video(tmp_path / "a.mp4", noise(8), "mpeg4")
    path.write_bytes(path.read_bytes().partition(b"moov")[0][:-10])
    with pytest.raises(InputError, match=r"a\.mp4: cut short before its index"):
        read_movie(path)


def test_a_playlist_is_not_followed(samples, tmp_path):
    (tmp_path / "b.avi").write_bytes((samples / "a.avi").read_bytes())
    (tmp_path / "a.avi").write_text("ffconcat version 1.0\nfile b.avi\n")
    with pytest.raises(InputError, match="not a folder of frames"):
        read_movie(tmp_path / "a.avi")


@given(
    st.integers(1, 4), st.integers(16, 21), st.sampled_from(["u1", "<u2", ">u2"]),
    st.sampled_from([0, 9, 100, 101]), st.integers(0, 1), st.sampled_from([0, -5, 5.75]),
)  # fmt: skip
def test_ser_in_every_form(samples, count, width, dtype, colour, flag, zone_h):
    pictures = noise(count, dtype, (17, width, 3) if colour >= 100 else (17, width))
    offsets_s = [0.123456 * number**2 for number in range(count)]
    (path := samples / "form.ser").write_bytes(
        ser_bytes(pictures, offsets_s, colour, flag, zone_h=zone_h)
    )
    images, warnings = read_movie(path)
    expected = pictures[..., ::-1] if colour == 101 else pictures
    assert np.array_equal([image.pixels for image in images], expected)
    assert times_s(images, START_NS) == pytest.approx(offsets_s)
    assert {image.bayer for image in images} == {"GRBG" if colour == 9 else None}
    assert not warnings


def test_a_ser_file_that_was_never_closed(tmp_path):
    (tmp_path / "a.ser").write_bytes(ser_bytes(noise(4), claimed=0)[:-100])
    images, warnings = read_movie(tmp_path / "a.ser")
    assert [image.stamp_ns for image in images] == [None] * 3
    assert "never closed" in warnings[0]


@pytest.mark.parametrize(
    "cards",
    [{"CTYPE3": "TIME", "CDELT3": 250, "CUNIT3": "ms"}, {"KCT": 0.25}, {"FPS": 4}],
    ids=["axis", "period", "rate"],
)
def test_a_cube_is_timed_by_its_header(tmp_path, cards):
    write_cube(tmp_path / "a.fits", noise(5), **{"DATE-OBS": DATE, "EXPTIME": 0.2}, **cards)
    images, _ = read_movie(tmp_path / "a.fits")
    assert times_s(images, START_NS) == pytest.approx(0.1 + 0.25 * np.arange(5))


@pytest.mark.parametrize("key", ["TIME", "MJD", "DATE-OBS"])
def test_a_cube_is_timed_by_its_table(tmp_path, key):
    offsets_s = np.array([0, 0.5, 1.25, 2, 3.5])
    form, values = {
        "TIME": ("D", 77 + offsets_s),
        "MJD": ("D", 61119 + (21.5 * 3600 + offsets_s) / 86400),
        "DATE-OBS": ("24A", [f"{DATE[:-2]}{each:06.3f}" for each in offsets_s]),
    }[key]
    cube = fits.PrimaryHDU(noise(5), fits.Header({"DATE-OBS": DATE, "EXPTIME": 0.2}))
    table = fits.BinTableHDU.from_columns([fits.Column(key, form, array=values)])
    fits.HDUList([cube, table]).writeto(tmp_path / "a.fits")
    images, _ = read_movie(tmp_path / "a.fits")
    assert times_s(images, START_NS) == pytest.approx(0.1 + offsets_s, abs=1e-5)


def test_extensions_have_their_own_dates_and_errors_are_no_frames(tmp_path):
    units = [
        fits.ImageHDU(picture, fits.Header({"DATE-OBS": f"{DATE}.{number}"}), name)
        for number, picture in enumerate(noise(3))
        for name in ("SCI", "ERR")
    ]
    fits.HDUList([fits.PrimaryHDU(), *units]).writeto(tmp_path / "a.fits")
    assert times_s(read_movie(tmp_path / "a.fits")[0], START_NS) == pytest.approx([0, 0.1, 0.2])


def test_three_planes_are_frames_unless_called_colours(tmp_path):
    write_cube(tmp_path / "a.fits", noise(3), **{"DATE-OBS": DATE, "EXPTIME": 0.2})
    images, warnings = read_movie(tmp_path / "a.fits")
    assert np.array_equal([image.pixels for image in images], noise(3))
    assert [image.stamp_ns for image in images] == [None] * 3  # an exposure is no period
    assert "not as colours" in warnings[0]
    write_cube(tmp_path / "b.fits", noise(3), CTYPE3="RGB")
    with pytest.raises(InputError, match="one picture"):
        read_movie(tmp_path / "b.fits")


@pytest.mark.parametrize("kind", ["imagej", "ome", "dates", "saved"])
def test_pages_are_timed(tmp_path, kind):
    path, expected = tmp_path / "a.tif", [0, 2, 4, 6, 8]
    if kind == "imagej":
        tifffile.imwrite(path, noise(5), imagej=True, metadata={"axes": "TYX", "finterval": 2})
    elif kind == "ome":
        planes = {"DeltaT": [0, 2000, 4000, 6000, 8000], "DeltaTUnit": ["ms"] * 5}
        tifffile.imwrite(path, noise(5), ome=True, metadata={"axes": "TYX", "Plane": planes})
    else:
        with tifffile.TiffWriter(path) as file:
            for picture, second in zip(noise(5), expected, strict=True):
                moment = f"2026:03:20 21:30:0{second * (kind == 'dates')}"
                file.write(picture, datetime=moment, metadata=None)
                file.write(picture[::2, ::2], subfiletype=1, metadata=None, datetime=moment)
    images, _ = read_movie(path)
    if kind == "saved":  # a date that all share times nothing
        assert [image.stamp_ns for image in images] == [None] * 5
    else:
        assert times_s(images, images[0].stamp_ns) == expected


@pytest.mark.parametrize("name", ["a.png", "a.tif", "a.fits"])
def test_one_picture_is_no_sequence(tmp_path, capsys, name):
    path = tmp_path / name
    write_cube(path, noise(1)[0]) if name == "a.fits" else cv2.imwrite(str(path), noise(1)[0])
    assert main(["track", str(path)]) == 2
    assert "give the folder" in capsys.readouterr().err


def peak_bytes(work):
    tracemalloc.start()
    try:
        work()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("name", ["a.avi", "a.ser", "cube.fits.gz", "pages.tif"])
def test_a_long_file_is_never_held_whole(tmp_path, name):
    pictures = np.zeros((40, 256, 256), "u2")
    WRITERS[name](tmp_path / name, pictures)
    counts = []

    def count():
        counts.append(sum(1 for _ in open_movie(tmp_path / name, print).images))

    assert peak_bytes(count) < pictures.nbytes / 3
    assert counts == [40]


@pytest.mark.parametrize("kind", ["ser", "fits", "fits.gz"])
@pytest.mark.parametrize(
    ("sizes", "cause"),
    [((48, 32, 2 * 10**9), "limit is 10,000,000"), ((10**5, 10**5, 5), "200 MP"),
     ((14000, 14000, 5), "claims")],
)  # fmt: skip
def test_a_header_that_claims_too_much_is_refused_in_little_memory(tmp_path, kind, sizes, cause):
    if kind == "ser":
        data = bytearray(ser_bytes(noise(5)))
        data[26:42] = struct.pack("<4i", *sizes[:2], 8, sizes[2])
    else:
        axes = {f"NAXIS{axis}": size for axis, size in enumerate(sizes, 1)}
        header = fits.Header({"SIMPLE": True, "BITPIX": 16, "NAXIS": 3} | axes)
        data = header.tostring().encode() + bytes(5760)
    (path := tmp_path / f"a.{kind}").write_bytes(gzip.compress(data) if "gz" in kind else data)

    def refuse():
        with pytest.raises(InputError, match=cause):
            read_movie(path)

    assert peak_bytes(refuse) < 10**7


@pytest.mark.parametrize("name", ["a.avi", "a.mkv", "a.mp4", "a.ser", "cube.fits", "stack.tif"])
@given(st.lists(st.tuples(st.integers(0, 500), st.integers(0, 255)), max_size=6), st.floats(0, 1.5))
def test_any_damage_gives_frames_or_a_named_refusal(samples, name, changes, kept_share):
    data = bytearray((samples / name).read_bytes())
    for position, value in changes:
        data[position] = value
    (path := samples / f"damaged-{name}").write_bytes(data[: round(len(data) * kept_share)])
    try:
        results = [frame for _, frame in read_recording(path, CameraOptions(), 0, print)[1]]
    except InputError as error:
        results = [error]
    assert results
    for each in results:
        assert path.name in str(each) if isinstance(each, InputError) else each.pixels.size >= 256
