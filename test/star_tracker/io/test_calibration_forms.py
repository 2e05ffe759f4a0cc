"""Calibrations as ROS, OpenCV and Kalibr save them, and the views that they serve."""

import json
from contextlib import closing, suppress
from dataclasses import replace
from pathlib import Path

import cv2
import numpy as np
import pytest
import yaml
from hypothesis import given
from hypothesis import strategies as st

from star_tracker import Camera, InputError, load_camera, save_camera
from star_tracker.io.bags.frames import BagCamera
from star_tracker.io.bags.reader import Bag
from star_tracker.io.bags.topics import is_rectified
from star_tracker.io.bags.types import CAMERA_INFO, IMAGE, build, build_header, typestore
from star_tracker.io.bags.writer import BagWriter
from star_tracker.io.calibration import check_target_of_rectified, load_view, save_like
from star_tracker.io.calibration_forms import CalibrationKeys, parse_document
from star_tracker.io.images import RawImage
from star_tracker.io.lens_models import camera_from_matrix
from star_tracker.io.ros_messages import camera_fields
from star_tracker.io.sequence import CameraOptions

D = [-0.2, 0.05, 0.001, 0.002]
K = [[500, 0, 321.5], [0, 510, 237.5], [0, 0, 1]]
P = [[450, 0, 325, 0], [0, 460, 235, 0], [0, 0, 1, 0]]
CAMERA = Camera(640, 480, 500, 510, 321.5, 237.5, tuple(D))
FISHEYE = replace(CAMERA, distortion=tuple(D), model="equidistant")
RECTIFIED = Camera(640, 480, 450, 460, 325, 235)
PLAIN = {"image_width": 640, "image_height": 480, "camera_matrix": K}
KALIBR = {
    "camera_model": "pinhole", "intrinsics": [500, 510, 321.5, 237.5], "resolution": [640, 480],
    "distortion_model": "radtan", "distortion_coeffs": D, "rostopic": "/cam0/image_raw",
    "T_cam_imu": np.eye(4).tolist(), "cam_overlaps": [1], "timeshift_cam_imu": 0.01,
}  # fmt: skip
INI = """# oST version 5.0 parameters
[image]
width
640
height
480
[narrow_stereo]
camera matrix
500 0 321.5
0 510 237.5
0 0 1
distortion
-0.2 0.05 0.001 0.002 0
"""
LEARNED = Path(__file__).with_name("calibration-2.yaml")


@pytest.fixture
def saved(tmp_path):
    def save(content):
        text = content if isinstance(content, str) else yaml.safe_dump(content)
        (tmp_path / "camera.yaml").write_text(text)
        return str(tmp_path / "camera.yaml")

    return save


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        ({"cam0": KALIBR}, CAMERA),
        ({"cam0": KALIBR | {"distortion_model": "equidistant"}}, FISHEYE),
        (PLAIN | {"distortion_coefficients": D, "fisheye_model": 1}, FISHEYE),
        (PLAIN | {"distortion_coefficients": D, "camera_model": "equidistant"}, FISHEYE),
        (PLAIN | {"distortion_coefficients": D, "distortion_model": "Plumb Bob"}, CAMERA),
        (PLAIN | dict(zip(("k1", "k2", "p1", "p2"), D, strict=True)), CAMERA),
        (json.dumps({"mtx": K, "dist": [[*D, 0]], "imageSize": [640, 480]}, indent="\t"), CAMERA),
        (yaml.dump({"K": K, "D": [*D, 0], "width": 640, "height": 480}) + "---\n", CAMERA),
        (INI, CAMERA),
    ],
)
def test_each_tool_s_keys_give_the_same_camera(content, expected, saved):
    assert load_camera(saved(content)) == expected


