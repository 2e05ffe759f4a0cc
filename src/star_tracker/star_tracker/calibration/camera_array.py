"""Align the cameras of an array on the sky as they run, and hand the result to the stacker."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from star_tracker.array.stacker import Placement, Stack, Stacker
from star_tracker.calibration.alignment import Alignment, load_alignments, save_alignments
from star_tracker.calibration.timing import ExposureTurn, ExposureTurns
from star_tracker.extraction.extractor import Extractor
from star_tracker.identification.identifier import Identifier
from star_tracker.maths.geometry import MIRROR_SIGNS, median, rotation_matrix
from star_tracker.model.attempt import attempt
from star_tracker.model.camera import Camera
from star_tracker.model.frame import Frame
from star_tracker.model.results import Attitude, NoResult
from star_tracker.settings import Settings

# Solving every camera costs several times what stacking does. So the alignment is measured on
# each of the first frames, which takes its error to a sixth of one frame's, and seldom after that.
_EAGER_FRAMES = 40
_MEASURE_EVERY_FRAMES = 10


class CameraArray:
    """Two to four cameras that look the same way. Camera 0 is the reference."""

    def __init__(self, count: int, settings: Settings) -> None:
        self._count, self._settings = count, settings
        path = settings.alignment_file
        self.alignments = load_alignments(path) if path and Path(path).exists() else {}
        self._identifier = Identifier(replace(settings, tracking=False))
        self._turns, self._stacker = ExposureTurns(settings), Stacker(settings.stack_method)
        self._given: dict[int, Camera] = {}  # what came with each camera's last frame
        self._lenses: dict[int, Camera] = {}  # the same if it is a calibration, else as fitted
        self._unaligned: dict[int, str] = {}  # why a camera lost its alignment
        self._frames = 0  # since the start, or since a camera changed

    def save(self) -> None:
        if self._settings.alignment_file and self.alignments:
            save_alignments(self.alignments, self._settings.alignment_file)

    def stack(self, frames: dict[int, Frame], reference: Camera | None = None) -> Stack:
        """`reference` is camera 0's calibration, in case that camera has never given a frame."""
        if reference and 0 not in self._given and 0 not in frames:
            self._note_camera(0, reference)
        for camera, frame in frames.items():
            self._note_camera(camera, frame.camera)
        left_out = {camera: "no frame" for camera in range(self._count) if camera not in frames}
        lead = min((n for n in frames if n == 0 or n in self.alignments), default=None)
        if lead is None or 0 not in self._given:
            return Stack(None, left_out | {camera: self._why_not(camera) for camera in frames})

        mount = self.alignments[lead].reference_from_camera if lead else np.eye(3)
        turns = self._turns.measure(frames, lead, mount)
        left_out |= dict.fromkeys(frames.keys() - turns.keys(), "out of step while turning")
        self._frames += 1
        is_due = self._frames <= _EAGER_FRAMES or self._frames % _MEASURE_EVERY_FRAMES == 0
        if lead == 0 and is_due:
            self._align(frames, turns)

        usable, placements = {}, {}
        for camera, turn in turns.items():
            if camera and (placement := self._place(camera, turn)):
                placements[camera] = placement
            elif camera:
                left_out[camera] = self._why_not(camera)
                continue
            # Each frame is turned back to the moment of the lead's exposure.
            usable[camera] = replace(frames[camera], stamp_ns=frames[lead].stamp_ns)
        # The spot and defects of one camera are not those of the stack.
        plain = replace(self._given[0]) if self._given[0].learned else self._given[0]
        stack = attempt(self._stacker.stack, usable, placements, plain)
        if isinstance(stack, NoResult):
            stack = Stack(None, dict.fromkeys(usable, stack.reason))
        return Stack(stack.frame, left_out | stack.left_out)

    def _note_camera(self, camera: int, given: Camera) -> None:
        """Forget whatever was learned through a camera that has now changed."""
        last, self._given[camera] = self._given.get(camera), given
        if given == last:
            return
        self._lenses.pop(camera, None)
        if given.calibrated:
            self._lenses[camera] = given
        if last is None:
            return
        self._frames = 0
        if (last.width, last.height) != (given.width, given.height):
            # Cropping can move the optical axis, and binning changes the gain.
            for other in [camera] if camera else range(1, self._count):
                self.alignments.pop(other, None)
                self._unaligned[other] = f"not aligned since camera {camera} changed size"

    def _why_not(self, camera: int) -> str:
        return self._unaligned.get(camera, "not aligned yet")

    def _place(self, camera: int, turn: ExposureTurn) -> Placement | None:
        if camera not in self.alignments or not {0, camera} <= self._lenses.keys():
            return None
        alignment = self.alignments[camera]
        return Placement(
            self._lenses[camera],
            self._lenses[0],
            rotation_matrix(turn.vector_rad) @ alignment.reference_from_camera,
            alignment.covariance_rad2,
            alignment.gain,
        )

    def _align(self, frames: dict[int, Frame], turns: dict[int, ExposureTurn]) -> None:
        """Measure each camera's alignment on this group of frames, and refine the estimate.

        1. Solve each camera alone: attitude Aᵢ with covariance Pᵢ.
        2. The mount is exp(−θᵢ) A₀ᵀ Aᵢ, where θᵢ is the array's turn between the two exposures.
           The cameras look the same way, so its covariance is P₀ + Pᵢ plus that of θᵢ.
        3. The gain is the median ratio of the fluxes of the stars that both cameras identified.
        """
        if len(turns) < 2 or not (first := self._solve(0, frames[0])):
            return
        reference, reference_fluxes = first
        for camera, turn in turns.items():
            if not camera or not (solved := self._solve(camera, frames[camera])):
                continue
            attitude, fluxes = solved
            ratios = [
                reference_fluxes[star] / flux
                for star, flux in fluxes.items()
                if star in reference_fluxes
            ]
            if not ratios or attitude.mirrored != reference.mirrored:
                continue
            signs = MIRROR_SIGNS if reference.mirrored else 1
            between = reference.icrs_from_camera.T @ attitude.icrs_from_camera * signs
            new = Alignment(
                rotation_matrix(-turn.vector_rad) @ between,
                (reference.covariance_rad2 + attitude.covariance_rad2) * signs
                + turn.covariance_rad2,
                median(np.array(ratios)),
            )
            known = self.alignments.get(camera)
            self.alignments[camera] = known.refined(new) if known else new
            self._unaligned.pop(camera, None)

    def _solve(self, camera: int, frame: Frame) -> tuple[Attitude, dict[int, float]] | None:
        """One camera's attitude, and the flux of each star by its id."""
        centroids = attempt(Extractor(self._settings).extract, frame)
        if isinstance(centroids, NoResult):
            return None
        attitude = attempt(self._identifier.identify, centroids)
        if not attitude:
            return None
        self._lenses.setdefault(camera, attitude.camera)
        fluxes = centroids.fluxes[attitude.centroid_indices]
        return attitude, dict(zip(attitude.star_ids, fluxes, strict=True))
