"""Odd but ordinary input gives a result, a reason or an InputError, when searching and locked."""

from dataclasses import replace

import numpy as np
import pytest

from helpers import draw_spots, sigmas_off, simulator
from star_tracker import Camera, Frame, InputError, NoResult, Tracker, solve

RATES_DEG_S = {"spots": (0.01, 0, 0.02), "streaks": (3, 1, 2)}


@pytest.fixture(scope="module", params=RATES_DEG_S)
def flight(request):
    """Six frames with their truth, of which four give a lock."""
    scene = "array" if request.param == "spots" else "tumble"
    frames, tracker = list(simulator(scene, 0, RATES_DEG_S[request.param]).frames(6)), Tracker()
    for frame, _ in frames[:4]:
        report = tracker.process(frame)
    assert report.centroids.window_count
    return frames


def locked(flight, change=lambda frame: frame):
    tracker = Tracker()
    for frame, _ in flight[:4]:
        tracker.process(change(frame))
    return tracker


def assert_answered(*results):
    """Each is finite, or has a reason of its own and not that of a numerical error."""
    for result in results:
        if isinstance(result, NoResult):
            assert result.reason
            assert "is degenerate" not in result.reason
        else:
            arrays = [value for value in vars(result).values() if isinstance(value, np.ndarray)]
            assert all(np.isfinite(array).all() for array in arrays)


def processed(tracker, frame):
    report = tracker.process(frame)
    assert_answered(report.attitude, report.rate, report.chord_rate)
    return report


def with_camera(**changes):
    return lambda frame: replace(frame, camera=replace(frame.camera, **changes))


def test_a_camera_of_float32_values_gives_the_same_numbers(flight):
    def of_type(kind):
        camera = flight[0][0].camera
        names = "fx", "fy", "cx", "cy", "focal_tolerance"
        values = {name: kind(np.float32(getattr(camera, name))) for name in names}
        distortion = tuple(kind(np.float32(value)) for value in camera.distortion)
        return with_camera(distortion=distortion, **values)

    (frame, truth), found = flight[4], []
    for change in (of_type(float), of_type(np.float32)):
        alone = solve(frame.pixels, camera=change(frame).camera)
        report = locked(flight, change).process(change(frame))
        assert report.centroids.window_count
        assert sigmas_off(report.attitude, truth) < 4.5
        found.append([*alone.quaternion_xyzw, *report.attitude.quaternion_xyzw])
    assert found[0] == found[1]


@pytest.mark.parametrize("tolerance", [1, 1.0, 5])
def test_a_focal_length_that_may_be_wholly_off(flight, tolerance):
    (frame, truth), change = flight[4], with_camera(focal_tolerance=tolerance)
    assert sigmas_off(solve(frame.pixels, camera=change(frame).camera), truth) < 4.5
    for tracker in (locked(flight), locked(flight, change)):
        assert sigmas_off(processed(tracker, change(frame)).attitude, truth) < 4.5


@pytest.mark.parametrize("tolerance", [0, 0.1])
def test_a_principal_point_on_the_corner(flight, tolerance):
    frame = with_camera(cx=-0.5, cy=-0.5, focal_tolerance=tolerance)(flight[4][0])
    assert_answered(solve(frame.pixels, camera=frame.camera))
    processed(locked(flight), frame)


@pytest.mark.parametrize("shape", [(16, 200_000), (200_000, 16)], ids=["wide", "tall"])
@pytest.mark.parametrize("length_px", [1, 12], ids=["spots", "streaks"])
def test_a_strip(shape, length_px):
    rng = np.random.default_rng(0)
    steps = np.linspace(-0.5, 0.5, 12) * length_px
    star = draw_spots((16, 5000), [(2500 + step, 7.3) for step in steps], [2000] * 12)
    strip = rng.poisson(np.tile(star, 40) + 100).astype(np.uint16)
    pixels = strip if strip.shape == shape else strip.T
    assert_answered(result := solve(pixels, fov_deg=20))
    assert not result
    tracker = locked(list(simulator().frames(4)))
    assert not processed(tracker, Frame(pixels, Camera.from_fov(*shape[::-1], 20), 10**10)).attitude


