"""`coverage`: cameras from their data sheets, and ones that cannot work."""

import json
import math
from pathlib import Path
from typing import Any

import cv2
import pytest

from star_tracker.cli import main

Capture = pytest.CaptureFixture[str]


def plan(capsys: Capture, arguments: str, status: int = 0) -> Any:
    assert main(["coverage", "--json", "--fields", "10", *arguments.split()]) == status
    return json.loads(capsys.readouterr().out)


def test_a_camera_from_its_data_sheet(capsys: Capture) -> None:
    record = plan(
        capsys,
        "--size 1000 800 --pixel-pitch 5 --focal-length 20 --f-number 2 --exposure 0.01 "
        "--quantum-efficiency 0.6 --read-noise 8 --background 3600 --spot-sigma 2 --gain 0.1 "
        "--bits 16",
        status=1,  # too few stars to solve
    )
    assert record["fov_deg"] == pytest.approx(math.degrees(2 * math.atan(2.5 / 20)))
    # 78.5 mm² collect 11,310 e⁻ at magnitude 0. The noise is 10 e⁻ over 4π 2² pixels: SNR 160.
    assert record["limiting_magnitude"] == pytest.approx(2.5 * math.log10(160 / 5), abs=0.1)


def test_a_slew_draws_streaks_and_costs_stars(capsys: Capture) -> None:
    still, slewing = plan(capsys, ""), plan(capsys, "--rate 1")
    assert still["limiting_magnitude"] == pytest.approx(5.75, abs=0.15)  # Rawashdeh's
    assert slewing["streak_px"] == pytest.approx(math.radians(0.1) * 7272.7, rel=0.02)
    assert slewing["median_stars"] < still["median_stars"]


def test_a_camera_that_sees_nothing_says_so(capsys: Capture, tmp_path: Path) -> None:
    record = plan(capsys, f"--exposure 1e-6 --plot {tmp_path / 'maps/sky.png'}", status=1)
    assert (record["share_solved"], record["rms_arcsec"]) == (0, None)
    red = (cv2.imread(str(tmp_path / "maps/sky.png")) == (40, 39, 214)).all(axis=2)
    assert red.mean() > 0.15


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("--rate 400", "run out of the frame"),
        ("--exposure 100", "saturates"),
        ("--axis 0 0 0", "direction"),
        ("--focal-length 5000", "field of view"),
    ],
)
def test_impossible_cameras_are_refused(capsys: Capture, arguments: str, message: str) -> None:
    assert main(["coverage", *arguments.split()]) == 2
    assert message in capsys.readouterr().err


@pytest.mark.parametrize(
    "arguments",
    [
        "--size 16 100000 --focal-length 0.1",
        "--faintest -2 --background 0 --read-noise 0",
        "--spot-sigma 20 --gain 10000 --rate 3 --axis 0 0 1",
        "--seed " + "9" * 400,
    ],
    ids=["thin", "starless", "blurred", "huge seed"],
)
def test_odd_arguments_give_plain_numbers(capsys: Capture, arguments: str) -> None:
    assert main(["coverage", "--json", "--fields", "2", *arguments.split()]) in (0, 1)
    assert json.loads(capsys.readouterr().out, parse_constant=pytest.fail)["fields"] == 2
