"""`star-tracker coverage`: how much of the sky a camera solves, and how well."""

import argparse
import json
import math
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from scipy.spatial import cKDTree
from tqdm import tqdm

from star_tracker.catalogue.stars import Catalogue
from star_tracker.cli.guarding import check_outputs
from star_tracker.cli.options import number
from star_tracker.errors import InputError
from star_tracker.io.outputs import save_figure
from star_tracker.maths.geometry import ARCSEC_RAD, from_ra_dec, unit
from star_tracker.model.camera import MAX_PINHOLE_FOV_DEG, check_fov
from star_tracker.simulation.coverage import Planner, Survey, even_attitudes, zero_magnitude_e_s
from star_tracker.simulation.scenes import SCENES, Scene, pinhole

FORMAT_VERSION = 1
_STAR_COUNTS = (2, 3, 4, 5, 10, 20)  # the keys of `share_with_stars`
# The presets are in pixels and electrons. These give them a focal length and an f-number.
_PITCHES_UM = {"wide": 5.6, "array": 6.0, "tumble": 18.0, "rolling": 2.2, "colour": 2.2}
_QUANTUM_EFFICIENCY = 0.5  # a round figure for silicon in visible light
_TOP_PERCENTILE = 98  # of a map's colours, or a few fields would take all of the scale


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--scene", choices=SCENES, default="rolling", help="preset camera (default: rolling)")
    add("--rate", type=number(0, 500), default=0.0, metavar="DEG_S", help="slew rate (default: 0)")
    add("--axis", type=number(-1e6, 1e6), nargs=3, default=(0, 1, 0), metavar=("X", "Y", "Z"),
        help="of the slew, in the optical frame (default: 0 1 0)")  # fmt: skip
    add("--fields", type=number(1, 10**6, int), default=1000, metavar="N",
        help="spread over the sky (default: 1000)")  # fmt: skip
    add("--faintest", type=number(-2, 30), default=30.0, metavar="MAG", help="ignore fainter stars")
    add("--seed", type=number(0, kind=int), default=0)
    add("--json", action="store_true", help="print one JSON object")
    add("--plot", type=Path, metavar="PNG", help="draw an all-sky map")

    add = parser.add_argument_group("camera", "Whatever is left out is the preset's.").add_argument
    add("--size", type=number(16, 10**5, int), nargs=2, metavar=("W", "H"), help="in pixels")
    add("--pixel-pitch", type=number(0.1, 100), metavar="UM")
    add("--focal-length", type=number(0.1, 10**4), metavar="MM")
    add("--f-number", type=number(0.5, 100), metavar="N")
    add("--exposure", type=number(1e-6, 3600), metavar="S")
    add("--quantum-efficiency", type=number(0.001, 1), default=_QUANTUM_EFFICIENCY,
        metavar="SHARE", help="mean from 400 to 700 nm (default: 0.5)")  # fmt: skip
    add("--read-noise", type=number(0, 10**5), metavar="E", help="in electrons")
    add("--background", type=number(0, 1e9), metavar="E_S", help="sky and dark current, a pixel")
    add("--spot-sigma", type=number(0.3, 20), metavar="PX", help="FWHM / 2.355")
    add("--gain", type=number(0.001, 10**4), metavar="E", help="electrons a count")
    add("--bits", type=number(8, 16, int), metavar="N")


def run(options: argparse.Namespace) -> int:
    if np.linalg.norm(options.axis) < 1e-9:
        raise InputError("--axis needs a direction, not 0 0 0")
    scene, lens = _camera(options)
    planner = Planner(scene, math.radians(options.rate) * unit(np.array(options.axis, float)))
    check_outputs([options.plot], [], options)
    rng = np.random.default_rng(options.seed)
    attitudes = even_attitudes(options.fields, rng)
    fields = tqdm(range(options.fields), unit="field", leave=False, disable=None)
    survey = planner.survey((attitudes[index] for index in fields), rng)
    record = _describe(planner, survey, lens, options.rate)
    print(json.dumps(record) if options.json else _text(record))
    if options.plot:
        _plot(survey, record, options.plot)
    return 0 if survey.solved.any() else 1


def _camera(options: argparse.Namespace) -> tuple[Scene, dict[str, float]]:
    """The preset with the options applied, and its lens."""
    preset, pitch_um = SCENES[options.scene], _PITCHES_UM[options.scene]
    camera = preset.camera
    focal_mm = camera.fx * pitch_um / 1000
    aperture_mm = math.sqrt(preset.zero_magnitude_e_s / zero_magnitude_e_s(1, _QUANTUM_EFFICIENCY))
    f_number = options.f_number or focal_mm / aperture_mm
    focal_mm, pitch_um = options.focal_length or focal_mm, options.pixel_pitch or pitch_um
    if options.size or options.focal_length or options.pixel_pitch:
        width, height = options.size or (camera.width, camera.height)
        camera = pinhole(width, height, 1000 * focal_mm / pitch_um)
        check_fov(camera.fov_deg, MAX_PINHOLE_FOV_DEG)

    def chosen(value: Any, default: Any) -> Any:
        return default if value is None else value

    exposure_s = chosen(options.exposure, preset.exposure_s)
    scene = replace(
        preset,
        camera=camera,
        exposure_s=exposure_s,
        spot_sigma_px=chosen(options.spot_sigma, preset.spot_sigma_px),
        zero_magnitude_e_s=zero_magnitude_e_s(focal_mm / f_number, options.quantum_efficiency),
        background_e=exposure_s
        * chosen(options.background, preset.background_e / preset.exposure_s),
        read_noise_e=chosen(options.read_noise, preset.read_noise_e),
        e_per_count=chosen(options.gain, preset.e_per_count),
        bits=chosen(options.bits, preset.bits),
        faintest_magnitude=options.faintest,
    )
    return scene, {"pixel_pitch_um": pitch_um, "focal_length_mm": focal_mm, "f_number": f_number}


