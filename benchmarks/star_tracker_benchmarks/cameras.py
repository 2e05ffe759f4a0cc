"""Camera arrays and calibration."""

from dataclasses import replace

import numpy as np

from star_tracker.calibration.camera_array import CameraArray
from star_tracker.calibration.lens import fit_lens, residuals_px, rms_px
from star_tracker.extraction.extractor import Extractor
from star_tracker.imaging.background import flatten
from star_tracker.imaging.regions import FilteredImage
from star_tracker.io.sequence import CameraOptions, read_frame
from star_tracker.maths.geometry import ARCSEC_RAD, best_rotation
from star_tracker.model.camera import Camera, pixel_grid
from star_tracker.settings import Settings
from star_tracker.simulation.array import unlike_cameras
from star_tracker.simulation.motion import Motion, random_attitude
from star_tracker.simulation.scenes import SCENES
from star_tracker.simulation.scoring import error_ratio
from star_tracker.tracker import Tracker
from star_tracker_benchmarks.attitude import still_frame
from star_tracker_benchmarks.harness import Plan, Score, Table

DISTORTED = Camera(1024, 768, 1150.0, 1150.0, 515.0, 380.0, (-0.25, 0.05))
# name: the files' pattern, and their rough field of view
_REAL_LENSES = {
    "tetra3, 11°": ("tetra3/*.tiff", 11.4),
    "granasat, 27°": ("granasat/[cpstv]*.jpg", 27.0),
    "creusot, 8 mm": ("creusot/8mm_*.png", 28.6),
}


def stacking(plan: Plan) -> Table:
    table = Table(
        "Camera arrays",
        "Zhao's four unlike cameras, misaligned by up to 2° an axis with the alignment not given: "
        "10 arrays, each on 30 random attitudes from a cold start. Noise is measured at the scale "
        "of a spot. With four cameras he had 1.16× the stars and 0.97× the error of one.",
        "Cameras | Method | Stars | × one | RMS, ″ | × one | Median, × one | × stated | Wrong | "
        "Noise × √n",
    )
    rows = [(1, "none"), *((n, "sigma_clip") for n in (2, 3, 4)), (4, "mean"), (4, "median")]
    scores = {row: Score() for row in rows}
    stars: dict[tuple[int, str], list[int]] = {row: [] for row in rows}
    noises: dict[tuple[int, str], list[float]] = {row: [] for row in rows}
    tracker = Tracker()
    for rng in plan.trials("arrays", 10):
        stackers = {row: CameraArray(row[0], Settings(stack_method=row[1])) for row in rows[1:]}
        cameras = unlike_cameras(
            SCENES["array"], Motion.steady(random_attitude(rng)), 4, int(rng.integers(2**30))
        )
        for _ in range(30):
            motion = Motion.steady(random_attitude(rng))
            for camera in cameras:
                camera.motion = motion
            frames = [camera.render(0)[0] for camera in cameras]
            for row in rows:
                frame = (
                    stackers[row].stack(dict(enumerate(frames[: row[0]]))).frame
                    if row in stackers
                    else frames[0]
                )
                assert frame
                attitude = tracker.solve(frame).attitude
                scores[row].add_attitude(attitude, motion.icrs_from_camera(0))
                stars[row].append(len(attitude.star_ids) if attitude else 0)
                noises[row].append(
                    float(np.median(FilteredImage(flatten(frame.pixels), 1.0).noise_tiles))
                )
    one = rows[0]
    medians = {
        row: np.median(np.linalg.norm(score.errors, axis=1)) for row, score in scores.items()
    }
    for row, score in scores.items():
        count, error = np.mean(stars[row]), np.linalg.norm(score.rms)
        table.add(
            *row, count, count / np.mean(stars[one]), error / ARCSEC_RAD,
            error / np.linalg.norm(scores[one].rms), medians[row] / medians[one],
            error_ratio(score.by_stated), score.wrong,
            np.mean(noises[row]) / np.mean(noises[one]) * row[0] ** 0.5,
        )  # fmt: skip
    return table


def calibrate_simulated(
    lens: Camera, rng: np.random.Generator, frames: int = 10
) -> tuple[float, float]:
    """The RMS error of the fitted projection in pixels: as it is, and after the best rotation."""
    scene, extractor = replace(SCENES["wide"], camera=lens), Extractor(Settings())
    rough = Camera.from_fov(lens.width, lens.height, 1.05 * lens.fov_deg)
    centroids = []
    for _ in range(frames):
        frame, _ = still_frame(scene, rng)
        centroids.append(extractor.extract(replace(frame, camera=rough)))
        extractor.reset()
    result = fit_lens(centroids, Settings())
    assert result
    pixels = pixel_grid(lens, 21)
    rays = lens.unproject(pixels)
    turned = rays @ best_rotation(result.camera.unproject(pixels), rays).T
    direct_px, turned_px = (rms_px(result.camera.project(each) - pixels) for each in (rays, turned))
    return direct_px, turned_px


def calibration(plan: Plan) -> Table:
    table = Table(
        "Calibration",
        "RMS in pixels. Simulated: 10 calibrations, each from 10 frames of a 50° lens with "
        "k1 = −0.25 and its centre 5 px off, starting 5% off. Real: each frame in turn is left "
        "out, and measured against a calibration from the others.",
        "Case | Perfect pinhole | Calibrated | Worst, calibrated",
    )
    errors = np.array([calibrate_simulated(DISTORTED, rng) for rng in plan.trials("lenses", 10)])
    for name, column in zip(
        ("projection error", "the same, up to a rotation"), errors.T, strict=True
    ):
        table.add(f"Simulated: {name}", np.nan, np.median(column), column.max())
    for name, (pattern, fov_deg) in _REAL_LENSES.items() if plan.frames else ():
        assert plan.frames
        paths = sorted(plan.frames.glob(pattern))
        frames = [
            Extractor(Settings()).extract(read_frame(path, CameraOptions(fov_deg=fov_deg)))
            for path in paths
        ]
        pairs = []
        for left_out, centroids in enumerate(frames):
            own = fit_lens([centroids], Settings())
            others = fit_lens(frames[:left_out] + frames[left_out + 1 :], Settings())
            assert own and others
            pairs.append(
                (rms_px(own.before_px), rms_px(residuals_px(others.camera, [own.matches[0]])))
            )
        before, after = np.array(pairs).T
        worst = f"{(after / before).max():.2f}× its pinhole"
        table.add(f"Real: {name}", before.mean(), after.mean(), worst)
    return table
