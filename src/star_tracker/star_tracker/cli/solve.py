"""`star-tracker solve`: each image on its own."""

import argparse
import logging
from dataclasses import replace
from pathlib import Path

from star_tracker.catalogue.names import PROPER_NAMES
from star_tracker.cli import options as shared
from star_tracker.cli.guarding import check_outputs
from star_tracker.cli.output import Printer, Record, describe_view, make_record, printable_name
from star_tracker.errors import InputError
from star_tracker.io.outputs import save_figure
from star_tracker.io.sequence import read_frame
from star_tracker.model.frame import Frame, is_real_date
from star_tracker.settings import Settings
from star_tracker.tracker import Report, Tracker


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    shared.add_images(parser)
    add("--json", action="store_true", help="print one JSON object a line")
    where = "to a file for one image, or into a folder (default: the current one)"
    add("--plot", nargs="?", const=".", metavar="PATH", help=f"draw the identified stars, {where}")
    add("--wcs", nargs="?", const=".", metavar="PATH", help=f"write FITS with a WCS, {where}")
    shared.add_camera(parser, sequence=False)
    shared.add_settings(parser)


def run(options: argparse.Namespace) -> int:
    camera = shared.camera_options(options)
    paths, stamp_ns = shared.images(options)
    plots = _destinations(options.plot, paths, ".stars.png", (".png", ".jpg", ".jpeg", ".pdf"))
    wcs_files = _destinations(options.wcs, paths, ".wcs.fits", (".fits", ".fit", ".fts", ".wcs"))
    check_outputs(plots + wcs_files, paths, options)
    settings = Settings(**shared.chosen_settings(options))
    tracker = Tracker(settings)

    printer = Printer(len(paths), options.json)
    for path, plot, wcs_file in zip(paths, plots, wcs_files, strict=True):
        try:
            frame = _dated(read_frame(path, camera), stamp_ns, path, settings)
            report = tracker.solve(frame)
        except InputError as error:
            printer.complain(error)
            printer.show(make_record(path, error))
            continue
        record = make_record(path, report)
        printer.show(record)
        try:
            if plot:
                _plot(frame, report, record, settings, plot)
            _save_wcs(frame, report, settings, wcs_file)
        except InputError as error:
            printer.complain(error)
    return printer.finish()


def _dated(frame: Frame, given_ns: int, path: str, settings: Settings) -> Frame:
    """By `--time`, or else by its file. A day alone serves for aberration, but not at a site."""
    if given_ns:
        return replace(frame, stamp_ns=given_ns, timed=True, stamp_resolution_s=0.0)
    if settings.ground_site() and not (frame.timed and is_real_date(frame.stamp_ns)):
        logging.getLogger(__name__).warning("%s: --site is not used, for lack of --time", path)
        return replace(frame, stamp_ns=0, timed=False)
    return frame


def _destinations(
    target: str | None, images: list[str], ending: str, suffixes: tuple[str, ...]
) -> list[Path | None]:
    """One output file for each image."""
    if target is None:
        return [None] * len(images)
    if not target.lower().endswith(suffixes):
        stems = [Path(image).stem for image in images]
        if len(set(stems)) < len(stems):
            stems = [f"{number}-{stem}" for number, stem in enumerate(stems, 1)]
        paths = [Path(target) / (stem + ending) for stem in stems]
    elif len(images) == 1:
        paths = [Path(target)]
    else:
        raise InputError(f"{target}: several images need a folder to be written to")
    return list(paths)


def _plot(frame: Frame, report: Report, record: Record, settings: Settings, path: Path) -> None:
    from star_tracker.plots import frame_chart

    if attitude := report.attitude:
        found = f"RA {attitude.ra_deg:.4f}°, Dec {attitude.dec_deg:+.4f}°, "
        found += f"{attitude.fov_deg:.1f}° across" + ", mirrored" * attitude.mirrored
    else:
        found = attitude.reason
    caption = f"{printable_name(record)}: {found}\n{describe_view(record)}"
    labels = ({}, "") if settings.catalogue else (PROPER_NAMES, "HIP ")
    figure = frame_chart.draw_frame(frame, report.centroids, attitude, caption, *labels)
    save_figure(figure, path, frame_chart.DPI)


def _save_wcs(frame: Frame, report: Report, settings: Settings, wcs_file: Path | None) -> None:
    attitude = report.attitude
    if wcs_file and attitude:
        from star_tracker.io.wcs import write_wcs

        write_wcs(attitude, frame.pixels, wcs_file, settings.ground_site())
