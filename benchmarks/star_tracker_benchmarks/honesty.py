"""Whether the stated errors hold on real sky, where there is no truth to compare with.

Two sets of a frame's stars must give the same attitude, and a fixed camera must turn as the Earth.
"""

import json
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import chain, zip_longest
from pathlib import Path

import numpy as np
from scipy.spatial.transform import Rotation

from star_tracker.identification.identifier import Identifier
from star_tracker.io.images import read_image
from star_tracker.io.sequence import CameraOptions, read_folder
from star_tracker.maths.geometry import ARCSEC_RAD
from star_tracker.model.camera import Camera
from star_tracker.model.frame import Frame
from star_tracker.model.guide import Guide, IdentifiedStars
from star_tracker.model.results import Attitude, Centroids
from star_tracker.rate.gyro import StellarGyro
from star_tracker.settings import Settings
from star_tracker.simulation.scoring import attitude_error_rad, chi2, error_ratio
from star_tracker.tracker import Report, Tracker
from star_tracker_benchmarks.harness import Plan, Table

_EARTH_RATE_RAD_S = 15.041 * ARCSEC_RAD
_POLE_DRIFT_RAD_A = 20.04 * ARCSEC_RAD  # precession takes the pole towards ICRS's x
_J2000_S, _YEAR_S = 946_728_000, 31_557_600
_FAR_SIGMAS = 5  # an honest covariance leaves 1 in 65,000 further out
_SPLITS = "left, right", "bright, faint"
_LENSES = "field of view", "calibrated"


def on_real_sky(plan: Plan) -> Table | None:
    if not (plan.frames or plan.sequences):
        return None
    table = Table(
        "Stated errors on real sky",
        "A frame's identified stars are split in two, and each half is solved alone, lost in "
        "space. The two attitudes' difference is weighed by the sum of their covariances. A half "
        "is given only the field of view, or else the lens that the whole frame showed, as its "
        "calibration. A fixed camera's rates are compared with the Earth's, "
        "15.041″/s about the pole of date, and those of its left stars with those of its right. "
        "Pairs counts those of which both halves solved.",
        f"Test | Frames | Pairs or rates | × stated | Over {_FAR_SIGMAS}σ",
    )
    sequences = {folder.name: list(_sequence(folder, fov)) for folder, fov in plan.sequences}
    in_sequences = ((name, frame) for name, frames in sequences.items() for frame in frames)
    chi2s: dict[tuple[str, str], list[float]] = defaultdict(list)
    for source, frame in chain(_listed(plan.frames), in_sequences):
        report = Tracker().solve(frame)
        if report.attitude:
            for test, value in compare_halves(report.centroids, report.attitude):
                chi2s[test, "all"].append(value)
                chi2s["all four splits", source].append(value)
    for name, frames in sequences.items():
        tracker, reports, guides = Tracker(), [], []
        for frame in frames:
            guides.append(tracker._identifier.guide)
            reports.append(tracker.process(frame))
        for test, values in (
            ("the Earth's rate", list(compare_with_earth(reports))),
            ("rates, left and right", list(compare_half_rates(reports, guides))),
        ):
            chi2s[test, name] += values
            chi2s[test, "all"] += values
    for (test, source), values in sorted(chi2s.items()):
        far = sum(value > _FAR_SIGMAS**2 for value in values)
        table.add(test, source, len(values), error_ratio(values), far)
    return table


def compare_halves(centroids: Centroids, whole: Attitude) -> Iterator[tuple[str, float]]:
    """The name and χ² of each split of which both halves solve."""
    identifier, stars = Identifier(Settings()), whole.centroid_indices
    keys = centroids.positions_px[stars, 0], -centroids.fluxes[stars]
    cameras = centroids.camera, replace(whole.camera, focal_tolerance=0.0)
    for split, key in zip(_SPLITS, keys, strict=True):
        halves = [centroids.only(np.sort(half)) for half in np.array_split(stars[key.argsort()], 2)]
        for lens, camera in zip(_LENSES, cameras, strict=True):
            one, other = (identifier.identify(replace(half, camera=camera)) for half in halves)
            if one and other:
                yield f"{split}; {lens}", _chi2_between(one, other)


def compare_half_rates(
    reports: list[Report], guides: Sequence[Guide | None] = ()
) -> Iterator[float]:
    """The χ² between the rates that the left and the right stars give. The tripod may move.

    `guides` are those that the frames were measured with. They hold the earlier frame's stars as
    the latest spot places them.
    """
    gyros = StellarGyro(), StellarGyro()
    for report, given in zip_longest(reports, guides):
        if not (attitude := report.attitude):
            continue
        stars = report.centroids.only(attitude.centroid_indices).through(attitude.camera)
        guide = Guide(stars.stamp_ns, stars.camera, stars.camera, lens=attitude.lens)
        rates, middle_px = [], stars.camera.centre_px[0]
        for gyro, is_left in zip(gyros, (True, False), strict=True):
            if given and (earlier := given.stars):
                half = (earlier.positions_px[:, 0] < middle_px) == is_left
                earlier = IdentifiedStars(
                    earlier.positions_px[half], earlier.covariances_px2[half], earlier.fluxes[half],
                    earlier.spot_width_px, earlier.smear,
                )  # fmt: skip
                guide = replace(guide, stamp_ns=given.stamp_ns, stars=earlier)
            later = stars.only((stars.positions_px[:, 0] < middle_px) == is_left)
            rates.append(gyro.estimate(later, None, guide)[0])
        one, other = rates
        if one and other:
            covariance = one.covariance_rad2_s2 + other.covariance_rad2_s2
            yield chi2(one.rate_rad_s - other.rate_rad_s, covariance)


def compare_with_earth(reports: list[Report]) -> Iterator[float]:
    """The χ² of each rate of a fixed camera."""
    for report in reports:
        if report.rate and report.attitude:
            years = (report.rate.stamp_ns / 1e9 - _J2000_S) / _YEAR_S
            pole = np.array([_POLE_DRIFT_RAD_A * years, 0, 1])
            true_rad_s = _EARTH_RATE_RAD_S * pole @ report.attitude.icrs_from_camera
            yield chi2(report.rate.rate_rad_s - true_rad_s, report.rate.covariance_rad2_s2)


def _chi2_between(one: Attitude, other: Attitude) -> float:
    error = attitude_error_rad(one, Rotation.from_matrix(other.icrs_from_camera))
    return chi2(error, one.covariance_rad2 + other.covariance_rad2)


def _listed(folder: Path | None) -> Iterator[tuple[str, Frame]]:
    """The sky frames of a manifest, each with the name of its camera's folder."""
    if not folder:
        return
    for entry in json.loads((folder / "manifest.json").read_text()):
        if entry["expect"] == "solve":
            pixels = read_image(folder / entry["file"])
            camera = Camera.from_fov(pixels.shape[1], pixels.shape[0], entry["fov_deg"])
            yield Path(entry["file"]).parent.name, Frame(pixels, camera, timed=False)


def _sequence(folder: Path, fov_deg: float) -> Iterator[Frame]:
    for _, frame in read_folder(folder, CameraOptions(fov_deg=fov_deg), 0.0)[1]:
        if isinstance(frame, Frame):
            yield frame
