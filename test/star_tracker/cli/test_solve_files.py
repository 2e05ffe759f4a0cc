"""`solve` on files, good and bad."""

import os
import struct
import subprocess
import sys
import zlib

import cv2
import numpy as np
import pytest
from astropy.io import fits
from astropy.wcs import WCS
from PIL import Image

from helpers import astropy_sky, render, run_json
from star_tracker import read_image, save_camera
from star_tracker.cli import main

FRAME = render()[0]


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
    assert read_image(tmp_path / "plot.png").shape == (1228, 1430, 3)  # 11 inches wide


def test_a_console_that_knows_only_ascii(tmp_path):
    np.save(tmp_path / "sky.npy", render()[0].pixels)
    command = [sys.executable, "-m", "star_tracker", "solve", tmp_path / "sky.npy", "--fov", "18"]
    output = subprocess.check_output(command, env=os.environ | {"PYTHONIOENCODING": "ascii"})
    assert b"sky.npy" in output


def test_an_input_is_never_overwritten(tmp_path, capsys):
    cv2.imwrite(str(path := tmp_path / "sky.png"), FRAME.pixels)
    before = path.read_bytes()
    status, _, errors = run_json(capsys, "solve", path, "--fov", 18, "--plot", path)
    assert (status, "refusing to overwrite" in errors, path.read_bytes()) == (2, True, before)