def lines(shape, *places):
    image = np.full(shape, 100.0)
    for place in places:
        image[place] += 400
    return np.random.default_rng(0).poisson(image).astype(np.uint16)


SMEARS = {
    "one streak": [np.s_[200:203, 100:160]],
    "all on one line": [np.s_[239:242, left : left + 40] for left in range(20, 600, 80)],
    "edge to edge": [np.s_[top : top + 3] for top in range(30, 460, 50)],
    "crossing": [np.s_[200:203, 100:300], np.s_[100:300, 200:203]],
}


@pytest.mark.parametrize("smear", SMEARS)
def test_streaks_that_no_rotation_fixes(flight, smear):
    frames = [replace(f, pixels=lines(f.pixels.shape, *SMEARS[smear])) for f, _ in flight[4:]]
    assert_answered(result := solve(frames[0].pixels, camera=frames[0].camera))
    assert not result
    tracker = locked(flight)
    assert not any(processed(tracker, frame).attitude for frame in frames)


@pytest.mark.parametrize("name", ["exposure_s", "line_delay_s"])
@pytest.mark.parametrize("value", [np.nan, np.inf, -np.inf, 1e300, "soon"])
def test_an_impossible_time_is_refused(name, value):
    with pytest.raises(InputError, match=name):
        Frame(np.zeros((16, 16)), Camera.from_fov(16, 16), **{name: value})


@pytest.mark.parametrize("exposure_s", [-0.1, 1e-300])
def test_an_exposure_of_less_than_a_nanosecond_is_refused(exposure_s):
    with pytest.raises(InputError, match="exposure_s"):
        Frame(np.zeros((16, 16)), Camera.from_fov(16, 16), exposure_s=exposure_s)


@pytest.mark.parametrize(
    "timing",
    [
        {"exposure_s": 1e-9},
        {"exposure_s": 80_000},
        {"exposure_s": np.float32(0.2)},
        {"line_delay_s": -1e-5},
        {"line_delay_s": 1},
        {"line_delay_s": -80_000},
    ],
    ids=str,
)
def test_an_unlikely_time_is_answered(flight, timing):
    frames, tracker = [replace(frame, **timing) for frame, _ in flight[4:]], locked(flight)
    for frame in frames:
        processed(tracker, frame)
    assert_answered(tracker.solve(frames[0]).attitude)


def unaligned(pixels):
    data = b"\0" + pixels.astype(np.uint16).tobytes()
    return np.frombuffer(data, np.uint16, offset=1).reshape(pixels.shape)


def with_holes(pixels):
    pixels = pixels.astype(np.float32)
    pixels[::37, ::41], pixels[5::37, 5::41] = np.nan, np.inf
    return pixels


LAYOUTS = {
    "big-endian": lambda pixels: pixels.astype(">u2"),
    "int16, negative": lambda pixels: (pixels // 2).astype(np.int16) - 1000,
    "uint64": lambda pixels: pixels.astype(np.uint64),
    "float16": lambda pixels: (pixels / 4).astype(np.float16),
    "long double": lambda pixels: pixels.astype(np.longdouble),
    "tiny": lambda pixels: pixels * 1e-20,
    "huge": lambda pixels: pixels * 1e20,
    "NaN and infinity": with_holes,
    "column-major": np.asfortranarray,
    "every second column": lambda pixels: pixels.repeat(2, axis=1)[:, ::2],
    "negative strides": lambda pixels: pixels[::-1, ::-1].copy()[::-1, ::-1],
    "unaligned, read-only": unaligned,
    "broadcast to RGB": lambda pixels: np.broadcast_to(pixels[..., None], (*pixels.shape, 3)),
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_any_pixel_type_and_layout_solves(flight, layout):
    frame, truth = flight[4]
    frame = replace(frame, pixels=LAYOUTS[layout](frame.pixels))
    assert sigmas_off(solve(frame.pixels, camera=frame.camera), truth) < 4.5
    assert sigmas_off(processed(locked(flight), frame).attitude, truth) < 4.5


@pytest.mark.parametrize("kind", [bool, complex, object, str])
def test_pixels_that_are_not_numbers_are_refused(kind):
    with pytest.raises(InputError, match="integers or floats"):
        solve(np.zeros((16, 16), kind))
