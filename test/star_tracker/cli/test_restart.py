"""What `calibrate` and `track` save serves the next start from its first frame."""

from dataclasses import replace

import numpy as np
import pytest

from helpers import run_json
from odd_spots import comet, glimpse, misses_px
from star_tracker import Frame, Tracker, calibrate, load_camera, save_camera
from star_tracker.cli import main
from worn_camera import BLEMISHES_PX, worn, write_frames

TRUE = glimpse(comet, 0)[0].camera
STALE = replace(TRUE, fx=0.997 * TRUE.fx, fy=0.997 * TRUE.fy)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return write_frames(tmp_path_factory.mktemp("restart"), range(9))


@pytest.fixture(scope="module")
def calibrated(folder):
    assert (
        main(["calibrate", str(folder / "sky"), "--fov", "19", "-o", str(folder / "c.yaml")]) == 0
    )
    return folder / "c.yaml"


@pytest.fixture(scope="module")
def tracked(folder):
    save_camera(STALE, path := folder / "t.yaml")
    path.write_text(path.read_text() + "serial: 42  # on the lid\n")
    options = "--camera", path, "--period", 600, "--save-calibration", path
    assert main(["track", str(folder / "sky"), *map(str, options)]) == 0
    return path


def first_frames(camera):
    """Each by a new tracker: the bright stars' median miss, and the blemishes taken for stars."""
    misses, blemishes, changes = [], 0, 0
    for frame, truth in (glimpse(comet, number, worn) for number in range(50, 53)):
        report = Tracker().process(replace(frame, camera=camera))
        misses.append(misses_px(report.centroids, truth)[0])
        apart_px = np.linalg.norm(report.centroids.positions_px - BLEMISHES_PX[:, None], axis=2)
        blemishes += np.count_nonzero(apart_px.min(axis=1) < 1)
        changes += report.attitude.calibration_change is not None
    return np.median(np.hypot(*np.concatenate(misses).T)), blemishes, changes


@pytest.mark.parametrize("saved", ["calibrated", "tracked"])
def test_the_first_frame_has_the_lens_the_spot_and_the_defects(saved, request):
    camera = load_camera(request.getfixturevalue(saved))
    (cold_px, *cold), (warm_px, *warm) = first_frames(STALE), first_frames(camera)
    assert warm_px < min(cold_px / 2.5, 0.04)
    assert (cold, warm) == ([3 * len(BLEMISHES_PX), 3], [0, 0])
    corner_px = np.array([[20.0, 20.0]])
    lens = camera.learned.lens
    ray = lens.camera.unproject(lens.straighten(corner_px))
    assert np.linalg.norm(TRUE.project(ray) - corner_px) < 0.15


def test_track_keeps_what_the_file_had(tracked):
    assert "serial: 42  # on the lid\n" in tracked.read_text()
    assert f"{STALE.fx!r}" in tracked.read_text().partition("original:")[2]


@pytest.mark.parametrize("command", ["solve", "track"])
def test_the_commands_start_as_the_library_does(command, calibrated, tmp_path, capsys):
    sky = write_frames(tmp_path, [50]) / "sky"
    capsys.readouterr()
    _, (record,), _ = run_json(capsys, command, sky, "--camera", calibrated)
    pixels, camera = np.load(record["file"]), load_camera(calibrated)
    warm, cold = (Tracker().solve(Frame(pixels, each)) for each in (camera, replace(camera)))
    assert record["detections"] == len(warm.centroids) < len(cold.centroids)
    assert record["quaternion_xyzw"] == pytest.approx(warm.attitude.quaternion_xyzw, abs=1e-9)


def test_the_library_calibrates_from_frames_that_come_only_once(calibrated):
    camera = calibrate((glimpse(comet, n, worn)[0].pixels for n in range(9)), fov_deg=19).camera
    assert camera.fx == pytest.approx(load_camera(calibrated).fx, abs=0.01)
    assert camera.learned.spot.star_count == load_camera(calibrated).learned.spot.star_count


def test_a_tracker_given_another_camera_drops_what_the_first_had_learned(calibrated):
    frame, tracker = glimpse(comet, 50)[0], Tracker()
    tracker.process(replace(frame, camera=load_camera(calibrated)))
    assert tracker.spot
    tracker.process(frame)
    assert not tracker.spot


def test_track_says_why_it_cannot_save(folder, tmp_path, capsys):
    sky, target = folder / "sky", tmp_path / "a.yaml"
    for arguments, cause in (
        ((sky, "--save-calibration", tmp_path / "no" / "a.yaml"), "folder does not exist"),
        ((sky, sky, "--save-calibration", target), "calibrate each camera alone"),
        ((sky, "--save-calibration", sky / "00.npy"), "00.npy"),
    ):
        status, records, errors = run_json(capsys, "track", *arguments)
        assert (status, records) == (2, [])
        assert cause in errors
    np.save(tmp_path / "black.npy", np.zeros((64, 64)))
    status, _, errors = run_json(capsys, "track", tmp_path, "--save-calibration", target)
    assert (status, target.exists()) == (1, False)
    assert "no frame was solved" in errors


def test_one_picture_states_the_error_of_a_stored_spot_s_centre(calibrated):
    frame, spot = glimpse(comet, 50)[0], load_camera(calibrated).learned.spot
    sure, unsure = (
        Tracker(spot=replace(spot, centre_sigma_px=sigma_px)).solve(frame).attitude.covariance_rad2
        for sigma_px in (0.0, 0.2)
    )
    assert (unsure - sure).diagonal() == pytest.approx([1e-8, 1e-8, 0], rel=0.01, abs=1e-12)
