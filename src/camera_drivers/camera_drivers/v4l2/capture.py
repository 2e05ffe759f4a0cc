"""One connection to a camera: set it up by its profile, then turn its buffers into frames."""

import statistics
from collections import deque
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass, field

from camera_drivers.v4l2 import abi
from camera_drivers.v4l2.auto_exposure import next_exposure_s
from camera_drivers.v4l2.clock import StampClock, to_mid_exposure_s
from camera_drivers.v4l2.controls import CONTROL_IDS, Control, find_controls
from camera_drivers.v4l2.device import Device, Filled
from camera_drivers.v4l2.exposure import Exposure
from camera_drivers.v4l2.formats import FORMATS, Layout, decode
from camera_drivers.v4l2.geometry import View, open_sensor, set_sensor_view
from camera_drivers.v4l2.kernel import CameraError, Kernel
from camera_drivers.v4l2.profiles import Profile
from camera_drivers.v4l2.settings import CaptureSettings
from star_tracker.model.camera import Camera
from star_tracker.model.frame import Frame

# A stall is this long with no sound buffer. Less would notice sooner, and mistake a slow start.
STALL_S, _STALL_FRAMES = 2.0, 3
_WAIT_S = 0.1  # for a buffer, and so the longest that a request to stop goes unheard
_MIN_PERIOD_S = 1e-3  # keeps the grid of periods defined if none is given
_KEPT_INTERVALS = 5  # their median passes over two odd ones
_FASTER_SHARE = 0.97  # of the period: a device within 3% of it is on time, and is not thinned
_OVERLONG_FACTOR = 1.2  # an exposure this far over the frame interval is beyond any jitter


@dataclass
class Log:
    """Where a capture reports. It outlives connections."""

    warn: Callable[[str], None]
    counters: dict[str, int] = field(default_factory=lambda: {"lost": 0, "corrupt": 0})

    def count(self, name: str, frames: int, message: str) -> None:
        self.counters[name] += frames
        self.warn(message)


