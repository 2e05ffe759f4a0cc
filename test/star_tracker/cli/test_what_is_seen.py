"""The masked share, the false candidates and unverified rates, in every form of output."""

import csv

import numpy as np
import pytest
from matplotlib.figure import Figure
from scipy.spatial import cKDTree

from helpers import draw_spots, run_json, simulator
from star_tracker import save_camera
from star_tracker.cli import main
from star_tracker.io.annotate import annotate

LIT_ROWS = 120  # a quarter of the frame


@pytest.fixture(scope="module")
def sky(tmp_path_factory):
    """Arguments for three frames with the Earth below and five false stars."""
    folder, rng = tmp_path_factory.mktemp("sky"), np.random.default_rng(0)
    shots = simulator("array", 0, (0.2, 0, 0), exposure_s=0.1, zero_magnitude_e_s=1e7).frames(3)
    for number, (frame, truth) in enumerate(shots):
        places = rng.uniform(30, (610, 300), (40, 2))
        places = places[cKDTree(truth.star_positions_px).query(places)[0] > 15][:5]
        pixels = np.minimum(frame.pixels + draw_spots((480, 640), places, [500] * 5), 255)
        pixels[-LIT_ROWS:] = 255
        np.save(folder / f"{number}.npy", pixels.astype(np.uint8))
    save_camera(frame.camera, folder / "camera.yaml")
    return [str(folder), "--camera", str(folder / "camera.yaml")]


def test_json_csv_and_plot_agree(sky, tmp_path, capsys, monkeypatch):
    figures = []
    monkeypatch.setattr(Figure, "savefig", lambda figure, *_, **__: figures.append(figure))
    files = "--csv", tmp_path / "a.csv", "--plot", tmp_path / "a.png"
    _, records, _ = run_json(capsys, "track", *sky, "--period", 1, *files)
    assert records[0]["masked_share"] == pytest.approx(0.27, abs=0.03)  # with its margin
    assert 5 <= records[0]["false_candidates"] <= 8  # and stars too faint for the catalogue
    assert [record["rate_verified"] for record in records] == [None, True, True]
    assert records[0]["windows"] == 0

    names = ["masked_share", "false_candidates", "rate_verified", "windows"]
    heading, *rows = csv.reader((tmp_path / "a.csv").read_text("utf-8-sig").splitlines())
    assert heading[-5:] == ["rate_sigma_z_rad_s", *names]
    assert rows[-1][-4:] == [str(records[-1][name]) for name in names]

    lines = {line.get_label(): line for axes in figures[0].axes for line in axes.lines}
    assert "unverified" not in lines
    assert lines["false candidates"].get_ydata()[0] == records[0]["false_candidates"]
    [masked] = [axes for axes in figures[0].axes if axes.get_ylabel() == "masked, %"]
    assert masked.lines[0].get_ydata()[0] == 100 * records[0]["masked_share"]


def test_the_table_and_the_caption_agree_with_the_json(sky, tmp_path, capsys, monkeypatch):
    _, [record, *_], _ = run_json(capsys, "solve", *sky)
    false, masked = record["false_candidates"], f"{record['masked_share']:.0%}"
    figures = []
    monkeypatch.setattr(Figure, "savefig", lambda figure, *_, **__: figures.append(figure))
    main(["solve", *sky, "--plot", str(tmp_path)])
    heading, row, *_ = capsys.readouterr().out.splitlines()
    assert heading.split()[-3:] == ["false", "masked", "file"]
    assert row.split()[-3:] == [str(false), masked, "0.npy"]
    assert (
        figures[0].axes[0].get_title("left").endswith(f" {false} false candidates, {masked} masked")
    )


@pytest.mark.parametrize(("method", "marks"), [("none", 2), ("triangles", 0)])
def test_an_unverified_rate_is_marked(method, marks, sky, tmp_path, capsys, monkeypatch):
    figures = []
    monkeypatch.setattr(Figure, "savefig", lambda figure, *_, **__: figures.append(figure))
    plot = "--plot", str(tmp_path / "a.png")
    main(["track", *sky, "--period", "1", "--identification-method", method, *plot])
    assert capsys.readouterr().out.count("(the rate is unverified)") == marks
    lines = [line for axes in figures[0].axes for line in axes.lines]
    crosses = [line for line in lines if line.get_label() == "unverified"]
    assert sum(len(line.get_xdata()) for line in crosses) == 3 * marks


def test_stars_and_the_caption_show_beside_the_sunlit_earth():
    pixels = np.random.default_rng(0).normal(100, 2, (200, 300))
    pixels[:80], pixels[150, 150] = 4000, 160
    none = np.zeros((0, 2))
    picture = annotate(pixels, none, none, np.zeros(0), "one\ntwo")[..., 0]
    assert picture[150, 150] > 60 > picture[100:140].max()
    assert picture[30:42, 8:30].min() < 70 and picture[30:42, 8:30].max() > 200
