"""The extractor's node loads and saves the map of defects, and says what it sees."""

import json

import numpy as np
import pytest

from ros_helpers import open_bench

pytest.importorskip("rclpy", reason="ROS 2 is not installed")


def test_diagnostics_say_what_is_seen_and_the_map_is_saved_at_shutdown(ros, tmp_path):
    dark = np.random.default_rng(0).normal(100, 2, (1024, 1024))
    dark[30, 700] = 900
    np.save(tmp_path / "dark.npy", dark)
    with open_bench() as bench:

        def values(node, key):
            pairs = (pair for status in bench.statuses(node) for pair in status.values)
            return [pair.value for pair in pairs if pair.key == key and pair.value]

        files = {"defects_file": tmp_path / "map.json", "defects_dark_file": tmp_path / "dark.npy"}
        bench.start_node("centroid_extractor", **files)
        bench.start_node("star_identifier")
        bench.start_node("simulated_camera", scene="day-earth", speed_deg_s=0.0, period_s=1.0)
        bench.wait(lambda: values("star_identifier", "false_candidates"))
        bench.wait(lambda: values("centroid_extractor", "defects"))
        assert values("star_identifier", "false_candidates")[0].isdigit()
        assert values("centroid_extractor", "defects")[0] == "1"
        for node in ("centroid_extractor", "star_identifier"):
            assert 20 < int(values(node, "masked")[-1].rstrip("%")) < 70
        assert bench.stop("centroid_extractor")[0] == 0
    saved = json.loads((tmp_path / "map.json").read_text())
    assert (saved["x_px"], saved["y_px"]) == ([700], [30])