class Capture:
    """Raises OSError or CameraError for a faulty device, InputError if the settings misfit it."""

    def __init__(
        self,
        settings: CaptureSettings,
        profile: Profile,
        calibration: Camera | None,
        kernel: Kernel,
        now_ns: Callable[[], int],
        log: Log,
    ) -> None:
        self._settings, self._profile, self._kernel, self._log = settings, profile, kernel, log
        self._clock = StampClock(kernel, now_ns, log.warn)
        self._period_s = max(settings.period_s or profile.period_s, _MIN_PERIOD_S)
        self._intervals_s: deque[float] = deque(maxlen=_KEPT_INTERVALS)
        self._last: Filled | None = None
        self._slot: int | None = None
        self._format_problems: list[str] = []
        self._longest_s = 0.0
        with ExitStack() as files:
            self.device = Device(settings.device, kernel)
            files.callback(self.device.close)
            self._sensor = open_sensor(settings, profile, kernel)
            if self._sensor:
                files.callback(self._sensor.close)
            self._negotiate(calibration)
            self._camera = self._view.camera(calibration)
            controls = find_controls(self.device)
            controls |= find_controls(self._sensor) if self._sensor else {}
            self._row_s = settings.line_delay_s or self._row_time_s(controls)
            self.device.set_period(max(self._period_s, settings.exposure_s or profile.exposure_s))
            self.exposure = Exposure(controls, profile, self._row_s)
            self.device.start()
            self.adjust(settings)  # after the start, which resets some webcams' exposure
            self._absent_ns = self._alive_ns = kernel.now_ns()
            self._files = files.pop_all()

    @property
    def problems(self) -> list[str]:
        """Where the device is not doing as it was asked."""
        return [*self._format_problems, *self.exposure.problems.values()]

    def adjust(self, settings: CaptureSettings) -> None:
        """Take up a new exposure, gain or choice of automatic exposure."""
        self._settings = settings
        self._expose(settings.exposure_s or self._profile.exposure_s)

    def read(self) -> Frame | None:
        """The next frame, or None after a short wait or a buffer that is not to be used."""
        asked_ns = self._kernel.now_ns()
        filled = self.device.take()
        if filled is None:
            self._absent_ns = asked_ns
            self._kernel.wait(self.device.descriptor, _WAIT_S)
            filled = self.device.take()
        if filled and self._is_sound(filled) and (frame := self._frame(filled)):
            return frame
        limit_s = STALL_S + _STALL_FRAMES * max(self._period_s, self._longest_s)
        if asked_ns - self._alive_ns > limit_s * 1e9:
            raise CameraError(f"stalled: no good frame for {limit_s:.1f} s")
        return None

    def close(self) -> None:
        self._files.close()

    def _negotiate(self, calibration: Camera | None) -> None:
        settings, profile = self._settings, self._profile
        size = settings.size_px if any(settings.size_px) else profile.size_px
        on_sensor, bus_code = None, 0
        if self._sensor and settings.binning in profile.rows and size == profile.size_px != (0, 0):
            view = View(size, settings.window(size), settings.binning)
            on_sensor, bus_code = set_sensor_view(self._sensor, profile, view)
            size = on_sensor.output
        offered = self.device.formats(bus_code)
        usable = [name for name in (*profile.formats, *FORMATS) if name in offered]
        if not (usable or settings.pixel_format):
            raise CameraError(f"none of its formats can be read: {', '.join(offered)}")
        name = settings.pixel_format or usable[0]
        if not any(size):
            sizes, current = self.device.sizes(name), self.device.layout()
            size = max(sizes or [(current.width, current.height)], key=lambda s: s[0] * s[1])
            if calibration and not any(settings.window_px) and settings.binning == 1:
                size = calibration.width, calibration.height

        self.layout = self.device.set_layout(Layout(name, size[0], size[1]))
        given = self.layout.width, self.layout.height
        answer = (
            f"it gives {self.layout.name} {given[0]}×{given[1]}, not {name} {size[0]}×{size[1]}"
        )
        # A bridge that crops or scales the sensor's image leaves its geometry unknown.
        if self.layout.name not in FORMATS or (on_sensor and given != size):
            raise CameraError(answer)
        if (self.layout.name, given) != (name, size):
            self._format_problems.append(answer)
        self._on_sensor = on_sensor is not None
        self._view = on_sensor or View(given, settings.window(given), settings.binning)

    def _row_time_s(self, controls: dict[int, Control]) -> float:
        row = self._profile.rows.get(self._view.binning if self._on_sensor else 1)
        if row is None:
            return 0.0
        reported = controls.get(CONTROL_IDS["pixel_rate"])
        rate_hz = (reported.read() if reported else 0) or row.pixel_rate_hz
        return max(self.layout.width + row.blank_clocks, row.least_clocks) / rate_hz

    def _expose(self, exposure_s: float) -> None:
        before_s, self._asked_s = self.exposure.exposure_s, exposure_s
        self.exposure.set(exposure_s, self._settings.gain or self._profile.gain)
        self._longest_s = max(before_s, self.exposure.exposure_s)
        self._changed_ns = self._alive_ns = self._kernel.now_ns()
        self._unsettled = self._profile.settle_frames

    def _is_sound(self, filled: Filled) -> bool:
        last, self._last = self._last, filled
        if last:
            steps = (filled.sequence - last.sequence) % 2**32
            if 1 < steps < 2**31:  # some drivers never count, and some start again
                self._log.count("lost", steps - 1, "frames were lost before they could be read")
            if filled.stamp_ns > last.stamp_ns:
                interval_s = (filled.stamp_ns - last.stamp_ns) / 1e9
                self._intervals_s.append(interval_s / (steps if 0 < steps < 2**31 else 1))
            elif filled.stamp_ns == last.stamp_ns != 0:
                self._log.count("corrupt", 1, "a frame repeated the last one's stamp")
                return False
        if filled.flags & abi.BUF_FLAG_ERROR:
            self._log.count("corrupt", 1, "the driver marked a frame as corrupt")
            return False
        return True

    def _frame(self, filled: Filled) -> Frame | None:
        if (timing := self._time(filled)) is None:
            self._intervals_s.clear()
            self._alive_ns = self._kernel.now_ns()
            return None
        middle_ns, exposure_s = timing
        # A faster device is thinned on a grid that all cameras share, so that an array's agree.
        slot = middle_ns // round(self._period_s * 1e9)
        if slot == self._slot and self._interval_s < _FASTER_SHARE * self._period_s:
            return None
        pixels, kind = decode(filled.data, self.layout), FORMATS[self.layout.name]
        if pixels is None:
            self._log.count("corrupt", 1, "a frame was short or damaged")
            return None
        self._slot, self._alive_ns = slot, self._kernel.now_ns()
        full_scale, combined = 2**kind.bits - 1, 1
        if not self._on_sensor:
            (pixels, full_scale), combined = self._view.cut(pixels, full_scale), self._view.binning
        if self._settings.auto_exposure and exposure_s:
            longest_s = self._settings.exposure_s or self._profile.exposure_s
            wanted_s = next_exposure_s(pixels, full_scale, self.exposure.exposure_s, longest_s)
            if wanted_s != self._asked_s and self.exposure.would_change(wanted_s):
                self._expose(wanted_s)
        return Frame(
            pixels,
            self._camera,
            self._clock.from_monotonic_ns(middle_ns),
            exposure_s,
            line_delay_s=self._row_s * combined if self._rolling else 0.0,
            bayer=None if self._profile.mono or combined > 1 else kind.bayer,
        )

    def _time(self, filled: Filled) -> tuple[int, float] | None:
        """Monotonic mid-exposure and the exposure; None if a change of controls leaves doubt."""
        instant, readout_s = self._profile.stamp, self._row_s * self.layout.height
        if instant == "flagged":
            early = filled.flags & abi.BUF_FLAG_TSTAMP_SRC_SOE
            instant = "start_of_exposure" if early else "end_of_frame"
        due_s = readout_s + (self._longest_s if instant == "start_of_exposure" else 0.0)
        taken_ns = self._clock.to_monotonic_ns(filled.stamp_ns, self._absent_ns, due_s)
        taken_ns += round(1e9 * self._settings.stamp_offset_s)
        if taken_ns < self._changed_ns:
            return None
        if self._unsettled:
            self._unsettled -= 1
            return None
        exposure_s = self.exposure.exposure_s
        # Webcams accept more than they can give.
        if 0 < _OVERLONG_FACTOR * self._interval_s < exposure_s:
            self._log.warn("the frame rate cuts the exposure short: raise period_s")
            exposure_s = self._interval_s
        shift_s = to_mid_exposure_s(instant, exposure_s, readout_s, self._rolling)
        if self._rolling and not self._on_sensor:  # the window's centre row is not the frame's
            _, top, _, height = self._view.window
            shift_s += (top + (height - self.layout.height) / 2) * self._row_s
        return taken_ns + round(1e9 * shift_s), exposure_s

    @property
    def _interval_s(self) -> float:
        """From one of the device's frames to the next, as measured; 0 until it has been."""
        return statistics.median(self._intervals_s or [0.0])

    @property
    def _rolling(self) -> bool:
        return self._profile.rolling_shutter or self._settings.line_delay_s > 0
