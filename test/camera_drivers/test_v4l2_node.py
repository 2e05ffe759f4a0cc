"""The camera node over real DDS, with fake cameras behind the ioctl boundary."""

import errno
import threading
import time

import pytest

import fake_v4l2 as fake
from star_tracker.errors import InputError
from star_tracker.io.calibration import save_camera
from star_tracker.io.ros_messages import decode_image, stamp_ns
from star_tracker.model.camera import Camera


@pytest.fixture
def start(bench):
    from rclpy.parameter import Parameter

    from camera_drivers.v4l2_camera import V4l2Camera

    nodes, threads = [], []

    def start_camera(kernel, name="camera", **parameters):
        node = V4l2Camera(
            kernel,
            namespace=f"{bench.namespace}/{name}",
            parameter_overrides=[Parameter(key, value=value) for key, value in parameters.items()],
        )
        nodes.append(node)
        for job in (node.work, node.serve):
            threads.append(threading.Thread(target=job))
            threads[-1].start()
        return node

    yield start_camera
    for node in nodes:
        node.stopping.set()
    for thread in threads:
        thread.join()
    for node in nodes:
        node.destroy_node()


def test_frames_are_published_and_the_exposure_changes_while_running(bench, start, tmp_path):
    from rclpy.parameter import Parameter
    from sensor_msgs.msg import CameraInfo, Image

    from star_tracker_msgs.msg import FrameInfo

    save_camera(Camera(2592, 1944, 4000, 4000, 1300, 970), path := tmp_path / "camera.yaml")
    images = bench.listen(Image, "camera/image_raw")
    lenses = bench.listen(CameraInfo, "camera/camera_info")
    infos = bench.listen(FrameInfo, "camera/frame_info")
    camera = fake.Mt9p031()
    kernel = fake.FakeKernel(camera, real_time=True)
    node = start(kernel, profile="mt9p031_colour", camera_file=str(path), binning=4, period_s=0.1)
    bench.wait(lambda: images and lenses and infos)
    assert (images[0].encoding, decode_image(images[0]).pixels.shape) == (
        "bayer_grbg16",
        (486, 648),
    )
    assert (lenses[0].k[0], infos[0].line_delay_s) == (1000, pytest.approx(camera.row_s))
    monotonic_s = stamp_ns(images[0]) / 1e9 - (time.time() - time.monotonic())
    assert min(abs(monotonic_s - middle_s) for middle_s, _ in camera.truth) < 1e-3

    changes = [("exposure_s", 0.02), ("gain", 2), ("gain", -1), ("gain", "high"), ("binning", 2)]
    results = node.set_parameters([Parameter(name, value=value) for name, value in changes])
    assert [result.successful for result in results] == [True, True, False, False, False]
    bench.wait(lambda: abs(infos[-1].exposure_s - 0.02) < 1e-4 and camera.value(fake.GAIN) == 16)


def test_one_camera_goes_on_while_another_lacks_bandwidth_is_unplugged_and_returns(bench, start):
    from sensor_msgs.msg import Image

    kernel = fake.FakeKernel(fake.Webcam(), second := fake.Webcam(), real_time=True)
    second.failures["STREAMON"] = errno.ENOSPC
    images = [bench.listen(Image, f"camera{n}/image_raw") for n in range(2)]
    choices = {"exposure_s": 0.01, "period_s": 0.05}
    nodes = [start(kernel, f"camera{n}", device=f"/dev/video{n}", **choices) for n in range(2)]
    bench.wait_for_diagnostic("/dev/video1: not enough USB bandwidth", "camera1")
    bench.wait(lambda: images[0])
    assert not images[1]
    second.failures.clear()
    bench.wait(lambda: images[1])
    kernel.unplugged.add(second)
    bench.wait_for_diagnostic("/dev/video1: unplugged", "camera1")
    bench.wait_for_diagnostic("/dev/video1: no such device", "camera1")
    kernel.unplugged.clear()
    bench.wait(lambda: bench.messages("camera1")[-1] == "streaming from /dev/video1")
    assert [node.counters["reconnections"] for node in nodes] == [0, 1]


def test_an_unknown_profile_is_refused_at_the_start(start):
    with pytest.raises(InputError, match="mt9p031_colour, mt9p031_mono, mt9v022, uvc"):
        start(fake.FakeKernel(), profile="imx477")
