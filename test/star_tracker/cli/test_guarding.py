"""No command harms a user's file."""

import os
from pathlib import Path

import cv2
import numpy as np
import pytest
from astropy.io import fits
from matplotlib.figure import Figure

from recordings import CAMERA, noise, ser_bytes
from star_tracker import Tracker
from star_tracker.cli import main
from star_tracker.errors import InputError
from star_tracker.io.calibration import save_camera
from star_tracker.io.outputs import save_figure


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("frames").mkdir()
    for number, picture in enumerate(noise(2, shape=(240, 320))):
        cv2.imwrite(f"frames/{number}.png", picture)
        fits.writeto(f"{number}.fits", picture)
        Path(f"{number}.ser").write_bytes(ser_bytes([picture, picture + 1]))
    save_camera(CAMERA, "camera.yaml")
    Path("soft.csv").symlink_to("camera.yaml")
    os.link("camera.yaml", "hard.csv")
    Path("0.stars.png").symlink_to("frames/1.png")
    Path("old.csv").write_text("the last run's\n")
    return tmp_path


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


@pytest.mark.parametrize(
    "command",
    [
        "solve --plot frames/0.png frames/1.png",
        "solve --wcs 0.fits 1.fits",
        "solve frames/0.png --plot",
        "solve 0.fits --dark 1.fits --wcs 1.fits",
        "track frames --plot frames/1.png",
        "track --csv 0.ser 1.ser",
        "track 0.ser --csv frames/../0.ser",
        "track frames --camera camera.yaml --csv soft.csv",
        "track frames --camera camera.yaml --csv hard.csv",
        "track frames --csv new.png --plot ./new.png",
        "track frames --defects-file new.json --csv new.json",
        "track frames --defects-file new.json --save-calibration new.json",
        "track frames --save-calibration new.yaml --csv new.yaml",
        "calibrate -o frames/0.png frames/1.png",
        "calibrate -o new.yaml --plot frames/0.png frames/1.png",
        "calibrate frames --camera camera.yaml -o camera.yaml",
        "coverage --plot frames/0.png",
        "run --config camera.yaml --save-calibration camera.yaml --duration 0.1",
    ],
)
def test_no_input_is_overwritten(folder, capsys, command):
    before = contents(folder)
    assert main(command.split()) == 2
    said = capsys.readouterr().err
    assert "refusing to overwrite" in said or "share one file" in said
    assert contents(folder) == before


def test_an_interrupted_run_leaves_the_old_table_and_no_plot(folder, monkeypatch):
    before, process = contents(folder), Tracker.process

    def interrupted(tracker, frame):
        if frame.stamp_ns:
            raise KeyboardInterrupt
        return process(tracker, frame)

    command = ["track", "frames", "--camera", "camera.yaml", "--csv", "old.csv"]
    with monkeypatch.context() as patch:
        patch.setattr(Tracker, "process", interrupted)
        assert main([*command, "--plot", "new.png"]) == 130
    assert contents(folder) == before
    assert main(command) == 1
    assert len(Path("old.csv").read_text("utf-8-sig").splitlines()) == 3


def test_a_table_goes_to_a_redirected_output(folder, capfd):
    assert main(["track", "frames", "--camera", "camera.yaml", "--csv", "/dev/stdout"]) == 1
    printed = capfd.readouterr().out
    assert "no attitude" in printed
    assert "file,time,solved" in printed


def test_a_full_disk_leaves_the_old_plot(tmp_path, monkeypatch):
    save_figure(Figure((1, 1)), tmp_path / "a.png")
    before = contents(tmp_path)

    def fill(_figure, file, **_):
        file.write(np.zeros(100))
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(Figure, "savefig", fill)
    with pytest.raises(InputError, match=r"a\.png: cannot save the plot: No space"):
        save_figure(Figure(), tmp_path / "a.png")
    assert contents(tmp_path) == before
