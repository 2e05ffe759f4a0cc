"""The simulated camera as a node."""

import numpy as np

from star_tracker.io.ros_messages import stamp_ns


def test_a_pinned_day_dates_the_frames_whatever_the_clock_says(bench, monkeypatch):
    from geometry_msgs.msg import QuaternionStamped

    monkeypatch.setenv("STAR_TRACKER_TODAY", "2004-01-01")
    truths = bench.listen(QuaternionStamped, "truth/attitude")
    bench.start_node("simulated_camera", scene="array", period_s=0.25)
    bench.wait(lambda: truths)
    since_noon_ns = stamp_ns(truths[0]) - np.datetime64("2004-01-01T12:00", "ns").item()
    assert since_noon_ns in range(0, 60 * 10**9, 250_000_000)


def test_a_hard_scene_is_flown_at_its_own_speed(bench):
    from geometry_msgs.msg import Vector3Stamped

    rates = bench.listen(Vector3Stamped, "truth/rate")
    bench.start_node("simulated_camera", scene="protons+aged", motion="steady")
    bench.wait(lambda: rates)
    rate = rates[0].vector
    assert np.isclose(np.degrees(np.linalg.norm([rate.x, rate.y, rate.z])), 3)
