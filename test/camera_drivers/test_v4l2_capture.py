"""Profiles, controls, stamps and faults, on fake cameras in simulated time."""

import errno
import time
from dataclasses import replace

import numpy as np
import pytest

import fake_v4l2 as fake
from camera_drivers.v4l2.auto_exposure import next_exposure_s
from camera_drivers.v4l2.capture import Capture, Log
from camera_drivers.v4l2.geometry import View
from camera_drivers.v4l2.kernel import CameraError
from camera_drivers.v4l2.profiles import load_profile
from camera_drivers.v4l2.settings import CaptureSettings
from star_tracker.cli import main
from star_tracker.errors import InputError
from star_tracker.model.camera import Camera


class Rig:
    def __init__(self, camera, calibration=None, stamp=None, **choices):
        self.camera, self.kernel, self.warnings = camera, fake.FakeKernel(camera), []
        self.settings, self.log = CaptureSettings(**choices), Log(self.warnings.append)
        profile = load_profile(self.settings.profile)
        profile = replace(profile, stamp=stamp or profile.stamp)
        self.capture = Capture(self.settings, profile, calibration, self.kernel, self.now, self.log)

    def now(self):
        return self.kernel.now_ns(time.CLOCK_REALTIME)

    def frames(self, count, tolerance_s=1e-4):
        """Each is checked against the camera's truth."""
        frames = []
        while len(frames) < count:
            if frame := self.capture.read():
                middle_s, exposure_s = self.camera.truth[-1]
                stamp_s = (frame.stamp_ns - self.kernel.epoch_ns) / 1e9
                assert stamp_s == pytest.approx(middle_s, abs=tolerance_s)
                assert frame.exposure_s == pytest.approx(exposure_s, rel=1e-4)
                frames.append(frame)
        return frames

    def warned(self, text):
        return any(text in warning for warning in self.warnings)


def test_mt9v022_has_its_automatic_controls_off_and_exposure_in_rows():
    rig = Rig(fake.Mt9v022(), profile="mt9v022", exposure_s=0.0318, gain=2.5)
    frame = rig.frames(3)[-1]
    controls = fake.EXPOSURE, fake.GAIN, fake.AUTOGAIN, fake.EXPOSURE_AUTO
    assert [rig.camera.value(number) for number in controls] == [1000, 40, 0, 1]
    assert (rig.capture.layout.name, frame.pixels.shape) == ("Y10", (480, 752))
    assert (frame.line_delay_s, frame.bayer, frame.camera.calibrated) == (0, None, False)
    assert not rig.warnings and not rig.capture.problems


@pytest.mark.parametrize(("kind", "bayer"), [("mono", None), ("colour", "GRBG")])
@pytest.mark.parametrize(("clock_hz", "row_s"), [(96_000_000, 36.375e-6), (48_000_000, 72.75e-6)])
def test_mt9p031_line_delay_follows_its_pixel_clock(kind, bayer, clock_hz, row_s):
    camera = fake.Mt9p031()
    camera.clock_hz = clock_hz
    (frame,) = Rig(camera, profile=f"mt9p031_{kind}").frames(1)
    assert (frame.line_delay_s, frame.bayer) == (pytest.approx(row_s), bayer)
    assert frame.pixels.shape == (1944, 2592) and (frame.pixels == 2).all()


