"""A live topic is read as a bag's is."""

import gzip
import struct
from dataclasses import replace

import numpy as np
import yaml

from helpers import attitude_of, render
from ros_helpers import xyzw


def test_a_rectified_zstd_topic_is_solved_through_the_file_s_projection(bench, tmp_path):
    from sensor_msgs.msg import CompressedImage

    from star_tracker_msgs.msg import Solution
    from star_tracker_node.publishing import header

    frame, _ = render()
    camera, (height, width) = frame.camera, frame.pixels.shape
    raw = {"width": width, "height": height, "K": [2300, 2300, 300, 250], "D": [-0.3, 0, 0, 0, 0]}
    projection = (camera.matrix @ np.eye(3, 4)).tolist()
    (tmp_path / "camera.yaml").write_text(yaml.safe_dump(raw | {"P": projection}))
    data = struct.pack("<II?II", height, width, False, 2 * width, 6) + b"mono16"
    data += gzip.compress(frame.pixels.astype("<u2").tobytes(), 1)

    solutions, topic = bench.listen(Solution, "solution"), "/other/image_rect/zstd"
    images = bench.node.create_publisher(CompressedImage, topic, 1)
    bench.run("--image-topic", topic, "--camera", tmp_path / "camera.yaml")
    bench.wait(images.get_subscription_count)
    bench.wait_for_diagnostic("no centroids", "star_identifier")
    images.publish(CompressedImage(header=header(10**9, "eye"), format="zstd", data=data))
    bench.wait(lambda: solutions)
    expected = attitude_of(replace(frame, camera=replace(camera, distortion=()))).quaternion_xyzw
    np.testing.assert_allclose(xyzw(solutions[0].icrs_from_camera), expected, atol=1e-9)
