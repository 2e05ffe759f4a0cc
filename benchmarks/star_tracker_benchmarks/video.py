"""What a video's compression does to the errors, and to those that are stated."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np

from star_tracker.io.sequence import CameraOptions, read_recording
from star_tracker.maths.geometry import ARCSEC_RAD
from star_tracker.model.frame import Frame
from star_tracker.simulation.motion import Motion, random_attitude
from star_tracker.simulation.render import Simulator
from star_tracker.simulation.scenes import SCENES, pinhole
from star_tracker.simulation.scoring import error_ratio
from star_tracker.tracker import Tracker
from star_tracker_benchmarks.harness import Plan, Score, Table, percent

_SCENE = replace(
    SCENES["array"], camera=pinhole(400, 304, 1250.0), exposure_s=0.1, period_s=0.2,
    zero_magnitude_e_s=3e7, faintest_magnitude=7.0,
)  # fmt: skip
_FRAMES = 20
_CODECS = {
    "FFV1, lossless": ("ffv1", "gray", {}),
    "Motion JPEG, q 5": ("mjpeg", "yuvj420p", {"qmin": "5", "qmax": "5"}),
    "MPEG-4, q 3": ("mpeg4", "yuv420p", {"qmin": "3", "qmax": "3"}),
    "H.264, CRF 18": ("libx264", "yuv420p", {"crf": "18"}),
    "H.264, CRF 23": ("libx264", "yuv420p", {"crf": "23"}),
    "H.264, CRF 30": ("libx264", "yuv420p", {"crf": "30"}),
}


def compression(plan: Plan) -> Table:
    table = Table(
        "Compressed video",
        f"Flights of {_FRAMES} frames of 400×304 pixels and 8 bits, at 0.02 to 3 px a frame, with "
        "spots of σ = 0.8 to 1.6 px and 1 to 4 counts of noise. Errors are RMS across the image.",
        "Codec | Solved | Attitude, ″ | × stated | Rate, ″/s | × stated | Worst, σ",
    )
    scores = {name: (Score(), Score()) for name in _CODECS}
    for rng in plan.trials("video", 10):
        scene = replace(
            _SCENE, spot_sigma_px=rng.uniform(0.8, 1.6), read_noise_e=rng.uniform(20, 130)
        )
        axis, step_px = rng.normal(size=3), np.exp(rng.uniform(*np.log([0.02, 3])))
        rate_rad_s = axis / np.linalg.norm(axis) * step_px / scene.camera.fx / scene.period_s
        motion = Motion.steady(random_attitude(rng), rate_rad_s)
        simulator = Simulator(scene, motion, int(rng.integers(2**32)))
        frames, truths = zip(*simulator.frames(_FRAMES), strict=True)
        for name, (attitudes, rates) in scores.items():
            tracker = Tracker()
            for frame, truth in zip(_through(frames, *_CODECS[name]), truths, strict=True):
                report = tracker.process(frame)
                attitudes.add_attitude(report.attitude, truth.icrs_from_camera)
                if rate := report.rate:
                    rates.add(rate.rate_rad_s - rate_rad_s, rate.covariance_rad2_s2)
    for name, both in scores.items():
        cells = [
            cell
            for score in both
            for cell in (
                np.sqrt(np.mean(score.rms[:2] ** 2)) / ARCSEC_RAD,
                error_ratio(score.by_stated),
            )
        ]
        worst = np.sqrt(max(both[0].by_stated + both[1].by_stated))
        table.add(name, percent(len(both[0].errors), both[0].trials), *cells, worst)
    return table


def _through(
    frames: Sequence[Frame], codec: str, layout: str, options: dict[str, str]
) -> list[Frame]:
    """The frames as `track` reads them from a video."""
    import av

    with TemporaryDirectory() as folder:
        with av.open(path := str(Path(folder, "sky.mkv")), "w") as video:
            stream: Any = video.add_stream(codec, round(1 / _SCENE.period_s), options)
            stream.width, stream.height = _SCENE.camera.size
            stream.pix_fmt, stream.thread_count = layout, 1
            for frame in frames:
                picture = av.VideoFrame.from_ndarray(frame.pixels.astype(np.uint8), "gray")
                video.mux(stream.encode(picture))
            video.mux(stream.encode())
        _, read = read_recording(path, CameraOptions(exposure_s=_SCENE.exposure_s), 0.0, print)
        return [replace(each, camera=_SCENE.camera) for _, each in read if isinstance(each, Frame)]
