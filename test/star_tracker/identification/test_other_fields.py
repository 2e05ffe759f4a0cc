"""A field of view, or a calibration's, that is plainly wrong."""

from dataclasses import replace

import numpy as np
import pytest
from PIL import Image

from helpers import astropy_sky, run_json
from star_tracker import Camera, Settings
from star_tracker.cli import main
from star_tracker.identification.identifier import Identifier
from star_tracker.simulation.fields import simulate_centroids
from star_tracker.simulation.motion import pointing
from star_tracker.simulation.scenes import pinhole
from star_tracker.simulation.scoring import attitude_error_rad, chi2

TRUE, TRUTH = pinhole(640, 480, 1500.0), pointing(83, -2)


def centroids_with(camera, second=1, **options):
    centroids = simulate_centroids(TRUE, TRUTH, np.random.default_rng(second), **options)
    return replace(centroids, camera=camera, stamp_ns=second * 10**9)


def test_the_command_says_what_the_field_is(tmp_path, capsys):
    pixels, _ = astropy_sky((384, 512), 83.0, -2.0, 20.0, 18.0, faintest=4.2)
    Image.fromarray(pixels.clip(0, 65535).astype(np.uint16)).save(path := tmp_path / "sky.png")
    status, (record,), _ = run_json(capsys, "solve", path, "--fov", 9)
    assert status == 0
    assert (record["ra_deg"], record["dec_deg"]) == pytest.approx((83, -2), abs=0.01)
    assert (record["fov_deg"], record["refuted_fov_deg"]) == pytest.approx((18, 9), abs=0.02)
    main(["solve", str(path), "--fov", "9"])
    assert "the field of view is 18.0°, not the 9.0° given" in capsys.readouterr().out
    assert run_json(capsys, "solve", path, "--fov", 17)[1][0]["refuted_fov_deg"] is None


@pytest.mark.parametrize(
    "given",
    [
        pinhole(640, 480, 750.0),
        Camera.from_fov(640, 480, 60.0),
        Camera(640, 480, 300.0, 300.0, 319.5, 239.5, model="equidistant"),
    ],
)
def test_the_field_that_was_found_is_kept(given):
    identifier = Identifier(Settings())
    for second in (1, 2):
        attitude = identifier.track(centroids_with(given, second), None).attitude
        assert attitude.fov_deg == pytest.approx(TRUE.fov_deg, abs=0.02)
        assert attitude.refuted_fov_deg == given.fov_deg
        assert chi2(attitude_error_rad(attitude, TRUTH), attitude.covariance_rad2) < 4**2
    assert attitude.tracked


def test_a_calibrated_camera_searches_other_fields_only_now_and_then():
    identifier, searched = Identifier(Settings()), []
    for second in range(1, 70):
        starless = centroids_with(TRUE, second, missing_share=1.0, false_stars=8)
        if "nor at any other" in identifier.track(starless, None).attitude.reason:
            searched.append(second)
    assert searched == [1, 4, 16, 64]


def test_a_lens_that_is_swapped_is_found_again():
    identifier, given = Identifier(Settings()), pinhole(640, 480, 900.0)
    first = simulate_centroids(given, pointing(200, 40), np.random.default_rng(0))
    assert identifier.track(first, None).attitude
    later = [centroids_with(given, second, faintest=4.2) for second in range(1, 6)]
    found = [identifier.track(each, None).attitude for each in later]
    assert [bool(each) for each in found] == [False, False, False, True, True]
    assert found[-1].calibration_change.focal_share == pytest.approx(1500 / 900 - 1, abs=0.002)