def _describe(
    planner: Planner, survey: Survey, lens: dict[str, float], rate_deg_s: float
) -> dict[str, Any]:
    scene, solved = planner.scene, survey.solved
    return {
        "format_version": FORMAT_VERSION,
        "size_px": [scene.camera.width, scene.camera.height],
        **lens,
        "fov_deg": scene.camera.fov_deg,
        "exposure_s": scene.exposure_s,
        "rate_deg_s": rate_deg_s,
        "streak_px": planner.streak_px,
        "limiting_magnitude": planner.limiting_magnitude,
        "faintest_magnitude": min(scene.faintest_magnitude, Catalogue.hipparcos().magnitudes[-1]),
        "fields": len(solved),
        "median_stars": float(np.median(survey.star_counts)),
        "share_with_stars": {str(count): survey.share_with(count) for count in _STAR_COUNTS},
        "share_solved": float(solved.mean()),
        "wrong": int(survey.wrong.sum()),
        "rms_arcsec": (survey.rms_rad / ARCSEC_RAD).tolist() if solved.any() else None,
    }


def _heading(record: dict[str, Any]) -> str:
    return (
        "{size_px[0]}×{size_px[1]} pixels of {pixel_pitch_um:g} µm, {focal_length_mm:.1f} mm "
        "f/{f_number:.1f}, {fov_deg:.1f}° across, {exposure_s:g} s, {rate_deg_s:g}°/s"
    ).format(**record)


def _text(record: dict[str, Any]) -> str:
    rows = {"Limiting magnitude": f"{record['limiting_magnitude']:.2f}"}
    if record["faintest_magnitude"] < record["limiting_magnitude"]:
        rows["Stars counted down to"] = f"{record['faintest_magnitude']:.2f}"
    if record["rate_deg_s"]:
        rows["Streak length"] = f"{record['streak_px']:.1f} px"
    rows["Stars in a median field"] = f"{record['median_stars']:g}"
    for count, share in record["share_with_stars"].items():
        rows[f"Sky with {count} or more stars"] = f"{share:.2%}"
    rows["Sky that solves"] = "{share_solved:.2%} of {fields} fields, {wrong} wrong".format(
        **record
    )
    if rms := record["rms_arcsec"]:
        rows["RMS error about x, y, z"] = ", ".join(f"{error:.2f}″" for error in rms)
    return "\n".join([_heading(record), "", *(f"{name:27}{cell}" for name, cell in rows.items())])


def _plot(survey: Survey, record: dict[str, Any], path: Path) -> None:
    from matplotlib import colormaps
    from matplotlib.figure import Figure

    # East is to the left, as on a star chart. Each cell shows the field nearest to it.
    x, y = np.linspace(-np.pi, np.pi, 361), np.linspace(-np.pi / 2, np.pi / 2, 181)
    ra_rad, dec_rad = np.meshgrid(np.pi - (x[1:] + x[:-1]) / 2, (y[1:] + y[:-1]) / 2)
    cells = from_ra_dec(ra_rad.ravel(), dec_rad.ravel())
    nearest = cKDTree(survey.boresights_icrs).query(cells)[1].reshape(ra_rad.shape)
    across_arcsec = np.hypot(*survey.sigmas_rad[:, :2].T) / ARCSEC_RAD
    panels = {
        "stars detected": ("viridis", survey.star_counts),
        "boresight error, 1σ (″)": ("viridis_r", np.where(survey.solved, across_arcsec, np.nan)),
    }
    titles = (
        f"Limiting magnitude {record['limiting_magnitude']:.2f}",
        f"{record['share_solved']:.1%} of the sky solves; red does not",
    )
    figure = Figure(figsize=(9, 9), layout="constrained")
    figure.suptitle(_heading(record))
    for row, (label, (colours, values)) in enumerate(panels.items()):
        axes = figure.add_subplot(2, 1, row + 1, projection="mollweide")
        axes.set_title(titles[row], pad=12)
        known = values[np.isfinite(values)]
        top = np.percentile(known, _TOP_PERCENTILE) if len(known) else 0
        shades = colormaps[colours].with_extremes(bad="tab:red")
        mesh = axes.pcolormesh(x, y, values[nearest], cmap=shades, vmin=0, vmax=top or 1)
        hours = np.arange(4, 24, 4)
        axes.set_xticks(np.pi - hours * np.pi / 12, [f"{hour}h" for hour in hours], color="white")
        axes.grid(alpha=0.3)
        figure.colorbar(mesh, label=label, shrink=0.8, extend="max")
    save_figure(figure, path)
