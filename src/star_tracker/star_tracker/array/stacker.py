"""Stack the frames of an array into one frame of its reference camera, which is camera 0."""

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from star_tracker.array.alignment import Alignment, load_alignments, save_alignments
from star_tracker.array.combining import Layer, Resampling, combine
from star_tracker.array.saturation import restore_peaks
from star_tracker.array.timing import ExposureTurns
from star_tracker.extraction.extractor import Extractor
from star_tracker.extraction.fixed_pattern import erase_spikes
from star_tracker.identification.identifier import Identifier
from star_tracker.imaging.background import flatten
from star_tracker.maths.geometry import MIRROR_SIGNS, Array, median, rotation_matrix
from star_tracker.model.camera import Camera
from star_tracker.model.frame import Frame
from star_tracker.model.results import Attitude
from star_tracker.settings import Settings

_EAGER_FRAMES = 40  # alignment is measured on each of these, and then on one frame in ten
# Where saturated pixels cannot be restored, resampling spreads their shortfall to their
# neighbours. Clipping the stack below saturation keeps those out of the fit too.
_CLIPPING_SHARE = 0.75
_EXACT = Alignment(np.eye(3), np.zeros((3, 3)), 1.0)


@dataclass(frozen=True, eq=False)
class Stack:
    frame: Frame | None  # None if no aligned camera gave a frame
    left_out: dict[int, str]  # camera: why


class Stacker:
    def __init__(self, count: int, settings: Settings) -> None:
        self._count, self._settings = count, settings
        path = settings.alignment_file
        self.alignments = load_alignments(path) if path and Path(path).exists() else {}
        self._identifier = Identifier(replace(settings, tracking=False))
        self._motion = ExposureTurns(settings)
        self._reference: Camera | None = None  # as given, and so the stack's
        self._lenses: dict[int, tuple[Camera, Camera]] = {}  # as given, and as fitted if need be
        self._resamplings: dict[int, tuple[tuple[object, ...], Resampling]] = {}
        self._frames = 0

    def save(self) -> None:
        if self._settings.alignment_file and self.alignments:
            save_alignments(self.alignments, self._settings.alignment_file)

    def stack(self, frames: dict[int, Frame], reference: Camera | None = None) -> Stack:
        """`reference` is camera 0's calibration, in case that camera has never given a frame."""
        self._reference = frames[0].camera if 0 in frames else self._reference or reference
        left_out = {camera: "no frame" for camera in range(self._count) if camera not in frames}
        lead = min(
            (camera for camera in frames if not camera or camera in self.alignments), default=None
        )
        if lead is None or not self._reference:
            return Stack(None, left_out | dict.fromkeys(frames, "not aligned yet"))

        turns = self._motion.turns(frames, lead, self._alignment(lead))
        left_out |= {
            camera: "out of step while turning" for camera in frames if camera not in turns
        }
        frames = {camera: frames[camera] for camera in turns}
        self._frames += 1
        if lead == 0 and (self._frames <= _EAGER_FRAMES or self._frames % 10 == 0):
            self._measure(frames, turns)

        layers, ceiling, unsure = [], np.inf, []
        for camera, frame in frames.items():
            image = flatten(frame.pixels, frame.bayer)
            if (camera and camera not in self.alignments) or not self._has_lens(camera, frame):
                left_out[camera] = "not aligned yet"
            elif image.blinded or image.headroom <= 0:
                left_out[camera] = "blinded" if image.blinded else "black"
            else:
                erase_spikes(image)  # resampling would blur them into stars
                gain = self._alignment(camera).gain
                if image.clipped and not restore_peaks(image):
                    ceiling = min(ceiling, _CLIPPING_SHARE * image.headroom * gain)
                pixels, coverage = self._resample(camera, image.residual, turns[camera])
                layers.append(Layer(pixels * np.float32(gain), coverage, image.noise * gain))
                unsure += [self._alignment(camera).covariance_rad2] if camera else []
        if not layers:  # the extractor can say what is wrong with the reference's own frame
            return Stack(frames.get(0), left_out)

        # Each camera pulls the stack by its share of its alignment's error, half of which is
        # the reference's own and common to all.
        pointing_covariance = (
            sum(unsure, np.zeros((3, 3))) * (len(unsure) + 1) / (2 * len(layers) ** 2)
        )
        stacked = replace(
            frames[lead],
            pixels=np.minimum(combine(layers, self._settings.stack_method), np.float32(ceiling)),
            camera=self._reference,
            bayer=None,
            pointing_covariance_rad2=pointing_covariance,
        )
        return Stack(stacked, left_out)

    def _alignment(self, camera: int) -> Alignment:
        return self.alignments[camera] if camera else _EXACT

    def _has_lens(self, camera: int, frame: Frame) -> bool:
        if frame.camera.calibrated:
            self._lenses[camera] = frame.camera, frame.camera
        known = camera in self._lenses and self._lenses[camera][0] == frame.camera
        return not camera or (
            known and (0 in self._lenses or bool(self._reference and self._reference.calibrated))
        )

    def _resample(self, camera: int, pixels: Array, turn_rad: Array) -> tuple[Array, Array]:
        if camera == 0:
            return pixels, np.ones_like(pixels)
        reference = self._lenses[0][1] if 0 in self._lenses else self._reference
        assert reference
        alignment, lens = self.alignments[camera], self._lenses[camera][1]
        key = alignment, reference, lens, tuple(turn_rad)
        if camera not in self._resamplings or self._resamplings[camera][0] != key:
            matrix = rotation_matrix(turn_rad) @ alignment.reference_from_camera
            self._resamplings[camera] = key, Resampling(reference, lens, matrix)
        resampling = self._resamplings[camera][1]
        return resampling.apply(pixels), resampling.coverage

    def _measure(self, frames: dict[int, Frame], turns: dict[int, Array]) -> None:
        """Solve each camera alone, and refine its alignment with the difference."""
        if len(frames) < 2 or not (first := self._solve(0, frames[0])):
            return
        reference, reference_fluxes = first
        for camera, frame in frames.items():
            if not camera or not (solved := self._solve(camera, frame)):
                continue
            attitude, fluxes = solved
            ratios = [
                reference_fluxes[star] / fluxes[star] for star in fluxes if star in reference_fluxes
            ]
            if not ratios or attitude.mirrored != reference.mirrored:
                continue
            signs = MIRROR_SIGNS if reference.mirrored else 1
            between = reference.icrs_from_camera.T @ attitude.icrs_from_camera * signs
            new = Alignment(
                rotation_matrix(-turns[camera]) @ between,
                (reference.covariance_rad2 + attitude.covariance_rad2) * signs
                + self._motion.covariances_rad2.get(camera, 0),
                median(np.array(ratios)),
            )
            self.alignments[camera] = (
                self.alignments[camera].refined(new) if camera in self.alignments else new
            )

    def _solve(self, camera: int, frame: Frame) -> tuple[Attitude, dict[int, float]] | None:
        """One camera's attitude, and the flux of each star by its id."""
        centroids = Extractor(self._settings).extract(frame)
        attitude = self._identifier.identify(centroids)
        if not attitude:
            return None
        if self._lenses.get(camera, (None,))[0] != frame.camera:
            lens = frame.camera if frame.camera.calibrated else attitude.camera
            self._lenses[camera] = frame.camera, lens
        fluxes = centroids.fluxes[attitude.centroid_indices]
        return attitude, dict(zip(attitude.star_ids, fluxes, strict=True))
