"""Faults against the nodes as separate processes, with the test as camera and IMU."""

import signal
from dataclasses import replace

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from helpers import simulator
from ros_helpers import open_bench, xyzw

pytest.importorskip("rclpy", reason="ROS 2 is not installed")

from geometry_msgs.msg import PoseWithCovarianceStamped, TwistWithCovarianceStamped
from rclpy.qos import DurabilityPolicy, QoSProfile
from sensor_msgs.msg import Image, Imu

from star_tracker import Camera
from star_tracker.io.ros_messages import stamp_ns
from star_tracker.simulation.motion import pointing

NODES = (
    "centroid_extractor",
    "chord_estimator",
    "stellar_gyro",
    "star_identifier",
    "attitude_filter",
)
PERIOD_S = 0.2
MOUNT = Rotation.from_matrix([[0, 1, 0], [1, 0, 0], [0, 0, -1]])  # roll 180°, yaw 90°
RATE_DEG_S = np.array([0, 0, -0.5])  # of the camera, so +0.5°/s about the body's z
RECOVERY_FRAMES = 10  # two seconds


class Flatsat:
    def __init__(self, bench):
        from star_tracker_node.publishing import FramePublisher

        self.bench, self.step, self.clock_error_s = bench, 0, 100
        self._sky = simulator(
            "array", 0, RATE_DEG_S, pointing(85, -2), exposure_s=0.05, zero_magnitude_e_s=2e7
        )
        self._camera = FramePublisher(bench.node, "eye")
        self._gyro = bench.node.create_publisher(Imu, "imu/data_raw", 100)
        self.raw_images = bench.node.create_publisher(Image, "image_raw", 2)
        self._true_times_s = {}
        self.poses = bench.listen(PoseWithCovarianceStamped, "pose")
        self.twists = bench.listen(TwistWithCovarianceStamped, "twist")
        self.filtered = bench.listen(Imu, "imu")
        for name in NODES:
            self.start(name)
        bench.wait(lambda: all(bench.messages(name) for name in NODES))

    def start(self, name):
        self.bench.start_node(name, mount_rpy_deg=[180, 0, 90])

    def tick(self, change=lambda frame: frame, gyro_z=0.5, wait_s=PERIOD_S):
        """One frame, which `change` may alter or withhold, and the gyro's samples after it."""
        from star_tracker_node.publishing import header, vector

        self.step += 1
        time_s = self.step * PERIOD_S
        stamps = [round((time_s + self.clock_error_s + n / 20) * 1e9) for n in range(4)]
        self._true_times_s |= {stamp: time_s + n / 20 for n, stamp in enumerate(stamps)}
        if frame := change(replace(self._sky.render(time_s)[0], stamp_ns=stamps[0])):
            self._camera.publish(frame)
        for stamp in stamps:
            rate = vector(np.radians([0.1, 0.1, gyro_z + 0.1]))
            self._gyro.publish(Imu(header=header(stamp, "imu"), angular_velocity=rate))
        self.bench.idle(wait_s)

    def recovers(self, frames=RECOVERY_FRAMES):
        counts = len(self.poses), len(self.twists)
        for _ in range(frames):
            self.tick()
            fused = self.filtered and self.filtered[-1].orientation_covariance[0] > 0
            fresh = (
                fused
                and self._true_times_s[stamp_ns(self.filtered[-1])] > (self.step - 1) * PERIOD_S
            )
            if len(self.poses) > counts[0] + 1 and len(self.twists) > counts[1] + 1 and fresh:
                return True
        return False

    def assert_nothing_wrong(self):
        published = [(pose, pose.pose.pose.orientation) for pose in self.poses]
        published += [
            (imu, imu.orientation)
            for imu in self.filtered
            if 0 < imu.orientation_covariance[0] < 1e-7
        ]
        for message, orientation in published:
            truth = (
                self._sky.motion.icrs_from_camera(self._true_times_s[stamp_ns(message)])
                * MOUNT.inv()
            )
            assert (
                np.degrees((truth.inv() * Rotation.from_quat(xyzw(orientation))).magnitude()) < 0.06
            )
        for twist in self.twists:
            assert np.degrees(twist.twist.twist.angular.z) == pytest.approx(-0.5, abs=0.1)
        assert np.isfinite([imu.angular_velocity.z for imu in self.filtered]).all()


def scrambled(frame):
    return replace(frame, pixels=np.roll(frame.pixels.reshape(640, 480), 7).T.copy())


