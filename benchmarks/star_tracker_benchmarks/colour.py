"""Colour: what a mosaic does to positions, how well ratios are measured, and real photographs."""

from dataclasses import replace

import numpy as np
from scipy.spatial import cKDTree

from star_tracker.catalogue.stars import Catalogue
from star_tracker.extraction.extractor import Extractor
from star_tracker.io.listing import list_images
from star_tracker.io.sequence import CameraOptions, read_frame
from star_tracker.maths.geometry import Array
from star_tracker.settings import Settings
from star_tracker.simulation.scenes import SCENES, Scene, channel_gains, pinhole
from star_tracker.tracker import Tracker
from star_tracker_benchmarks.attitude import still_frames
from star_tracker_benchmarks.harness import Plan, Table

_WELL_EXPOSED_SNR = 50
_SMALL = pinhole(1296, 972, 3636.0)  # the same field on a quarter of the pixels renders faster


def _measure(plan: Plan, scene: Scene, method: str) -> tuple[Array, ...]:
    """Of each lone star: position error and its weight, B−V, place, ratio error and σ, SNR."""
    catalogue, rows = Catalogue.hipparcos(), []
    for frame, truth in still_frames(plan, "colour", scene, 100):
        found = Extractor(Settings(colour_method=method)).extract(frame)
        assert found.colours is not None and found.colour_covariances is not None
        distances, nearest = cKDTree(truth.star_positions_px).query(found.positions_px, k=2)
        lone = (distances[:, 0] < 2) & (distances[:, 1] > 15)
        stars = nearest[lone, 0]
        b_v = catalogue.b_v[catalogue.indices(truth.star_ids[stars])]
        variances = found.covariances_px2[lone].diagonal(axis1=1, axis2=2)
        places = truth.star_positions_px[stars]
        misses = found.colours[lone] - channel_gains(b_v)[:, ::2]
        sigmas = np.sqrt(found.colour_covariances[lone].diagonal(axis1=1, axis2=2))
        errors, weights = found.positions_px[lone] - places, 1 / (variances + 0.02**2)
        rows.append((errors, weights, b_v, places, misses, sigmas, truth.star_snrs[stars]))
    return tuple(np.concatenate(column) for column in zip(*rows, strict=True))


def ratios(plan: Plan) -> Table:
    table = Table(
        "Colour",
        "100 frames of `colour` a row, with four times the light so that many stars are well "
        f"exposed (SNR over {_WELL_EXPOSED_SNR}). Bias is the largest mean position error over "
        "blue and red stars on each of the mosaic's four pixels. McVittie's laboratory ratios had "
        "σ 0.07 from a mosaic and 0.01–0.02 from three detectors.",
        "Sensor | Method | Bias, px | Red/green error | Blue/green error | × stated",
    )
    cases = [("RGGB", method) for method in ("gaussian", "moffat", "lorentzian", "arithmetic")]
    for sensor, method in [*cases, ("rgb", "gaussian")]:
        scene = replace(SCENES["colour"], sensor=sensor, zero_magnitude_e_s=2.4e6, camera=_SMALL)
        errors, weights, b_v, places, misses, sigmas, snrs = _measure(plan, scene, method)
        groups = (np.round(places) % 2) @ (1, 2) + 4 * (b_v > 0.6)
        bias_px = max(
            np.abs(np.average(errors[groups == n], axis=0, weights=weights[groups == n])).max()
            for n in np.unique(groups)
        )
        clear = (snrs > _WELL_EXPOSED_SNR) & np.isfinite(misses[:, 0])
        honesty = np.median(np.abs(misses / sigmas)[clear]) / 0.6745
        table.add(sensor, method, bias_px, *np.sqrt((misses[clear] ** 2).mean(axis=0)), honesty)
    return table


def real_colours(plan: Plan) -> Table | None:
    if not plan.sequences:
        return None
    table = Table(
        "Real colours",
        "Blue/red of unsaturated stars in colour JPEG photographs, against Hipparcos B−V. Redder "
        "stars have a larger B−V, so the correlation should be negative.",
        "Sequence | Stars measured | Correlation of ln(blue/red)",
    )
    catalogue = Catalogue.hipparcos()
    for folder, fov_deg in plan.sequences:
        pairs = [np.zeros((0, 2))]
        for path in list_images(folder):
            report = Tracker().solve(read_frame(path, CameraOptions(fov_deg=fov_deg)))
            if (attitude := report.attitude) and report.centroids.colours is not None:
                red, blue = report.centroids.colours[attitude.centroid_indices].T
                b_v = catalogue.b_v[catalogue.indices(attitude.star_ids)]
                good = (red > 0) & (blue > 0)
                pairs.append(np.column_stack([np.log(blue[good] / red[good]), b_v[good]]))
        stars = np.concatenate(pairs)
        table.add(
            folder.name, len(stars), np.ravel(np.corrcoef(stars.T))[1] if len(stars) > 2 else np.nan
        )
    return table
