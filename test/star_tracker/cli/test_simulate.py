"""`simulate`: its frames, and the truth that it writes beside them."""

import json

import numpy as np
import pytest
from PIL import Image
from scipy.spatial.transform import Rotation

from helpers import run_json
from star_tracker import simulate
from star_tracker.cli import main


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


def test_the_truth_holds_the_pointing_and_the_rate_asked_for(tmp_path):
    options = "--scene array --frames 2 --pointing 350 -20 0 --rate 0 0.5 0"
    assert main(["simulate", "--output", str(tmp_path), *options.split()]) == 0
    first, second = map(json.loads, (tmp_path / "truth.jsonl").read_text().splitlines())
    assert (first["boresight_ra_deg"], first["boresight_dec_deg"]) == pytest.approx((350, -20))
    assert np.degrees(second["rate_rad_s"]) == pytest.approx((0, 0.5, 0), abs=1e-9)
    # With north up, a turn about y swings the boresight to the right, which is west.
    west_deg = 0.5 / np.cos(np.radians(20))
    assert second["boresight_ra_deg"] == pytest.approx(350 - west_deg, abs=1e-3)
    assert main(["simulate", "--output", str(tmp_path), "--frames", "1"]) == 2  # not empty


def test_three_detectors_are_stored_in_the_right_order(tmp_path):
    options = "--scene wide --frames 1 --sensor rgb --pointing 68.98 16.51 0"  # Aldebaran
    assert main(["simulate", "--output", str(tmp_path), *options.split()]) == 0
    star = np.asarray(Image.open(tmp_path / "frame00000.png"))[253:259, 509:515]
    red, green, blue = star.sum(axis=(0, 1))
    assert red > green > blue


def test_a_hard_scene_is_flown_at_its_speed_here_and_in_the_library(tmp_path):
    assert main(["simulate", "--output", str(tmp_path), "--scene", "glare", "--frames", "1"]) == 0
    truth = json.loads((tmp_path / "truth.jsonl").read_text())
    assert np.degrees(truth["rate_rad_s"]) == pytest.approx((-1.6035, 2.4054, 0.8019))
    pixels = np.array(Image.open(tmp_path / "frame00000.png"))
    assert 4 * np.median(pixels) > 6100 + 6e9 / (1174**2 + 1024**2)  # the furthest corner's glare
    assert np.array_equal(next(simulate("glare")).frame.pixels, pixels)
