"""The file of a sensor's defects."""

import os
from pathlib import Path

import pytest

from star_tracker import InputError, Settings, Tracker
from star_tracker.io.defects import read_defects, write_defects

VERSION_1 = Path(__file__).with_name("defects-1.json")


def test_version_1_is_read_and_written(tmp_path):
    size, rows = read_defects(VERSION_1)
    assert (size, rows.tolist()) == ((640, 480), [[17, 5, 6, 0], [639, 300, 2, 1]])
    write_defects(size, rows, tmp_path / "a.json")
    assert (tmp_path / "a.json").read_text() == VERSION_1.read_text()


@pytest.mark.parametrize(
    ("good", "bad", "message"),
    [
        ("1]}", "", "or a damaged one"),
        ('version": 1', 'version": 2', "of format version 1"),
        ("votes", "count", "votes must be a list"),
        ("17", "-17", "x_px must be a list"),
        ("17", "NaN", "x_px must be a list"),
        ("17", "9" * 30, "x_px must be a list"),
        ("17, ", "", "wrong length"),
        ("640, ", "", "wrong length"),
        ("639", "640", "off the sensor"),
        ("[0, 1]", "[0, 2]", "no known kind"),
    ],
)
def test_a_damaged_file_is_named(good, bad, message, tmp_path):
    (tmp_path / "a.json").write_text(VERSION_1.read_text().replace(good, bad))
    with pytest.raises(InputError, match=rf"a\.json: .*{message}"):
        Tracker(Settings(defects_file=str(tmp_path / "a.json")))


def test_a_failed_save_leaves_the_last_good_file(tmp_path, monkeypatch):
    def fail(_):
        raise OSError(28, "No space left on device")

    (tmp_path / "a.json").write_text("good")
    monkeypatch.setattr(os, "fsync", fail)
    with pytest.raises(InputError, match=r"a\.json: cannot save .* No space"):
        write_defects(*read_defects(VERSION_1), tmp_path / "a.json")
    assert (tmp_path / "a.json").read_text() == "good"


def test_having_nowhere_to_save_is_said(tmp_path):
    with pytest.raises(InputError, match="folder does not exist"):
        Tracker(Settings(defects_file=str(tmp_path / "missing" / "a.json")))
    with pytest.raises(InputError, match="set defects_file"):
        Tracker().save_defects()
