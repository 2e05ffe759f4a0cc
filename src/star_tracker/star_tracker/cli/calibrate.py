"""`star-tracker calibrate`: the standard ROS calibration, from frames of the sky."""

import argparse
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
from tqdm import tqdm

from star_tracker.calibration.lens import LensFit, centroids_of, fit_lens, rms_px
from star_tracker.cli import options as shared
from star_tracker.errors import InputError
from star_tracker.io.calibration import save_camera
from star_tracker.io.sequence import read_frame
from star_tracker.model.results import Centroids
from star_tracker.settings import Settings

_ARROW_SHARE = 0.03  # of the plot's width, for a residual of the usual size
_LEAST_RESIDUAL_PX = 1e-3  # a perfect fit must not be magnified without end


def add_arguments(parser: argparse.ArgumentParser) -> None:
    shared.add_images(parser)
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
    for target in (options.output, plot):
        shared.check_output(target, paths)
    frames: dict[str, Centroids] = {}
    for path in tqdm(paths, unit=" frames", leave=False, disable=None):
        try:
            frame = replace(read_frame(path, camera), stamp_ns=stamp_ns)
            if frames and frame.camera != next(iter(frames.values())).camera:
                raise InputError(f"{path}: its size is not that of the first image")
            frames[path] = centroids_of(frame, settings)
        except InputError as error:
            tqdm.write(f"star-tracker: {error}", file=sys.stderr)
    status = 2 if len(frames) < len(set(paths)) else 0
    if not frames or not (result := fit_lens(list(frames.values()), settings)):
        print("star-tracker: no frame matched the sky: check the field of view", file=sys.stderr)
        return status or 1

    save_camera(result.camera, options.output)
    for number, path in enumerate(frames):
        stars = result.matches.get(number)
        print(f"{len(stars.star_ids) if stars else 'no':>5} stars  {path}")
    lens = result.camera
    print(f"Fitted: {', '.join(result.terms)}. The stars support no other term.")
    print(f"Focal length {lens.fx:.2f}, {lens.fy:.2f} px; field of view {lens.fov_deg:.3f}°")
    print(f"Principal point {lens.cx:.2f}, {lens.cy:.2f} px")
    print("Distortion k1, k2, p1, p2, k3:", ", ".join(f"{value:.4g}" for value in lens.distortion))
    if response := lens.response:
        corner = np.exp(response.coefficients[11])
        print(f"Colour response fitted; the corners get {corner:.0%} of the centre's light")
    before, after = rms_px(result.before_px), rms_px(result.after_px)
    print(f"Residuals, RMS: {before:.3f} px before, {after:.3f} px after")
    _plot(result, plot)
    print(f"Wrote {options.output} and {plot}")
    return status


def _plot(result: LensFit, path: Path) -> None:
    from matplotlib.figure import Figure

    camera = result.camera
    positions = np.concatenate([each.centroids.positions_px for each in result.matches.values()])
    zoom = _ARROW_SHARE * camera.width / max(rms_px(result.before_px), _LEAST_RESIDUAL_PX)
    figure = Figure(figsize=(11, 1 + 5 * camera.height / camera.width), layout="constrained")
    panels = {"Perfect pinhole": result.before_px, "Calibrated": result.after_px}
    for axes, (title, residuals) in zip(figure.subplots(1, 2), panels.items(), strict=True):
        axes.quiver(
            *positions.T, *(zoom * residuals).T, angles="xy", scale_units="xy", scale=1, width=0.002
        )
        axes.set(xlim=(0, camera.width), ylim=(camera.height, 0), aspect="equal")
        axes.set_title(f"{title}: {rms_px(residuals):.3f} px RMS (arrows ×{zoom:.0f})")
    figure.savefig(path, dpi=110, format="png")
