"""Our filter on a simulated flight, and a long run."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from tqdm import tqdm

from star_tracker.fusion.body import from_rpy_deg
from star_tracker.fusion.filter import GyroSettings, KalmanFilter
from star_tracker.fusion.measurements import StarMeasurement, star_measurement
from star_tracker.maths.geometry import ARCSEC_RAD, Array, rotation_vector
from star_tracker.simulation.imu import SimulatedGyro
from star_tracker.simulation.motion import Motion, named_motion, pointing, random_attitude
from star_tracker.simulation.render import Simulator
from star_tracker.simulation.scenes import SCENES, pinhole
from star_tracker.simulation.scoring import error_ratio
from star_tracker.tracker import Tracker
from star_tracker_benchmarks.harness import Plan, Score, Table, memory_mb

MOUNT = from_rpy_deg((20, -50, 110))  # no axis in common with the body, so a wrong order shows
_PERIOD_S = SCENES["tumble"].period_s
_LATENCY_S = 0.15
_BLIND_FROM_S, _FLIGHT_S = 35, 45


def fly_filter(
    motion: Motion, measure: Callable[[float], StarMeasurement | None], duration_s: float, seed: int
) -> tuple[Array, Score, Array]:
    """Times, and the filter's attitude and bias errors at them. `measure` takes each frame."""
    gyro, fusion = SimulatedGyro(motion, MOUNT, seed), KalmanFilter(GyroSettings())
    times_s, score, bias_errors = [], Score(), []
    for time_s in np.arange(_PERIOD_S, duration_s, _PERIOD_S):
        state = [fusion.add_gyro(sample) for sample in gyro.samples_until(time_s + _LATENCY_S)][-1]
        if state:  # just before a frame comes, which is the worst moment
            truth = motion.icrs_from_camera(state.stamp_ns / 1e9).as_matrix() @ MOUNT.T
            error = (
                rotation_vector(truth.T @ state.icrs_from_body)
                if state.has_attitude
                else np.full(3, np.nan)
            )
            score.add(error, state.covariance[:3, :3])
            times_s.append(time_s)
            bias_errors.append(np.abs(state.bias_rad_s - gyro.bias_rad_s).max())
        if measured := measure(float(time_s)):
            fusion.add_stars(measured)
    return np.array(times_s), score, np.degrees(bias_errors)


def own_filter(plan: Plan) -> Table:
    table = Table(
        "Our filter",
        "`tumble` on a rotated mount at 3°/s about a wandering axis, with frames 150 ms late and a "
        "100 Hz gyro of 0.05°/s noise and 0.2°/s bias. Ten flights of 45 s, blind for the last 10. "
        "Errors are taken just before each frame arrives.",
        "Period | RMS, ″ | Peak, ″ | × stated | Worst bias error, °/s",
    )
    flights = []
    for rng in plan.trials("filter", 10):
        motion = named_motion("wander", random_attitude(rng), np.radians(3))
        seed = int(rng.integers(2**31))
        times_s, score, bias = fly_filter(motion, _camera(motion, seed), _FLIGHT_S, seed)
        sizes = np.linalg.norm(score.errors, axis=1) / ARCSEC_RAD
        flights.append(np.vstack([times_s, sizes, np.array(score.by_stated), bias]))
    times_s, errors, chi2s, bias = np.concatenate(flights, axis=1)
    periods = ("5 to 30 s", 5, 30), ("30 to 35 s", 30, 35), ("Outage", _BLIND_FROM_S, _FLIGHT_S)
    for name, start_s, end_s in periods:
        now = (times_s >= start_s) & (times_s < end_s)
        rms = np.sqrt((errors[now] ** 2).mean())
        table.add(name, rms, errors[now].max(), error_ratio(chi2s[now]), bias[now].max())
    return table


def _camera(motion: Motion, seed: int) -> Callable[[float], StarMeasurement | None]:
    simulator, tracker = Simulator(SCENES["tumble"], motion, seed), Tracker()

    def measure(time_s: float) -> StarMeasurement | None:
        if time_s >= _BLIND_FROM_S:
            return None
        report = tracker.process(simulator.render(time_s)[0])
        found, rate = report.attitude, report.rate
        attitude = (found.icrs_from_camera, found.covariance_rad2) if found else None
        return star_measurement(report.centroids.stamp_ns, attitude, rate or None, MOUNT)

    return measure


def endurance(plan: Plan) -> Table:
    table = Table(
        "Memory over a long run",
        "Resident memory of one process that takes small frames through every stage and the "
        "filter, rocking back and forth.",
        "Frames | MB",
    )
    scene = replace(
        SCENES["array"], camera=pinhole(256, 192, 1400.0), exposure_s=0.01, zero_magnitude_e_s=1e8
    )
    simulator = Simulator(scene, Motion.steady(pointing(85, -2), (0.002, 0, 0.002)), plan.seed)
    frames = [frame for frame, _ in simulator.frames(8)]
    tracker, fusion = Tracker(), KalmanFilter(GyroSettings())
    gyro = SimulatedGyro(simulator.motion, MOUNT, plan.seed, rate_hz=20)
    total = 5000 if plan.quick else 50_000
    for number in tqdm(range(1, total + 1), "endurance", leave=False, disable=None):
        frame = replace(frames[abs(number % 14 - 7)], stamp_ns=number * 10**8)
        found = tracker.process(frame).attitude
        for sample in gyro.samples_until(number / 10):
            fusion.add_gyro(sample)
        if found:
            fusion.add_stars(
                StarMeasurement(found.stamp_ns, found.icrs_from_camera, found.covariance_rad2)
            )
        if number in (total // 50, total // 5, total):
            table.add(number, f"{memory_mb('self', 'VmRSS'):.1f}")
    return table