def shuffled_rows(frame):
    return np.random.default_rng(frame.stamp_ns).permutation(frame.pixels)


@pytest.fixture(scope="module")
def running(ros):
    with open_bench() as bench:
        flatsat = Flatsat(bench)
        assert flatsat.recovers(50)
        yield flatsat
        assert [bench.stop(name)[0] for name in NODES] == [0] * len(NODES)


@pytest.fixture
def flatsat(running):
    assert running.recovers(30)
    for heard in running.bench.heard.values():
        heard.clear()
    yield running
    running.assert_nothing_wrong()


def test_body_outputs_and_the_static_transform(flatsat):
    from tf2_msgs.msg import TFMessage

    latched, heard = QoSProfile(depth=1, durability=DurabilityPolicy.TRANSIENT_LOCAL), []
    flatsat.bench.node.create_subscription(TFMessage, "/tf_static", heard.append, latched)
    for _ in range(15):
        flatsat.tick()
    [mount] = heard[0].transforms
    assert (mount.header.frame_id, mount.child_frame_id) == ("base_link", "eye")
    assert (Rotation.from_quat(xyzw(mount.transform.rotation)) * MOUNT.inv()).magnitude() < 1e-9
    assert np.degrees(flatsat.filtered[-1].angular_velocity.z) == pytest.approx(0.5, abs=0.03)


@pytest.mark.parametrize(
    ("frames", "change", "diagnostic"),
    [
        (25, lambda frame: None, "no images"),
        (50, lambda frame: replace(frame, pixels=np.full_like(frame.pixels, 255)), "blinded"),
        (2, lambda frame: replace(frame, pixels=np.zeros_like(frame.pixels)), "too few stars"),
        (1, scrambled, "stars"),
        (2, scrambled, "stars"),
        (2, lambda frame: replace(frame, pixels=shuffled_rows(frame)), "stars"),
    ],
    ids=[
        "camera stopped",
        "blinded for 10 s",
        "black",
        "scrambled",
        "scrambled twice",
        "rows shuffled",
    ],
)
def test_no_usable_frames(flatsat, frames, change, diagnostic):
    for _ in range(frames):
        flatsat.tick(change)
    assert not flatsat.poses[1:]
    assert flatsat.recovers()
    flatsat.bench.wait_for_diagnostic(diagnostic)


def test_a_corrupt_message(flatsat):
    flatsat.raw_images.publish(Image(width=640, height=480, step=640, encoding="mono8", data=b"1"))
    assert flatsat.recovers()
    flatsat.bench.wait_for_diagnostic("too short")


def test_the_image_size_changes(flatsat):
    window = Camera(600, 400, 2000.0, 2000.0, 320.4, 237.5, (0.01, 0.01))
    for _ in range(4):
        flatsat.tick(lambda frame: replace(frame, pixels=frame.pixels[:400, :600], camera=window))
    assert len(flatsat.poses) >= 3
    assert flatsat.recovers()


def test_a_repeated_stamp(flatsat):
    sent = []
    flatsat.tick(lambda frame: sent.append(frame) or frame)
    flatsat.tick(lambda _: sent[0])
    assert flatsat.recovers()
    flatsat.bench.wait_for_diagnostic("clock trouble", "stellar_gyro")


@pytest.mark.parametrize("jump_s", [30, -60])
def test_the_clock_jumps(flatsat, jump_s):
    flatsat.tick()
    flatsat.clock_error_s += jump_s
    assert flatsat.recovers()
    flatsat.bench.wait_for_diagnostic("clock trouble", "stellar_gyro")


def test_a_nan_from_the_imu(flatsat):
    flatsat.tick(gyro_z=np.nan)
    assert flatsat.recovers()
    flatsat.bench.wait_for_diagnostic("not finite", "attitude_filter")


@pytest.mark.parametrize("name", NODES)
def test_a_node_is_killed_and_started_again(flatsat, name):
    flatsat.bench.stop(name, signal.SIGKILL)
    for _ in range(6):
        flatsat.tick()
    if name in ("chord_estimator", "stellar_gyro"):  # the others carry on without their hints
        assert len(flatsat.poses) >= 2
    flatsat.start(name)
    flatsat.bench.heard["/diagnostics"].clear()
    while not flatsat.bench.messages(name):
        assert flatsat.bench.running(name)
        flatsat.tick()
    assert flatsat.recovers()
