"""Short flights, and writers of the files that hold a sequence."""

import struct
from datetime import datetime, timedelta
from fractions import Fraction
from functools import cache

import numpy as np

from helpers import run_json, simulator
from star_tracker.io.calibration import save_camera
from star_tracker.io.movies.opening import open_movie
from star_tracker.simulation.scenes import pinhole
from star_tracker.simulation.scoring import chi2

CAMERA, PERIOD_S, RATE_DEG_S = pinhole(320, 240, 1000.0), 0.2, (0.37, -0.2, 0.1)
START = datetime(2026, 3, 20, 21, 30)
START_NS = 1_774_042_200 * 10**9


@cache
def flight(count=4, rate_deg_s=RATE_DEG_S, seed=3):
    """8-bit frames, each with its truth."""
    sky = {"zero_magnitude_e_s": 1.5e7, "read_noise_e": 50, "faintest_magnitude": 6.5}
    shutter = {"exposure_s": 0.1, "period_s": PERIOD_S}
    return list(simulator("array", seed, rate_deg_s, camera=CAMERA, **sky, **shutter).frames(count))


def sky_pictures(count=4):
    return [frame.pixels.astype(np.uint8) for frame, _ in flight(count)]


def noise(count, dtype="u1", shape=(32, 48)):
    """Pictures that are all different, and smooth as a sky is."""
    level = 100 if dtype == "u1" else 1000
    return np.random.default_rng(0).normal(level, level / 50, (count, *shape)).astype(dtype)


def tracked(capsys, source, *options):
    """The records of `track`, and what it said."""
    save_camera(CAMERA, camera := source.parent / "camera.yaml")
    status, records, said = run_json(capsys, "track", source, "--camera", camera, *options)
    assert status == 0, said
    return records, said


def rate_sigmas(records, rate_deg_s=RATE_DEG_S):
    """How far off each rate after the first frame is."""
    errors = [np.subtract(each["rate_rad_s"], np.radians(rate_deg_s)) for each in records[1:]]
    covariances = [np.array(each["rate_covariance"]) for each in records[1:]]
    return np.sqrt(list(map(chi2, errors, covariances)))


def read_movie(path):
    """The images or errors, and the warnings."""
    warnings = []
    return [image for _, image in open_movie(path, warnings.append).images], warnings


def ticks(moment):
    return (moment - datetime(1, 1, 1)) // timedelta(microseconds=1) * 10


def ser_bytes(pictures, times_s=None, colour=0, flag=0, claimed=None, zone_h=0):
    """The times are local ones, in a zone that is `zone_h` ahead of UTC."""
    pictures, local = np.asarray(pictures), START + timedelta(hours=zone_h)
    count, height, width = pictures.shape[:3]
    sizes = width, height, 8 * pictures.itemsize, count if claimed is None else claimed
    header = b"LUCAM-RECORDER" + struct.pack("<7i", 0, colour, flag, *sizes) + bytes(120)
    times = [ticks(local + timedelta(seconds=time_s)) for time_s in times_s or ()]
    trailer = struct.pack(f"<{len(times)}q", *times)
    return header + struct.pack("<2q", ticks(local), ticks(START)) + pictures.tobytes() + trailer


def write_video(
    path, pictures, codec="ffv1", rate=5, numbers=None, tick_s=None, mux=None, **options
):
    """`numbers` are the frames' times, in periods or else in ticks."""
    import av

    layout = "gray" if pictures[0].itemsize == 1 else "gray16le"
    with av.open(f"file:{path}", "w", options=mux or {}) as video:
        stream = video.add_stream(codec, rate=rate, options=options)
        stream.height, stream.width = pictures[0].shape
        stream.pix_fmt = {"ffv1": layout, "mjpeg": "yuvj420p"}.get(codec, "yuv420p")
        stream.thread_count = 1
        stream.codec_context.time_base = tick_s = tick_s or 1 / Fraction(rate)
        for number, picture in zip(numbers or range(len(pictures)), pictures, strict=True):
            frame = av.VideoFrame.from_ndarray(picture, format=layout)
            frame.pts, frame.time_base = number, tick_s
            video.mux(stream.encode(frame))
        video.mux(stream.encode())
    return path
