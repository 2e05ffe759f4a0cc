"""The table and the plot of `track`."""

import csv
from collections import defaultdict
from contextlib import closing

from star_tracker.cli.track_files import CsvFile, Plot


def record(**values):
    return defaultdict(lambda: None, {"stars": []} | values)


def test_each_value_lands_under_its_heading(tmp_path):
    with closing(CsvFile(tmp_path / "a.csv")) as table:
        table.add(
            record(
                file="=1+1.png",
                quaternion_xyzw=[0.1, 0.2, 0.3, 0.4],
                attitude_covariance=[[1, 0, 0], [0, 4, 0], [0, 0, 9]],
                rate_rad_s=[-5, 6, 7],
                rate_covariance=[[64, 0, 0], [0, 81, 0], [0, 0, 100]],
            )
        )
    [row] = csv.DictReader((tmp_path / "a.csv").read_text("utf-8-sig").splitlines())
    assert row["file"] == "'=1+1.png"  # not a formula
    names = "qw", "attitude_sigma_y_rad", "rate_x_rad_s", "rate_sigma_z_rad_s"
    assert [float(row[name]) for name in names] == [0.4, 2, -5, 10]


def test_a_long_plot_is_thinned_evenly(tmp_path):
    plot = Plot(tmp_path / "a.png")
    for _ in range(10_000):
        plot.add(record())
    assert plot._chart._column("number").tolist() == list(range(0, 10_000, 4))
