"""The simulator's launch file under launch_testing: give this file to `launch_test`.

test_nodes.py and test_faults.py start the same nodes as processes where it is not installed.
"""

import os
import runpy
import time
import unittest
from pathlib import Path

import pytest

pytest.importorskip("launch_testing", reason="launch_testing comes with a full ROS 2")
os.environ["ROS_AUTOMATIC_DISCOVERY_RANGE"] = "LOCALHOST"
os.environ["ROS_DOMAIN_ID"] = str(80 + os.getpid() % 20)

import launch_testing.actions
import launch_testing.asserts
import rclpy
from geometry_msgs.msg import PoseWithCovarianceStamped, TwistWithCovarianceStamped


@pytest.mark.launch_test
def generate_test_description():
    path = Path(__file__).parents[2] / "launch" / "simulator.launch.py"
    description = runpy.run_path(str(path))["generate_launch_description"]()
    description.add_action(launch_testing.actions.ReadyToTest())
    return description


class TestRunning(unittest.TestCase):
    def test_every_node_starts_and_pose_and_twist_come(self):
        context = rclpy.Context()
        rclpy.init(context=context)
        self.addCleanup(context.shutdown)
        node, poses, twists = rclpy.create_node("listener", context=context), [], []
        executor = rclpy.executors.SingleThreadedExecutor(context=context)
        executor.add_node(node)
        node.create_subscription(PoseWithCovarianceStamped, "/star_tracker/pose", poses.append, 10)
        node.create_subscription(
            TwistWithCovarianceStamped, "/star_tracker/twist", twists.append, 10
        )
        end_s = time.monotonic() + 60
        while min(len(poses), len(twists)) < 10 and time.monotonic() < end_s:
            executor.spin_once(timeout_sec=0.1)
        self.assertGreaterEqual(min(len(poses), len(twists)), 10)
        self.assertEqual(poses[0].header.frame_id, "icrs")
        self.assertLessEqual({"chord_estimator", "attitude_filter"}, set(node.get_node_names()))


@launch_testing.post_shutdown_test()
class TestAfterShutdown(unittest.TestCase):
    def test_every_node_exits_cleanly(self, proc_info, proc_output):
        launch_testing.asserts.assertExitCodes(proc_info)
        self.assertFalse([line for line in proc_output if b"Traceback" in line.text])
