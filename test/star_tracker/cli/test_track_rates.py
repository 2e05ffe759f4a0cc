"""Rates from `track` on a folder of images."""

import csv

import cv2
import numpy as np
import pytest
from astropy.io import fits

from helpers import run_json, simulator
from star_tracker import read_image, save_camera
from star_tracker.simulation.scenes import SCENES

TUMBLE = SCENES["tumble"].camera


def test_track_with_header_times_a_rough_lens_and_a_bad_file(tmp_path, capsys):
    folder, camera = tmp_path / "frames", simulator("tumble", 0, (1, -2, 1))
    folder.mkdir()
    for number, time_s in ((1, 0), (2, 0.2), (9, 0.75), (11, 0.95)):
        header = fits.Header({"DATE-OBS": f"2026-01-01T00:00:{time_s:06.3f}", "EXPTIME": 0.2})
        fits.writeto(folder / f"={number}.fits", camera.render(time_s)[0].pixels, header)
    (folder / "=10.fits").write_text("broken")
    outputs = "--csv", tmp_path / "out.csv", "--plot", tmp_path / "out.png"
    status, records, _ = run_json(capsys, "track", folder, "--fov", 21.5, *outputs)

    assert status == 2
    assert [record["rate_method"] for record in records] == [None, "gyro", "gyro", None, "gyro"]
    assert records[2]["rate_time"] == pytest.approx(1767225600.575, abs=1e-5)
    np.testing.assert_allclose(np.degrees(records[2]["rate_rad_s"]), (1, -2, 1), atol=0.02)
    with open(tmp_path / "out.csv", encoding="utf-8-sig") as file:
        rows = list(csv.DictReader(file))
    assert float(rows[1]["rate_y_rad_s"]) == records[1]["rate_rad_s"][1]
    assert read_image(tmp_path / "out.png").std() > 0


def test_track_without_times_gives_attitudes_only(tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    save_camera(TUMBLE, "camera.yaml")
    for number, (frame, _) in enumerate(simulator("tumble").frames(2)):
        cv2.imwrite(f"=1+{number}.png", frame.pixels)
    status, records, _ = run_json(capsys, "track", ".", "--camera", "camera.yaml", "--csv")
    assert (status, records[1]["solved"], records[1]["rate_rad_s"]) == (0, True, None)
    assert "period" in records[1]["rate_reason"]
    assert "\n'=1+0.png," in (tmp_path / "track.csv").read_text()
