"""What the pictures of `solve` and `track` show, against astropy and hand-made records."""

import io
from dataclasses import replace

import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from matplotlib.contour import ContourSet

from helpers import astropy_sky, draw_spots
from star_tracker import Camera, Frame, Tracker
from star_tracker.catalogue.names import PROPER_NAMES
from star_tracker.plots.flight_chart import FlightChart
from star_tracker.plots.frame_chart import draw_frame, residuals_px

SHAPE = 300, 400


def solved(pixels, fov_deg=30):
    frame = Frame(pixels, Camera.from_fov(*SHAPE[::-1], fov_deg))
    report = Tracker().solve(frame)
    return frame, report.centroids, report.attitude


def chart(pixels, caption=""):
    return draw_frame(*solved(pixels), caption, PROPER_NAMES, "HIP ").axes[0]


@pytest.mark.parametrize("is_mirrored", [False, True])
@pytest.mark.parametrize(("ra_deg", "dec_deg"), [(2, 20), (40, 84)])
def test_grid_lines_lie_where_their_labels_say(ra_deg, dec_deg, is_mirrored):
    pixels, wcs = astropy_sky(SHAPE, ra_deg, dec_deg, 25, 30, 5.5)
    axes, seen = chart(np.fliplr(pixels) if is_mirrored else pixels), set()
    for line in axes.findobj(ContourSet):
        for label in line.labelTexts[:1]:
            kind, degrees = label.get_text().rstrip("°").split()
            x, y = np.concatenate([path.vertices for path in line.get_paths()]).T
            ra, dec = wcs.pixel_to_world_values(SHAPE[1] - 1 - x if is_mirrored else x, y)
            across = ((ra - float(degrees) + 180) % 360 - 180) * np.cos(np.radians(dec))
            assert np.abs(across if kind == "RA" else dec - float(degrees)).max() < 0.05
            seen.add((kind, degrees))
    assert {("RA", "0")} < seen and len(seen) >= 8


def test_bright_stars_are_named_and_a_false_one_is_marked():
    pixels, wcs = astropy_sky(SHAPE, 83, -1, 0, 30, 5.5)
    pixels = pixels + draw_spots(SHAPE, [(350.0, 40.0)], [np.ptp(pixels) / 4])
    axes = chart(pixels, r"$\nonsense{$.png")
    places = {text.get_text(): text.xy for text in axes.texts if hasattr(text, "xy")}
    for name, place in (("Betelgeuse", "5h55m10s +7d24m25s"), ("Rigel", "5h14m32s -8d12m06s")):
        star = SkyCoord(place)
        expected = wcs.world_to_pixel_values(star.ra.deg, star.dec.deg)
        assert places[name] == pytest.approx(np.array(expected), abs=0.3)
    [rejected] = [line for line in axes.lines if line.get_label().startswith("rejected")]
    assert np.abs(rejected.get_xydata() - (350, 40)).max(axis=1).min() < 0.3
    axes.figure.savefig(io.BytesIO(), dpi=20)  # a file's name is no formula


def test_a_residual_points_from_the_catalogue_to_the_star():
    _, centroids, attitude = solved(astropy_sky(SHAPE, 83, -1, 70, 30, 5.5)[0])
    moved = replace(attitude, star_positions_px=attitude.star_positions_px + np.array([0.5, -0.2]))
    assert np.median(residuals_px(moved, centroids), axis=0) == pytest.approx((0.5, -0.2), abs=0.02)


def test_what_is_masked_is_tinted():
    pixels = astropy_sky(SHAPE, 83, -1, 0, 30, 5.5)[0]
    clouds = np.kron(np.random.default_rng(0).random((20, 80)), np.ones((5, 5)))
    pixels[200:] += np.ptp(pixels) * clouds
    tinted = ~chart(pixels).images[1].get_array().mask
    assert tinted[-len(tinted) // 4 :].mean() > 0.9 > 0.02 > tinted[: len(tinted) // 2].mean()


def record(number, cause=None):
    return {
        "time": 0.5 * number, "rate_time": 0.5 * number - 0.25, "north_angle_deg": 0.0,
        "ra_deg": None if cause else (359 + 0.001 * number) % 360, "dec_deg": None if cause else 10,
        "detections": 9, "stars": [], "false_candidates": 0, "masked_share": 0.0,
        "rate_verified": True, "rate_rad_s": np.radians([1, 2, 3]).tolist(),
        "rate_covariance": np.diag(np.radians([0.1, 0.2, 0.3]) ** 2),
        "cause": cause, "rate_cause": None,
    }  # fmt: skip


def test_a_long_flight_keeps_its_one_gap_its_bands_and_a_path_across_zero():
    flight = FlightChart()
    for number in range(9000):
        flight.add(record(number, "blinded" if number == 1003 else None))
    figure = flight.draw()
    lines = {line.get_label(): line for axes in figure.axes for line in axes.lines}
    assert lines["no attitude: blinded"].get_xdata() == pytest.approx([501.5], abs=2)
    assert len(lines["path"].get_xdata()) <= 4000
    assert np.ptp(lines["path"].get_xdata()) == pytest.approx(9, abs=0.01)
    band = lines["y"].axes.collections[0].get_paths()[0].vertices[:, 1]
    assert (band.min(), band.max()) == pytest.approx((1.4, 2.6))
