import os

# Before anything imports rclpy: this machine only, and a domain that other runs do not share.
os.environ["ROS_AUTOMATIC_DISCOVERY_RANGE"] = "LOCALHOST"
os.environ["ROS_DOMAIN_ID"] = str(80 + os.getpid() % 20)
# Undated stars stand where they do today, so seeded frames would change from day to day.
os.environ["STAR_TRACKER_TODAY"] = "2026-12-20"

from pathlib import Path

import pytest
from hypothesis import settings

settings.register_profile("quick", max_examples=40, deadline=None, derandomize=True, database=None)
settings.load_profile("quick")


@pytest.fixture(scope="session")
def real_frames():
    folder = Path(__file__).parents[2] / "shared" / "frames"
    if not (folder / "manifest.json").exists():
        pytest.skip("the real sky frames are not beside this checkout, in ../shared/frames")
    return folder


@pytest.fixture(scope="session")
def ros():
    rclpy = pytest.importorskip("rclpy", reason="ROS 2 is not installed")
    from star_tracker_ros.messages_build import ensure_built

    ensure_built()
    rclpy.init()
    yield
    rclpy.shutdown()


@pytest.fixture
def bench(ros):
    from ros_helpers import open_bench

    with open_bench() as opened:
        yield opened
