"""`star-tracker calibrate`: the standard ROS calibration, from frames of the sky."""

import argparse
import sys
from pathlib import Path

import numpy as np

from star_tracker.calibration.from_frames import calibrate_camera
from star_tracker.calibration.lens import LensFit, centroids_of, rms_px
from star_tracker.calibration.lens_field import coverage_warning
from star_tracker.calibration.lens_plot import plot_residuals
from star_tracker.cli import options as shared
from star_tracker.cli.calibrate_frames import FrameStore
from star_tracker.cli.guarding import check_outputs
from star_tracker.errors import InputError
from star_tracker.extraction.defect_map import DefectMap
from star_tracker.io.calibration import save_like
from star_tracker.model.learned import learned_of
from star_tracker.model.results import Centroids, NoResult
from star_tracker.settings import Settings
from star_tracker.tracker import Tracker

_COEFFICIENTS = {"plumb_bob": "k1, k2, p1, p2, k3", "equidistant": "k1, k2, k3, k4"}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    shared.add_images(parser, "image files, folders of them, or sequences such as videos")
    parser.add_argument("--output", "-o", required=True, type=Path, metavar="YAML")
    parser.add_argument("--plot", type=Path, metavar="PNG", help="residuals (default: beside YAML)")
    shared.add_camera(parser, sequence=False)
    parser.add_argument(
        "--exposure",
        type=shared.number(0, 3600),
        default=0.0,
        metavar="S",
        help="for the brightness scale",
    )
    shared.add_settings(parser)


def run(options: argparse.Namespace) -> int:
    paths, stamp_ns = shared.images(options)
    settings, camera = Settings(**shared.chosen_settings(options)), shared.camera_options(options)
    plot = options.plot or options.output.with_suffix(".residuals.png")
    check_outputs([options.output, plot], paths, options)

    tracker, status = Tracker(settings), 0
    frames: dict[str, Centroids] = {}
    with FrameStore(camera, stamp_ns) as store:
        for name, frame in store.read_all(paths):
            try:
                if isinstance(frame, InputError):
                    raise frame
                if frames and frame.camera.size != next(iter(frames.values())).camera.size:
                    raise InputError(f"{name}: its size is not that of the first image")
                frames[name] = centroids_of(frame, tracker)
            except InputError as error:
                shared.warn(str(error))
                status = 2
        names = list(frames)
        result = calibrate_camera(list(frames.values()), lambda n: store.read(names[n]), settings)
    if isinstance(result, NoResult):
        print(f"star-tracker: {result.reason}", file=sys.stderr)
        return status or 1

    save_like(result.camera, options.output, camera.camera_file)
    for number, path in enumerate(frames):
        stars = result.matches.get(number)
        print(f"{len(stars.star_ids) if stars else 'no':>5} stars  {path}")
    _describe(result)
    plot_residuals(result, plot)
    print(f"Wrote {options.output} and {plot}")
    if warning := coverage_warning(result.covered_share):
        print(f"star-tracker: {warning}", file=sys.stderr)
    return status


def _describe(result: LensFit) -> None:
    lens, sigmas = result.camera, np.sqrt(result.covariance.diagonal())
    print(f"Fitted: {', '.join(result.terms)}. The stars support no other term.")
    print(f"Focal length {lens.fx:.2f}, {lens.fy:.2f} px; field of view {lens.fov_deg:.3f}°")
    print(f"Principal point {lens.cx:.2f}, {lens.cy:.2f} px")
    distortion = ", ".join(f"{value:.4g}" for value in lens.distortion)
    print(f"Distortion {_COEFFICIENTS[lens.model]}: {distortion} ({lens.model})")
    print(
        f"σ, with every term unknown: focal length {sigmas[0]:.3g} px; "
        f"principal point {sigmas[2]:.3g}, {sigmas[3]:.3g} px; k1 {sigmas[4]:.2g}"
    )
    if response := lens.response:
        corner = np.exp(response.coefficients[11])
        print(f"Colour response fitted; the corners get {corner:.0%} of the centre's light")
    _, spot, defects = learned_of(lens)
    print(f"Spot: learned from {spot.star_count} stars" if spot else "Spot: a Gaussian")
    print(f"Defects: {DefectMap(lens.size, defects).known_count if defects is not None else 0}")
    before, after = rms_px(result.before_px), rms_px(result.after_px)
    print(f"Residuals, RMS: {before:.3f} px before, {after:.3f} px after")
    print(f"The stars cover {result.covered_share:.0%} of the field")
