"""Released messages never change: a recorded bag, or another's node, would not understand them."""

import re

import pytest

RELEASED = {
    "Centroids": """
        std_msgs/Header header, string error, sensor_msgs/CameraInfo camera,
        float64 focal_tolerance, float64 exposure_s, float64 line_delay_s, bool timed,
        bool blinded, bool mirrored, float64 spot_width_px, uint32 streak_count,
        float64[3] smear_rad, float64[9] smear_covariance_rad2, float64[] positions_px,
        float64[] covariances_px2, float64[] fluxes, float64[] colours,
        float64[] colour_covariances, float64[] colour_response,
        float64[9] pointing_covariance_rad2
    """,
    "FrameInfo": """
        std_msgs/Header header, float64 exposure_s, float64 line_delay_s, bool timed,
        float64[9] pointing_covariance_rad2, float64[] colour_response
    """,
    "Rate": """
        std_msgs/Header header, string method, string cause, string reason,
        builtin_interfaces/Time rate_stamp, geometry_msgs/Vector3 rate_rad_s,
        float64[9] covariance_rad2_s2, bool sign_known, uint32 star_count
    """,
    "RelativeAttitude": """
        std_msgs/Header header, builtin_interfaces/Time reference_stamp,
        geometry_msgs/Quaternion reference_from_camera, float64[9] covariance_rad2
    """,
    "Solution": """
        std_msgs/Header header, bool solved, string cause, string reason,
        geometry_msgs/Quaternion icrs_from_camera, float64[9] covariance_rad2,
        float64 ra_deg, float64 dec_deg, float64 north_angle_deg, float64 fov_deg,
        bool mirrored, bool tracked, float64 residual_px, float64 false_match_probability,
        float64 calibration_error_px, int64[] star_ids, float64[] star_positions_px
    """,
}


@pytest.mark.parametrize("name", RELEASED)
def test_the_built_message_has_its_released_fields(name):
    messages = pytest.importorskip("star_tracker_msgs.msg", reason="the messages are not built")
    built = []
    for field, kind in getattr(messages, name).get_fields_and_field_types().items():
        kind = re.sub(r"sequence<(.*)>", r"\1[]", kind)  # from IDL's words to those of .msg files
        built.append([kind.replace("double", "float64").replace("boolean", "bool"), field])
    assert built == [field.split() for field in RELEASED[name].split(",")]
