"""`solve` and `simulate` on files, good and bad."""

import json
import os
import struct
import subprocess
import sys
import zlib
from dataclasses import replace
from types import SimpleNamespace

import cv2
import numpy as np
import pytest
from astropy.io import fits
from astropy.wcs import WCS
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image
from scipy.spatial.transform import Rotation

from helpers import astropy_sky, render, run_json
from star_tracker import InputError, load_camera, read_image, save_camera
from star_tracker.cli import main
from star_tracker.io.images import list_images, parse_time
from star_tracker.io.ros_messages import decode_image, windowed

FRAME, TRUTH = render()


@pytest.fixture
def camera_file(tmp_path):
    save_camera(FRAME.camera, tmp_path / "camera.yaml")
    return tmp_path / "camera.yaml"


def test_every_format_gives_the_same_answer(tmp_path, camera_file, capsys):
    pixels, deep = FRAME.pixels, FRAME.pixels.astype(np.uint16) * 257
    for name, data in {
        "a.png": pixels, "b.bmp": pixels, "c.pgm": deep, "d.tiff": deep,
        "e.png": np.dstack([deep] * 3), "f.tiff": pixels.astype(np.float32) / 255,
    }.items():  # fmt: skip
        cv2.imwrite(str(tmp_path / name), data)
    Image.fromarray(pixels).convert("RGBA").save(tmp_path / "g é.png")
    Image.fromarray(pixels).convert("P").save(tmp_path / "h.png")
    fits.writeto(tmp_path / "i.fits", deep)
    fits.HDUList([fits.PrimaryHDU(), fits.CompImageHDU(deep)]).writeto(tmp_path / "j.fits")
    np.save(tmp_path / "k.npy", np.asfortranarray(pixels.astype(">f8") * 1e-20))
    status, records, _ = run_json(capsys, "solve", tmp_path, "--camera", camera_file)
    assert (status, len(records)) == (0, 11)
    for record in records:
        np.testing.assert_allclose(
            record["quaternion_xyzw"], records[0]["quaternion_xyzw"], atol=2e-7
        )


def test_a_nan_pixel_does_no_harm(tmp_path, capsys):
    pixels = FRAME.pixels.astype(np.float32)
    pixels[100, 100], pixels[5, 7] = np.nan, np.inf
    fits.writeto(tmp_path / "a.fits", pixels)
    assert run_json(capsys, "solve", tmp_path / "a.fits", "--fov", 18)[0] == 0


@pytest.mark.parametrize("suffix", ["png", "jpg", "tiff", "bmp", "pgm", "fits", "npy"])
def test_a_truncated_file_is_named(tmp_path, suffix):
    path = tmp_path / f"cut.{suffix}"
    writers = {"fits": fits.writeto, "npy": np.save}
    writers.get(suffix, lambda to, data: cv2.imwrite(str(to), data))(path, FRAME.pixels)
    path.write_bytes(path.read_bytes()[:30000])
    with pytest.raises(InputError, match=rf"cut\.{suffix}: .*(truncated|not an image)"):
        read_image(path)


def test_a_batch_goes_on_past_bad_files(tmp_path, camera_file, capsys):
    good = cv2.imencode(".png", FRAME.pixels)[1].tobytes()
    size = b"IHDR" + struct.pack(">II", 20000, 20000) + good[24:29]
    contents = {
        "text.png": b"hello",
        "huge.png": good[:12] + size + struct.pack(">I", zlib.crc32(size)) + good[33:],
        "small.png": cv2.imencode(".png", FRAME.pixels[:100])[1].tobytes(),
        "good.png": good,
    }
    for name, data in contents.items():
        (tmp_path / name).write_bytes(data)
    paths = [tmp_path / name for name in ("missing.png", *contents)]
    status, records, errors = run_json(capsys, "solve", *paths, "--camera", camera_file)
    assert status == 2
    assert [record["solved"] for record in records] == [False] * 4 + [True]
    causes = "No such file", "not an image", "200 MP", "calibration is for 640×480"
    for line, path, cause in zip(errors.splitlines(), paths[:4], causes, strict=True):
        assert str(path) in line
        assert cause in line


def test_nothing_measured_is_status_one(tmp_path, capsys):
    np.save(tmp_path / "dark.npy", np.zeros((50, 50)))
    assert run_json(capsys, "solve", tmp_path / "dark.npy")[0] == 1


