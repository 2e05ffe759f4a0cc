"""`star-tracker benchmark`: print the tables of docs/performance.md."""

import argparse
from collections.abc import Callable
from pathlib import Path

from star_tracker.cli.options import number
from star_tracker.errors import InputError
from star_tracker_benchmarks import (
    all_sky,
    attitude,
    cameras,
    colour,
    coverage,
    crowded,
    fusion,
    giving_up,
    honesty,
    lenses,
    lock,
    orbit,
    plots,
    rate,
    rate_papers,
    sparse,
    speed,
    stale_lens,
    video,
)
from star_tracker_benchmarks.harness import Plan, Table

SUMMARY = "measure the figures in the documentation"
EXPERIMENTS: dict[str, Callable[[Plan], Table | None]] = {
    "rest": attitude.at_rest,
    "real": attitude.real_frames,
    "false-matches": attitude.false_matches,
    "locked-false-matches": lock.locked_false_matches,
    "spin-up": lock.spin_up,
    "methods": attitude.methods,
    "motion": rate.in_motion,
    "rate-papers": rate_papers.papers,
    "earth": rate.earth_rate,
    "orbit-single": orbit.single_frames,
    "orbit-flown": orbit.flown,
    "orbit-mixtures": orbit.mixtures,
    "lenses": lenses.at_rest,
    "lenses-flown": lenses.flown,
    "all-sky": all_sky.circles,
    "all-sky-flown": all_sky.flown,
    "stale-lens": stale_lens.at_rest,
    "stale-lens-flown": stale_lens.flown,
    "honesty": honesty.on_real_sky,
    "video": video.compression,
    "arrays": cameras.stacking,
    "calibration": cameras.calibration,
    "colour": colour.ratios,
    "real-colours": colour.real_colours,
    "sparse": sparse.sparse_scenes,
    "crowded": crowded.mostly_false,
    "coverage": coverage.sky_coverage,
    "filter": fusion.own_filter,
    "endurance": fusion.endurance,
    "speed": speed.per_frame,
    "locked-speed": speed.locked,
    "hard-frames": speed.hard_frames,
    "giving-up": giving_up.without_a_calibration,
    "graph": speed.graph,
    "cold-start": speed.cold_start,
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("names", nargs="*", metavar="NAME", help=f"of {', '.join(EXPERIMENTS)} (default: all)")
    add("--quick", action="store_true", help="a tenth of the trials")
    add("--plots", type=Path, metavar="FOLDER", help="draw the plots of the documentation there")
    add("--seed", type=number(0, kind=int), default=0)
    add("--frames", type=Path, metavar="FOLDER", help="real frames, listed in its manifest.json")
    add("--sequence", nargs=2, action="append", default=[], metavar=("FOLDER", "FOV"),
        help="photographs from a fixed camera, and their rough field of view")  # fmt: skip


def run(options: argparse.Namespace) -> int:
    if unknown := set(options.names) - set(EXPERIMENTS):
        raise InputError(f"no experiment {unknown.pop()!r}; choose from {', '.join(EXPERIMENTS)}")
    try:
        sequences = tuple((Path(folder), float(fov)) for folder, fov in options.sequence)
    except ValueError:
        raise InputError("--sequence takes a folder and a field of view in degrees") from None
    plan = Plan(options.seed, options.quick, options.frames, sequences)
    for name in options.names or EXPERIMENTS:
        table = EXPERIMENTS[name](plan)
        print(
            table.markdown() if table else f"({name}: skipped, for want of its frames or of ROS)\n",
            flush=True,
        )
        if table and options.plots and name in plots.PLOTS:
            plots.draw(name, table, options.plots)
    return 0