@pytest.mark.parametrize("binning", [1, 2, 4])
@pytest.mark.parametrize(
    ("kind", "profile", "origin"),
    [(fake.Mt9p031, "mt9p031_mono", (16, 54)), (fake.Mt9v022, "mt9v022", (1, 5))],
)
def test_window_and_binning_are_set_on_the_sensor(kind, profile, origin, binning):
    camera = kind()
    full = Camera(*camera.size, 900, 900, 300, 200, (-0.1,))
    rig = Rig(camera, full, profile=profile, window_px=(100, 40, 400, 320), binning=binning)
    (frame,) = rig.frames(1)
    assert camera.crop == (origin[0] + 100, origin[1] + 40, 400, 320)
    assert frame.pixels.shape == (320 // binning, 400 // binning)
    first_bin = np.array([[100, 40]]) + (binning - 1) / 2
    assert np.allclose(frame.camera.unproject(np.zeros((1, 2))), full.unproject(first_bin))


def test_a_webcam_is_windowed_and_binned_in_software():
    camera, full = fake.Webcam(), Camera(64, 48, 90, 90, 30, 20)
    image = np.zeros((48, 64), np.uint8)
    image[20:22, 30:32] = 250
    camera.pixels = lambda _: image
    rig = Rig(camera, full, window_px=(8, 12, 0, 0), binning=2, exposure_s=0.01)
    (frame,) = rig.frames(1)
    x, y = frame.camera.project(full.unproject(np.array([[30.5, 20.5]])))[0]
    assert (x, y) == pytest.approx((11, 4)) and frame.pixels[4, 11] == frame.pixels.sum() == 1000
    bright = np.full((8, 8), 65535, np.uint16)
    pixels, full_scale = View((8, 8), (0, 0, 8, 8), 4).cut(bright, 65535)
    assert pixels.min() == full_scale == 65535


def test_a_software_window_is_stamped_at_its_own_centre_row():
    camera = fake.Webcam()
    rig = Rig(camera, window_px=(0, 32, 0, 16), line_delay_s=1e-4, exposure_s=0.01)
    (frame,) = rig.frames(1, tolerance_s=1)
    assert (frame.stamp_ns - fake.EPOCH_NS) / 1e9 - camera.truth[-1][0] == pytest.approx(
        0.004, 0.02
    )


def test_stamps_at_the_start_of_exposure():
    camera = fake.Mt9p031()
    camera.stamp = lambda end_s: (end_s - camera.exposure_s(), 0x10000)
    rig = Rig(camera, profile="mt9p031_mono", binning=4, exposure_s=1.5)
    assert len(rig.frames(2)) == 2 and not rig.warnings


@pytest.mark.parametrize("error_s", [0, fake.EPOCH_NS / 1e9])
def test_late_frames_on_a_known_clock_are_stamped_right_across_a_jump(error_s):
    camera = fake.Mt9v022()
    camera.delay_s, camera.clock_error_s = 0.15, error_s
    rig = Rig(camera, profile="mt9v022")
    rig.frames(5)
    rig.kernel.time_s += 2  # a backlog explains old stamps
    rig.frames(30)
    assert not rig.warnings
    rig.kernel.epoch_ns += 30 * 10**9
    camera.clock_error_s += 30 * bool(error_s)
    rig.frames(5)
    assert rig.warnings == ["the system clock jumped by +30.00 s"]


@pytest.mark.parametrize("error_s", [0.73, -0.73, 30, -30])
def test_a_clock_that_is_off_is_reported_and_corrected(error_s):
    camera = fake.Mt9v022()
    camera.delay_s, camera.clock_error_s = 0.15, error_s
    rig = Rig(camera, profile="mt9v022", stamp_offset_s=-0.15)
    rig.frames(10)
    rig.kernel.time_s += 0.6
    rig.frames(10)
    gap_s = float(rig.warnings[-1].removeprefix("its stamps are ").split()[0])
    assert gap_s == pytest.approx(error_s - 0.15, abs=0.06)


def test_frames_without_stamps_go_by_arrival():
    camera = fake.Mt9v022()
    camera.faults.extend(["unstamped"] * 50)
    rig = Rig(camera, profile="mt9v022")
    assert len(rig.frames(5)) == 5 and rig.warned("stamps are missing")


def test_lost_and_corrupt_frames_are_counted_and_left_out():
    rig = Rig(fake.Webcam(), exposure_s=0.01, period_s=0.05)
    rig.frames(3)
    rig.camera.faults.extend(["lose", "lose", None, "error", "short", None, "repeat"])
    stamps_ns = [frame.stamp_ns for frame in rig.frames(3)]
    assert np.diff(stamps_ns) / 1e9 == pytest.approx([0.15, 0.1])
    assert rig.log.counters == {"lost": 2, "corrupt": 3}


@pytest.mark.parametrize("fault", ["lose", "error", "short", "repeat"])
def test_a_stream_with_no_good_frame_is_a_stall(fault):
    rig = Rig(fake.Webcam(), exposure_s=0.01)
    rig.frames(1)
    rig.camera.faults.extend([fault] * 100)
    with pytest.raises(CameraError, match="stalled"):
        rig.frames(1)
    rig.capture.close()
    assert not rig.kernel.files


def test_a_long_exposure_is_no_stall_and_frames_carry_the_exposure_they_had():
    rig = Rig(fake.Mt9p031(), profile="mt9p031_mono", binning=4)
    for exposure_s in (8.0, 0.01, 0.3):
        rig.capture.adjust(replace(rig.settings, exposure_s=exposure_s))
        assert rig.frames(2)[0].exposure_s == pytest.approx(exposure_s, abs=1e-4)


def test_a_fast_camera_is_thinned_to_the_period():
    frames = Rig(fake.Mt9v022(), profile="mt9v022", exposure_s=0.005, period_s=0.25).frames(22)
    assert (frames[21].stamp_ns - frames[1].stamp_ns) / 20e9 == pytest.approx(0.25, abs=0.002)


def test_clamped_controls_and_another_format_are_used_and_reported():
    camera = fake.Mt9v022()
    camera.answer = "BA10"
    rig = Rig(camera, profile="mt9v022", exposure_s=5.0, gain=9.0)
    assert rig.frames(1)[0].bayer == "GRBG"
    assert rig.capture.problems == [
        "it gives BA10 752×480, not Y10 752×480",
        "exposure_s is 1.042, not the 5 asked for",
        "gain is 4, not the 9 asked for",
    ]


def test_an_exposure_longer_than_a_webcams_frame_is_not_believed():
    rig = Rig(fake.Webcam(), exposure_s=0.2)
    assert rig.frames(3)[0].exposure_s == pytest.approx(0.05)
    assert rig.warned("cuts the exposure short")


def test_automatic_exposure_backs_off_in_twilight_and_returns():
    rig = Rig(fake.Mt9v022(), profile="mt9v022", auto_exposure=True, binning=4)
    assert rig.frames(4)[-1].exposure_s == pytest.approx(0.1, rel=0.01)
    rig.camera.light_per_s = 300
    settled = rig.frames(10)[5:]
    assert len({frame.exposure_s for frame in settled}) == 1
    assert 0.15 < np.median(settled[0].pixels) / 1023 < 0.5
    rig.camera.light_per_s = 0
    assert rig.frames(6)[-1].exposure_s == pytest.approx(0.1, rel=0.01)


@pytest.mark.parametrize(
    ("change", "choices", "error", "text"),
    [
        ({"answer": "H264"}, {}, CameraError, "it gives H264"),
        ({"formats": ["H264"]}, {}, CameraError, "none of its formats"),
        ({"failures": {"STREAMON": errno.ENOSPC}}, {}, OSError, "No space"),
        ({}, {"window_px": (0, 0, 80, 0)}, InputError, "outside the 64×48 frame"),
        ({}, {"subdevice": "/dev/v4l-subdev7"}, CameraError, "v4l-subdev7: No such"),
        ({}, {"calibration": Camera.from_fov(99, 99)}, InputError, "calibration is for 99×99"),
    ],
)
def test_a_failed_start_says_why_and_leaves_nothing_open(change, choices, error, text):
    camera, rig = fake.Webcam(), Rig.__new__(Rig)
    vars(camera).update(change)
    with pytest.raises(error, match=text):
        rig.__init__(camera, **choices)
    assert not rig.kernel.files


def test_the_sensors_of_an_array_are_not_guessed():
    kernel, profile = fake.FakeKernel(fake.Mt9v022(), fake.Mt9v022()), load_profile("mt9v022")
    rest = profile, None, kernel, kernel.now_ns, Log(print)
    with pytest.raises(CameraError, match="name it in `subdevice`"):
        Capture(CaptureSettings(), *rest)
    Capture(CaptureSettings(device="/dev/video1", subdevice="/dev/v4l-subdev1"), *rest)
    assert [camera.value(fake.AUTOGAIN) for camera in kernel.cameras] == [1, 0]


@pytest.mark.parametrize(
    "text",
    ["[", "3", "{}", "shutter: 1", "rows: 3", "rows: {1: {pixel_rate_hz: 0, blank_clocks: 1}}"]
    + [
        f"exposure_unit_s: 1e-4\n{line}"
        for line in (
            "formats: [H264]",
            "controls: {iris: 1}",
            "gain: .nan",
            "size_px: 9",
            "mono: 2",
        )
    ],
)
def test_a_bad_profile_is_refused_by_name(text, tmp_path):
    (path := tmp_path / "mine.yaml").write_text(text)
    with pytest.raises(InputError, match=r"mine\.yaml: "):
        load_profile(str(path))


@pytest.mark.parametrize(
    "choice",
    [{"binning": 3}, {"window_px": (1, 0, 0, 0)}, {"size_px": (640,)}, {"pixel_format": "H264"}],
)
def test_bad_settings_are_refused(choice):
    with pytest.raises(InputError, match=next(iter(choice))):
        CaptureSettings(**choice)


def test_the_listing_shows_formats_and_controls(monkeypatch, capsys, tmp_path):
    (path := tmp_path / "file").touch()
    assert main(["cameras", str(path)]) == 2
    assert "not a V4L2 camera" in capsys.readouterr().err
    monkeypatch.setattr(
        "camera_drivers.v4l2.kernel.Kernel", lambda: fake.FakeKernel(fake.Mt9v022())
    )
    assert main(["cameras"]) == 0
    text = capsys.readouterr().out
    assert all(part in text for part in ("Y10", "752×480", "mt9v032", "(1 to 32767, default 480)"))


def test_frames_taken_before_a_change_of_exposure_are_left_out():
    rig = Rig(fake.Mt9v022(), profile="mt9v022")
    rig.frames(2)
    rig.kernel.time_s += 1  # a backlog, longer than the frames that are skipped anyway
    changed_ns = rig.now()
    rig.capture.adjust(replace(rig.settings, exposure_s=0.05))
    assert rig.frames(1)[0].stamp_ns > changed_ns


def test_a_driver_that_counts_from_zero_again_has_lost_nothing():
    rig = Rig(fake.Webcam(), exposure_s=0.01, period_s=0.05)
    rig.frames(20)
    rig.kernel.files[rig.capture.device.descriptor].sequence = 0
    rig.frames(2)
    assert rig.log.counters["lost"] == 0


@pytest.mark.parametrize(
    ("sky", "moon", "expected_s"), [(300, 1000, 0.1), (600, 600, 0.05), (1000, 1000, 0.0125)]
)
def test_automatic_exposure_follows_the_sky_and_not_the_moon(sky, moon, expected_s):
    pixels = np.full((100, 100), sky)
    pixels[:45] = moon
    assert next_exposure_s(pixels, 1000, 0.1, 1.0) == pytest.approx(expected_s)
