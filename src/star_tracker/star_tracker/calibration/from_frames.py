"""Calibrate a camera on frames of the sky: its lens, spot and defects, so that they agree."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from star_tracker.calibration.lens import LensFit, centroids_of, fit_lens
from star_tracker.identification.identifier import Identifier
from star_tracker.identification.lens_camera import Grid
from star_tracker.identification.lens_evidence import symmetric
from star_tracker.maths import warp
from star_tracker.maths.geometry import Array
from star_tracker.model.attempt import attempt
from star_tracker.model.camera import Camera
from star_tracker.model.frame import Frame
from star_tracker.model.learned import Learned, learned_of, with_learned
from star_tracker.model.lens import LensEstimate
from star_tracker.model.results import Centroids, NoResult
from star_tracker.settings import Settings
from star_tracker.tracker import Tracker

# σ of the symmetric terms before the stars are weighed: far more than a fit leaves, so that the
# covariance is the stars' own.
_OPEN_PX = 3.0


def calibrate_camera(
    found: Sequence[Centroids], read: Callable[[int], Frame], settings: Settings
) -> LensFit | NoResult:
    """`found` holds each frame's centroids, and `read` gives the frame of that number again.

    1. Fit the lens to the centroids.
    2. Track the frames through that lens, to learn the spot and the defects. If there are defects,
       learn the spot once more, from pictures that are free of them.
    3. A lopsided spot's centre of light is not where a Gaussian puts it. So measure the stars
       again with the spot and without the defects, and fit the lens to those.
    4. Find how sure that lens is, and the warp that its model leaves.
    """
    if isinstance(fit := fit_lens(found, settings), NoResult):
        return fit
    given = read(min(fit.matches)).camera
    numbers = sorted(fit.matches, key=lambda number: found[number].stamp_ns)
    # The spot is learned afresh, as the focus may have changed. Defects last.
    known = learned_of(given).defects
    _, spot, defects = _tracked(read, numbers, fit.camera, known, settings)
    if defects is not None:  # the map is not taken again, or each frame would vote twice
        spot = _tracked(read, numbers, fit.camera, defects, settings).spot
    if spot or defects is not None or learned_of(given).spot:
        camera = with_learned(fit.camera, Learned(None, spot, defects))
        tracker = Tracker(settings)
        again = [centroids_of(replace(read(n), camera=camera), tracker) for n in range(len(found))]
        found = [each.through(fit.camera) for each in again]
        if isinstance(fit := fit_lens(found, settings), NoResult):
            return fit
    camera = replace(fit.camera, response=fit.camera.response or given.response)
    lens = _weighed(fit, settings)
    return replace(fit, camera=with_learned(camera, Learned(lens, spot, defects)))


def _tracked(
    read: Callable[[int], Frame], numbers: list[int], camera: Camera, defects: Array | None,
    settings: Settings,
) -> Learned:  # fmt: skip
    camera, tracker = with_learned(camera, Learned(defects=defects)), Tracker(settings)
    # A frame's stars are cut out only after one is solved, and its defects count at the next.
    # With their times, the two that come twice would be refused as repeated pictures.
    for number in (numbers[0], *numbers, numbers[-1]):
        tracker.process(replace(read(number), camera=camera, timed=False))
    return learned_of(tracker.camera)


def _weighed(fit: LensFit, settings: Settings) -> LensEstimate | None:
    """The fitted camera with a warp and a covariance, as a tracker learns them from its stars."""
    camera = fit.camera
    start = LensEstimate(camera, np.zeros(warp.TERM_COUNT), symmetric(_OPEN_PX))
    identifier = Identifier(replace(settings, tracking=False), start)
    frames = sorted((match.centroids for match in fit.matches.values()), key=lambda c: c.stamp_ns)
    solved = [attempt(identifier.track, each.through(camera), None) for each in frames]
    lens = identifier.lens
    if not (lens and any(each and each.attitude for each in solved)):
        return None
    if (lens.camera.model, lens.camera.cx, lens.camera.cy) != (camera.model, camera.cx, camera.cy):
        return None  # no warp joins the two
    reach_px = float(np.linalg.norm(fit.stars_px - (camera.cx, camera.cy), axis=1).max())
    grid = Grid(lens.camera, reach_px)
    terms_px = grid.terms_for(camera, grid.rays(lens.terms_px))
    return LensEstimate(camera, terms_px, lens.covariance_px2)