@pytest.mark.parametrize("suffix", ["yml", "xml", "json"])
def test_what_opencv_itself_writes_is_read_and_never_rewritten(suffix, tmp_path):
    storage = cv2.FileStorage(path := str(tmp_path / f"a.{suffix}"), cv2.FILE_STORAGE_WRITE)
    storage.write("cameraResolution", np.array([640, 480], "i4"))
    storage.write("cameraMatrix", np.array(K, float))
    storage.write("dist_coeffs", np.array([[*D, 0]]))
    storage.write("dist_coeffs_std_dev", np.ones((1, 5)))
    storage.release()
    assert load_camera(path) == CAMERA
    with pytest.raises(InputError, match="save to a new file"):
        save_camera(RECTIFIED, path)
    save_like(RECTIFIED, tmp_path / "new.yaml", path)
    assert (load_camera(path), load_camera(tmp_path / "new.yaml")) == (CAMERA, RECTIFIED)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (PLAIN | {"lens_distortion": D}, "lens_distortion looks like distortion"),
        (PLAIN | {"lens": {"k1": -0.2}}, r"lens\.k1 looks like"),
        (PLAIN | {"distortion_coefficients": D, "xi": 1.1}, "xi looks like"),
        (PLAIN | {"distortion_coefficients": [0] * 5, "dist_coeffs": [*D, 0]}, "disagree"),
        (PLAIN | {"D": D}, "four numbers of D may be a fisheye's"),
        (PLAIN | {"dist": [0.01] * 12}, "thin prism"),
        ({"camera_matrix": K}, "no image_width"),
        ({"cam0": KALIBR | {"camera_model": "omni", "intrinsics": [1, 9, 9, 5, 5]}}, "omni with"),
        ({"cam0": KALIBR, "cam1": KALIBR}, "cam0, cam1: choose"),
    ],
)
def test_what_is_unclear_is_refused_by_name(content, cause, saved):
    with pytest.raises(InputError, match=cause):
        load_camera(saved(content))


def test_one_of_several_cameras_is_chosen(saved):
    path = saved({"cam0": KALIBR, "cam1": KALIBR | {"distortion_model": "equi"}})
    assert (load_camera(f"{path}#cam0"), load_camera(f"{path}#cam1")) == (CAMERA, FISHEYE)


@pytest.mark.parametrize(
    ("model", "shape", "radius"),
    [
        ("omni", [1], lambda angle: np.tan(angle / 2)),  # stereographic
        ("eucm", [0.5, 1], lambda angle: 2 * np.tan(angle / 2)),
        ("ds", [1, 0.5], lambda angle: 2 * np.tan(angle / 4)),
        ("pinhole", [], lambda angle: np.arctan(2 * np.tan(angle)) / (np.pi / 2)),
    ],
)
def test_kalibr_s_other_lenses_put_a_ray_in_its_place(model, shape, radius, saved):
    keys = KALIBR | {"camera_model": model, "intrinsics": [*shape, 900, 900, 320, 240]}
    keys |= {"distortion_model": "none" if shape else "fov"}
    keys |= {"distortion_coeffs": [] if shape else [np.pi / 2]}
    found_px = load_camera(saved({"cam0": keys})).project(np.array([np.sin(0.25), 0, np.cos(0.25)]))
    assert found_px == pytest.approx([320 + 900 * radius(0.25), 240], abs=0.02)


@pytest.mark.parametrize(
    ("name", "count", "model"),
    [("", 0, "plumb_bob"), ("", 8, "rational_polynomial"), ("plumb_bob", 8, "rational_polynomial"),
     ("fisheye", 4, "equidistant"), ("KannalaBrandt", 4, "equidistant"), ("none", 0, "plumb_bob")],
)  # fmt: skip
def test_drivers_names_for_the_models(name, count, model):
    camera = camera_from_matrix(640, 480, np.ravel(K).tolist(), name, [0.01] * count + [0] * 6)
    assert (camera.model, camera.distortion[:count]) == (model, (0.01,) * count)


VALUES = st.recursive(
    st.none() | st.floats() | st.integers() | st.sampled_from(["fov", "ds", "1 2", "", [640, 480]]),
    lambda inner: (
        st.lists(inner, max_size=5)
        | st.dictionaries(st.sampled_from(["data", "k1", "width", 1]), inner)
    ),
    max_leaves=6,
)


@given(
    st.dictionaries(
        st.sampled_from([*KALIBR, "roi", "binning_x", "fx", "model", 3]), VALUES, max_size=2
    )
)
def test_any_values_give_a_camera_or_a_refusal(changes):
    with suppress(InputError):
        keys = CalibrationKeys({"cam0": KALIBR | changes})
        assert keys.view(keys.camera()).fx > 0


@given(st.sampled_from([INI, "<a><K>9 9 5 5</K><resolution>20 20</resolution></a>"]), st.data())
def test_damaged_xml_or_ini_gives_a_camera_or_a_refusal(text, data):
    place = data.draw(st.integers(0, len(text)))
    with suppress(InputError):
        text = text[:place] + data.draw(st.text("<>/&[#1 \n\0", max_size=3)) + text[place + 1 :]
        assert CalibrationKeys(parse_document(text)).camera().fx > 0