@pytest.mark.parametrize("mirrored", [False, True])
def test_the_wcs_agrees_with_the_one_that_placed_the_stars(tmp_path, mirrored):
    image, expected = astropy_sky((480, 640), 300.0, 60.0, 140.0, 25.0, 6.0)
    np.save(tmp_path / "sky.npy", image[:, ::-1] if mirrored else image)
    outputs = ["--wcs", str(tmp_path), "--plot", str(tmp_path / "plot.png")]
    assert main(["solve", str(tmp_path / "sky.npy"), "--fov", "25", *outputs]) == 0
    found = WCS(fits.getheader(tmp_path / "sky.wcs.fits"))
    x, y = np.array([20, 320, 600]), np.array([30, 240, 400])
    places = found.pixel_to_world(639 - x if mirrored else x, y)
    assert places.separation(expected.pixel_to_world(x, y)).arcsec.max() < 10
    assert read_image(tmp_path / "plot.png").shape == (480, 640, 3)


def test_simulated_frames_solve_to_their_truth_only_with_the_date(tmp_path, capsys):
    date = "2028-03-20T12:00:00Z"
    options = ["--frames", "1", "--pointing", "0", "5", "30", "--time", date]
    assert main(["simulate", "--output", str(tmp_path), *options]) == 0
    truth = json.loads((tmp_path / "truth.jsonl").read_text())
    capsys.readouterr()
    errors_arcsec = []
    for extra in (["--time", date], []):
        _, [record], _ = run_json(
            capsys, "solve", tmp_path, "--camera", tmp_path / "camera.yaml", *extra
        )
        found, true = Rotation.from_quat([record["quaternion_xyzw"], truth["quaternion_xyzw"]])
        errors_arcsec.append(np.degrees(np.hypot(*(true.inv() * found).as_rotvec()[:2])) * 3600)
    assert errors_arcsec[0] < 2
    assert errors_arcsec[1] == pytest.approx(20.5, abs=2)


def test_a_calibration_survives_windows(camera_file):
    camera_file.write_bytes(camera_file.read_text().replace("\n", "\r\n").encode("utf-16"))
    assert load_camera(camera_file) == FRAME.camera


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("camera_matrix", "other", "no camera_matrix"),
        ("plumb_bob", "barrel", "unknown distortion model"),
        ("2000.0", ".nan", "not finite"),
        ("2000.0", "far", "not a number"),
        ("2000.0", "0", "not calibrated"),
        ("rows: 3", "rows: [", "not valid YAML"),
    ],
)
def test_a_malformed_calibration_is_named(camera_file, old, new, cause):
    camera_file.write_text(camera_file.read_text().replace(old, new))
    with pytest.raises(InputError, match=rf"camera\.yaml: .*{cause}"):
        load_camera(camera_file)


def test_binning_and_window_by_hand():
    camera = windowed(replace(FRAME.camera, cx=104.5, cy=20.5), (100, 20, 400, 300), (2, 2))
    assert (camera.width, camera.height, camera.fx, camera.cx, camera.cy) == (200, 150, 1000, 2, 0)


@given(st.integers(0, 40), st.booleans())
def test_padded_rows_of_either_byte_order(padding, big):
    pixels = np.arange(641 * 20).reshape(20, 641).astype(">u2" if big else "<u2")
    message = SimpleNamespace(
        header=SimpleNamespace(stamp=SimpleNamespace(sec=1, nanosec=2)),
        width=641, height=20, step=1282 + padding, encoding="mono16", is_bigendian=big,
        data=b"".join(row.tobytes() + b"\xff" * padding for row in pixels),
    )  # fmt: skip
    np.testing.assert_array_equal(decode_image(message).pixels, pixels)
    message.data = message.data[:-1]
    with pytest.raises(InputError, match="too short"):
        decode_image(message)


@given(st.datetimes().filter(lambda moment: 1971 < moment.year < 2200))
def test_times_agree_with_numpy(moment):
    expected = int(np.datetime64(moment, "ns").astype(np.int64))
    assert abs(parse_time(moment.isoformat() + "Z") - expected) <= 1000
    assert abs(parse_time(moment.isoformat() + "+01:00") - expected + 3600 * 10**9) <= 1000


def test_natural_order(tmp_path):
    for name in ("f10.PNG", "f2.png", "f1.png", "notes.txt", "._f1.png"):
        (tmp_path / name).touch()
    assert [path.name for path in list_images(tmp_path)] == ["f1.png", "f2.png", "f10.PNG"]


def test_a_console_that_knows_only_ascii(tmp_path):
    np.save(tmp_path / "sky.npy", render()[0].pixels)
    command = [sys.executable, "-m", "star_tracker", "solve", tmp_path / "sky.npy", "--fov", "18"]
    output = subprocess.check_output(command, env=os.environ | {"PYTHONIOENCODING": "ascii"})
    assert b"sky.npy" in output