def camera_for(path, width, height):
    return CameraOptions(camera_file=str(path)).frame(RawImage(np.zeros((height, width)))).camera


@pytest.mark.parametrize(
    ("size", "scale"),
    [((320, 240), 1 / 2), ((213, 160), 1 / 3), ((1280, 960), 2), ((480, 360), 3 / 4)],
)
def test_a_calibration_is_scaled_about_the_sensor_s_corner(size, scale, saved):
    ray = np.array([0.3, -0.2, 1])
    found_px = camera_for(saved({"cam0": KALIBR}), *size).project(ray)
    assert found_px + 0.5 == pytest.approx((CAMERA.project(ray) + 0.5) * scale)


@pytest.mark.parametrize("size", [(320, 480), (640, 360), (600, 450)])
def test_another_shape_is_refused_and_binning_is_named(size, saved):
    with pytest.raises(InputError, match="binning"):
        camera_for(saved({"cam0": KALIBR}), *size)


def test_what_was_learned_serves_no_other_view(saved):
    stored = load_camera(LEARNED)
    assert camera_for(LEARNED, *stored.size).learned
    assert not camera_for(LEARNED, stored.width // 2, stored.height // 2).learned
    path = saved(yaml.safe_load(LEARNED.read_text()) | {"projection_matrix": P})
    assert not load_view(path, is_rectified=True).learned
    with pytest.raises(InputError, match="is for raw images"):
        check_target_of_rectified(path)


def write_bag(path, topic, size=(640, 480), window=(0, 0, 0, 0), **changes):
    header, (width, height) = build_header(1, "eye"), size
    roi = dict(zip(("x_offset", "y_offset", "width", "height"), window, strict=True))
    fields = camera_fields(CAMERA) | {"d": np.array(D), "p": np.ravel(P).astype(float)} | changes
    roi = build("sensor_msgs/msg/RegionOfInterest", do_rectify=False, **roi)
    info = build(CAMERA_INFO, header=header, binning_x=0, binning_y=0, roi=roi, **fields)
    image = build(
        IMAGE, header=header, width=width, height=height, step=width, encoding="mono8",
        is_bigendian=0, data=np.zeros(width * height, "u1"),
    )  # fmt: skip
    with closing(BagWriter(path)) as bag:
        for name, kind, message in (("/eye/camera_info", CAMERA_INFO, info), (topic, IMAGE, image)):
            bag.write(name, kind, 1, bytes(typestore().serialize_cdr(message, kind)))
    return path


@pytest.mark.parametrize("from_file", [False, True])
@pytest.mark.parametrize(
    ("topic", "options", "expected"),
    [
        ("/eye/image_raw", {}, CAMERA),
        ("/eye/image_rect_color", {}, RECTIFIED),
        ("/eye/image_raw", {"width": 0, "height": 0}, CAMERA),
        ("/eye/image_rect", {"size": (320, 240)}, Camera(320, 240, 225, 230, 162.25, 117.25)),
        (
            "/eye/image_raw",
            {"size": (320, 240), "window": (100, 50, 320, 240)},
            replace(CAMERA, width=320, height=240, cx=221.5, cy=187.5),
        ),
    ],
)
def test_a_topic_gets_its_own_view(topic, options, expected, from_file, saved, tmp_path):
    file = saved(PLAIN | {"distortion_coefficients": D, "projection_matrix": P}) * from_file
    bag = Bag(write_bag(tmp_path / "a.mcap", topic, **options), print)
    [(_, frame)] = BagCamera(bag, "", CameraOptions(camera_file=file), 0).frames()
    assert frame.camera == expected


def test_in_the_replay_of_a_rectified_topic_only_the_player_reads_the_file(tmp_path):
    from star_tracker_ros.graph import describe

    path = write_bag(tmp_path / "a.mcap", "/eye/image_rect")
    nodes = describe("replay", {"path": str(path), "camera_file": "a.yaml"})
    assert [n.executable for n in nodes if "camera_file" in n.parameters] == ["replay_camera"]


def test_the_names_of_rectified_topics():
    assert all(map(is_rectified, ["image_rect/compressed", "/a/image_rect_raw", "/a/rect/image"]))
    assert not any(map(is_rectified, ["/direct/image", "/rect/image_raw", "/a/image_unrectified"]))
